"""Predictions of a table's outputs, from those of the models of their components."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxdgp._common.checks import TableLike
from jaxdgp._data import low_fidelity
from jaxdgp._data.basis import Basis, Selection
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.low_fidelity import LowFidelity, Nearby
from jaxdgp._data.outputs import Outputs
from jaxdgp._prediction import derivatives, moments, paths, reduction, replicates
from jaxdgp._prediction.surrogate import Size, Surrogate
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.process import require_memory, require_working_jax
from jaxdgp._runtime.progress import Progress

_STEP = 1e-5  # of a finite difference, as a share of an input's range


@dataclasses.dataclass(frozen=True, eq=False)
class Predictor:
    """Points are checked matrices of inputs. Results are in the user's units, with outputs last."""

    inputs: Inputs
    outputs: Outputs
    surrogates: tuple[Surrogate, ...]
    basis: Selection | Basis

    def with_size(self, m: Size) -> "Predictor":
        return replace(self, surrogates=tuple(each.with_size(m) for each in self.surrogates))

    def read(self, table: TableLike, argument: str = "x_new") -> np.ndarray:
        """A user's new points, checked."""
        x = self.inputs.read(table, argument)
        self.inputs.warn_of_unseen(x, argument)
        return x

    @property
    def _low_fidelity(self) -> LowFidelity | None:
        """The cheaper fit, if any model learns from it. All that do have the same."""
        return next((each.low_fidelity for each in self.surrogates if each.low_fidelity), None)

    def _lower_points(self, x: Any) -> Any:
        assert self._low_fidelity is not None
        return low_fidelity.points(
            x, self.inputs, self._low_fidelity.fit.runs.inputs, self._low_fidelity.inputs
        )

    def coded(self, x: np.ndarray) -> Iterator[tuple[Surrogate, np.ndarray]]:
        """Each model, with the points in its coordinates."""
        lower_moments = self._low_fidelity and self._low_fidelity.fit.predictor.moments(
            self._lower_points(x), False, Devices(), Progress(False)
        )
        return ((each, each.encode(x, lower_moments)) for each in self.surrogates)

    @property
    def draws(self) -> int:
        return max(len(each.draws) for each in self.surrogates)

    def moments(
        self, x: np.ndarray, noisy: bool, devices: Devices, progress: Progress
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance, (r, q)."""
        self._require(len(x), "A prediction")
        mean, var = _joined(
            moments.predict(each, points, noisy, devices, progress)
            for each, points in self.coded(x)
        )
        return self.basis.mean(mean), self.basis.variance(var)

    def each_draw(self, x: np.ndarray, noisy: bool) -> tuple[np.ndarray, np.ndarray]:
        """The means and the variances, (draws, r, q), whose even mixture has those moments."""
        self._require(self.draws * len(x), "The moments of every draw")

        def own(surrogate: Surrogate, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            each = moments.all_components(surrogate, points, Devices())
            mean, var = surrogate.outputs.decode_moments(each.mean, each.total_var(noisy))
            return _dealt_out(mean, var, self.draws)

        mean, var = _joined(own(*each) for each in self.coded(x))
        center = mean.mean(axis=0)
        if isinstance(self.basis, Selection):
            return self.basis.mean(mean), self.basis.variance(var)
        # Paired draws of two components are a little alike by chance, which the whole is not.
        total = self.basis.variance(moments.mixture(mean, var)[1])
        apart = self.basis.changes(mean - center)
        apart *= _ratio(self.basis.covariance(mean.var(axis=0)), apart.var(axis=0)) ** 0.5
        rest = np.maximum(total - apart.var(axis=0), 0)
        return self.basis.mean(center) + apart, np.broadcast_to(rest, apart.shape)

    def quantiles(self, x: np.ndarray, levels: np.ndarray, noisy: bool) -> np.ndarray:
        """(levels, r, q). A sum over basis functions is taken to be normal."""
        self._require(len(levels) * len(x), "These quantiles")
        if isinstance(self.basis, Basis):
            mean, var = self.moments(x, noisy, Devices(), Progress(False))
            return mean + np.sqrt(var) * ndtri(levels)[:, None, None]

        def own(surrogate: Surrogate, points: np.ndarray) -> np.ndarray:
            found = [
                [moments.quantile(batch.mean, batch.total_var(noisy), level) for level in levels]
                for batch in moments.components(surrogate, points, Devices())
            ]
            return surrogate.outputs.decode(np.concatenate(found, axis=1))

        return self.basis.mean(np.concatenate([own(*each) for each in self.coded(x)], axis=-1))

    def covariance(
        self, x: np.ndarray, noisy: bool, devices: Devices
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean, (r, q), and the covariance, (r, r, q)."""
        advice = (
            "Give block=1000 for the covariance within blocks, or use sample() for joint paths."
        )
        require_memory(3 * len(x) ** 2 * len(self.outputs), "This covariance", advice)
        mean, cov = _joined(
            paths.covariance(each, points, noisy, devices) for each, points in self.coded(x)
        )
        own = np.diag_indices(len(x))
        joint = self.basis.covariance(cov)
        joint[own] = self.basis.variance(cov[own])
        return self.basis.mean(mean), joint

    def paths(self, x: np.ndarray, count: int, seed: int, noisy: bool) -> np.ndarray:
        """(count, r, q). What a basis leaves out is drawn for each point and output by itself."""
        self._require(count * len(x), f"{count:,} paths at {len(x):,} points")
        # The first member takes the seed as it is, and each other one a stream of its own.
        streams = [seed, *([seed, k] for k in range(1, len(self.surrogates) + 1))]
        each_member = [
            paths.sample(each, points, count=count, seed=own, noisy=noisy, devices=Devices())
            for (each, points), own in zip(self.coded(x), streams, strict=False)
        ]
        found = self.basis.mean(np.concatenate(each_member, axis=-1))
        if isinstance(self.basis, Selection):
            return found
        mean, _ = self.moments(x, noisy, Devices(), Progress(False))
        missed = np.random.default_rng(streams[-1]).normal(size=found.shape)
        deviations = found - mean + np.sqrt(self.basis.left_out) * missed
        return mean + np.sqrt(self.basis.inflation) * deviations

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """(r, d, q)."""
        self._require(x.size, "These gradients")
        cheaper = self._low_fidelity and self._lower_nearby(x, self._low_fidelity)
        each_member = [
            derivatives.gradient(each, x, Devices(), cheaper) for each in self.surrogates
        ]
        return self.basis.changes(np.concatenate(each_member, axis=-1))

    def _lower_nearby(self, x: np.ndarray, link: LowFidelity) -> Nearby:
        """The means follow the cheaper fit's gradient, and so never jump with its neighbors."""
        lower, points = link.fit.predictor, self._lower_points(x)
        mean, var = lower.moments(points, False, Devices(), Progress(False))
        steps = np.ones(x.shape)
        steps[:, self.inputs.varying] = _STEP / self.inputs.slopes(x)
        signed_steps = np.stack([-steps, steps])

        slopes = np.zeros((*x.shape, mean.shape[1]))
        slopes[:, link.inputs] = lower.gradient(points)
        means = mean[None, :, None] + signed_steps[..., None] * slopes[None]
        variances = np.broadcast_to(var[None, :, None], means.shape).copy()
        # Only the mean of a logarithm's exponential depends on a variance.
        if any(each.outputs.logged.any() for each in self.surrogates):
            for place, j in enumerate(link.inputs):
                if j in self.inputs.varying and not self.inputs.levels[j]:
                    moved = np.vstack([points, points])
                    moved[:, place] += signed_steps[:, :, j].ravel()
                    _, found = lower.moments(moved, False, Devices(), Progress(False))
                    variances[:, :, j] = found.reshape(2, *var.shape)
        return Nearby(mean, var, steps, means, variances)

    def as_function(self, noisy: bool) -> Callable[[Any], tuple[jax.Array, jax.Array]]:
        """Its results have no axis for the outputs if ``y`` had none."""
        on_rows, columns = self._on_rows(noisy), len(self.inputs)

        def function(x: Any) -> tuple[jax.Array, jax.Array]:
            require_working_jax()
            if not jax.config.read("jax_enable_x64"):
                raise ValueError(
                    "float32 cannot carry this model's nugget. Call "
                    "jax.config.update('jax_enable_x64', True) before you use the function."
                )
            x = jnp.asarray(x, float)
            bare = columns == 1 and x.ndim <= 1
            if not bare and x.shape[-1:] != (columns,):
                raise ValueError(
                    f"x has shape {x.shape}, and its last axis must be {columns} long."
                )
            mean, var = on_rows(x.reshape(-1, columns))
            shape = (*(x.shape if bare else x.shape[:-1]), -1)
            return self.outputs.shaped(mean.reshape(shape)), self.outputs.shaped(var.reshape(shape))

        return function

    def _on_rows(self, noisy: bool) -> Callable[[jax.Array], tuple[jax.Array, jax.Array]]:
        """A JAX function from a matrix of inputs to the mean and the variance, (r, q)."""
        functions = [derivatives.as_function(each, noisy) for each in self.surrogates]
        cheaper = self._low_fidelity and self._low_fidelity.fit.predictor._on_rows(noisy=False)

        def function(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            lower_moments = cheaper and cheaper(self._lower_points(x))
            each_member = [
                own(each.encode(x, lower_moments))
                for own, each in zip(functions, self.surrogates, strict=True)
            ]
            mean, var = (jnp.concatenate(each, axis=1) for each in zip(*each_member, strict=True))
            return self.basis.mean(mean), self.basis.variance(var)

        return function

    def variance_reduction(self, x: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, ...]:
        """How far a run at each point would lower the mean variance, (r, q), and that mean now."""
        fall, now = _joined(
            reduction.mean_reduction(each, *np.split(points, [len(x)]))
            for each, points in self.coded(np.vstack([x, reference]))
        )
        return self.basis.covariance(fall), self.basis.variance(now)

    def repeats_exact_run(self, x: np.ndarray) -> np.ndarray:
        """(r, q): whether each point is a run whose output would come out the same again."""
        each_member = [replicates.repeats_exact_run(*each) for each in self.coded(x)]
        repeats = np.concatenate(each_member, axis=-1)
        if isinstance(self.basis, Basis):  # Weak components pass for noise, so the first decides.
            return np.broadcast_to(repeats[:, :1], (len(x), len(self.outputs)))
        return self.basis.changes(1.0 * ~repeats) == 0

    def _require(self, each_output: int, what: str) -> None:
        """Refuses results that would not fit in memory, with the copies that they take to make."""
        require_memory(4 * each_output * len(self.outputs), what, "Ask for fewer points at a time.")


def _joined(each_member: Iterable[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """From each member's arrays to those of all the components."""
    return [np.concatenate(each, axis=-1) for each in zip(*each_member, strict=True)]


def _dealt_out(mean: np.ndarray, var: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """So many draws, made by repeating these, and adjusted to keep the moments of their mixture."""
    if count == len(mean):
        return mean, var
    turns = np.arange(count) % len(mean)
    apart = mean[turns] - mean[turns].mean(axis=0)
    apart *= _ratio(mean.var(axis=0), apart.var(axis=0)) ** 0.5
    return mean.mean(axis=0) + apart, var[turns] * _ratio(var.mean(axis=0), var[turns].mean(axis=0))


def _ratio(wanted: np.ndarray, present: np.ndarray) -> np.ndarray:
    return np.divide(wanted, present, out=np.ones_like(present), where=present > 0)
