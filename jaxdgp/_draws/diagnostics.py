"""Traces of what means the same in every chain, and what they say about convergence."""

import dataclasses

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from jaxdgp._devices import Devices
from jaxdgp._draws import predict, search
from jaxdgp._draws.run import Run
from jaxdgp._model import likelihood
from jaxdgp._model.state import Chain
from jaxdgp.vecchia._neighbors import nearest

_POINTS = 8
_LEVEL_DRAWS = 25  # from each chain, which fix a level to a fraction of the trace's spread
_AGREEMENT = 1.1  # Gelman and Rubin's limit for R-hat
_LEAST_DRAWS = 4  # that can be split in two, and still have variances


def traces(run: Run) -> dict[str, np.ndarray]:
    """By name, arrays of shape (chains, draws, ...), in the user's units."""
    rows, coding = run.data.x[run.used], run.coding
    # Halfway from a run to one nearby is where the data are, and yet not fixed by them.
    picked = rows[np.linspace(0, len(rows) - 1, _POINTS).astype(int)]
    points = (picked + rows[nearest(rows, picked, min(len(rows), 5))[:, -1]]) / 2
    block, near = next(predict.blocks(run, points, search.size(run, "auto")))
    mean, _, noise = np.stack(list(predict.each_draw(run, block, near, Devices(), False)), axis=1)
    found = {
        "log_likelihood": _log_likelihoods(run),
        "prediction": coding.means(mean),
    }
    if run.model.noise in ("estimate", "varying"):
        found["log_noise_std"] = coding.shaped(np.log(coding.unit * np.sqrt(noise.mean(axis=1))))
    return {name: each.reshape(len(run.draws), -1, *each.shape[1:]) for name, each in found.items()}


def _log_likelihoods(run: Run) -> np.ndarray:
    """Each draw's log likelihood, less what its chain's ordering adds to that of every draw.

    Each ordering is another approximation, with a level of its own. The levels are found on the
    same draws, from all chains alike, so a chain in a poorer mode still shows.
    """
    values = np.array([[draw.log_likelihood for draw in chain] for chain in run.draws])
    if len(run.draws) == 1:
        return values.ravel()
    step = max(1, values.shape[1] // _LEVEL_DRAWS)
    draws = [draw for chain in run.draws for draw in chain[::step]]

    def level(chain: Chain) -> float:
        arguments = [(run.model, run.data, draw, chain.graphs[-1]) for draw in draws]
        found = [Devices().call(likelihood.evaluate, *each).log_likelihood for each in arguments]
        return float(np.mean(found))

    levels = np.array([level(chain) for chain in run.chains])
    return (values - (levels - levels.mean())[:, None]).ravel()


def flattened(named: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One (chains, draws) array for each number that is traced."""
    return {
        name + (str(list(entry)) if entry else ""): values[(..., *entry)]
        for name, values in named.items()
        for entry in np.ndindex(values.shape[2:])
    }


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """Split R-hat and effective sample size by quantity. Print it for a table and advice."""

    r_hat: dict[str, float]
    ess: dict[str, float]
    converged: bool
    advice: str

    def __repr__(self) -> str:
        rows = [f"{name:<20}{self.r_hat[name]:>8.2f}{self.ess[name]:>8.0f}" for name in self.ess]
        return "\n".join([f"{'':<20}{'R-hat':>8}{'ESS':>8}"] * bool(rows) + rows + [self.advice])


def summarize(run: Run) -> Summary:
    if run.model.method == "map":
        return Summary({}, {}, True, "This is one optimized fit, so there is no chain to check.")
    if len(run.draws[0]) < _LEAST_DRAWS:
        advice = f"Too few draws to judge. Use posterior.resume() to keep at least {_LEAST_DRAWS}."
        return Summary({}, {}, False, advice)
    r_hat, ess = {}, {}
    for name, values in flattened(traces(run)).items():
        if np.ptp(values) == 0 and name != "log_likelihood":
            continue  # It is pinned, as a nugget at its floor can be.
        with np.errstate(all="ignore"):
            r_hat[name] = float(
                np.nan_to_num(split_gelman_rubin(values), nan=np.inf, posinf=np.inf)
            )
            ess[name] = float(np.clip(np.nan_to_num(effective_sample_size(values)), 1, values.size))
    failing = [name for name, value in r_hat.items() if value > _AGREEMENT]
    return Summary(r_hat, ess, not failing, _advice(run, failing))


def _advice(run: Run, failing: list[str]) -> str:
    several = len(run.draws) > 1
    who = "The chains" if several else "The two halves of the chain"
    if not failing:
        check = "" if several else " One chain can miss a mode: fit with chains=4 to check."
        return f"{who} agree.{check}"
    more = f"Run longer, with posterior.resume({run.schedule.sweeps}), or fit with more chains."
    if any(name.startswith("prediction") for name in failing):
        return (
            f"{who} disagree on predictions (R-hat above {_AGREEMENT}). The error bars include "
            f"that disagreement, but may miss what no chain has found. {more}"
        )
    return (
        f"{who} disagree on {', '.join(failing)} (R-hat above {_AGREEMENT}), but agree on "
        f"predictions, which can be used. {more}"
    )
