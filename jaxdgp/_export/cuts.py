"""Ways to make a model smaller, at some cost in accuracy."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdgp._export.thinning import Thinned
from jaxdgp._prediction import derivatives, draw_stack, forward_pass
from jaxdgp._prediction.moments import Moments
from jaxdgp._prediction.surrogate import Surrogate

_NEIGHBORS = 100
_FEWEST_ROWS = 512  # No other axis of a model is so long, so rows are known by their number.


class Cuts(NamedTuple):
    """What is taken from each model of a fit.

    Attributes:
        draws, rows: The most that it keeps.
        local_variance: Whether one draw gives the variance, from a point's neighbors alone.
        local_mean: Whether the mean too comes from those. A model of many runs does so anyway.
    """

    draws: int | None = None
    local_variance: bool = False
    local_mean: bool = False
    rows: int | None = None

    @classmethod
    def ever_deeper(cls, rows: int) -> Iterator["Cuts"]:
        for draws in (None, 32, 8, 2):
            yield cls(draws, local_variance=True)
        for draws in (8, 1):
            yield cls(draws, local_mean=True)
        while (rows := rows // 2) >= _FEWEST_ROWS:
            yield cls(1, local_mean=True, rows=rows)

    def words(self) -> list[str]:
        return [
            *[f"keeps at most {self.draws} of each model's draws"] * bool(self.draws),
            *["takes its error bars from nearby runs alone"] * self.local_variance,
            *["predicts from nearby runs alone"] * self.local_mean,
            *[f"keeps {self.rows or 0:,} of the runs"] * bool(self.rows),
        ]

    def numbers(self, member: Surrogate, kept: Thinned) -> int:
        """About how many the model would hold."""
        kept, for_means, for_variances = self._applied(member, kept)
        if for_variances is None:
            return _numbers(for_means)
        outer_factors = len(member.used) ** 2 * len(for_means.draws) * (for_means.sizes[-1] is None)
        return max(_numbers(for_means) - outer_factors, 0) + _numbers(for_variances)

    def function(self, member: Surrogate, kept: Thinned, noisy: bool) -> Callable:
        """As `derivatives.as_function`."""
        kept, for_means, for_variances = self._applied(member, kept)
        of_moments = derivatives.each_draw(for_variances or for_means, forward_pass.moments, True)
        of_means = for_variances and derivatives.each_draw(for_means, forward_pass.means, True)

        def function(coded: Any) -> tuple[Any, Any]:
            each: Any = Moments(*of_moments(coded).transpose(2, 1, 0, 3))
            each = each._replace(mean=of_means(coded).swapaxes(0, 1)) if of_means else each
            return kept.pooled(each, for_means, coded, noisy)

        return function

    def _applied(
        self, member: Surrogate, kept: Thinned
    ) -> tuple[Thinned, Surrogate, Surrogate | None]:
        """The draws that are left, the model of the means, and any other one of the variances."""
        means, variances = kept.means.heaviest(self.draws), kept.variances
        if self.local_mean:
            member, variances = _with_few_rows(_local(member), self.rows), None
        for_means = member.with_draws(means.numbers)
        if self.local_variance and _local(member) is not member:
            member, variances = _local(member), (variances or means).heaviest(1)
        for_variances = variances and member.with_draws(variances.numbers)
        return Thinned(means, variances, kept.is_sharp), for_means, for_variances


def _numbers(member: Surrogate) -> int:
    return draw_stack.numbers_in_a_draw(member) * len(member.draws)


def _local(member: Surrogate) -> Surrogate:
    is_global = None in member.sizes and member.used.sum() > 2 * _NEIGHBORS
    return member.with_size(_NEIGHBORS) if is_global else member


def _with_few_rows(member: Surrogate, most: int | None) -> Surrogate:
    if most is None or member.used.sum() <= most:
        return member
    kept = np.sort(np.random.default_rng(0).choice(member.rows[:-1], most, replace=False))
    data, draws, used = jax.tree.map(
        lambda array: array[kept] if np.shape(array)[:1] == member.used.shape else array,
        (member.data, member.draws, member.used),
    )
    return replace(member, data=data, draws=draws, used=used)
