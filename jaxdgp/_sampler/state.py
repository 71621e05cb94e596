"""The state of a chain between sweeps, and within one."""

from typing import Any, NamedTuple

from jaxtyping import Array

from jaxdgp._data.pooling import Data
from jaxdgp._model import layers, likelihood
from jaxdgp._model.state import Draw, Model
from jaxdgp._runtime.pytrees import pytree


class Point(NamedTuple):
    """A draw in unconstrained coordinates. See `jaxdgp._sampler.coordinates`.

    Attributes:
        blocks: By name, the standardized weights of each part, and each whitened field.
        spreads: The logarithm of each block's spreads. A field's spread is its amplitude.
        theta, nugget: Their logarithms.
    """

    blocks: dict[str, Any]
    spreads: dict[str, Any]
    theta: Any
    nugget: Any


class Mass(NamedTuple):
    """What shapes a Hamiltonian step to the posterior.

    Attributes:
        scales: Each coordinate's typical spread. Zero holds a coordinate still.
        centering, origins: The ``w`` and ``log s₀`` of each block's partial centering.
    """

    scales: Point
    centering: dict[str, Any]
    origins: dict[str, Any]


@pytree
class Chain:
    """All that a chain needs to go on.

    Attributes:
        graphs: The `Neighbors` of each field, and last the outer layer's, which may be `Blocks`.
        steps: By the name of a move, the logarithms of its step sizes.
        mass: The diagonal mass of the Hamiltonian step, if it has one.
        root: With a dense mass, the matrix from standard normal deviates to changes of the flat
            coordinates. Its rows are zero for those that stay still.
    """

    draw: Draw
    graphs: tuple[Any, ...]
    steps: dict[str, Any]
    mass: Mass | None
    root: Any = None


class SweepState(NamedTuple):
    """What one move hands to the next, so that nothing is computed twice.

    Attributes:
        draw: With its log likelihood up to date.
        factors: By the number of a field, the columns of its Vecchia factors.
    """

    model: Model
    data: Data
    draw: Draw
    graphs: tuple[Any, ...]
    factors: dict[int, Array]

    @classmethod
    def of(cls, model: Model, chain: Chain, data: Data) -> "SweepState":
        draw, graphs = chain.draw, chain.graphs
        factors = {
            k: layers.field_factors(model, data, draw, k, graphs[k]) for k in range(model.fields)
        }
        draw = likelihood.evaluate(model, data, draw, graphs[-1])
        return cls(model=model, data=data, draw=draw, graphs=graphs, factors=factors)

    def field_factors(self, draw: Draw, k: int) -> Array:
        """Those of field ``k`` in ``draw``. Only a field on the inputs keeps its own."""
        if self.model.on_inputs(k):
            return self.factors[k]
        return layers.field_factors(self.model, self.data, draw, k, self.graphs[k])

    def evaluate(self, draw: Draw) -> Draw:
        """Another draw, with its log likelihood."""
        return likelihood.evaluate(self.model, self.data, draw, self.graphs[-1])
