"""What a part of the model is. The rest of the package knows parts only through this protocol.

A part is a parametric piece around the outer GP. It may move the points that the GP sees, or shift
and scale the response. Its unknowns are *blocks* of weights with normal priors.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdgp._data.pooling import Points
from jaxdgp._model.priors import Prior
from jaxdgp.kernels import Kernel

# The weights of every part of a model, by the name of their block.
Weights = dict[str, Any]


class Sizes(NamedTuple):
    """The numbers of coded inputs, of nodes in a latent layer, and of outputs.

    Attributes:
        levels: The last coded inputs are indicators, so many for each category in turn.
        low_fidelity: The outputs of a cheaper fit, whose means and variances are the features.
    """

    inputs: int
    nodes: int
    outputs: int
    levels: tuple[int, ...] = ()
    low_fidelity: int = 0


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    """A matrix of weights. They start at zero, and each is normal with a *spread* as its sd.

    Attributes:
        spread_shape: One spread serves all weights, or they broadcast against ``shape``.
        prior: That of each spread. Without one, the spreads stay at ``first_spread``.
        first_spread: The value at which the spreads start.
        levels: For spreads that do not broadcast, the column of them that each column takes.
    """

    shape: tuple[int, int]
    spread_shape: tuple[int, ...] = ()
    prior: Prior | None = None
    first_spread: float = 1.0
    levels: np.ndarray | None = None

    def expand(self, spread: Array) -> Array:
        """The spreads, shaped to multiply the weights."""
        if self.levels is not None:
            return spread[:, self.levels]
        return spread.reshape((1,) * (2 - spread.ndim) + spread.shape)


@dataclasses.dataclass(frozen=True)
class Part:
    """A part that does nothing. A subclass overrides what it needs, and holds no values.

    Attributes:
        name: What saved files call it. Defining the class is enough for them to open.
        words: What a posterior's description calls it, if it is worth a mention.
        sets_lengthscales: Whether its weights stretch each input, in the outer lengthscale's place.
        is_optional: Whether the search for a mode starts with it off, its weights at zero.
        ignores_idle: Whether further inputs change nothing if their sides and weights are zero.
            Tables of nearly as many inputs then share their compiled programs.
    """

    name: ClassVar[str]
    words: ClassVar[str | None] = None
    sets_lengthscales: ClassVar[bool] = False
    is_optional: ClassVar[bool] = False
    ignores_idle: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            raise TypeError(f"{cls.__name__} needs a name of its own, for saved files to call it.")
        if _BY_NAME.get(cls.name, cls).__qualname__ != cls.__qualname__:
            raise TypeError(f"A part is already called {cls.name!r}. Give this one another name.")
        _BY_NAME[cls.name] = cls

    # Its parameters, and how they start.

    def blocks(self, sizes: Sizes) -> dict[str, Block]:
        """Its weights and their priors, under names that no other part uses."""
        return {}

    def start_steps(self, block: str, detail: int) -> float | np.ndarray:
        """The typical step of each weight while the start is optimized. Zero holds it still.

        The start goes from coarse to fine in rounds, and ``detail`` rises from round to round.
        """
        return 1.0

    def first_weights(self, weights: Weights, rng: np.random.Generator) -> Weights:
        """Those of an optional part when it is switched on, if it cannot start from zero."""
        return {}

    # What it does. ``sides`` is the size of the box of the coded inputs.

    def move_points(
        self, weights: Weights, points: Float[Array, "n d"], sides: Float[Array, " d"]
    ) -> Float[Array, "n nodes"]:
        """Where the next part, or the first GP, sees these points."""
        return points

    def more_coordinates(self, weights: Weights, at: Points) -> Float[Array, "n more"]:
        """What it appends to the points, after all parts' moves."""
        return at.x[:, :0]

    def outer_kernel(self, usual: Kernel) -> Kernel:
        """The kernel of the outer GP."""
        return usual

    def offset(self, weights: Weights, at: Points) -> Float[Array, "#n #q"]:
        """What it adds to the standardized response. ``at.x / at.sides`` is in the unit cube."""
        return jnp.zeros((1, 1))

    def log_size(self, weights: Weights, at: Points) -> Float[Array, " #n"]:
        """The logarithm of the factor by which it multiplies the outer GP."""
        return jnp.zeros(1)

    def transform_response(
        self, weights: Weights, y: Float[Array, "n q"], limits: Float[Array, "2 q"]
    ) -> tuple[Float[Array, "n q"], Float[Array, "#n #q"]]:
        """An increasing function of responses within these limits, and the log of its slope.

        Predictions do not undo it, so it must be the identity in every kept draw.
        """
        return y, jnp.zeros((1, 1))

    def row_nuggets(self, weights: Weights, at: Points) -> Float[Array, " #n"]:
        """What it adds to the nuggets of the training rows, and not to those of new points."""
        return jnp.zeros(1)

    def gradient_nuggets(self, weights: Weights) -> Float[Array, " #d"]:
        """The nugget of each input's derivatives, over their mean square."""
        return jnp.zeros(1)

    def extra_variance(self, at: Points, outside: Float[Array, "r 1"]) -> Float[Array, "#r 1"]:
        """What it adds to a prediction's variance, for errors that the likelihood cannot see.

        ``outside`` is each point's distance from the box of the runs, in ranges. The result is in
        coded units, and is calibrated with the rest. Only ``method="auto"`` asks for it.
        """
        return jnp.zeros((1, 1))

    # How it follows a change of units. This is host code, and returns the weights that change.

    def stretch(self, weights: Weights) -> float | np.ndarray:
        """The mean factor by which it lengthens each input."""
        return 1.0

    def follow_inputs(self, weights: Weights, factor: np.ndarray) -> Weights:
        """Weights for the same function, when each input must be stretched ``factor`` more."""
        return {}

    def follow_response(self, weights: Weights, ratio: np.ndarray, shift: np.ndarray) -> Weights:
        """Weights for the same function, when the coded response becomes ``ratio y + shift``."""
        return {}


class UndefinedError(ValueError):
    """A file names a part or a candidate that this process does not know."""


_BY_NAME: dict[str, type[Part]] = {}


def named(name: str) -> Part:
    """The part that a saved file calls by this name."""
    if name not in _BY_NAME:
        raise UndefinedError(f"the part {name!r}")
    return _BY_NAME[name]()
