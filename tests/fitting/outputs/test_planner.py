"""Tables of several outputs. Their members have one output of 60 runs, as other tests' fits do."""

import functools
import pickle
from unittest import mock

import jax
import numpy as np
import pandas as pd
import problems
import pytest
from problems import LOW, SPAN, X_NEW, X

import jaxdgp
from jaxdgp import _workflow, analysis, design, metrics, plot
from jaxdgp._data import basis
from jaxdgp._fitting.outputs import grouping

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Runs that lack some outputs")]


def unlike(x):
    u, v = ((x - LOW) / SPAN).T
    columns = {"a": np.sin(9 * u), "b": 1e6 * np.cos(7 * v), "start": 2.5, "c": np.exp(8 * u * v)}
    return pd.DataFrame(columns | {"d": problems.front(x)})


def curves(x, points=1100):
    u, v, t = *((x - LOW) / SPAN).T[:, :, None], np.linspace(0, 1, points)
    return np.exp(-(0.5 + 2 * u) * t) * np.cos((3 + 4 * v) * t)


GAPPED = unlike(X)
GAPPED.loc[[3, 4], "b"] = np.nan
TRUTHS = {"unlike": lambda x: unlike(x).to_numpy(), "curves": curves}


@functools.cache
def fitted(name):
    return jaxdgp.fit(X, GAPPED, missing="drop") if name == "unlike" else jaxdgp.fit(X, curves(X))


def test_unlike_outputs_get_their_own_models_and_keep_their_runs():
    posterior, y = fitted("unlike"), unlike(X_NEW)
    found = posterior.predict(X_NEW)
    errors = np.sqrt(np.mean((found.mean - y) ** 2, axis=0))
    assert np.all(errors[["a", "b"]] < 1e-3 * y.std()[["a", "b"]])
    assert np.median(np.abs(found.mean[:, 3] / y["c"] - 1)) < 0.01
    assert np.all(found.mean[:, 2] == 2.5) and np.all(found.std[:, 2] == 0)
    np.testing.assert_array_equal(posterior.y, GAPPED)

    verdict = posterior.validate()
    counts = verdict.to_frame().groupby("output", sort=False).size()
    assert counts.to_dict() == {"a": 60, "b": 58, "start": 60, "c": 60, "d": 60}
    assert np.isnan(verdict.mean[3, 1]) and "The fits of the 5 outputs" in str(verdict)


def test_curves_get_a_basis_whose_intervals_hold():
    posterior, y = fitted("curves"), curves(X_NEW)
    found = posterior.predict(X_NEW)
    assert "basis functions" in repr(posterior) and metrics.rmse(y, found.mean) < 0.002
    assert metrics.coverage(y, found.mean, found.std) > 0.9 and np.all(found.mean[:, 0] == 1)
    assert 1 / 4 < np.mean(posterior.validate().crps) / metrics.crps(y, found.mean, found.std) < 4


def test_what_a_basis_leaves_out_is_judged_on_unseen_runs_and_gaps_are_bridged():
    def table(runs, seed):
        return curves(LOW + SPAN * jaxdgp.functions.latin_hypercube(runs, 2, seed), 80)

    # One design's estimate is noisy, since a few runs in the corners have most of the error.
    new, ratios = table(2000, 0), []
    for seed in range(1, 11):
        y = table(60, seed)
        gapped = np.where(np.random.default_rng(seed).random(y.shape) < 0.05, np.nan, y)
        for each in (y, gapped):
            found = basis.principal(each, None, np.ptp(y, axis=0), most=3)[-1]
            missed = new - found.mean(found.components(new))
            ratios.append(np.mean(found.left_out) / np.mean(missed**2))
            np.testing.assert_allclose(found.components(gapped), found.components(y), atol=0.1)
    # A fold's functions come from four fifths of the runs, so the estimate errs on the wide side.
    assert all(1 <= ratio <= 5 / 4 for ratio in np.reshape(ratios, (-1, 2)).mean(axis=0))


def test_outputs_are_grouped_by_what_matters_to_them():
    u, rng = (X - LOW) / SPAN, np.random.default_rng(0)
    y = np.column_stack([np.sin((2 + k / 9) * u[:, k % 2]) for k in range(16)])
    y += 0.3 * rng.normal(size=y.shape) * (np.arange(16) >= 8)
    noisy, clean = sorted(grouping.equal_groups(u, y, 2), key=min, reverse=True)
    assert min(noisy) == 8 and max(clean) == 7
    assert all(len(set(group % 2)) == 1 for group in grouping.equal_groups(u, y[:, :8], 2))


@pytest.mark.parametrize("name", TRUTHS)
def test_all_answers_describe_one_distribution(name):
    posterior, x = pickle.loads(pickle.dumps(fitted(name))), X_NEW[:3]
    found = fitted(name).predict(x)
    scale = np.where(found.std > 0, found.std, 1)

    def agrees(mean, var, within):
        assert np.abs((mean - found.mean) / scale).max() < within
        assert np.abs((var - found.var) / scale**2).max() < 2 * within

    each = posterior.predict_draws(x)
    assert len(each.mean) == posterior.draws
    agrees(each.mean.mean(axis=0), each.var.mean(axis=0) + each.mean.var(axis=0), 1e-6)
    joint = posterior.predict(x, joint=True)
    agrees(joint.mean, np.diagonal(joint.cov).T, 1e-3)
    paths = posterior.sample(x, 2000)
    agrees(paths.mean(axis=0), paths.var(axis=0), 0.12)
    low, high = posterior.quantile(x, [0.1, 0.9])
    if "basis functions" in repr(posterior):  # Their sum is taken to be normal.
        np.testing.assert_allclose([low, high], found.interval(0.8))
    else:
        inside = np.mean((low <= paths) & (paths <= high), axis=0)[found.std > 0]
        assert np.abs(inside - 0.8).max() < 0.06

    step = 1e-5 * SPAN * [1, 0]
    slope = (TRUTHS[name](x + step) - TRUTHS[name](x - step))[:, :4] / (2 * step[0])
    size = np.abs(slope).max(axis=0) + np.ptp(TRUTHS[name](X), axis=0)[:4] / SPAN[0]
    assert np.all(np.abs(posterior.gradient(x)[:, 0, :4] - slope) <= 0.05 * size)


def test_the_function_adds_up_the_basis():
    posterior = problems.fit("map", X, curves(X))
    mean, var = jax.jit(posterior.as_function())(X_NEW[0])
    found = posterior.predict(X_NEW[:1])
    np.testing.assert_allclose([mean, var], [found.mean[0], found.var[0]], rtol=1e-3, atol=1e-9)


def no_fresh_fit():
    """Every fresh fit of a model holds a contest."""
    return mock.patch.object(_workflow.Contest, "blend", side_effect=AssertionError("afresh"))


def test_an_output_that_many_runs_lack_does_not_make_every_update_a_fresh_fit():
    y = problems.OUTPUTS.copy()
    y[:26, 0] = np.nan
    with pytest.warns(UserWarning, match="lack some outputs"):
        posterior = problems.fit("map", X, y, missing="drop")
    more = problems.responses("deep", X_NEW)
    with no_fresh_fit():
        assert len(posterior.update(X_NEW[:1], more[:1]).y) == 61
        with pytest.raises(AssertionError, match="afresh"):
            posterior.update(X_NEW, more)


@pytest.mark.parametrize("name", TRUTHS)
def test_they_go_on_with_more_runs_and_more_sweeps(name):
    posterior, y = fitted(name), TRUTHS[name](X_NEW[:2]).copy()
    y[0, 1] = np.nan
    with no_fresh_fit():
        more = posterior.update(X_NEW[:2], y, missing="drop")
    before, after = (each.predict(X_NEW[:2]).std[:, -1] for each in (posterior, more))
    assert np.all(after < before) and len(more.y) == 62
    assert posterior.resume(30).draws > posterior.draws > posterior.trim(thin=2).draws
    assert posterior.summary().r_hat and len(posterior.warp(X_NEW)) == posterior.draws


def test_a_constant_that_moves_and_known_noise_get_models_of_their_own():
    y = unlike(X)[["d", "start"]]
    moved = problems.fit("map", X, y).update(X_NEW[:1], [[unlike(X_NEW).d[0], 3.0]])
    assert moved.predict(X_NEW[:1]).std[0, 1] > 0

    noise = pd.DataFrame({"b": np.full(60, 4.0), "a": 0.09})
    both = problems.fit("map", X, pd.DataFrame({"a": problems.NOISY, "b": problems.Y}), noise=noise)
    alone = problems.fit("map", X, problems.NOISY, noise=0.09)
    np.testing.assert_allclose(both.predict(X_NEW).std[:, 0], alone.predict(X_NEW).std)
    assert len(both.update(X_NEW[:1], [[problems.Y_NEW[0]] * 2], noise=[[0.09, 4]]).y) == 61


def test_the_questions_name_their_outputs():
    posterior = fitted("unlike")
    indices = analysis.sobol(posterior, output=["b", "start", "a"])
    assert indices.outputs == ("b", "start", "a")
    np.testing.assert_allclose(indices.total, [[0, 0, 1], [1, 0, 0]], atol=0.01)
    assert analysis.optimum(posterior, output="b").mean == pytest.approx(-1e6, rel=1e-3)
    assert design.suggest(posterior, 2).shape == (2, 2)
    assert (
        design.alc(posterior, X_NEW).shape == design.entropy(posterior, X_NEW, 1).shape == (40, 5)
    )
    assert len(plot.traces(posterior, output="c")) == 3

    grid = LOW + SPAN * jaxdgp.functions.latin_hypercube(20_000, 2)
    chance = analysis.exceedance(fitted("curves"), 0, np.c_[LOW, LOW + SPAN], output=-1).probability
    assert chance == pytest.approx(np.mean(curves(grid, 2)[:, -1] > 0), abs=0.01)


def test_the_report_of_many_outputs_has_an_overview(tmp_path):
    fitted("unlike").report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "The fits of the 5 outputs" in page and "How each input acts: d" in page


def test_a_stopped_fit_takes_up_its_finished_members(tmp_path):
    path, y, fit_one = tmp_path / "run.npz", unlike(X)[["a", "d"]], _workflow._one_model
    options = {"noise": 1e-4, "checkpoint": path}

    def stop_at_the_second(*arguments):
        if list(tmp_path.iterdir()):
            raise KeyboardInterrupt
        return fit_one(*arguments)

    with (
        mock.patch.object(_workflow, "_one_model", stop_at_the_second),
        pytest.raises(KeyboardInterrupt),
    ):
        problems.fit("map", X, y, **options)
    with mock.patch.object(_workflow, "Contest", wraps=_workflow.Contest) as contest:
        for _ in range(2):
            posterior = problems.fit("map", X, y, **options)
    assert contest.call_count == 1 and list(tmp_path.iterdir()) == [path]
    np.testing.assert_array_equal(
        jaxdgp.load(path).predict(X_NEW).mean, posterior.predict(X_NEW).mean
    )
