"""Calibrates the draws that predict, and mixes them in the user's units.

The arrays are NumPy's or JAX's. What is known of the draws at new points is (r, slots, components):
each *component* of a fit is an output of one of its blends, and each *slot* holds a draw of that.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxdgp._data import limits
from jaxdgp._data.scales import Scale
from jaxdgp._prediction.forward_pass import DrawMoments
from jaxdgp._prediction.member import Member, streams
from jaxdgp._runtime.pytrees import pytree, static


class Picks(NamedTuple):
    """The draws by which a blend predicts.

    Attributes:
        members, draws: The number of each one's member, and its number among that member's draws.
        streams: Those of their latent deviates. See `member.streams`.
        teams: Draws of a member that have the same label share their search for neighbors.
        lenders: For each, the place of the pick whose variance it takes. That may be its own.
        factors: What it multiplies that variance by.
        noise_factors: What all of them multiply their noise by.
        calibration: The factor on the whole blend's variance, which is in those two already.
    """

    members: Int[np.ndarray, " picks"]
    draws: Int[np.ndarray, " picks"]
    streams: Int[np.ndarray, " picks"]
    weights: Float[np.ndarray, " picks"]
    teams: Int[np.ndarray, " picks"]
    lenders: Int[np.ndarray, " picks"]
    factors: Float[np.ndarray, "picks q"]
    noise_factors: Float[np.ndarray, " q"]
    calibration: Float[np.ndarray, " q"]

    @classmethod
    def of_all(cls, members: Sequence[Member], weights: Sequence[float]) -> "Picks":
        """Every draw, with its own neighbors and its own variance."""
        counts, outputs = [len(each.draws) for each in members], len(members[0].inflation)
        return cls(
            members=np.repeat(np.arange(len(members)), counts),
            draws=np.concatenate([np.arange(count) for count in counts]),
            streams=np.concatenate([streams(count) for count in counts]),
            weights=np.repeat(np.divide(weights, counts), counts),
            teams=np.arange(sum(counts)),
            lenders=np.arange(sum(counts)),
            factors=np.ones((sum(counts), outputs)),
            noise_factors=np.ones(outputs),
            calibration=np.ones(outputs),
        )

    def at(self, places: np.ndarray, weights: np.ndarray, lenders: np.ndarray) -> "Picks":
        """Some of the picks, with new weights, and the new places of their lenders."""
        own = {name: getattr(self, name)[places] for name in self._fields[:-2]}
        return self._replace(**own | {"weights": weights / weights.sum(), "lenders": lenders})


class Slots(NamedTuple):
    """Each array is (slots, components).

    Attributes:
        columns, lenders: Where the slot's draw is among the results of all the stacks, and where
            the draw is whose variance it takes.
        members: The number of its member.
        most_widening, widened_units, log_units, most_variance: Those of that member, in its own
            coded units.
        scale: The way from those units to the results'.
    """

    weights: Any
    columns: Any
    lenders: Any
    members: Any
    factors: Any
    inflation: Any
    noise_inflation: Any
    most_widening: Any
    widened_units: Any
    log_units: Any
    most_variance: Any
    scale: Scale

    @classmethod
    def of(cls, members: Sequence[Member], picks: Picks, first: np.ndarray) -> "Slots":
        """Those of one blend. ``first`` has each pick's first column."""

        def each(read: Any) -> Any:
            own = [read(member) for member in members]
            return jax.tree.map(lambda *arrays: np.stack(arrays)[picks.members], *own)

        scale, columns = each(lambda own: own.runs.outputs.scale), np.arange(picks.factors.shape[1])
        scale = scale._replace(probit=each(lambda own: 1.0 * own.runs.outputs.is_chance))
        return cls(
            weights=picks.weights[:, None] + 0 * columns,
            columns=first[:, None] + columns,
            lenders=first[picks.lenders, None] + columns,
            members=picks.members[:, None] + 0 * columns,
            factors=picks.factors,
            inflation=each(lambda own: own.inflation),
            noise_inflation=each(lambda own: own.noise_inflation) * picks.noise_factors,
            most_widening=each(lambda own: own.model.most_widening + 0.0 * columns),
            widened_units=each(lambda own: own.widened_units),
            log_units=scale.log_units,
            most_variance=scale.most_variance,
            scale=scale,
        )

    def filled(self, count: int) -> "Slots":
        """So many slots. The new ones repeat the first, with no weight."""
        is_old = np.arange(count) < len(self.weights)
        found = jax.tree.map(lambda array: array[np.arange(count) * is_old], self)
        return found._replace(weights=found.weights * is_old[:, None])


@pytree
class Mixture:
    """The weighted draws of every component.

    Attributes:
        members: The most that any blend has, rounded up.
        limits: The bytes of the (2, components) limits, to which members are drawn in.
    """

    slots: Slots
    members: int = static()
    limits: bytes = static()

    @classmethod
    def of(cls, blends: Sequence[tuple[Sequence[Member], Slots]], multiple: int = 1) -> "Mixture":
        """The numbers of slots and of members are rounded up to this ``multiple``."""
        counts = [(len(slots.weights), len(members)) for members, slots in blends]
        size, most = (-(-np.max(counts, axis=0) // multiple) * multiple).tolist()
        filled = [slots.filled(size) for _, slots in blends]
        # A sole member is left as it is.
        ends = [own[0].runs.outputs.limits * (1 if own[1:] else np.nan) for own, _ in blends]
        slots = jax.tree.map(lambda *arrays: np.hstack(arrays), *filled)
        if not slots.scale.probit.any():  # Its program then has none of that work.
            slots = slots._replace(scale=slots.scale._replace(probit=None))
        return cls(slots=slots, members=most, limits=np.hstack(ends).tobytes())

    def normals(self, found: Float[Any, "r 6 columns"], noisy: Any) -> tuple[Any, Any]:
        """From every draw's `DrawMoments` to each slot's calibrated ones, in its member's units."""
        xp, slots = found.__array_namespace__(), jax.tree.map(lambda a: a[None], self.slots)
        own = DrawMoments(*(found[:, k][:, self.slots.columns] for k in range(found.shape[1])))
        var = found[:, DrawMoments._fields.index("var")][:, self.slots.lenders] * slots.factors

        # It is the response that widens, about its mean. Its logarithm widens less, and falls.
        units, added = slots.widened_units, var * own.widening
        added = added / (1 + added / slots.most_widening)
        squares = xp.where(units == 0, 1, units**2)
        added = xp.where(units == 0, added, xp.log1p(squares * added) / squares)
        mean, var = own.mean - units * added / 2, var + added + own.extra

        # Calibration stretches the mixture of a member's draws about its mean.
        center = self._in_slots(self._by_member(mean))
        mean = center + xp.sqrt(slots.inflation) * (mean - center)
        unseen = xp.minimum(own.unseen, slots.most_variance / 4)
        var = xp.minimum(var * slots.inflation + unseen, slots.most_variance)
        return mean - slots.log_units * unseen / 2, var + noisy * slots.noise_inflation * own.noise

    def moments(self, mean: Any, var: Any) -> tuple[Any, Any]:
        """From the `normals` to the mixture's, (r, components), by the law of total variance."""
        mean, var = self.slots.scale.moments(mean, var)
        weights, ends = self.slots.weights[None], np.frombuffer(self.limits).reshape(2, -1)
        if not np.isnan(ends).all():
            center = self._by_member(mean)
            var = self._by_member(var + (mean - self._in_slots(center)) ** 2)
            mean, var = limits.drawn_in(center, var, ends)
            weights = (self._belongs * self.slots.weights[None]).sum(axis=1)[None]
        center = (weights * mean).sum(axis=1)
        return center, (weights * (var + (mean - center[:, None]) ** 2)).sum(axis=1)

    @property
    def _belongs(self) -> Any:
        """(members, slots, components)."""
        return 1.0 * (self.slots.members[None] == np.arange(self.members)[:, None, None])

    def _by_member(self, values: Any) -> Any:
        """The averages within the members, (r, members, components)."""
        weights = self._belongs * self.slots.weights[None]
        totals = weights.sum(axis=1, keepdims=True)
        return ((weights / (totals + (totals == 0)))[None] * values[:, None]).sum(axis=2)

    def _in_slots(self, of_members: Any) -> Any:
        return (self._belongs[None] * of_members[:, :, None]).sum(axis=1)
