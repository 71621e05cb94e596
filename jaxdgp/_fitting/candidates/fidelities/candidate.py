"""The smooth model around a cheaper fit: with a straight link to it, and with a curved one."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxdgp._data import pooling
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.candidate import Start
from jaxdgp._fitting.candidates.smooth import Smooth, may_be_warped
from jaxdgp._fitting.inference.mode_search import Found, Search
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState, Schedule, Validation
from jaxdgp._model import parts
from jaxdgp._model.parts import LowFidelityInput, PolynomialWarp, Ridges
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction import moments
from jaxdgp._runtime.devices import Devices

if TYPE_CHECKING:
    from jaxdgp._fitting.selection.contest import Contest

# A response of one sign that spans this ratio may be off by a factor, and is tried as a logarithm.
_LEAST_RATIO = 2
_RIDGE = 1e-2
# A cheaper fit adds unknowns, with which a useless one could win by chance. It must gain this much.
_HANDICAP = 1.15
_LEAST_STEP = 1e-3  # of a finite difference, in standard deviations of the cheaper simulator


class MultiFidelity(Smooth):
    name = "fidelities"

    def supports(self, runs: Runs, options: Options) -> bool:
        return runs.low_fidelity is not None

    def cost(self, rows: int) -> float:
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

    def start(self, contest: "Contest") -> Iterable[Start]:
        return self.starts_of(self.with_runs(contest.prepare(self), contest.runs), contest.devices)

    def enter(self, contest: "Contest") -> None:
        """Once it has beaten the trusted entries without it, the others cannot displace it."""
        found = contest.judged(self.start(contest), rivals=contest.entries)
        has_won = contest.trusted_score(found) < contest.trusted_score(contest.entries) < np.inf
        contest.displace(found if has_won else contest.entries + found)

    def modes(self, search: Search) -> Iterator[Found]:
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
        if search.has(PolynomialWarp) and may_be_warped(state) and not search.brief:
            warped = search.best_kernel(search.switched_on(likeliest, PolynomialWarp))
            yield search.switched_on(warped, Ridges) if state.model.sizes.inputs > 1 else warped

    def predict_unseen(self, state: FitState, devices: Devices) -> Validation:
        """Adds the errors of the cheaper fit that a new point would meet, and these rows have not.

        Where it has runs of its own it is exact, which would flatter it. And leaving one out takes
        its predictions for certain.
        """
        found, data, lower = (
            super().predict_unseen(state, devices),
            state.data,
            state.runs.low_fidelity,
        )
        assert lower is not None
        run_of_row = np.zeros(len(data.x), int)
        run_of_row[pooling.rows_of(state.runs, data)] = np.arange(len(state.runs.x))
        runs, at = run_of_row[found.rows], data.split(data.points[found.rows])
        mean, var = lower.features(lower.mean[runs] + lower.error[runs], lower.error_var[runs])
        if state.schedule.validation == "leave_one_out":
            var = var + at.feature_var
        step = np.sqrt(var) + _LEAST_STEP
        both = np.block([[at.x, at.feature_mean + sign * step, at.feature_var] for sign in (1, -1)])
        try:
            means = moments.each_draw(state.with_few_draws(8).surrogate, both, devices).mean
        except FloatingPointError:
            return replace(found, mean=found.mean * np.nan)
        slope = np.subtract(*np.split(means.mean(axis=0), 2)) / (2 * step)
        shift = slope * (mean - at.feature_mean)
        return replace(found, mean=found.mean + shift, var=found.var + slope**2 * var)

    def handicap(self, state: FitState) -> float:
        return _HANDICAP * super().handicap(state)

    def with_runs(self, state: FitState, runs: Runs) -> FitState:
        data, lower = pooling.pool(runs), runs.low_fidelity
        assert lower is not None
        features = np.zeros((2, *data.y.shape))
        features[:, pooling.rows_of(runs, data)] = lower.features(lower.mean, lower.var)
        return state.with_data(runs, replace(data, features=pooling.Features(*features)))

    def may_restart(self, old: FitState, rows: int) -> bool:
        return False


def _least_squares(search: Search, state: FitState) -> Draw:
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
