"""Traces of what means the same in every chain."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdgp._common.names import distinct
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.state import FitState
from jaxdgp._model import likelihood
from jaxdgp._prediction import draws
from jaxdgp._prediction.forward_pass import DrawMoments
from jaxdgp._results import parameters
from jaxdgp._runtime.devices import Devices, in_float64
from jaxdgp._sampler.state import Chain
from jaxdgp.vecchia._neighbors import nearest

_POINTS = 8
_LEVEL_DRAWS = 25  # from each chain, which fix a level to a fraction of the trace's spread


def traces(state: FitState, probed: DrawMoments | None = None) -> dict[str, np.ndarray]:
    """By name, arrays of shape (chains, draws, ...), in the user's units."""
    outputs = state.runs.outputs
    mean, _, noise, *_ = probed or at_probes(state)
    found = {
        "log_likelihood": _log_likelihoods(state),
        "prediction": outputs.shaped(outputs.decode(mean)),
    }
    if state.model.noise in ("estimate", "varying"):
        _, variance = outputs.decode_moments(mean, noise)
        found["log_noise_std"] = outputs.shaped(np.log(variance.mean(axis=1)) / 2)
    chains = len(state.draws)
    return {name: trace.reshape(chains, -1, *trace.shape[1:]) for name, trace in found.items()}


def at_probes(state: FitState) -> DrawMoments:
    rows = state.data.points[state.used]
    # Halfway from a run to one nearby is where the data are, and yet not fixed by them.
    picked = rows[np.linspace(0, len(rows) - 1, _POINTS).astype(int)]
    nearby = rows[nearest(rows, picked, min(len(rows), 5))[:, -1]]
    return draws.moments(state.member, (picked + nearby) / 2, Devices(), uncertain=False)


def main_model(fit: Fit, output: int) -> tuple[FitState, int]:
    """The model that has most to say of an output, and which of its own outputs that is."""
    component = int(fit.basis.weights(output).argmax())
    blend, span = next(
        own for own in zip(fit.blends, fit.spans, strict=True) if component in own[1]
    )
    return blend.lead, component - span[0]


@in_float64
def of_an_output(fit: Fit, output: int) -> dict[str, np.ndarray]:
    """The traces of its main model that are worth a picture. Each is (chains, draws)."""
    state, own = main_model(fit, output)
    named = traces(state)
    means = named["prediction"].reshape(*named["prediction"].shape[:3], -1)[..., own]
    found = {"log likelihood": named["log_likelihood"]}
    return found | {"prediction at A": means[..., 0], "prediction at B": means[..., -1]}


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


def with_chains(members: Sequence[FitState]) -> Sequence[FitState]:
    """Those that have any, or else all."""
    return [each for each in members if each.schedule.has_chains] or members


def of_members(fit: Fit) -> dict[str, np.ndarray]:
    """The traces of one model, or those of several, numbered and cut to one shape."""
    if len(members := with_chains(fit.members)) == 1:
        return traces(members[0]) | parameters.of_member(fit, members[0])
    named = {
        f"{name}_{k}": trace
        for k, member in enumerate(members)
        for name, trace in (traces(member) | parameters.of_member(fit, member)).items()
    }
    chains, draws = np.min([trace.shape[:2] for trace in named.values()], axis=0)
    return {name: trace[:chains, -draws:] for name, trace in named.items()}


def to_arviz(chains: dict[str, Any], statistics: dict[str, Any]) -> Any:
    """ArviZ's inference data, from arrays of (chains, draws, ...)."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
    names = distinct([*chains], ("chain", "draw"), lambda name: name.replace("/", "÷"))
    chains = dict(zip(names, chains.values(), strict=True))
    groups: Any = {"sample_stats": statistics, "posterior": chains}
    old = arviz.__version__.startswith("0.")
    return arviz.from_dict(**groups) if old else arviz.from_dict(groups)
