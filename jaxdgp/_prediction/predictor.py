"""Predictions of a table's outputs, from those of the models of their components."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxdgp._common.checks import TableLike
from jaxdgp._data import limits, low_fidelity
from jaxdgp._data.basis import Basis, Selection
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.low_fidelity import LowFidelity
from jaxdgp._data.outputs import Outputs
from jaxdgp._prediction import derivatives, moments, replicates
from jaxdgp._prediction.mixture import AsFunction, Mixture, Query, ratio
from jaxdgp._prediction.surrogate import Size, Surrogate
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.process import require_memory, require_working_jax
from jaxdgp._runtime.progress import Progress

_DEFAULT = Devices()
_STEP = 1e-5  # of a finite difference, as a share of an input's range


@dataclasses.dataclass(frozen=True, eq=False)
class Predictor:
    """Points are checked matrices of inputs. Results are in the user's units, with outputs last.

    Only `as_function` clips them to the outputs' limits.
    """

    inputs: Inputs
    outputs: Outputs
    mixtures: tuple[Mixture, ...]
    basis: Selection | Basis

    def with_size(self, m: Size) -> "Predictor":
        return replace(self, mixtures=tuple(each.with_size(m) for each in self.mixtures))

    def read(self, table: TableLike, argument: str = "x_new") -> np.ndarray:
        """A user's new points, checked."""
        x = self.inputs.read(table, argument)
        self.inputs.warn_of_unseen(x, argument)
        return x

    @property
    def members(self) -> list[Surrogate]:
        """All that a prediction goes through, with those of a cheaper fit."""
        lower = self._low_fidelity.fit.predictor.members if self._low_fidelity else []
        return [member for each in self.mixtures for member in each.members] + lower

    @property
    def _low_fidelity(self) -> LowFidelity | None:
        """The cheaper fit, if any model learns from it. All that do have the same."""
        members = (member for each in self.mixtures for member in each.members)
        return next((each.low_fidelity for each in members if each.low_fidelity), None)

    def _lower_points(self, x: Any) -> Any:
        link = self._low_fidelity
        assert link is not None
        return low_fidelity.points(x, self.inputs, link.fit.runs.inputs, link.inputs)

    def query(self, x: np.ndarray) -> Query:
        if (link := self._low_fidelity) is None:
            return Query(x)
        return Query(x, link.fit.predictor.moments(self._lower_points(x), False))

    def _joined(self, method: Callable, x: np.ndarray, *arguments: Any) -> Any:
        """The results of a method of each mixture, side by side on their last axis."""
        query = self.query(x)
        return _side_by_side([method(each, query, *arguments) for each in self.mixtures])

    @property
    def draws(self) -> int:
        return max(each.draws for each in self.mixtures)

    def moments(
        self, x: np.ndarray, noisy: bool, devices: Devices = _DEFAULT, bar: Progress | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance, (r, q)."""
        self._require(len(x), "A prediction")
        mean, var = self._joined(Mixture.moments, x, noisy, devices, bar or Progress(False))
        return self.basis.mean(mean), self.basis.variance(var)

    def combined(self, of_members: Mapping[Surrogate, tuple[Any, Any]]) -> tuple[Any, Any]:
        """`moments`, from those of the mixtures' members."""
        each = [own.pooled(of_members[member] for member in own.members) for own in self.mixtures]
        mean, var = _side_by_side(each)
        return self.basis.mean(mean), self.basis.variance(var)

    def mean(self, x: np.ndarray, noisy: bool, devices: Devices = _DEFAULT) -> np.ndarray:
        """The first of the `moments`."""
        self._require(len(x), "A prediction")
        return self.basis.mean(self._joined(Mixture.mean, x, noisy, devices))

    def each_draw(self, x: np.ndarray, noisy: bool, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The means and the variances, (count, r, q), whose even mixture has those moments."""
        self._require(count * len(x), "The moments of every draw")
        mean, var = self._joined(Mixture.each_draw, x, noisy, count)
        center = mean.mean(axis=0)
        if isinstance(self.basis, Selection):
            return self.basis.mean(mean), self.basis.variance(var)
        # Paired draws of two components are a little alike by chance, which the whole is not.
        total = self.basis.variance(moments.mixture(mean, var)[1])
        apart = self.basis.changes(mean - center)
        apart *= ratio(self.basis.covariance(mean.var(axis=0)), apart.var(axis=0)) ** 0.5
        rest = np.maximum(total - apart.var(axis=0), 0)
        return self.basis.mean(center) + apart, np.broadcast_to(rest, apart.shape)

    def quantiles(self, x: np.ndarray, levels: np.ndarray, noisy: bool) -> np.ndarray:
        """(levels, r, q). A sum over basis functions is taken to be normal."""
        self._require(len(levels) * len(x), "These quantiles")
        if isinstance(self.basis, Basis):
            mean, var = self.moments(x, noisy)
            return mean + np.sqrt(var) * ndtri(levels)[:, None, None]
        portions = np.array_split(
            x, -(-len(x) * self.draws * len(self.outputs) // moments.MOST_MOMENTS)
        )
        found = [
            self._joined(Mixture.quantiles, rows, levels, noisy) for rows in portions if len(rows)
        ]
        return self.basis.mean(np.concatenate(found, axis=1))

    def covariance(self, x: np.ndarray, noisy: bool, devices: Devices) -> tuple[np.ndarray, ...]:
        """The mean, (r, q), and the covariance, (r, r, q)."""
        advice = (
            "Give block=1000 for the covariance within blocks, or use sample() for joint paths."
        )
        floats = len(x) ** 2 * (3 * len(self.outputs) + 5)
        require_memory(floats, f"A covariance of {len(x):,} points", advice)
        mean, cov = self._joined(Mixture.covariance, x, noisy, devices)
        own = np.diag_indices(len(x))
        joint = self.basis.covariance(cov)
        joint[own] = self.basis.variance(cov[own])
        return self.basis.mean(mean), joint

    def paths(
        self, x: np.ndarray, count: int, seed: int, noisy: bool, mixing: np.ndarray | None = None
    ) -> np.ndarray:
        """(count, r, q). What a basis leaves out is drawn for each point and output by itself.

        Args:
            mixing: A root of the components' correlation. Without it they are independent.
        """
        self._require(count * len(x), f"{count:,} paths at {len(x):,} points")
        query = self.query(x)
        ends = np.cumsum([len(own.members[0].outputs) for own in self.mixtures])
        deviates: list[Any] = [None] * len(ends)
        if mixing is not None:
            z = np.random.default_rng([seed, len(ends), 1]).normal(size=(count, len(x), ends[-1]))
            deviates = np.split(z @ mixing.T, ends[:-1], axis=2)
        pairs = enumerate(zip(self.mixtures, deviates, strict=True))
        each = [own.paths(query, count, [seed, k], noisy, z) for k, (own, z) in pairs]
        found = self.basis.mean(_side_by_side(each))
        if isinstance(self.basis, Selection):
            return found
        mean, _ = self.moments(x, noisy)
        missed = np.random.default_rng([seed, len(each)]).normal(size=found.shape)
        deviations = found - mean + np.sqrt(self.basis.left_out) * missed
        return mean + np.sqrt(self.basis.inflation) * deviations

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """(r, d, q)."""
        self._require(x.size, "These gradients")
        slopes = self._low_fidelity and self._lower_slopes(x, self._low_fidelity)
        return self.basis.changes(self._joined(Mixture.gradient, x, slopes))

    def _lower_slopes(self, x: np.ndarray, link: LowFidelity) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the cheaper fit's means and variances, (r, d, its outputs)."""
        lower, points = link.fit.predictor, self._lower_points(x)
        of_mean, of_var = np.zeros((2, *x.shape, len(lower.outputs)))
        of_mean[:, link.inputs] = lower.gradient(points)
        # Only the mean of a logarithm's exponential depends on a variance.
        if any(member.outputs.logged.any() for each in self.mixtures for member in each.members):
            for j, step in zip(self.inputs.varying, _STEP / self.inputs.slopes(x).T, strict=True):
                if not self.inputs.levels[j]:
                    shift = step[:, None] * (link.inputs == j)
                    after, before = (lower.moments(points + shift * s, False)[1] for s in (1, -1))
                    of_var[:, j] = (after - before) / (2 * step[:, None])
        return of_mean, of_var

    def as_function(self, noisy: bool) -> Callable[[Any], tuple[jax.Array, jax.Array]]:
        """Its results have no axis for the outputs if ``y`` had none."""
        on_rows, columns = self.on_rows(noisy, derivatives.as_function), len(self.inputs)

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
            mean, var = limits.moments(*on_rows(x.reshape(-1, columns)), self.outputs.limits)
            shape = (*(x.shape if bare else x.shape[:-1]), -1)
            return self.outputs.shaped(mean.reshape(shape)), self.outputs.shaped(var.reshape(shape))

        return function

    def on_rows(self, noisy: bool, of_member: AsFunction) -> Callable[[Any], tuple[Any, Any]]:
        """A JAX function from a matrix of inputs to the mean and the variance, (r, q)."""
        functions = [each.as_function(noisy, of_member) for each in self.mixtures]
        lower = self._low_fidelity and self._low_fidelity.fit.predictor.on_rows(False, of_member)

        def function(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            query = Query(x, lower and lower(self._lower_points(x)))
            mean, var = _side_by_side([own(query) for own in functions])
            return self.basis.mean(mean), self.basis.variance(var)

        return function

    def variance_reduction(self, x: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, ...]:
        """How far a run at each point would lower the mean variance, (r, q), and that mean now."""
        fall, now = self._joined(Mixture.variance_reduction, np.vstack([x, reference]), len(x))
        return self.basis.covariance(fall), self.basis.variance(now)

    def repeats_exact_run(self, x: np.ndarray) -> np.ndarray:
        """(r, q): whether each point is a run whose output would come out the same again."""
        repeats = _side_by_side(
            [replicates.repeats_exact_run(each.members[0], x) for each in self.mixtures]
        )
        if isinstance(self.basis, Basis):  # Weak components pass for noise, so the first decides.
            return np.broadcast_to(repeats[:, :1], (len(x), len(self.outputs)))
        return self.basis.changes(1.0 * ~repeats) == 0

    def _require(self, each_output: int, what: str) -> None:
        """Refuses results that would not fit in memory, with the copies that they take to make."""
        require_memory(5 * each_output * len(self.outputs), what, "Ask for fewer points at a time.")


def _side_by_side(each_mixture: list) -> Any:
    """From each mixture's arrays, NumPy's or JAX's, to those of all the components."""
    return jax.tree.map(
        lambda *own: own[0].__array_namespace__().concat(own, axis=-1), *each_mixture
    )
