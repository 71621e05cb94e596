"""What is taken from a fit that is past the limit on an export's size."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxdgp._fitting.fit import Fit
from jaxdgp._prediction.building import Picked, build
from jaxdgp._prediction.member import Member
from jaxdgp._prediction.predictor import Predictor

_NEIGHBORS = 100
_FEWEST_ROWS = 256
_MARGIN = 0.98  # of the room. Some numbers do not shrink with the rows.


class Cuts(NamedTuple):
    """They apply to each blend of a fit.

    Attributes:
        local_variance: Whether an exact GP's variance comes from a point's neighbors alone.
        draws, rows: The most that it keeps.
    """

    local_variance: bool = False
    draws: int | None = None
    rows: int | None = None

    def deeper(self, fit: Fit, share: float) -> "Cuts | None":
        """The next to try, if any is left. There is room for this ``share`` of what these leave."""
        blends = [blend.picked() for own in _levels(fit) for blend in own.blends]
        members = [member for blend in blends for member in blend.members]
        if not self.local_variance and any(map(_has_a_large_factor, members)):
            return self._replace(local_variance=True)
        if (draws := self.draws or max(len(blend.picks.weights) for blend in blends)) > 1:
            return self._replace(draws=int(np.clip(draws * share, 1, draws - 1)))
        rows = int((self.rows or max(member.used.sum() for member in members)) * share * _MARGIN)
        return self._replace(rows=rows) if rows >= _FEWEST_ROWS else None

    def words(self) -> list[str]:
        return [
            *["takes its error bars from nearby runs alone"] * self.local_variance,
            *[f"keeps {self.draws} of the draws"] * bool(self.draws),
            *[f"keeps {self.rows or 0:,} of the runs"] * bool(self.rows),
        ]

    def predictor(self, fit: Fit) -> Predictor:
        """The fit's, with these cuts and with no C++."""
        blends = [self._applied(blend.picked()) for blend in fit.blends]
        lower = fit.lower and self.predictor(fit.lower)
        return build(fit.runs.inputs, fit.outputs, blends, fit.basis, lower, portable=True)

    def _applied(self, blend: Picked) -> Picked:
        members, picks = [_with_few_rows(each, self.rows) for each in blend.members], blend.picks
        kept = np.sort(np.argsort(-picks.weights, kind="stable")[: self.draws])
        # A lender that is cut, or that is now to look at neighbors, comes again with no weight.
        is_local = self.local_variance & np.array([*map(_has_a_large_factor, members)])
        is_local, lenders = is_local[picks.members], picks.lenders[kept]
        again = np.unique(lenders[is_local[lenders] | ~np.isin(lenders, kept)])
        places = np.append(kept, again)
        new_place = {old: new for new, old in enumerate(places)}
        members_now = np.append(
            picks.members[kept], (picks.members + len(members) * is_local)[again]
        )
        weights = np.append(picks.weights[kept], 0 * again)
        lenders = np.array([new_place[each] for each in (*lenders, *again)])
        picks = picks.at(places, weights, lenders)._replace(members=members_now)
        local = [each.with_size(_NEIGHBORS) for each in members] * bool(is_local.any())
        return Picked(members + local, picks)


def _levels(fit: Fit) -> list[Fit]:
    return [fit, *(_levels(fit.lower) if fit.lower else ())]


def _has_a_large_factor(member: Member) -> bool:
    return member.sizes[-1] is None and member.used.sum() > _NEIGHBORS


def _with_few_rows(member: Member, most: int | None) -> Member:
    rows = np.flatnonzero(member.used)
    if most is None or len(rows) <= most:
        return member
    # The C++ takes rows in fours.
    kept = np.sort(np.random.default_rng(0).choice(rows, most - most % 4, replace=False))
    data, draws, used = jax.tree.map(
        lambda array: array[kept] if np.shape(array)[:1] == member.used.shape else array,
        (member.data, member.draws, member.used),
    )
    return replace(member, data=data, draws=draws, used=used)
