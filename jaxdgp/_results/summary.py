"""What the chains say about their own convergence, and whether that matters for predictions."""

import dataclasses
import math
from dataclasses import replace

import numpy as np

from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.state import FitState
from jaxdgp._results import diagnostics, parameters

_AGREEMENT = 1.1  # Gelman and Rubin's limit for R-hat
_LEAST_DRAWS = 4  # that can be split in two, and still have variances
# A Monte Carlo error of this share of the error bar adds a twentieth to the whole error.
HARMLESS = 1 / 3
_AIM = 0.8 * HARMLESS  # The estimate is rough, so advice leaves some room.


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """What the chains say about their own convergence. Print it for tables and advice.

    Attributes:
        r_hat: By quantity, the split R-hat. It is near 1 where the chains agree.
        ess: By quantity, the number of independent draws that the kept ones are worth.
        converged: Whether every one of those R-hats is at most 1.1.
        monte_carlo_error: The standard error that chance leaves in a predicted mean, as a share
            of the prediction's standard deviation. It is NaN with too few draws.
        advice: What to make of that, in words.
        parameters: For each of `Posterior.parameters` of the first output, the quantiles at 5%,
            50% and 95%, the R-hat and the effective number of draws.
    """

    r_hat: dict[str, float]
    ess: dict[str, float]
    converged: bool
    monte_carlo_error: float
    advice: str
    parameters: dict[str, tuple[float, ...]] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        checks = {name: (self.r_hat[name], self.ess[name]) for name in self.ess}
        width = max(map(len, [*checks, *self.parameters]), default=0)
        lines = []
        for table, quantiles in ((self.parameters, ("5%", "median", "95%")), (checks, ())):
            titles = "".join(f"{title:>11}" for title in (*quantiles, "R-hat", "ESS"))
            lines += [" " * width + titles] * bool(table)
            for name, (*values, r_hat, ess) in table.items():
                cells = "".join(f"{value:>11.3g}" for value in values)
                lines.append(f"{name:<{width}}{cells}{r_hat:>11.2f}{ess:>11.0f}")
            lines += [""] * bool(table)
        return "\n".join([*lines, self.advice])


def of_fit(fit: Fit) -> Summary:
    """Of several models it gives each one's worst figures, and of several blends the worst."""
    each = {member: of_member(member) for member in fit.members}
    errors = [
        {own: weight * each[own].monte_carlo_error for own, weight in pairs}
        for pairs in (zip(blend.members, blend.weights, strict=True) for blend in fit.blends)
    ]
    shares = errors[int(np.argmax([math.hypot(*own.values()) for own in errors]))]
    worst = [*shares][int(np.argmax([*shares.values()]))]
    found = replace(each[worst], monte_carlo_error=math.hypot(*shares.values()))
    judged = {f"model {k}": own for k, own in enumerate(each.values()) if own.r_hat}
    if len(each) > 1:
        found = replace(
            found,
            r_hat={name: max(own.r_hat.values()) for name, own in judged.items()},
            ess={name: min(own.ess.values()) for name, own in judged.items()},
            converged=all(own.converged for own in each.values()),
        )
    if judged and not math.isnan(found.monte_carlo_error):
        found = replace(found, advice=_advice(worst, found))
    rows = {
        name: (*np.quantile(own, (0.05, 0.5, 0.95)).tolist(), *_agreement(own))
        for name, own in parameters.of_member(fit, diagnostics.main_model(fit, 0)[0]).items()
    }
    return replace(found, parameters=rows)


def of_member(state: FitState) -> Summary:
    """With no parameters, and with advice only where there is nothing to judge."""
    if not state.schedule.has_chains:
        return Summary(
            {}, {}, True, 0.0, "This is one optimized fit, so there is no chain to check."
        )
    if len(state.draws[0]) < _LEAST_DRAWS:
        advice = f"Too few draws to judge. Use posterior.resume() to keep at least {_LEAST_DRAWS}."
        return Summary({}, {}, False, math.nan, advice)
    probed, r_hat, ess = diagnostics.at_probes(state), {}, {}
    for name, values in _flattened(diagnostics.traces(state, probed)).items():
        if np.ptp(values) > 0 or name == "log_likelihood":  # A nugget may be pinned at its floor.
            r_hat[name], ess[name] = _agreement(values)
    means = probed.mean.reshape(len(state.draws), len(state.draws[0]), -1)
    worth = np.array([_agreement(own)[1] for own in np.moveaxis(means, 2, 0)])
    spread = probed.mean.var(axis=0, ddof=1)
    own = (probed.var + probed.extra) * state.inflation + probed.noise * state.noise_inflation
    shares = spread / np.maximum(spread + own.mean(axis=0), np.finfo(float).tiny)
    error = math.sqrt(np.mean(shares.ravel() / worth))
    return Summary(r_hat, ess, max(r_hat.values()) <= _AGREEMENT, error, "")


def _agreement(values: np.ndarray) -> tuple[float, float]:
    """The R-hat and the effective number of (chains, draws)."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    if values.shape[1] < _LEAST_DRAWS:
        return math.nan, math.nan
    if np.ptp(values) == 0:
        return 1.0, values.size
    with np.errstate(all="ignore"):
        ratio, worth = split_gelman_rubin(values), effective_sample_size(values)
    ratio = np.nan_to_num(ratio, nan=np.inf, posinf=np.inf)
    return float(ratio), float(np.clip(np.nan_to_num(worth), 1, values.size))


def _flattened(named: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One (chains, draws) array for each number that is traced."""
    return {
        name + (str(list(entry)) if entry else ""): values[(..., *entry)]
        for name, values in named.items()
        for entry in np.ndindex(values.shape[2:])
    }


def _advice(worst: FitState, found: Summary) -> str:
    """The error falls with the root of the draws, or of the chains where those do not meet."""
    chains, error = len(worst.draws), found.monte_carlo_error
    who = "The chains" if chains > 1 else "The two halves of the chain"
    verb = "agree" if found.converged else f"disagree (R-hat above {_AGREEMENT})"
    said = f"{who} {verb}. The Monte Carlo error of predictions is {error:.0%} of their error bars"
    if error <= HARMLESS:
        doubt = " The parameters are less sure than their draws say." * (not found.converged)
        alone = " One chain can miss a mode: fit with chains=4 to check." * (chains == 1)
        return f"{said}, so longer chains would gain little.{doubt}{alone}"
    growth = (error / _AIM) ** 2
    if found.converged or worst.candidate.has_one_mode:
        more = math.ceil((growth - 1) * (worst.schedule.sweeps - worst.schedule.burn))
        return f"{said}. To lower it, use posterior.resume({more})."
    return (
        f"{said}. A deep model's chains keep to the modes that they first find, however long they "
        f"run. To lower it, fit with chains={math.ceil(growth * chains)}."
    )
