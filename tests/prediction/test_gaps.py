"""Where the design cannot show something, the intervals stay wide, and the verdict says why."""

from dataclasses import replace

import numpy as np
import pytest

import jaxdgp
from jaxdgp import functions, metrics
from jaxdgp._data import grids
from jaxdgp._data.reading import read_runs
from jaxdgp._fitted import fit_of
from jaxdgp._results.verdict import judgments, tally
from jaxdgp.campaign._goal import Goal

V = functions.latin_hypercube(200, 2, seed=9)


def product(u):
    return np.sin(3 * u[:, 0]) + u[:, 1] + 2 * (u[:, 0] - 0.5) * (u[:, 1] - 0.5)


def bumpy(u):
    """Its bumps vanish at five even values of the second input."""
    return np.sin(3 * u[:, 0]) + u[:, 1] + 0.3 * np.sin(4 * np.pi * u[:, 1])


def sweeps(baseline, counts):
    each = [np.tile(baseline, (count, 1)) for count in counts]
    for j, rows in enumerate(each):
        rows[:, j] = np.linspace(0, 1, len(rows))
    return np.vstack(each)


def levels(values):
    return np.c_[V[:60, 0], np.resize(values, 60)]


LINES, FIVE = sweeps([0.5, 0.5], [30, 30]), levels(np.linspace(0, 1, 5))


def fitted(x, function, **options):
    posterior = jaxdgp.fit(x, function(x), effort="quick", **options)
    found, words = posterior.predict(V), " ".join(repr(posterior.validate()).split())
    return posterior, metrics.coverage(function(V), found.mean, found.std), words


@pytest.mark.parametrize(
    ("x", "function", "reason"),
    [
        (LINES, product, "one input at a time"),
        (np.r_[LINES, V[:2]], product, "one input at a time"),
        (FIVE, bumpy, "only a few values of input 1"),
    ],
)
def test_what_the_runs_cannot_show_is_unproven(x, function, reason):
    posterior, coverage, words = fitted(x, function)
    verdict, error = posterior.validate(), metrics.rmse(function(V), posterior.predict(V).mean)
    assert coverage > 0.9 and reason in words and "Add runs" in words
    assert verdict.grade == "unproven" and error < verdict.rmse < function(V).std()
    assert posterior.predict(x).std.max() < 0.01
    assert Goal("predict", {}, 0).errors(posterior, verdict, V[:1]) == {"the response": np.inf}


def test_intervals_stay_narrow_on_the_lines():
    assert fitted(LINES, product)[0].predict([[0.21, 0.5]]).std < 1e-3


def test_between_few_levels_the_intervals_hold():
    def steep(u):
        return np.sin(3 * u[:, 0]) + np.tanh(6 * (u[:, 1] - 0.45))

    assert fitted(levels(np.linspace(0, 1, 4)), steep)[1] > 0.85


@pytest.mark.parametrize(("x", "function"), [(LINES, product), (FIVE, bumpy)])
def test_the_runs_that_the_verdict_asks_for_prove_the_fit(x, function):
    posterior, _, _ = fitted(np.r_[x, functions.latin_hypercube(21, 2)], function)
    assert posterior.validate().grade in ("good", "very good")
    assert metrics.rmse(function(V), posterior.predict(V).mean) < 0.1 * function(V).std()


@pytest.mark.parametrize(
    ("x", "declared", "is_coarse", "is_on_lines"),
    [
        (V[:6], {}, False, False),
        (V[:40].round(1), {}, False, False),
        (np.r_[V[:8], V[8:40] * [1, 0]], {}, False, False),
        (levels(np.linspace(0, 1, 8)), {}, True, False),
        (levels(np.linspace(0, 1, 9)), {}, False, False),
        (np.r_[levels([0, 0.5, 1]), V[60:63]], {}, True, False),
        (levels([0, 1]), {}, False, False),
        (levels([0] * 9 + [1]), {}, False, False),
        (levels([10, 20]), {}, True, False),
        (levels([2, 3, 4]), {"integer": [1]}, False, False),
        (levels([0, 50, 100]), {"integer": [1]}, True, False),
        (levels([0, 50, 100]), {"steps": {1: [0, 50, 100]}}, False, False),
        (sweeps([0.0, 0.0], [40, 12]), {}, False, True),
        (sweeps([0.5, 0.5, 0], [9, 9, 3]) * [1, 1, 2], {"categorical": [2]}, False, True),
    ],
)
def test_which_designs_leave_doubt(x, declared, is_coarse, is_on_lines):
    runs = read_runs(x, x.sum(axis=1), None, **declared)
    cube = np.unique(runs.inputs.encode(runs.x), axis=0)
    assert list(grids.coarse(cube, runs.inputs)) == [1] * is_coarse
    assert (grids.baseline(cube, runs.inputs) is not None) == is_on_lines


def test_noise_on_a_grid_has_failed_and_a_constant_needs_no_proof():
    y = np.c_[bumpy(FIVE), np.random.default_rng(0).normal(size=60), np.ones(60)]
    verdict = jaxdgp.fit(FIVE, y, effort="quick").validate()
    assert verdict.grade.tolist() == ["unproven", "failed", "very good"]
    assert "1 unproven, 1 very good, 1 failed" in tally(judgments(verdict))
    assert "only a few values" in judgments(verdict)[1].trust()


def test_a_file_keeps_the_width_of_its_gaps(tmp_path):
    posterior, _, _ = fitted(FIVE, bumpy)
    posterior.save(tmp_path / "wide.npz")
    np.testing.assert_allclose(
        jaxdgp.load(tmp_path / "wide.npz").predict(V).std, posterior.predict(V).std
    )
    narrow = fit_of(posterior).each_member(
        lambda each: replace(each, model=replace(each.model, widens_gaps=False))
    )
    assert narrow.surrogate.predict(V).std.max() < 0.01 < np.median(posterior.predict(V).std)


def test_an_optimizers_history_does_not_flatter_the_verdict():
    steps = 0.3 + V[:45] * 0.7 ** np.arange(45)[:, None] / 2
    posterior, _, words = fitted(np.r_[functions.latin_hypercube(15, 2), steps], product)
    error = metrics.rmse(product(V), posterior.predict(V).mean)
    assert posterior.validate().rmse > error / 5 and "clustered" in words


def test_the_verdict_counts_the_failed_runs_and_gives_the_median_error():
    y = np.where(np.arange(63) < 3, np.nan, product(V[:63]))
    with pytest.warns(UserWarning):
        verdict = jaxdgp.fit(V[:63], y, missing="drop", method="map").validate()
    assert "3 of the 63 runs failed" in " ".join(repr(verdict).split())
    assert 0 < verdict.median_error < verdict.rmse
