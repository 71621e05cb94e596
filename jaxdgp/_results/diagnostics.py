"""Traces of what means the same in every chain, and what they say about convergence."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.state import FitState
from jaxdgp._model import likelihood
from jaxdgp._prediction import draws
from jaxdgp._runtime.devices import Devices, in_float64
from jaxdgp._sampler.state import Chain
from jaxdgp.vecchia._neighbors import nearest

_POINTS = 8
_LEVEL_DRAWS = 25  # from each chain, which fix a level to a fraction of the trace's spread
_AGREEMENT = 1.1  # Gelman and Rubin's limit for R-hat
_LEAST_DRAWS = 4  # that can be split in two, and still have variances


def traces(state: FitState) -> dict[str, np.ndarray]:
    """By name, arrays of shape (chains, draws, ...), in the user's units."""
    outputs = state.runs.outputs
    rows = state.data.points[state.used]
    # Halfway from a run to one nearby is where the data are, and yet not fixed by them.
    picked = rows[np.linspace(0, len(rows) - 1, _POINTS).astype(int)]
    nearby = rows[nearest(rows, picked, min(len(rows), 5))[:, -1]]
    mean, _, noise, *_ = draws.moments(
        state.member, (picked + nearby) / 2, Devices(), uncertain=False
    )
    found = {
        "log_likelihood": _log_likelihoods(state),
        "prediction": outputs.shaped(outputs.decode(mean)),
    }
    if state.model.noise in ("estimate", "varying"):
        _, variance = outputs.decode_moments(mean, noise)
        found["log_noise_std"] = outputs.shaped(np.log(variance.mean(axis=1)) / 2)
    chains = len(state.draws)
    return {name: trace.reshape(chains, -1, *trace.shape[1:]) for name, trace in found.items()}


@in_float64
def of_an_output(fit: Fit, output: int) -> tuple[np.ndarray, np.ndarray]:
    """The log likelihood, (chains, draws), and a few predictions, of an output's main model."""
    component = int(fit.basis.weights(output).argmax())
    blend, span = next(
        own for own in zip(fit.blends, fit.spans, strict=True) if component in own[1]
    )
    named = traces(blend.lead)
    means = named["prediction"].reshape(*named["prediction"].shape[:3], -1)
    return named["log_likelihood"], means[..., component - span[0]]


def _log_likelihoods(state: FitState) -> np.ndarray:
    """Each draw's log likelihood, less what its chain's ordering adds to that of every draw.

    Each ordering is another approximation, with a level of its own. The levels are found on the
    same draws, from all chains alike, so a chain in a poorer mode still shows.
    """
    values = np.array([[draw.log_likelihood for draw in chain] for chain in state.draws])
    if len(state.draws) == 1 or state.schedule.conditioning.m is None:
        return values.ravel()
    step = max(1, values.shape[1] // _LEVEL_DRAWS)
    few = [draw for chain in state.draws for draw in chain[::step]]

    def level(chain: Chain) -> float:
        arguments = [(state.model, state.data, draw, chain.graphs[-1]) for draw in few]
        found = [Devices().call(likelihood.evaluate, *each).log_likelihood for each in arguments]
        return float(np.mean(found))

    levels = np.array([level(chain) for chain in state.chains])
    return (values - (levels - levels.mean())[:, None]).ravel()


def _flattened(named: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One (chains, draws) array for each number that is traced."""
    return {
        name + (str(list(entry)) if entry else ""): values[(..., *entry)]
        for name, values in named.items()
        for entry in np.ndindex(values.shape[2:])
    }


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """What the chains say about their own convergence. Print it for a table and advice.

    Attributes:
        r_hat: By quantity, the split R-hat. It is near 1 where the chains agree.
        ess: By quantity, the number of independent draws that the kept ones are worth.
        converged: Whether every R-hat is at most 1.1.
        advice: What to make of that, in words.
    """

    r_hat: dict[str, float]
    ess: dict[str, float]
    converged: bool
    advice: str

    def __repr__(self) -> str:
        rows = [f"{name:<20}{self.r_hat[name]:>8.2f}{self.ess[name]:>8.0f}" for name in self.ess]
        return "\n".join([f"{'':<20}{'R-hat':>8}{'ESS':>8}"] * bool(rows) + rows + [self.advice])


def with_chains(members: Sequence[FitState]) -> Sequence[FitState]:
    """Those that have any, or else all."""
    return [each for each in members if each.schedule.has_chains] or members


def of_members(members: Sequence[FitState]) -> dict[str, np.ndarray]:
    """The traces of one model, or those of several, numbered and cut to one shape."""
    if len(members := with_chains(members)) == 1:
        return traces(members[0])
    named = {
        f"{name}_{k}": trace
        for k, member in enumerate(members)
        for name, trace in traces(member).items()
    }
    chains, draws = np.min([trace.shape[:2] for trace in named.values()], axis=0)
    return {name: trace[:chains, -draws:] for name, trace in named.items()}


def summarize(members: Sequence[FitState]) -> Summary:
    """Of several models it gives each one's worst figures, and the advice for the worst model."""
    each = [_summary(member) for member in members]
    if len(each) == 1:
        return each[0]
    judged = {f"model {k}": own for k, own in enumerate(each) if own.r_hat}
    worst = max(each, key=lambda own: (not own.converged, max(own.r_hat.values(), default=0)))
    return Summary(
        r_hat={name: max(own.r_hat.values()) for name, own in judged.items()},
        ess={name: min(own.ess.values()) for name, own in judged.items()},
        converged=worst.converged,
        advice=worst.advice,
    )


def _summary(state: FitState) -> Summary:
    if not state.schedule.has_chains:
        advice = "This is one optimized fit, so there is no chain to check."
        return Summary(r_hat={}, ess={}, converged=True, advice=advice)
    if len(state.draws[0]) < _LEAST_DRAWS:
        advice = f"Too few draws to judge. Use posterior.resume() to keep at least {_LEAST_DRAWS}."
        return Summary(r_hat={}, ess={}, converged=False, advice=advice)
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    r_hat, ess = {}, {}
    for name, values in _flattened(traces(state)).items():
        if np.ptp(values) == 0 and name != "log_likelihood":
            continue  # It is pinned, as a nugget at its floor can be.
        with np.errstate(all="ignore"):
            ratio = split_gelman_rubin(values)
            worth = effective_sample_size(values)
        r_hat[name] = float(np.nan_to_num(ratio, nan=np.inf, posinf=np.inf))
        ess[name] = float(np.clip(np.nan_to_num(worth), 1, values.size))
    failing = [name for name, value in r_hat.items() if value > _AGREEMENT]
    return Summary(r_hat=r_hat, ess=ess, converged=not failing, advice=_advice(state, failing))


def _advice(state: FitState, failing: list[str]) -> str:
    several = len(state.draws) > 1
    who = "The chains" if several else "The two halves of the chain"
    if not failing:
        check = "" if several else " One chain can miss a mode: fit with chains=4 to check."
        return f"{who} agree.{check}"
    more = f"Run longer, with posterior.resume({state.schedule.sweeps}), or fit with more chains."
    if any(name.startswith("prediction") for name in failing):
        return (
            f"{who} disagree on predictions (R-hat above {_AGREEMENT}). The error bars include "
            f"that disagreement, but may miss what no chain has found. {more}"
        )
    return (
        f"{who} disagree on {', '.join(failing)} (R-hat above {_AGREEMENT}), but agree on "
        f"predictions, which can be used. {more}"
    )


def to_arviz(chains: dict[str, Any], statistics: dict[str, Any]) -> Any:
    """ArviZ's inference data, from arrays of (chains, draws, ...)."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
    groups: Any = {"sample_stats": statistics, "posterior": chains}
    old = arviz.__version__.startswith("0.")
    return arviz.from_dict(**groups) if old else arviz.from_dict(groups)
