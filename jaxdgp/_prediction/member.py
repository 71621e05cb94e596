"""What a prediction needs of one fitted model, and the way of new points to its coordinates."""

import dataclasses
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxdgp._common.checks import whole
from jaxdgp._data import low_fidelity
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.low_fidelity import FeatureCoding
from jaxdgp._data.pooling import Data
from jaxdgp._data.runs import Runs
from jaxdgp._data.space import Space
from jaxdgp._model import padding
from jaxdgp._model.network import Network
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction.gaps import Gaps
from jaxdgp._runtime.devices import in_float64, tree_stack, tree_unstack
from jaxdgp.vecchia._gradient_sets import SetSizes

# How many training rows a new point conditions on, as a user gives it. None is all of them.
Size = int | Literal["auto"] | None


class Encoder(NamedTuple):
    """From inputs in the user's units to *cube points*: the unit cube, and then any features."""

    inputs: Inputs
    network: Network | None
    link: FeatureCoding | None

    def points(self, x: Any, lower: tuple[Any, Any] | None) -> Any:
        """``lower`` has the cheaper fit's means and variances. Arrays are NumPy's or JAX's."""
        cube = self.inputs.encode(padding.to_width(x, len(self.inputs)))
        features = () if self.network is None else self.network.features(cube)
        if self.link is not None:
            assert lower is not None
            features = self.link.features(*(each[:, self.link.outputs] for each in lower))
        return cube.__array_namespace__().concat([cube, *features], axis=1)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Member:
    """Draws of one model, each of which is a GP given the training rows.

    Attributes:
        used: Whether each row of ``data`` may be conditioned on.
        inflation, noise_inflation: The factors on each output's own variance, and on its noise.
        widened_units: For each output, `Scale.log_units` if a variance that widens outside the box
            of the runs must leave the response's mean in place, and otherwise zero.
        m, latent_m: How many rows a new point conditions on, in the outer layer and in the
            latent ones. None is all of them.
        cells: If the data have derivatives, the sizes of their sets. None is one of all the rows.
        seed: That of the deviates which carry the latent layers' uncertainty.
    """

    model: Model
    runs: Runs
    data: Data
    used: np.ndarray
    draws: tuple[Draw, ...]
    inflation: np.ndarray
    noise_inflation: np.ndarray
    gaps: Gaps
    widened_units: np.ndarray
    m: int | None
    latent_m: int | None
    cells: SetSizes | None
    network: Network | None
    seed: int

    def with_size(self, m: Size) -> "Member":
        """The member with a user's choice of ``m``."""
        if isinstance(m, str) and m == "auto":
            return self
        size, cells = None if m is None else whole(m, "m"), None
        if size is not None and size < self.used.sum():
            own = -(-size // 3)
            cells = SetSizes(own=own, with_gradients=size, others=own)
        return replace(self, m=size, latent_m=size, cells=cells)

    def padded(self) -> "Member":
        """With idle inputs, as in `padding`, if each of its own is one coded number."""
        inputs, model = self.runs.inputs, padding.of_model(self.model, len(self.data.x))
        if self.has_more or not inputs.quantities.sum() == len(inputs) == inputs.width:
            return self
        return replace(
            self,
            model=model,
            runs=replace(self.runs, inputs=padding.of_inputs(inputs, model.sizes.inputs)),
            data=padding.of_data(self.data, model),
            draws=tuple(tree_unstack(padding.of_draws(tree_stack(self.draws), model))),
        )

    def spaced(self, most: int) -> "Member":
        """The member with so many of its draws at most, evenly spaced."""
        return replace(self, draws=self.draws[:: -(-len(self.draws) // most)])

    def without_gaps(self) -> "Member":
        """For comparing models and draws, whose differences a variance common to all would hide."""
        return replace(self, gaps=Gaps())

    @property
    def sizes(self) -> tuple[int | None, ...]:
        """The ``m`` of each field and then of the outer layer, with None wherever it is exact."""
        rows, is_one_set = self.used.sum(), self.data.gradients is not None and self.cells is None
        asked = (*[self.latent_m] * self.model.fields, None if is_one_set else self.m)
        return tuple(None if m is None or m >= rows else m for m in asked)

    @property
    def has_more(self) -> bool:
        """Whether its rows have more than their responses: derivatives, or features."""
        return self.data.gradients is not None or self.data.features is not None

    @property
    def lower(self) -> low_fidelity.LowFidelity | None:
        """The cheaper fit, if the model learns from one."""
        return self.runs.low_fidelity if self.model.sizes.low_fidelity else None

    @property
    def encoder(self) -> Encoder:
        return Encoder(self.runs.inputs, self.network, self.lower and self.lower.coding)

    def cube_points(self, x: np.ndarray) -> np.ndarray:
        """Those of a checked matrix of inputs."""
        moments = None
        if (link := self.lower) is not None:
            cheap = low_fidelity.points(x, self.runs.inputs, link.fit.runs.inputs, link.inputs)
            moments = link.fit.surrogate.moments(cheap, noisy=False)
        return in_float64(self.encoder.points)(x, moments)

    def in_the_cube(self, points: np.ndarray) -> np.ndarray:
        """The cube points of some in the coordinates of ``data.points``."""
        at = self.data.split(points)
        return np.hstack([at.x / at.sides, at.feature_mean, at.feature_var])

    def deviates(self, stream: int) -> tuple[np.ndarray, ...]:
        """The normal deviates of each field, which all new points share. See `streams`."""
        if not self.model.fields:
            return ()
        rng = np.random.default_rng([self.seed, max(abs(stream) - 1, 0)])
        nodes = map(self.model.nodes, range(self.model.fields))
        return tuple(np.sign(stream) * rng.normal(size=count) for count in nodes)


def streams(count: int) -> np.ndarray:
    """1, −1, 2, −2, ..., and 0 for a last draw with no partner. A stream's sign is its deviates'.

    Pairs of opposite sign cancel most of the noise in a mean.
    """
    numbers = np.arange(count, dtype=np.int32)
    return (numbers // 2 + 1) * (1 - 2 * (numbers % 2)) * (numbers < count // 2 * 2)


def _inputs_apart(inputs: Inputs) -> tuple[tuple, tuple]:
    """Names and ranges do not decide a program, so tables with like columns share one."""
    arrays = inputs.low, inputs.high, inputs.pole, inputs.origin, inputs.unit
    return arrays, inputs.coding


def _inputs_together(coding: tuple, arrays: tuple) -> Inputs:
    return Inputs(None, coding[0], *arrays, space=Space(*coding[1:]))


jax.tree_util.register_pytree_node(Inputs, _inputs_apart, _inputs_together)  # pyright: ignore
