"""All that a prediction needs of a fit."""

import dataclasses
import functools
from typing import Any, Literal

import numpy as np
from scipy.spatial import KDTree

from jaxdgp._common.checks import whole
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.low_fidelity import LowFidelity
from jaxdgp._data.outputs import Outputs
from jaxdgp._data.pooling import Data
from jaxdgp._model.network import Network
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction.gaps import Gaps
from jaxdgp.vecchia._gradient_sets import SetSizes
from jaxdgp.vecchia._neighbors import tree

# How many training rows a new point conditions on, as a user gives it. None is all of them.
Size = int | Literal["auto"] | None
# A set that holds every row is factorized once for all points, if it is at least this large.
LEAST_EXACT_M = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Surrogate:
    """An even mixture of draws, each of which is a GP given the training rows.

    Attributes:
        used: Whether each row of ``data`` may be conditioned on.
        has_repeats: Whether any input was run twice, even if ``data`` counts the copies once.
        inflation, noise_inflation: The factors on each output's own variance, and on its noise.
        log_units: For each output, `Outputs.log_units` if a wider variance must leave its mean in
            place, and otherwise zero.
        m, latent_m: How many rows a new point conditions on, in the outer layer and in the
            latent ones. None is all of them.
        network, low_fidelity: What gives the features, if the model has any.
        is_a_mode: Whether the fit has only one draw, and will never have more.
        cells: If the data have derivatives, the sizes of their sets. None is one of all the rows.
        seed: That of the deviates which carry the latent layers' uncertainty.
        alike: If given, each stretch of this many draws may share its searches and variances.
        given_deviates: If the draws are some of another surrogate's, the `deviates` of each.
        kept: The stacks of the draws, by their devices. See `jaxdgp._prediction.draw_stack`.
    """

    model: Model
    inputs: Inputs
    outputs: Outputs
    data: Data
    used: np.ndarray
    has_repeats: bool
    draws: tuple[Draw, ...]
    inflation: np.ndarray
    noise_inflation: np.ndarray
    gaps: Gaps
    log_units: np.ndarray
    m: int | None
    latent_m: int | None
    seed: int
    network: Network | None
    low_fidelity: LowFidelity | None
    is_a_mode: bool
    cells: SetSizes | None
    alike: int | None
    given_deviates: tuple[list[np.ndarray], ...] = ()
    kept: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False)

    def with_size(self, m: Size) -> "Surrogate":
        """The surrogate with a user's choice of ``m``, which every draw follows by itself."""
        if isinstance(m, str) and m == "auto":
            return self
        size = None if m is None else whole(m, "m")
        cells = None
        if size is not None and size < self.used.sum():
            own = -(-size // 3)
            cells = SetSizes(own=own, with_gradients=size, others=own)
        return dataclasses.replace(self, m=size, latent_m=size, alike=None, cells=cells)

    def with_draws(self, numbers: np.ndarray) -> "Surrogate":
        """The surrogate of some draws alone. Each then searches for its own neighbors."""
        if len(numbers) == len(self.draws):
            return self
        draws, deviates = (self.draws[k] for k in numbers), map(self.deviates, numbers)
        return dataclasses.replace(self, draws=(*draws,), given_deviates=(*deviates,), alike=None)

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """The numbers of the used rows, and last −1, which a search's padding then reads."""
        return np.append(np.flatnonzero(self.used), -1).astype(np.int32)

    @functools.cached_property
    def input_tree(self) -> KDTree:
        return tree(self.data.x[self.used])

    @functools.cached_property
    def sizes(self) -> tuple[int | None, ...]:
        """The ``m`` of each field and then of the outer layer, with None wherever it is exact."""
        enough = max(int(self.used.sum()), LEAST_EXACT_M)
        asked = (*[self.latent_m] * self.model.fields, self.m)
        return tuple(None if m is None or m >= enough else m for m in asked)

    @property
    def takes_all_rows(self) -> bool:
        return self.m is None or self.m >= int(self.used.sum())

    @property
    def takes_all_gradients(self) -> bool:
        """Whether a new point conditions on all the rows, and they have derivatives."""
        return self.data.gradients is not None and self.cells is None and self.takes_all_rows

    def encode(self, x: Any, lower_moments: tuple[Any, Any] | None = None) -> Any:
        """A NumPy or JAX matrix of inputs, in the coordinates of ``data.points``.

        ``lower_moments`` are the cheaper fit's means and variances there, of all its outputs.
        """
        cube = self.inputs.encode(x)
        features = () if self.network is None else self.network.features(cube)
        if self.low_fidelity is not None:
            assert lower_moments is not None
            own = (each[:, self.low_fidelity.outputs] for each in lower_moments)
            features = self.low_fidelity.features(*own)
        return cube.__array_namespace__().concat([cube * self.data.sides[None], *features], axis=1)

    def pull_back(self, x: np.ndarray, coded: np.ndarray) -> np.ndarray:
        """From gradients in the coordinates of ``data.points`` to those in the inputs ``x``."""
        if self.network is not None:
            coded = self.network.pull_back(self.inputs.encode(x), coded)
        return self.inputs.pull_back(x, coded[:, : self.inputs.width] * self.data.sides[:, None])

    def deviates(self, number: int) -> list[np.ndarray]:
        """The normal deviates of each field in a draw. All new points share them.

        Draws come in pairs of opposite sign, which cancels most of the noise in the mean. A draw
        with no partner gets zeros.
        """
        if self.given_deviates:
            return self.given_deviates[number]
        rng = np.random.default_rng([self.seed, number // 2])
        unpaired = number == len(self.draws) - 1 and number % 2 == 0
        sign = 0 if unpaired else (-1) ** number
        return [sign * rng.normal(size=(1, self.model.nodes(k))) for k in range(self.model.fields)]
