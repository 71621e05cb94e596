"""Samples a calibration. Each wave refines the stand-in where the last one's draws fell."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpyro import diagnostics
from scipy import linalg
from scipy.special import ndtri

from jaxdgp._data.region import quasi_random
from jaxdgp._measurements import modes, stand_in
from jaxdgp._measurements.chains import COUNT, STRIDE, Chains
from jaxdgp._measurements.comparison import Comparison
from jaxdgp._measurements.likelihood import Likelihood
from jaxdgp._measurements.stand_in import Coding, Examples, StandIn, each
from jaxdgp._runtime.progress import Progress

_FEWEST_WAVES, _WAVES = 2, 5  # The first takes the surrogate's errors from all over the priors.
_FAITHFUL = 0.1  # The stand-in may add this share to the errors' variance, in its worst direction.
_TYPICAL = 4  # values of the unknowns, at which the surrogate's correlation is taken
_FIRST_STRIDES, _MOST_STRIDES = 10, 40
_MOST_R_HAT, _LEAST_DRAWS, MOST_DIVERGENT = 1.02, 400, 0.05
_CAREFUL = 0.9  # the acceptance of a second try, whose shorter steps follow a curved ridge


class Sampled(NamedTuple):
    """``lost`` is the share of the mass in modes that the chains had no room for."""

    stand_in: StandIn
    chains: Chains
    lost: float
    interrupted: bool


def sample(
    comparison: Comparison,
    likelihood: Likelihood,
    draws: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Sampled:
    """Ctrl-C ends the chains where they are, once they have any draws."""
    copy, first, lost = _search(comparison, likelihood, rng, progress)
    length, chains, interrupted = -(-draws // COUNT), None, False
    try:
        for chains, planned in _growing(first, -(-length // STRIDE), rng):
            progress.show("sampling", len(chains.kept) * STRIDE * COUNT, planned * STRIDE * COUNT)
    except KeyboardInterrupt:
        if chains is None:
            raise
        interrupted = True
    assert chains is not None
    return Sampled(copy, chains.thinned(min(length, len(chains.kept) * STRIDE)), lost, interrupted)


def _search(
    comparison: Comparison, likelihood: Likelihood, rng: np.random.Generator, progress: Progress
) -> tuple[StandIn, Chains, float]:
    count = likelihood.unknowns
    step = int(np.clip(64 * count, 128, 512))  # new examples in a wave. The first has twice that.
    scores = np.zeros((2 * step, likelihood.dimensions))
    scores[:, :count] = ndtri(quasi_random(2 * step, count, rng).clip(1e-6, 1 - 1e-6))
    examples, latest = _examples(comparison, likelihood, scores), len(scores)
    logged = comparison.fit.runs.inputs.logged[comparison.region.free]
    coding, copy = Coding.of(examples.inputs, logged), None
    likelihood, wave = replace(likelihood, usual=_usual(comparison, examples.var)), 0
    while True:
        wave += 1
        progress.stage(f"search {wave}")
        correlation = comparison.correlation(examples.inputs[-_TYPICAL:])
        likelihood = replace(likelihood, correlation=correlation)
        copy = stand_in.fit(likelihood, coding, examples, latest, (_WAVES + 1) * step, copy)
        peaks, lost = modes.find(copy, examples.scores)
        chains = Chains.at(copy, peaks, rng).further(max(2, step // (COUNT * STRIDE)))

        draws = rng.permutation(np.unique(_flat(chains.scores), axis=0))[: 3 * step // 4]
        latest = len(draws)
        # A light mode gets examples too, in case it is the stand-in that makes it light.
        picks = np.arange(step - latest) % len(peaks.centers)
        deviates = 1.5 * rng.normal(size=(len(picks), likelihood.dimensions, 1))
        around = peaks.centers[picks] + (peaks.roots[picks] @ deviates)[..., 0]
        fresh = _examples(comparison, likelihood, np.vstack([around, draws]))
        missed = fresh.mean[-latest:] - each(stand_in.mean_of, copy, draws)
        likelihood = replace(likelihood, usual=_usual(comparison, fresh.var[-latest:]))
        copy = replace(copy, likelihood=likelihood)
        estimates = np.asarray(copy.error), stand_in.second_moment(missed)
        excesses = [_excess(copy, draws, error) for error in estimates]
        if wave == _WAVES or (wave >= _FEWEST_WAVES and max(excesses) < _FAITHFUL):
            copy = replace(copy, error=estimates[int(np.argmax(excesses))])
            return copy, chains.retuned(rng, stand_in=copy), lost
        examples = Examples(*map(np.concatenate, zip(examples, fresh, strict=True)))


def _flat(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(-1, draws.shape[-1])


def _examples(comparison: Comparison, likelihood: Likelihood, scores: np.ndarray) -> Examples:
    inputs = each(Likelihood.inputs, likelihood, scores)
    return Examples(scores, inputs, *comparison.forecast(inputs))


def _usual(comparison: Comparison, var: np.ndarray) -> np.ndarray:
    return np.sqrt(var.mean(axis=0) + (1e-12 * comparison.spreads) ** 2)


def _excess(copy: StandIn, draws: np.ndarray, error: np.ndarray) -> float:
    """The largest ratio of this covariance to that of the other errors, in any direction."""
    others = np.sum(each(StandIn.forecast, copy, draws[:16])[1], axis=0).mean(axis=0)
    others += 1e-9 * np.diag(np.diag(others))
    return float(linalg.eigvalsh(error, others)[-1])


def _growing(
    chains: Chains, strides: int, rng: np.random.Generator
) -> Iterator[tuple[Chains, int]]:
    """The chains after each stride, with the number of strides that are now planned.

    If the first ones disagree, longer ones follow, in coordinates that those have improved.
    """
    is_retuned = False
    while len(chains.kept) < strides:
        yield (chains := chains.further(1)), strides
        done = len(chains.kept)
        if done == _FIRST_STRIDES and not is_retuned and not has_converged(chains):
            chains, is_retuned = chains.retuned(rng, acceptance=_CAREFUL), True
        elif _FIRST_STRIDES <= done == strides < _MOST_STRIDES and not has_converged(chains):
            strides += _FIRST_STRIDES


def agreement(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and the effective number of draws, from (chains, draws, quantities), by their ranks."""
    ranks = _flat(draws).argsort(axis=0).argsort(axis=0)
    normal = ndtri((ranks + 0.5) / len(ranks)).reshape(draws.shape)
    # Chains that alternate can make NumPyro's estimate of the draws huge, or even negative.
    effective = np.asarray(diagnostics.effective_sample_size(normal))
    effective = np.where(effective > 0, effective, np.inf).clip(max=len(ranks))
    return np.asarray(diagnostics.split_gelman_rubin(normal)), effective


def has_converged(chains: Chains) -> bool:
    r_hat, draws = agreement(chains.scores)
    is_smooth = chains.diverging.mean() < MOST_DIVERGENT
    return bool(r_hat.max() < _MOST_R_HAT and draws.min() > _LEAST_DRAWS and is_smooth)
