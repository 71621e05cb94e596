"""NumPyro's NUTS, on all the modes at once.

The modes are laid over each other, each in coordinates in which it is about a standard normal. A
chain moves in the sum of their densities, and each of its points then goes to one mode, by their
densities there. So the modes get their right shares, whatever the valleys between them. This is the
Warp-U transformation of Wang, Jones and Meng (2022).
"""

import dataclasses
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import NUTS

from jaxdgp._fitting.selection import correlation
from jaxdgp._measurements import modes as mixture
from jaxdgp._measurements.modes import Modes
from jaxdgp._measurements.stand_in import StandIn
from jaxdgp._runtime.devices import compiled_for_host
from jaxdgp._runtime.programs import seldom_run

COUNT = 4
STRIDE = 50  # steps in one compiled call. The first stride tunes the step size, and is dropped.
# A thin, curved ridge needs long paths. With many measurements, a step is too dear for them.
_DEPTH, _SHALLOW_DEPTH, _MANY_MEASUREMENTS = 10, 7, 32
_STREAM = 1000  # It is none of the few that NUTS splits from its key.


class Overlay(NamedTuple):
    """The chains' point ``v`` is ``shift + scale @ v`` in the coordinates of every mode.

    ``acceptance`` is the rate to which the step size is tuned.
    """

    stand_in: StandIn
    modes: Modes
    inverses: Any
    log_dets: Any
    shift: Any
    scale: Any
    acceptance: Any = 0.8

    def each_mode(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The point's scores in each mode, and the log of that mode's density there."""
        centers, roots, log_weights = self.modes
        scores = centers + roots @ (self.shift + self.scale @ v)
        heights = jax.lax.map(self.stand_in.log_density, scores)
        whitened = jnp.einsum("kab,ikb->ika", self.inverses, scores[:, None] - centers[None])
        claims = (log_weights - self.log_dets)[None] - jnp.sum(whitened**2, axis=2) / 2
        return scores, heights + jnp.diag(jax.nn.log_softmax(claims, axis=1)) + self.log_dets


def _kernel(overlay: Overlay, key: jax.Array, start: jax.Array) -> tuple[NUTS, Any]:
    is_dear = len(overlay.stand_in.likelihood.values) > _MANY_MEASUREMENTS
    kernel = NUTS(
        potential_fn=lambda v: -jax.nn.logsumexp(overlay.each_mode(v)[1]),
        step_size=0.3,
        target_accept_prob=overlay.acceptance,
        adapt_mass_matrix=False,
        max_tree_depth=_SHALLOW_DEPTH if is_dear else _DEPTH,
    )
    return kernel, kernel.init(key, STRIDE, start, (), {})


@compiled_for_host
@seldom_run
def _begin(overlay: Overlay, key: jax.Array, start: jax.Array) -> Any:
    return _kernel(overlay, key, start)[1]


@compiled_for_host
def _stride(overlay: Overlay, state: Any) -> tuple[Any, tuple[jax.Array, ...]]:
    kernel, _ = _kernel(overlay, state.rng_key, state.z)

    def step(state: Any, _: None) -> tuple[Any, tuple[jax.Array, ...]]:
        state = kernel.sample(state, (), {})
        scores, heights = overlay.each_mode(state.z)
        mode = jax.random.categorical(jax.random.fold_in(state.rng_key, _STREAM), heights)
        return state, (state.z, scores[mode], mode, state.diverging)

    return jax.lax.scan(step, state, length=STRIDE)


@dataclasses.dataclass(frozen=True, eq=False)
class Chains:
    """``kept`` has, for each stride, the points, scores, modes and divergences of all chains."""

    overlay: Overlay
    count: int
    states: tuple[Any, ...]
    kept: tuple[tuple[np.ndarray, ...], ...] = ()

    @classmethod
    def at(cls, stand_in: StandIn, modes: Modes, rng: np.random.Generator) -> "Chains":
        every, width = mixture.padded(modes), modes.centers.shape[1]
        inverses, log_dets = np.linalg.inv(every.roots), np.linalg.slogdet(every.roots)[1]
        overlay = Overlay(stand_in, every, inverses, log_dets, np.zeros(width), np.eye(width))
        return cls._warmed(overlay, len(modes.centers), rng.normal(size=(COUNT, width)) / 2, rng)

    @classmethod
    def _warmed(
        cls, overlay: Overlay, count: int, starts: np.ndarray, rng: np.random.Generator
    ) -> "Chains":
        overlay = jax.device_put(overlay)
        keys = jax.random.split(jax.random.PRNGKey(rng.integers(2**31)), COUNT)
        states = tuple(_begin(overlay, *each) for each in zip(keys, starts, strict=True))
        return replace(cls(overlay, count, states).further(1), kept=())

    def further(self, strides: int) -> "Chains":
        states, kept = self.states, self.kept
        for _ in range(strides):
            states, found = zip(*(_stride(self.overlay, state) for state in states), strict=True)
            kept += (tuple(np.stack(own) for own in zip(*found, strict=True)),)
        return replace(self, states=states, kept=kept)

    def retuned(self, rng: np.random.Generator, **changes: Any) -> "Chains":
        """Chains that start afresh from here, in coordinates that these draws have whitened."""
        points, width = self._joined(0), len(self.overlay.shift)
        every = points.reshape(-1, width)
        center, trust = every.mean(axis=0), len(every) / (len(every) + 5 * width)
        cov = np.cov(every.T)
        root = correlation.root(trust * cov + (1 - trust) * np.diag(np.diag(cov) + 1e-6))
        old = self.overlay
        shift, scale = old.shift + old.scale @ center, old.scale @ root
        overlay = old._replace(shift=shift, scale=scale, **changes)
        starts = np.linalg.solve(root, (points[:, -1] - center).T).T
        return self._warmed(overlay, self.count, starts, rng)

    def thinned(self, length: int) -> "Chains":
        """With so many evenly spaced draws of each chain."""
        picks = np.linspace(0, len(self.kept) * STRIDE - 1, length).astype(int)
        return replace(self, kept=(tuple(self._joined(k)[:, picks] for k in range(4)),))

    def _joined(self, field: int) -> np.ndarray:
        return np.concatenate([each[field] for each in self.kept], axis=1)

    @property
    def scores(self) -> np.ndarray:
        """(chains, draws, dimensions)."""
        return self._joined(1)

    @property
    def modes(self) -> np.ndarray:
        """(chains, draws), the number of each draw's mode."""
        return self._joined(2) % self.count

    @property
    def diverging(self) -> np.ndarray:
        return self._joined(3)
