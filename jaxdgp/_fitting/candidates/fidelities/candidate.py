"""The smooth model around a cheaper fit: with a straight link to it, and with a curved one."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from jaxdgp._data import pooling
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.candidate import Entry, Informed, best
from jaxdgp._fitting.candidates.smooth import Smooth
from jaxdgp._fitting.inference.mode_search import Found, ModeSearch
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState, Schedule
from jaxdgp._model import parts
from jaxdgp._model.parts import LowFidelityInput, PolynomialWarp, Ridges
from jaxdgp._model.state import Draw, Model
from jaxdgp._runtime.devices import Devices

# A response of one sign that spans this ratio may be off by a factor, and is tried as a logarithm.
_LEAST_RATIO = 2
_RIDGE = 1e-2
_LEAST_GAIN = 1.15


class MultiFidelity(Smooth, Informed):
    name = "fidelities"

    def supports(self, runs: Runs, options: Options) -> bool:
        return runs.low_fidelity is not None

    def cost(self, rows: int, inputs: int) -> float:
        return 3

    def model(self, plain: Model, options: Options, schedule: Schedule) -> Model:
        """A transform would bend a straight link, and a few dear runs cannot size an envelope."""
        model = super().model(plain, options, schedule)
        own = [
            p for p in model.parts if not isinstance(p, parts.OutputWarp | parts.QuadraticEnvelope)
        ]
        own += [parts.ConstantMean()] * (parts.ConstantMean() not in own)
        own += [LowFidelityInput()] * (model.sizes.outputs == 1 and model.parts_set_lengthscales)
        sizes = model.sizes._replace(low_fidelity=model.sizes.outputs)
        return replace(model, sizes=sizes, parts=(parts.LowFidelityMean(), *own))

    def challenge(
        self,
        prepared: FitState,
        rivals: list[Entry],
        finish: Callable[[FitState, float], list[Entry]],
        devices: Devices,
    ) -> list[Entry]:
        """Every prediction would call the cheaper fit too, so that must clearly help."""
        own = finish(self.with_runs(prepared, prepared.runs), best(rivals).score)
        return own if own and _LEAST_GAIN * best(own).score < best(rivals).score else rivals

    def modes(self, search: ModeSearch) -> Iterator[Found]:
        def straight_link(state: FitState) -> Found:
            return search.plain(state, _least_squares(search, state))

        state = search.prepared
        assert state.runs.low_fidelity is not None
        found = straight_link(state)
        wide = state.runs.low_fidelity.with_logs(
            state.runs.outputs.span_ratios > _LEAST_RATIO
        ).logged
        if wide.any() and state.options.leaves_a_choice and state.model.noise != "known":
            logged = straight_link(state.with_poles(np.where(wide, 0.0, np.nan)))
            found = max(found, logged, key=search.in_user_units)
        likeliest = search.best_kernel(found)
        yield likeliest
        if search.has(LowFidelityInput):
            # It starts afresh, since a straight link that fails leaves poor lengthscales.
            afresh = found._replace(
                mode=found.mode._replace(draw=_least_squares(search, found.state))
            )
            curved = search.best_kernel(search.switched_on(afresh, LowFidelityInput))
            yield curved
            likeliest = max(likeliest, curved, key=lambda each: each.mode.log_posterior)
        if search.has(PolynomialWarp) and not search.brief:
            warped = search.best_kernel(search.switched_on(likeliest, PolynomialWarp))
            yield search.switched_on(warped, Ridges) if state.model.sizes.inputs > 1 else warped

    def unseen_points(self, state: FitState, rows: np.ndarray) -> np.ndarray:
        """Where the cheaper fit has runs of its own it is exact, so its errors nearby are added."""
        lower, run_of_row = state.runs.low_fidelity, np.zeros(len(state.data.x), int)
        assert lower is not None
        run_of_row[pooling.rows_of(state.runs, state.data)] = np.arange(len(state.runs.x))
        features = lower.coding.features(lower.mean + lower.error, lower.var + lower.error_var)
        return np.hstack([state.data.x[rows], *(each[run_of_row[rows]] for each in features)])

    def with_runs(self, state: FitState, runs: Runs) -> FitState:
        data, lower = pooling.pool(runs), runs.low_fidelity
        assert lower is not None
        features = np.zeros((2, *data.y.shape))
        features[:, pooling.rows_of(runs, data)] = lower.coding.features(lower.mean, lower.var)
        return state.with_data(runs, replace(data, features=pooling.Features(*features)))

    def may_restart(self, old: FitState, rows: int) -> bool:
        return False


def _least_squares(search: ModeSearch, state: FitState) -> Draw:
    """A first draw whose factor and level are those of least squares, beside a plane."""
    at, y = state.data.split(state.data.points[state.used]), state.data.y[state.used]
    factors = []
    for mean, own in zip(at.feature_mean.T, y.T, strict=True):
        terms = np.column_stack([mean, at.x])
        terms -= terms.mean(axis=0)
        gram = terms.T @ terms + _RIDGE * np.eye(terms.shape[1])
        factors.append(np.linalg.solve(gram, terms.T @ own)[0])
    draw, factor = search.first_draw(state), np.array([factors])
    level = np.mean(y - factor * at.feature_mean, axis=0, keepdims=True)
    return replace(draw, weights=draw.weights | {"factor": factor, "level": level})
