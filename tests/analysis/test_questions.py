"""Validation, analysis and suggestions, against known answers. The fits share their shapes."""

import functools
import warnings
from dataclasses import replace

import numpy as np
import oracles
import pandas as pd
import problems
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import LOW, SPAN, X_NEW, X
from scipy import stats
from scipy.spatial.distance import cdist, pdist

import jaxdgp
from jaxdgp import analysis, design, metrics
from jaxdgp._data import pooling
from jaxdgp._data.region import Region
from jaxdgp._fitting.selection import cross_validation

BOUNDS = np.column_stack([LOW, LOW + SPAN])
FRAME = pd.DataFrame(X, columns=["a", "b"])


def bowl(x):
    """With u and v uniform on ±1, its three terms have the variances 4/45, 1/12 and 1/144."""
    u, v = (2 * (x - LOW) / SPAN - 1).T
    return u**2 + v / 2 + u * v / 4


@functools.cache
def of_bowl():
    return jaxdgp.fit(FRAME, pd.Series(bowl(X), name="depth"))


def test_validation_is_about_what_a_test_set_says(fits):
    for name in ("smooth", "auto", "ess", "map"):
        verdict, found = fits(name).validate(), fits(name).predict(X_NEW)
        tested = metrics.crps(problems.responses(name, X_NEW), found.mean, found.std)
        assert 1 / 3 < verdict.crps / tested < 3, name
        y = fits(name).y[verdict.rows]
        assert verdict.rmse == pytest.approx(np.sqrt(np.mean((y - verdict.mean) ** 2)))
        assert verdict.r2 == pytest.approx(1 - verdict.rmse**2 / y.var())
        np.testing.assert_array_equal(verdict.to_frame()["observed"], y)
    assert "may flatter" in " ".join(str(verdict).split())


def test_each_run_is_predicted_from_the_other_folds_and_a_replicate_has_its_own_noise():
    x, y = np.vstack([X, X[:1]]), np.append(problems.NOISY, problems.NOISY[0] + 0.4)
    posterior = problems.fit("map", x, y, m=None)
    old, _, _, _, nugget, scale = problems.outer_layer(posterior, 0, X[:1])
    verdict = posterior.validate()
    state = posterior._state
    row_of_run = pooling.rows_of(state.runs, state.data)
    assert {0, 60} <= set(verdict.rows)
    for place in (0, -1, 7):
        run = verdict.rows[place]
        (fold,) = (f for f in cross_validation.folds_of(state) if row_of_run[run] in f.rows)
        others = ~fold.hidden[row_of_run]
        mean, cov = oracles.condition(old[others], y[others] - y.mean(), old[[run]], 1.0, nugget)
        assert verdict.mean[place] == pytest.approx(y.mean() + mean[0], rel=1e-6)
        assert verdict.std[place] ** 2 == pytest.approx(scale * (cov[0, 0] + nugget), rel=1e-4)


def test_noise_is_called_a_failure_and_a_mistyped_run_is_named():
    noise = jaxdgp.fit(X, np.random.default_rng(1).normal(size=60), layers=1)
    assert noise.validate().grade == "failed"
    for question in (analysis.optimum, analysis.effects):
        with pytest.warns(UserWarning, match="the inputs explain nothing"):
            question(noise)
    y = problems.NOISY + 8 * (np.arange(60) == 17)
    with pytest.warns(UserWarning, match="set aside: row 17 "):
        assert jaxdgp.fit(X, y, layers=1).validate().set_aside.tolist() == [17]
    mistyped = jaxdgp.fit(X, y, layers=1, outliers="keep").validate()
    assert mistyped.worst[0] == 17 and "suspicious" in str(mistyped)


def test_sobol_indices_and_effects_are_the_closed_forms():
    found = analysis.sobol(of_bowl(), BOUNDS)
    parts = np.array([4 / 45, 1 / 12, 1 / 144]) / (4 / 45 + 1 / 12 + 1 / 144)
    for index, (low, high), truth in (
        (found.first, found.first_interval, parts[:2]),
        (found.total, found.total_interval, parts[:2] + parts[2]),
    ):
        np.testing.assert_allclose(index, truth, atol=0.003)
        assert np.all((low <= truth) & (truth <= high) & (high - low < 0.02))
    assert found.to_frame()["input"].tolist() == ["a", "b"] and "depth" in str(found)

    curves, along = analysis.effects(of_bowl(), BOUNDS), np.linspace(-1, 1, 21)
    np.testing.assert_allclose(curves.mean, [along**2, 1 / 3 + along / 2], atol=0.003)
    np.testing.assert_allclose(curves.to_frame()["value"][[0, 41]], [LOW[0], BOUNDS[1, 1]])


def test_inputs_follow_their_distributions():
    b = stats.norm(LOW[1] + SPAN[1] / 2, SPAN[1] / 10)  # v has an sd of 0.2.
    inputs = {"b": b, "a": LOW[0] + SPAN[0] / 2}
    np.testing.assert_allclose(analysis.sobol(of_bowl(), inputs).total, [0, 1], atol=0.01)
    for below, chance in ((False, 0.05), (True, 0.95)):
        found = analysis.exceedance(of_bowl(), 0.1 * stats.norm.isf(0.05), inputs, below=below)
        assert found.probability == pytest.approx(chance, abs=0.001)
        assert found.interval[0] < chance < found.interval[1] < found.interval[0] + 0.01


def test_intervals_widen_with_the_surrogates_own_uncertainty(fits):
    state = fits("smooth")._state
    widths = []
    for posterior in (fits("smooth"), jaxdgp.Posterior(replace(state, inflation=np.array([2e4])))):
        few = posterior.trim(thin=8)
        intervals = analysis.sobol(few).total_interval, analysis.effects(few).interval
        intervals += (analysis.exceedance(few, 50).interval,)
        widths.append([np.mean(high - low) for low, high in intervals])
    assert np.all(np.divide(*widths) < 0.5)


def test_the_optimum_is_found_on_a_bound_and_with_an_input_fixed():
    def at(u, v):
        return LOW + SPAN * (np.array([u, v]) + 1) / 2

    for found, point in (
        (analysis.optimum(of_bowl(), BOUNDS), at(1 / 8, -1)),
        (analysis.optimum(of_bowl(), BOUNDS, maximize=True), at(1, 1)),
        (analysis.optimum(of_bowl(), {"b": [at(0, 0.8)[1]] * 2}), at(-0.1, 0.8)),
        (analysis.optimum(of_bowl(), dict(enumerate(at(0.3, 0.2)))), at(0.3, 0.2)),
    ):
        np.testing.assert_allclose((found.x - point) / SPAN, 0, atol=1e-3)
        assert found.mean == pytest.approx(bowl(point[None])[0], abs=1e-3)
    assert "fixed" in str(found) and list(found.to_frame())[:3] == ["a", "b", "mean"]


@pytest.mark.filterwarnings("ignore:bounds lies far outside")
def test_an_optimum_that_is_a_guess_gives_way_to_one_that_the_fit_can_vouch_for(fits):
    wide = np.column_stack([LOW - SPAN, LOW + 2 * SPAN])
    found = analysis.optimum(fits("smooth"), wide, maximize=True)
    assert found.cautious and "vouch" in str(found)
    assert problems.growth(found.x[None])[0] > 0.99 * problems.growth(X).max()


@pytest.mark.parametrize("goal", ["predict", "minimize", "maximize", "limit"])
def test_a_batch_is_new_spread_out_and_within_bounds(fits, goal):
    limit = {"limit": 20.0} if goal == "limit" else {}
    found = design.suggest(fits("smooth"), 6, goal, BOUNDS, **limit)
    unit = (found - LOW) / SPAN
    assert found.shape == (6, 2) and np.all((BOUNDS[:, 0] <= found) & (found <= BOUNDS[:, 1]))
    assert pdist(unit).min() > 0.019 and cdist(unit, (X - LOW) / SPAN).min() > 1e-4
    first = problems.growth(found[:1])[0]
    assert {
        "predict": np.median(problems.growth(found)) > np.median(problems.growth(X)),
        "minimize": first < problems.growth(X).min(),
        "maximize": first > problems.growth(X).max(),
        "limit": goal == "limit" and stays_near_the_limit(),
    }[goal]


def stays_near_the_limit():
    """Some picks lie where the fit is unsure, and miss by as much as it expects. Chains vary."""
    worst = []
    for posterior in (problems.fit("smooth", seed=seed) for seed in range(5)):
        there = posterior.predict(
            found := design.suggest(posterior, 6, "limit", BOUNDS, limit=20.0)
        )
        misses = np.abs(np.array([there.mean, problems.growth(found)]) - 20) / there.std
        worst.append(misses.max(axis=1))
    return np.all(np.median(worst, axis=0) < [1, 2])


def test_an_optimum_that_has_been_run_is_not_suggested_again():
    posterior = of_bowl()
    for _ in range(3):
        x = design.suggest(posterior, 1, "maximize", BOUNDS)
        assert cdist((x - LOW) / SPAN, (posterior.x - LOW) / SPAN).min() > 1e-5
        posterior = posterior.update(x, bowl(x))
    assert posterior.y.max() == pytest.approx(1.75)


def test_several_outputs_are_answered_each_for_itself():
    y = pd.DataFrame({"up": bowl(X), "down": -bowl(X)})
    posterior = problems.fit("map", FRAME, y)
    assert posterior.validate().r2.shape == (2,) and "down" in str(posterior.validate())
    indices = analysis.sobol(posterior)
    np.testing.assert_allclose(indices.total[:, 0], indices.total[:, 1], atol=0.003)
    curves = analysis.effects(posterior).mean
    np.testing.assert_allclose(curves[..., 0], -curves[..., 1], atol=1e-6)
    lowest = analysis.optimum(posterior, output="down")
    assert lowest.mean == pytest.approx(-analysis.optimum(posterior, None, True, output=0).mean)
    assert design.suggest(posterior, 2).shape == (2, 2)
    with pytest.raises(ValueError, match="Give output, one of 'up', 'down'"):
        analysis.exceedance(posterior, 1)


@pytest.mark.parametrize(
    ("question", "arguments", "message"),
    [
        (analysis.sobol, {"inputs": {"c": (0, 1)}}, "names 'c'.*'a', 'b'"),
        (analysis.sobol, {"inputs": {"a": 10.1, "b": 0}}, "fixes every input"),
        (analysis.sobol, {"inputs": {"a": stats.norm(10, -1)}}, "valid parameters"),
        (analysis.effects, {"inputs": [(10, 10.5)]}, "1 entries.*2 inputs"),
        (analysis.effects, {"inputs": {"a": 10.1, 0: 10.2}}, "twice"),
        (analysis.optimum, {"bounds": {"a": (10.4, 10.1)}}, "'a'.*lower end first"),
        (analysis.optimum, {"bounds": {"a": (10, np.inf)}}, "finite"),
        (analysis.optimum, {"bounds": (0, 1)}, "one pair"),
        (analysis.optimum, {"maximize": "minimize"}, "True or False"),
        (analysis.exceedance, {"limit": np.nan}, "limit is nan"),
        (design.suggest, {"size": 0}, "size is 0"),
        (design.suggest, {"goal": "best"}, "'minimize'"),
        (design.suggest, {"goal": "limit"}, "needs a limit"),
    ],
)
def test_an_impossible_request_names_its_cause(question, arguments, message):
    with pytest.raises(ValueError, match=message):
        question(of_bowl(), **arguments)


def test_bounds_far_outside_the_runs_get_one_warning():
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        analysis.optimum(of_bowl(), {"a": (9, 12)})
    assert [str(each.message)[:23] for each in said] == ["bounds lies far outside"]


@given(st.lists(st.floats(0, 1), min_size=4, max_size=4), st.floats(0, 1), st.booleans())
def test_a_box_holds_its_points_and_finds_them_again(shares, place, logged):
    ends = LOW[:, None] + SPAN[:, None] * np.sort(np.reshape(shares, (2, 2)).round(3))
    region = Region.to_search(of_bowl()._fit.runs.inputs, ends, "bounds")
    region = replace(region, logged=np.array([logged, False]))
    unit = np.full((1, len(region.free)), place)
    x = region.at(unit)
    assert np.all((ends[:, 0] <= x) & (x <= ends[:, 1]))
    np.testing.assert_allclose(region.nearest(x), unit, atol=1e-9)


@pytest.mark.parametrize("question", [analysis.sobol, analysis.optimum, design.suggest])
def test_a_files_name_is_no_posterior(question):
    with pytest.raises(TypeError, match=r"jaxdgp\.load"):
        question("model.npz")
