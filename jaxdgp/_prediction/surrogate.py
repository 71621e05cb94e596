"""A predictor as host code calls it: with the names of its columns, and NumPy's arrays."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import ndtr, ndtri

from jaxdgp._common.checks import TableLike
from jaxdgp._data import limits
from jaxdgp._data.basis import Basis
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.outputs import Outputs
from jaxdgp._data.scales import Scale
from jaxdgp._model import padding
from jaxdgp._prediction.batches import Batched
from jaxdgp._prediction.mixture import Mixture, Slots
from jaxdgp._prediction.predictor import AllSets, Predictor
from jaxdgp._prediction.result import Prediction, within_limits
from jaxdgp._prediction.trees import Trees
from jaxdgp._runtime.devices import Devices, in_float64
from jaxdgp._runtime.process import require_memory
from jaxdgp._runtime.progress import Progress

_BISECTIONS = 45  # which leave 3e-14 of the bracket


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Surrogate:
    """Points are checked matrices of inputs. Arrays of results have the outputs last.

    Attributes:
        mixture, basis: The predictor's, in NumPy's arrays.
        trees: Those of each of its stacks.
        lower: The cheaper fit's surrogate, if the predictor needs it.
    """

    inputs: Inputs
    outputs: Outputs
    predictor: Predictor
    mixture: Mixture
    basis: Any
    trees: tuple[Trees, ...]
    lower: "Surrogate | None"
    devices: Devices = Devices()  # noqa: RUF009  It never changes.

    @classmethod
    @in_float64
    def of(
        cls, predictor: Predictor, inputs: Inputs, outputs: Outputs, lower: "Surrogate | None"
    ) -> "Surrogate":
        on_device = jax.device_put(predictor)
        return cls(
            inputs=inputs,
            outputs=outputs,
            predictor=on_device,
            mixture=predictor.mixture,
            basis=predictor.basis,
            trees=tuple(map(Trees, on_device.stacks)),
            lower=lower if predictor.cheaper else None,
        )

    @property
    def slots(self) -> Slots:
        return self.mixture.slots

    def on(self, devices: Devices) -> "Surrogate":
        return self if devices == self.devices else replace(self, devices=devices)

    def read(self, table: TableLike, argument: str = "x_new") -> np.ndarray:
        """A user's new points, checked."""
        try:
            x = self.inputs.read(table, argument)
        except jax.errors.TracerArrayConversionError:
            raise TypeError(
                f"{argument} is being traced by jit, grad or vmap, and this runs on the host. "
                "Call posterior.as_function() for a JAX function of the mean and the variance."
            ) from None
        self.inputs.check_unseen(x, argument)
        return x

    # Other views of the same draws, which run the same program.

    def only(self, outputs: Sequence[int]) -> "Surrogate":
        """That of some outputs. It skips the draws that they do not need."""
        if list(outputs) == list(range(len(self.outputs))):
            return self
        basis, own = self.basis.only(np.array(outputs)), self.outputs.only(np.array(outputs))
        owners = self.predictor.owners[self.slots.columns[:, basis.needed].ravel()]
        stacks = tuple(
            replace(stack, active=np.isin(np.arange(len(stack)), owners[owners[:, 0] == k, 1]))
            for k, stack in enumerate(self.predictor.stacks)
        )
        return self._with(own, basis, stacks=stacks)

    def in_coded_units(self) -> "Surrogate":
        """That of the coded responses, in which each draw's prediction is about normal."""
        outputs, (ones, zeros) = self.outputs, np.outer([1, 0], np.ones(len(self.basis.needed)))
        coding = Scale(zeros.copy(), ones, zeros.copy(), zeros.copy(), zeros.copy())
        if not isinstance(self.basis, Basis):  # Basis functions add up in the user's units.
            varies = self.basis.source >= 0
            for each, own in zip(coding[:5], outputs.scale[:5], strict=True):
                each[self.basis.source[varies]] = own[varies]
        slots = self.slots._replace(scale=self.slots.scale.in_units_of(coding))
        none = np.full((2, len(ones)), np.nan).tobytes()
        mixture = replace(self.mixture, slots=slots, limits=none)
        basis = self.basis.rescaled(outputs.origin, outputs.unit)
        return replace(self._with(outputs.coded(), basis, mixture=mixture), mixture=mixture)

    def _with(self, outputs: Outputs, basis: Any, **changes: Any) -> "Surrogate":
        changes |= {"basis": basis, "limits": outputs.limits.tobytes(), "flat": outputs.flat}
        predictor = in_float64(jax.device_put)(replace(self.predictor, **changes))
        return replace(self, outputs=outputs, basis=basis, predictor=predictor)

    # Each point by itself.

    def predict(self, x: np.ndarray, noisy: bool = True, bar: Progress | None = None) -> Prediction:
        return within_limits(self.outputs, *self.moments(x, noisy, bar))

    def moments(
        self, x: np.ndarray, noisy: bool, bar: Progress | None = None, varies: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance before any limits. The second is right only if ``varies``."""
        self.require(len(x), "A prediction")
        found, done = [], 0
        for portion in self._portions(x, noisy, varies):
            found.append(portion[:, :, 0].copy())
            if bar is not None:
                bar.show("predicting", done := done + len(portion), len(x))
        mean, var = np.concatenate(found).swapaxes(0, 1)
        return self.basis.mean(mean), self.basis.variance(var)

    def mean(self, x: np.ndarray, noisy: bool) -> np.ndarray:
        """That of `predict`. Only a logarithm or a probit needs a variance."""
        mean, _ = self.moments(x, noisy, varies=self._is_curved)
        return limits.clip(mean, self.outputs.limits)

    def normals(self, x: np.ndarray, noisy: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """`Mixture.normals`, for one stretch of the points after another."""
        for portion in self._portions(x, noisy, True):
            yield portion[:, 0, 1:], portion[:, 1, 1:]

    def weighted_moments(
        self, x: np.ndarray, noisy: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weights, means and variances of the draws, (slots, r, q).

        A sum over basis functions counts as one draw.
        """
        if isinstance(self.basis, Basis):
            mean, var = self.moments(x, noisy)
            return np.ones((1, 1, 1)), mean[None], var[None]
        each = [self.slots.scale.moments(*own) for own in self.normals(x, noisy)]
        mean, var = np.concatenate(each, axis=1).swapaxes(1, 2)
        weights = self.slots.weights[:, None, self.basis.source]
        return weights, self.basis.mean(mean), self.basis.variance(var)

    def quantiles(self, x: np.ndarray, levels: np.ndarray, noisy: bool) -> np.ndarray:
        """(levels, r, q), before any limits. A sum over basis functions is taken to be normal."""
        self.require(len(levels) * len(x), "These quantiles")
        if isinstance(self.basis, Basis):
            mean, var = self.moments(x, noisy)
            return mean + np.sqrt(var) * ndtri(levels)[:, None, None]
        found = [
            [_quantile(self.slots, mean, var, level) for level in levels]
            for mean, var in self.normals(x, noisy)
        ]
        return self.basis.mean(np.concatenate(found, axis=1))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """That of the noisy `mean`, (r, d, q). The neighbors are held as they are at ``x``."""
        self.require(x.size, "These gradients")
        found = self.basis.changes(self._gradient(x, np.bool_(self._is_curved)))
        found[:, [bool(levels) for levels in self.inputs.levels]] = 0
        if not np.isnan(self.outputs.limits).all():  # The prediction is flat where it is clipped.
            mean, _ = self.moments(x, True)
            found *= (limits.clip(mean, self.outputs.limits) == mean)[:, None]
        return found

    def require(self, each_output: int, what: str) -> None:
        """Refuses results that would not fit in memory, with the copies that they take to make."""
        require_memory(5 * each_output * len(self.outputs), what, "Ask for fewer points at a time.")

    def cube_points(self, x: np.ndarray, stack: int) -> np.ndarray:
        """The points as one of the stacks takes them."""
        encoder, lower = self.predictor.encoders[stack], None
        if self.lower is not None and encoder.link is not None:
            lower = self.lower.moments(self.predictor.lower_points(x), False)
        return jax.device_get(encoder).points(x, lower)

    def sets(self, x: np.ndarray) -> AllSets | None:
        """The neighbors of one batch of points, if any must be found on the host."""
        lower = self.lower and self.lower.sets(self.predictor.lower_points(x))
        if lower is None and not any(self.trees):
            return None
        each = enumerate(self.trees)
        found = [trees.sets(self.cube_points(x, k)) if trees else None for k, trees in each]
        return AllSets(found, lower)

    @property
    def _is_curved(self) -> bool:
        is_curved = self.slots.log_units[:, self.basis.needed].any()
        return bool(is_curved or self.slots.scale.probit is not None)

    def _portions(self, x: np.ndarray, noisy: bool, varies: bool) -> Iterator[np.ndarray]:
        x = padding.to_width(x, max(len(each.inputs) for each in self.predictor.encoders))
        return self._forward.portions(x, np.bool_(noisy), np.bool_(varies))

    @functools.cached_property
    def _forward(self) -> Batched:
        return self._batched(_moments_and_normals, 2 * self.slots.weights.size)

    @functools.cached_property
    def _gradient(self) -> Batched:
        return self._batched(_gradient, len(self.inputs) * self.slots.weights.shape[1])

    def _batched(self, function: Any, width: int) -> Batched:
        # The programs end at the components, so that any choice of outputs can share them.
        inputs = self.lower and self.predictor.inputs  # Only a cheaper fit needs them.
        components = replace(self.predictor, inputs=inputs, basis=None, limits=b"", flat=False)
        return Batched(function, components, self.sets, self.devices, width=width)


def _moments_and_normals(
    predictor: Predictor, x: Array, sets: AllSets | None, noisy: Array, varies: Array
) -> Array:
    """(r, mean or variance, 1 + slots, components). The mixture comes first."""
    normals = replace(predictor.lending(varies), noisy=noisy).normals(x, sets)
    pairs = zip(predictor.mixture.moments(*normals), normals, strict=True)
    return jnp.stack([jnp.concatenate([own[:, None], each], axis=1) for own, each in pairs], axis=1)


def _gradient(predictor: Predictor, x: Array, sets: AllSets | None, varies: Array) -> Array:
    """A point's mean depends on no other point, so one pass serves them all."""

    def means(x: Array) -> Array:
        return predictor.mixture.moments(*predictor.lending(varies).normals(x, sets))[0]

    if predictor.mixture.slots.weights.shape[1] <= x.shape[1]:
        return jnp.moveaxis(jax.jacrev(lambda x: means(x).sum(axis=0))(x), 0, -1)
    return jax.jacfwd(lambda shift: means(x + shift[None]))(jnp.zeros(x.shape[1])).swapaxes(1, 2)


def _quantile(slots: Slots, mean: np.ndarray, var: np.ndarray, level: float) -> np.ndarray:
    """It lies among those of the draws, and is found by bisection."""
    std = np.sqrt(np.maximum(var, np.finfo(float).eps ** 2))
    each = slots.scale.decode(mean + std * ndtri(level))
    low, high = each.min(axis=1), each.max(axis=1)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        shares = ndtr((slots.scale.encode(middle[:, None]) - mean) / std)
        below = np.sum(slots.weights * shares, axis=1) < level
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2
