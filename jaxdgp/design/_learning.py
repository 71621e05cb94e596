"""Runs that lower the fit's variance: everywhere, or where it leaves an answer in doubt."""

import numpy as np
from scipy.special import ndtr

from jaxdgp._data.region import Region, quasi_random
from jaxdgp._decisions.limit_state import LimitState
from jaxdgp._measurements.comparison import Comparison
from jaxdgp.design._request import Batch, Request, log_usefulness

_BEYOND = 0.05  # The largest errors lie on the faces of the box, which a sample never reaches.
_SAMPLES = 8192


def to_predict(request: Request, varying: Region | None) -> np.ndarray:
    """Each pick lowers the mean variance most: over the domain, or as the inputs vary."""
    domain, count = request.problem.domain, request.shortlist
    candidates = domain.region.at(domain.sample(count, request.rng, _BEYOND))
    if varying is None:
        reference = domain.region.at(domain.sample(count, request.rng))
    else:
        reference = varying.at(quasi_random(count, len(varying.free), request.rng))
    batch = Batch(request, np.vstack([candidates, reference]))
    places = len(candidates) + np.arange(len(reference))
    batch.allowed[places] = False

    aims = request.problem.aims
    outputs, spread = aims.surrogate.outputs, np.nanstd(aims.fit.runs.y[:, aims.outputs], axis=0)
    slopes = outputs.scale.slopes(request.coded.predict(reference).mean)
    weights = ((slopes / np.where(spread > 0, spread, 1)) ** 2).T
    return _picked(batch, places, weights * np.exp(log_usefulness(batch.first))[places])


def to_settle(
    request: Request, event: LimitState, outputs: list[int], ends: np.ndarray
) -> np.ndarray:
    """Points are drawn by how much of the event's probability is in doubt at them.

    Args:
        outputs: The numbers of those on which the event depends.
        ends: (2, d), the bounds that a run must keep to.
    """
    rng, domain = request.rng, request.problem.domain
    scores, weights = event.proposal(rng).sample(_SAMPLES, rng)
    x = event.inputs_at(scores)
    chances, _ = event.at(x)
    doubt = weights * np.minimum(chances, 1 - chances)
    # Sorting by Gumbel deviates draws by the weights, and draws no point twice.
    keys = np.log(np.maximum(doubt, np.finfo(float).tiny)) + rng.gumbel(size=len(x))
    drawn = np.argsort(-keys)[: request.shortlist]
    candidates = request.on_steps(x[drawn], ends)
    batch = Batch(request, np.vstack([candidates, x[drawn]]))
    places = len(drawn) + np.arange(len(drawn))
    batch.allowed[places] = False
    batch.allowed[: len(drawn)] &= ~domain.shortfalls(candidates).any(axis=1)
    # A few points may hold most of the doubt. Each of the others stands for an even share.
    shares = np.maximum(doubt[drawn], np.exp(keys[drawn[-1]]))
    weights = shares / shares.max() / batch.first_var[:, places]
    weights[~np.isin(request.problem.aims.outputs, outputs)] = 0
    return _picked(batch, places, weights)


def to_sharpen(
    request: Request, comparison: Comparison, unknowns: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """Each pick lowers the fit's share of the measurements' variance most, over these draws."""
    if not len(unknowns):
        raise ValueError("Everything is ruled out, so there is no next wave. Widen the priors.")
    problem, measured, count = request.problem, comparison.measured, request.shortlist
    draws = unknowns[request.rng.choice(len(unknowns), 2 * count, len(unknowns) < 2 * count)]
    experiments = request.rng.integers(measured.experiments.max() + 1, size=len(draws))
    candidates, reference = np.split(comparison.points(draws)[range(len(draws)), experiments], 2)
    candidates = request.on_steps(candidates, ends)
    batch = Batch(request, np.vstack([candidates, reference]))
    places = count + np.arange(count)
    batch.allowed[places] = False
    batch.allowed[:count] &= ~problem.domain.shortfalls(candidates).any(axis=1)

    # Where an output was not measured, its variance is of no account.
    errors = np.full((len(comparison.fit.outputs), len(measured)), np.inf)
    errors[measured.outputs, measured.experiments] = measured.variances
    var = batch.first.std[places].T ** 2
    total = var + errors[problem.aims.outputs][:, experiments[count:]] + np.finfo(float).tiny
    return _picked(batch, places, var / total / batch.first_var[:, places])


def _picked(batch: Batch, reference: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``weights``, (outputs, reference points), are those of the variances to lower."""
    runs = ndtr(-batch.first.probit[:, 0])
    for _ in range(batch.request.size):
        fall = np.einsum("qcr,qr->qc", batch.cov[:, :, reference] ** 2, weights)
        batch.pick(runs * np.sum(fall / (batch.var + batch.noise), axis=0))
    return batch.chosen
