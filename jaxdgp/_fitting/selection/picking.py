"""Picks the few draws by which a blend predicts.

All the draws predict some probe points, and no response is needed. The picks follow that mixture
until they would add less than a set share to its CRPS, if it were the truth. Where it has the
standard deviation s, a mean that is off by δ adds ``(δ/s)²/2``, and a standard deviation that is
off by a share ε adds ``ε²/4``.
"""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr, ndtri

from jaxdgp._data import limits
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.blend import Blend
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.selection import blind_spots, calibration, out_of_sample
from jaxdgp._fitting.state import FitState
from jaxdgp._prediction import draws
from jaxdgp._prediction.forward_pass import DrawMoments
from jaxdgp._prediction.member import Member
from jaxdgp._prediction.mixture import Picks
from jaxdgp._runtime.devices import Devices
from jaxdgp.metrics import half_width

_TOLERANCE = 0.015  # of the CRPS
_OF_THE_MEANS = 0.4  # of that, for their errors alone
_MOST_PICKS = 16
_TRIES = 3  # sets of picks whose means will do, among which the variances decide
_MOST_EXACT_LENDERS = 2  # Such a variance takes n² numbers and steps, where a mean takes n.
_COST_OF_A_SEARCH = 8  # in exact means. Networks take about as long.
_MOST_TRIED = 128  # of each member's draws
# Questions are about the function beneath the noise, so s has only this share of the noise.
_OF_THE_NOISE = 0.25
# The factors on the variances take so many steps of Gauss and Newton. A change of their logarithms
# by 1 costs this share of the CRPS, which keeps each draw about as wide as its member's others.
_STEPS, _RIDGE = 4, 0.01
# The members are calibrated one by one, so their mixture is too wide on the whole. Its own factor
# comes from the runs that also chose its weights, and goes too far. So it is taken to this power.
_TRUST = 0.2
# Picks whose intervals hold less of the mixture are widened only as if they held the second share.
_LEVEL, _LEAST_HELD = 0.95, 0.935
_TINY = np.finfo(float).tiny
_loss = operator.itemgetter(0)


def for_all(fit: Fit, devices: Devices) -> Fit:
    """The fit with picks for each blend that has none."""
    return replace(fit, blends=tuple(devices.map(lambda own: picked(own, devices), fit.blends)))


def picked(blend: Blend, devices: Devices) -> Blend:
    if blend.picks is not None or blend.draws == 1:
        return blend
    members = [each.member.spaced(_MOST_TRIED).without_gaps() for each in blend.members]
    x, factor = _probes(blend.lead.runs, blend.lead.options.seed), np.ones(len(blend.outputs))
    if len(members) > 1 and blend.lead.options.calibrate is not False:
        surprise = out_of_sample.of_blend(blend, devices).surprise
        factor = calibration.variance_factor(surprise**2) ** _TRUST
    try:
        reference = _Reference(members, blend.weights, draws.columns(members, x, devices), factor)
    except FloatingPointError:  # A prediction will say so.
        return blend
    picks = reference.picks()
    strides = np.array([-(-len(each.pooled) // _MOST_TRIED) for each in blend.members])
    picks = picks._replace(draws=picks.draws * strides[picks.members])
    teams = [
        _team(blend.members[k], draw) for k, draw in zip(picks.members, picks.draws, strict=True)
    ]
    return replace(blend, picks=picks._replace(teams=np.array(teams), calibration=factor))


def _probes(runs: Runs, seed: int) -> np.ndarray:
    """Half lie among the runs. In the others each input takes its runs' values by itself."""
    among, ordered = blind_spots.probes(runs, seed), np.sort(runs.x, axis=0)
    places = np.random.default_rng([seed, 1]).uniform(0, len(ordered) - 1, among.shape)
    below, above = (np.take_along_axis(ordered, places.astype(int) + k, 0) for k in (0, 1))
    is_number = np.array([not levels for levels in runs.inputs.levels])
    return np.vstack([among, below + (above - below) * (places % 1) * is_number])


def _team(state: FitState, draw: int) -> int:
    if not state.schedule.conditioning.shared:
        return draw
    return 0 if state.candidate.has_one_mode else draw // len(state.draws[0])


class _Reference:
    """The mixture of all the draws at the probes. Arrays are (probes, draws, q) or (probes, q).

    Attributes:
        raw: Each draw's moments before calibration.
        variances, noises: Each draw's, of the function and of the noise.
        unit, total: The square of s, and the variance with all the noise.
        counts: How much each probe counts. The CRPS is mostly from where s is large, and an
            optimum is sought where it is small, so half of their sum goes by s, and half evenly.
    """

    def __init__(
        self,
        members: Sequence[Member],
        weights: Sequence[float],
        found: np.ndarray,
        factor: np.ndarray,
    ) -> None:
        """``found`` has the draws' `draws.columns`, and ``factor`` calibrates the mixture."""
        self.members, self.found, self.every = members, found, Picks.of_all(members, weights)
        self.raw = DrawMoments(
            *found.swapaxes(0, 1).reshape(6, len(found), *self.every.factors.shape)
        )
        self.mean, var, self.variances = self._moments(self.every, False)
        _, with_noise, each = self._moments(self.every, True)
        self.noise = factor * np.maximum(with_noise - var, 0)
        self.noises = np.maximum(each - self.variances, 0)
        var = factor * var
        self.floor = _OF_THE_NOISE * self.noise + 1e-6 * np.median(var, axis=0) + _TINY
        self.unit, self.total = var + self.floor, var + self.noise + _TINY
        self.counts = (1 + self.unit**0.5 / np.mean(self.unit**0.5, axis=0)) / (2 * var.size)

    def picks(self) -> Picks:
        """The fewest that are within the tolerance, or else the closest."""
        errors, tried = self._errors(), []
        steps = np.array([sum(map(bool, (*own.sizes, own.network))) for own in self.members])
        each = list(_herded(errors, 1 + _COST_OF_A_SEARCH * steps[self.every.members]))
        will_do = [own for own in each if np.sum((errors @ own) ** 2) < _OF_THE_MEANS * _TOLERANCE]
        for weights in will_do[:_TRIES] or each[-1:]:
            tried.append(self._with_lenders(weights))
            if _loss(tried[-1]) < _TOLERANCE:
                break
        return self._covering(self._with_noise(min(tried, key=_loss)[1]))

    def _errors(self) -> np.ndarray:
        """A column for each draw. The squares of their average sum to a share of the CRPS.

        The rows hold its errors in the mean, in the variance, and in how the noise varies. The last
        two lack their average over the probes, which factors will make up. An error in the noise
        counts double, since intervals then fail in a whole region, and the CRPS hardly shows it.
        """
        mixture, weights = draws.mixture(self.members, self.every), self.every.weights[:, None]
        means, _ = mixture.slots.scale.moments(self.raw.mean, mixture.normals(self.found, False)[1])
        apart = (limits.clip(means, self._limits) - self.mean[:, None]) / self.unit[:, None] ** 0.5
        spread = apart**2 + self.variances / self.unit[:, None]
        shapes = (self.noises + _TINY) / (self.noises.mean(axis=0) + _TINY)
        noise = shapes * (self.noise.mean(axis=0) / self.total)[:, None]
        apart, spread, noise = (
            each - np.sum(weights * each, 1, keepdims=True) for each in (apart, spread, noise)
        )
        errors = np.stack([apart / 2**0.5, (spread - spread.mean(axis=0)) / 4, noise / 2])
        return (errors * self.counts[:, None] ** 0.5).swapaxes(2, 3).reshape(-1, len(weights))

    def _with_lenders(self, weights: np.ndarray) -> tuple[float, Picks]:
        """Each pick takes the variance that is most like its member's, of as few as will do."""
        kept = np.flatnonzero(weights)
        picks = self.every.at(kept, weights[kept], lenders=np.arange(len(kept)))
        of_members = [self.raw.var[:, self.every.members == k].mean(axis=1) for k in picks.members]
        wanted, given = (
            np.log(each + 1e-6 * each.mean(axis=0) + _TINY)
            for each in (np.stack(of_members, axis=1), self.raw.var[:, kept])
        )
        logs = wanted[:, :, None] - given[:, None]  # (probes, picks, their possible lenders, q)
        usual, unlike, each = logs.mean(axis=0), logs.var(axis=0).mean(axis=2), np.arange(len(kept))

        def lent(lenders: list[int]) -> tuple[float, Picks, list[int]]:
            own = np.array(lenders)[unlike[:, lenders].argmin(axis=1)]
            found = self._with_factors(
                picks._replace(lenders=own, factors=np.exp(usual[each, own]))
            )
            return *found, lenders

        # A draw that conditions on neighbors finds its variance together with its mean.
        free = [k for k, own in enumerate(picks.members) if self.members[own].sizes[-1] is not None]
        found = lent(free) if free else (np.inf, picks, free)
        for _ in range(min(_MOST_EXACT_LENDERS, len(each) - len(free))):
            if found[0] > _TOLERANCE:
                more = [lent([*found[2], k]) for k in each.tolist() if k not in found[2]]
                found = min([*more, found] if found[2] else more, key=_loss)
        return found[:2]

    def _with_factors(self, picks: Picks) -> tuple[float, Picks]:
        """The picks' loss, once their factors make up for the draws that are left out."""
        first, ridge = picks.factors, 4 * _RIDGE * picks.weights / picks.factors.shape[1]
        for _ in range(_STEPS):
            _, var, variances = self._moments(picks, False)
            ratios = np.sqrt((var + self.floor) / self.unit)
            shares = np.minimum(picks.weights[:, None] * variances / (var + self.floor)[:, None], 1)
            slopes = shares * ratios[:, None] / 2  # of the ratios, in the factors' logarithms
            normal = np.einsum("rkq,rq,rjq->qkj", slopes, self.counts, slopes) + np.diag(ridge)
            pull = np.einsum("rkq,rq->qk", slopes, self.counts * (1 - ratios))
            pull -= ridge * np.log(picks.factors / first).T
            step = np.linalg.solve(normal, pull[..., None])[..., 0].T
            picks = picks._replace(factors=picks.factors * np.exp(step.clip(-1, 1)))
        mean, var, _ = self._moments(picks, False)
        misses = 1 - np.sqrt((var + self.floor) / self.unit)
        losses = (mean - self.mean) ** 2 / self.unit / 2 + misses**2 / 4
        return float(np.sum(self.counts * losses)), picks

    def _with_noise(self, picks: Picks) -> Picks:
        bare, noisy = (self._moments(picks, own)[1] for own in (False, True))
        wanted, given = (
            np.sum(self.counts * each / (self.unit + self.noise), axis=0) + 1e-9
            for each in (self.noise, np.maximum(noisy - bare, 0))
        )
        return picks._replace(noise_factors=wanted / given)

    def _covering(self, picks: Picks) -> Picks:
        """Intervals that stray to both sides lose more than they gain, so they are widened."""
        mean, var, _ = self._moments(picks, True)
        reach = half_width(_LEVEL) * np.sqrt(var)
        above, below = ((mean + own - self.mean) / np.sqrt(self.total) for own in (reach, -reach))
        held = np.mean(ndtr(above) - ndtr(below), axis=0).clip(_LEAST_HELD, _LEVEL)
        factor = (half_width(_LEVEL) / ndtri(0.5 + held / 2)) ** 2
        return picks._replace(
            factors=picks.factors * factor, noise_factors=picks.noise_factors * factor
        )

    def _moments(self, picks: Picks, noisy: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean and the variance that users would get, and each pick's own variance."""
        mixture = draws.mixture(self.members, picks)
        normals = mixture.normals(self.found, noisy)
        _, each = limits.moments(*mixture.slots.scale.moments(*normals), self._limits)
        return *limits.moments(*mixture.moments(*normals), self._limits), each

    @property
    def _limits(self) -> np.ndarray:
        return self.members[0].runs.outputs.limits


def _herded(errors: np.ndarray, costs: np.ndarray) -> Iterator[np.ndarray]:
    """Weights that sum to 1, on ever more columns, which make their average ever smaller.

    This is kernel herding, with all the weights refitted at each step.
    """
    root = np.asarray(np.linalg.qr(errors, mode="r"))
    root = root / (np.abs(root).max() or 1)
    count, sizes = root.shape[1], np.sum(root**2, axis=0)
    chosen, weights = [int(sizes.argmin())], np.zeros(count)
    for _ in range(min(_MOST_PICKS, count)):
        # The last row asks for a total of 1. It is met up to a factor, which is then taken out.
        system = np.vstack([root[:, chosen], np.ones(len(chosen))])
        weights[chosen] = nnls(system, np.eye(len(system))[-1], maxiter=50 * count)[0]
        yield weights / weights.sum()
        # The next is the column toward which a straight step gains most for its cost.
        now = root @ weights / weights.sum()
        slopes = now @ now - now @ root
        gains = slopes / np.sqrt(costs * np.maximum(sizes + 2 * slopes - now @ now, _TINY))
        gains[chosen] = -np.inf
        chosen.append(int(gains.argmax()))
