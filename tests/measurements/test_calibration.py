"""Calibrations and history matches against closed forms. Most share one shape of problem."""

import dataclasses
import functools
import io
import re
import time

import jax
import numpy as np
import pandas as pd
import problems
import pytest
from matplotlib.figure import Figure
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats

from jaxdgp import analysis, design, plot
from jaxdgp._cli import main
from jaxdgp._fitting.selection.correlation import Correlation
from jaxdgp._measurements import waves
from jaxdgp._measurements.comparison import Comparison
from jaxdgp._runtime import progress
from jaxdgp.analysis._calibrate import _PREDICTING_DRAWS
from jaxdgp.functions import latin_hypercube

X = pd.DataFrame(4 * latin_hypercube(60, 2) - 2, columns=["a", "b"])
BOUNDS = {"a": (-2, 2), "b": (-2, 2)}
SLOPES = np.array([[1.0, 1.0], [1.0, -2.0]])
MEASURED = {"sum": 0.3, "gap": 0.1}
COVARIANCE = np.array([[0.01, 0.011], [0.011, 0.02]])
PRIORS = {"a": stats.norm(0, 0.3), "b": stats.norm(0, 0.3)}


def simulator(x):
    a, b = np.asarray(x, float).T
    return pd.DataFrame({"sum": a + b, "gap": a - 2 * b, "square": a**2, "second": b})


@functools.cache
def fitted():
    return problems.fit("map", X, simulator(X), bounds=BOUNDS)


@functools.cache
def linear():
    return analysis.calibrate(
        fitted(), MEASURED, covariance=COVARIANCE, inputs=PRIORS, correlation={("a", "b"): 0.5}
    )


def closed_form():
    weighted, prior = SLOPES.T @ np.linalg.inv(COVARIANCE), 0.09 * np.array([[1, 0.5], [0.5, 1]])
    cov = np.linalg.inv(weighted @ SLOPES + np.linalg.inv(prior))
    return stats.multivariate_normal(cov @ weighted @ list(MEASURED.values()), cov)


@pytest.mark.parametrize(
    ("given", "wanted"),
    [(["draw", "draw_"], ["draw__", "draw_"]), (["chain", "m/s"], ["chain_", "m÷s"])],
)
def test_arviz_gets_every_unknown_under_any_name(given, wanted):
    draws = linear().draws.set_axis(given, axis=1)
    found = dataclasses.replace(linear(), draws=draws).to_arviz()["posterior"]
    for old, new in zip(given, wanted, strict=True):
        np.testing.assert_array_equal(np.ravel(found[new]), draws[old])


def test_a_linear_simulator_with_correlated_errors_has_the_closed_form():
    found, truth = linear(), closed_form()
    whitened = np.linalg.solve(np.linalg.cholesky(truth.cov), (found.draws - truth.mean).T)
    np.testing.assert_allclose(whitened.mean(axis=1), 0, atol=0.1)
    np.testing.assert_allclose(np.cov(whitened), np.eye(2), atol=0.15)
    assert found.converged and found.agrees and found.shares["measurements"] > 0.95
    assert "agrees with the data" in str(found) and "more runs would gain" in str(found)
    assert found.to_arviz()["posterior"]["a"].shape == (4, len(found.draws) // 4)
    predicted, var = found.predict(), np.diag(SLOPES @ truth.cov @ SLOPES.T)
    by_chance = np.sqrt(var / _PREDICTING_DRAWS)  # The mean is an average over so many draws.
    assert (np.abs(predicted.mean[0, :2] - SLOPES @ truth.mean) < 3.5 * by_chance).all()
    np.testing.assert_allclose(predicted.var[0, :2], var, 0.25)


def test_the_numpyro_model_has_the_density_of_the_closed_form():
    model = linear().model

    @jax.jit
    def at(scores):
        inputs = handlers.substitute(model, {"scores": scores})()
        return log_density(model, (), {}, {"scores": scores})[0], inputs

    gaps = []
    for scores in ([0.7, 0, 0], [0.2, -0.3, 0], [1.2, 0.1, 0]):
        density, inputs = at(np.array(scores, float))
        gaps.append(density - closed_form().logpdf([inputs["a"], inputs["b"]]))
    assert np.ptp(gaps) < 0.02


def test_both_modes_of_a_symmetric_simulator_get_their_shares():
    prior = stats.norm(0.2, 0.6)
    found = analysis.calibrate(fitted(), {"square": 1, "second": 0}, sd=0.02, inputs={"a": prior})
    share = prior.pdf(1) / (prior.pdf(1) + prior.pdf(-1))
    assert np.mean(found.draws["a"] > 0) == pytest.approx(share, abs=0.03)
    assert found.converged and "around 2 peaks" in str(found)


def test_the_surrogates_variance_does_not_draw_the_answer_to_where_it_is_small(monkeypatch):
    """Only b moves the outputs, and only a moves their errors. So a keeps its even prior."""

    def forecast(_, unknowns):
        a, b = unknowns.T[:, :, None].repeat(2, axis=2)
        return b, (0.1 * np.exp(a / 5)) ** 2

    monkeypatch.setattr(Comparison, "forecast", forecast)
    found = analysis.calibrate(fitted(), {"sum": 0.5, "gap": 0.5}, sd=0.001)
    assert stats.kstest(found.draws["a"], stats.uniform(-2, 4).cdf).statistic < 0.035
    assert found.draws["b"].median() == pytest.approx(0.5, abs=0.01)


def test_errors_that_go_together_add_up_and_never_cancel(monkeypatch):
    comparison = dataclasses.replace(linear()._comparison)
    estimate = Correlation(np.array([[1, 0.9], [0.9, 1]]), 0.1)
    monkeypatch.setattr(Comparison, "among_outputs", estimate)
    cov, (both, apart) = comparison.correlation(np.zeros((1, 2))), np.array([[1, 1], [1, -1]])
    assert (both @ cov @ both, apart @ cov @ apart) == pytest.approx((3.8, 2))


def test_a_periodic_unknown_lies_around_its_value():
    x = pd.DataFrame({"angle": 360 * latin_hypercube(60, 2)[:, 0], "b": X["b"]})
    angle = np.radians(x["angle"])
    y = pd.DataFrame({"cos": np.cos(angle), "sin": np.sin(angle), "second": x["b"]})
    posterior = problems.fit("map", x, y, periodic={"angle": 360})
    measured = {"cos": np.cos(np.radians(1)), "sin": np.sin(np.radians(1))}
    found = analysis.calibrate(posterior, measured, sd=0.02)
    ends = found.to_frame().iloc[0, 1:].to_numpy(float)
    np.testing.assert_allclose(ends, 1 + np.degrees(0.02) * np.array([0, -1.96, 1.96]), atol=0.25)
    assert "peaks" not in str(found) and "edge" not in str(found)
    suggested = design.suggest(posterior, 3, given=found)[:, 0]
    assert (np.abs(suggested - 180) > 170).all() and suggested.min() >= 0
    match = analysis.history_match(posterior, measured, sd=0.02)
    span = re.findall(r"angle +(\S+) to (\S+)", str(match))[0]
    np.testing.assert_allclose(np.array(span, float), 1 + np.degrees([-0.06, 0.06]), atol=0.25)
    # Values that fill the circle, or lie together already, stay where they are.
    for angles in (np.arange(360.0), np.arange(100.0, 200)):
        assert not found._comparison.turns(np.column_stack([angles, angles])).any()


@pytest.mark.filterwarnings("ignore:The chains did not converge")
def test_draws_sets_the_length():
    assert len(linear().draws) == 4000
    assert len(analysis.calibrate(fitted(), MEASURED, sd=0.1, draws=330).draws) == 332
    with pytest.raises(ValueError, match=r"draws is 3\. Give a whole number, at least 100"):
        analysis.calibrate(fitted(), MEASURED, sd=0.1, draws=3)


@pytest.mark.parametrize(("failures", "strides"), [(0, 10), (1, 20), (3, 40)])
def test_chains_that_disagree_start_afresh_and_grow(monkeypatch, failures, strides):
    """The first ten strides are dropped, and the rest are thinned to the length."""
    said, shown = iter([False] * failures), []
    monkeypatch.setattr(waves, "has_converged", lambda _: next(said, True))
    monkeypatch.setattr(progress.Progress, "show", lambda _, stage, *__: shown.append(stage))
    found = analysis.calibrate(fitted(), MEASURED, sd=0.1, draws=2000)
    assert shown.count("sampling") == strides and len(found.draws) == 2000


@pytest.fixture
def ctrl_c_at_1000_draws(monkeypatch):
    def show(_, stage, done, total):
        if done == 1000:
            raise KeyboardInterrupt

    monkeypatch.setattr(progress.Progress, "show", show)


@pytest.mark.filterwarnings("ignore:The chains did not converge")
def test_ctrl_c_keeps_what_has_been_drawn(request):
    whole = linear().draws.to_numpy().reshape(4, -1, 2)
    request.getfixturevalue("ctrl_c_at_1000_draws")
    with pytest.warns(UserWarning, match="interrupted, and has the 1,000 draws"):
        found = linear.__wrapped__()
    assert found.interrupted and not linear().interrupted
    np.testing.assert_array_equal(found.draws.to_numpy().reshape(4, -1, 2), whole[:, :250])


@pytest.mark.parametrize("logged", [True, False])
def test_a_log_gets_plain_lines_of_progress(monkeypatch, capsys, logged):
    monkeypatch.setattr(progress, "_LOG_TICK", 0.05)
    with progress.Progress(True, logged=logged) as shown:
        shown.show("sampling", 1200, 4000)
        time.sleep(0.5)
    lines = capsys.readouterr().err.splitlines()
    assert bool(lines) == logged
    assert not lines or re.fullmatch(r"jaxdgp: sampling, 1,200 of 4,000, after \d+ s", lines[-1])


def test_an_input_that_the_data_miss_is_named():
    found = analysis.calibrate(fitted(), {"second": 0.5, "sum": 0}, sd={"second": 0.01, "sum": 50})
    assert "almost nothing of 'a'" in str(found)


def test_data_that_nothing_explains_name_the_measurement():
    with pytest.warns(UserWarning, match="No value of the unknown inputs.*'square' disagrees"):
        found = analysis.calibrate(fitted(), {"square": -1, "second": 0.5}, sd=0.05)
    assert not found.agrees and found.measurements["surprise"][0] < -5
    with pytest.warns(UserWarning, match="Every value .* is ruled out.*'square'"):
        match = analysis.history_match(fitted(), {"square": -1, "second": 0.5}, sd=0.05)
    assert match.share == 0 == len(match.samples)
    with pytest.raises(ValueError, match="no next wave"):
        design.suggest(fitted(), given=match)


def test_draws_outside_the_runs_get_a_warning():
    with pytest.warns(UserWarning, match="of the draws lie outside the range of the runs, in 'b'"):
        analysis.calibrate(fitted(), {"sum": 2.3, "gap": -4.6}, sd=0.02, inputs={"b": (-2, 2.5)})


def test_a_discrepancy_keeps_the_truth_and_is_predicted():
    """Reality has a bend along the setting a, which the simulator lacks."""
    a = np.linspace(-1.8, 1.8, 10)

    def reality(a):
        return a + 0.5 + 0.4 * np.sin(1.5 * a + 1)

    measured = pd.DataFrame({"a": a, "sum": reality(a) + 0.02 * np.cos(40 * a)})
    found = analysis.calibrate(fitted(), measured, discrepancy=True)
    _, _, low, high = found.to_frame().iloc[0]
    assert low < 0.5 < high and found.shares["discrepancy"] > 0.8
    assert 0.005 < found.measurements["sd"][0] < 0.05 and "inferred to be" in str(found)
    between = np.array([-1.2, 0.1, 0.8])
    predicted = found.predict({"a": between})
    np.testing.assert_allclose(predicted.mean[:, 0], reality(between), atol=0.04)
    assert predicted.std[:, 0].max() < 0.06
    curve = plot.measurements(found, Figure().add_subplot()).lines[0]
    np.testing.assert_allclose(curve.get_ydata(), reality(curve.get_xdata()), atol=0.05)
    for at, words in (({}, "no value for 'a'"), ({"a": 0, "b": 0}, "'b' was calibrated")):
        with pytest.raises(ValueError, match=words):
            found.predict(at)


def test_a_history_match_finds_a_hundred_thousandth_of_the_box():
    found = analysis.history_match(fitted(), MEASURED, sd=0.004)
    assert found.share == pytest.approx(0.024**2 / 3 / 16, rel=0.35) and "1 in" in str(found)
    errors = (simulator(found.samples)[list(MEASURED)] - list(MEASURED.values())) / 0.004
    assert stats.kstest(errors["gap"], stats.uniform(-3, 6).cdf).statistic < 0.1
    assert found.implausibility(found.samples).max() <= 3 < found.implausibility([0, 0]).item()


def test_a_history_match_takes_integers_and_a_calibration_refuses_them():
    whole = {"a": stats.randint(-2, 3)}
    found = analysis.history_match(fitted(), {"square": 1}, sd=0.05, inputs=whole)
    assert set(found.samples["a"]) == {-1, 1} and found.share == pytest.approx(0.4, abs=0.01)
    with pytest.raises(ValueError, match="'a' is a category or an integer"):
        analysis.calibrate(fitted(), {"square": 1}, sd=0.05, inputs=whole)


def test_suggested_runs_lie_among_the_draws():
    x = design.suggest(fitted(), 4, given=linear(), bounds={"a": (0.2, 2)})
    assert len(np.unique(x, axis=0)) == 4 and x[:, 0].min() >= 0.2
    assert np.abs(x - closed_form().mean).max() < 0.4
    with pytest.raises(ValueError, match="needs given"):
        design.suggest(fitted(), goal="calibrate")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted().save("model.npz")
    (tmp_path / "long.csv").write_text("Output;Value;SD\nsum;0,3;0,1\nGAP;0,1;0,1\n")
    (tmp_path / "wide.csv").write_text("a,sum,sd_sum\n0,0.5,0.01\n1,1.5,0.01\n")
    (tmp_path / "cov.csv").write_text(",gap,sum\ngap,0.02,0.011\nsum,0.011,0.01\n")
    return tmp_path


def test_the_shell_calibrates_as_python_does(folder, capsys):
    command = "calibrate model.npz long.csv --covariance cov.csv -o draws.csv --plot draws.png"
    priors = " --inputs a=normal:0:0.3 b=normal:0:0.3 --correlation a,b=0.5"
    assert main((command + priors).split()) == 0
    assert capsys.readouterr().out == f"{linear()}\n" and (folder / "draws.png").exists()
    np.testing.assert_allclose(pd.read_csv("draws.csv")[["a", "b"]], linear().draws, atol=1e-5)
    assert main(["history-match", "model.npz", "wide.csv", "-o", "draws.csv"]) == 0
    assert np.abs(pd.read_csv("draws.csv")["b"] - 0.5).max() == pytest.approx(0.03, abs=0.002)
    (folder / "at.csv").write_text("a\n-1\n")
    assert main(["calibrate", "model.npz", "wide.csv", "--predict", "at.csv"]) == 0
    assert float(capsys.readouterr().out.splitlines()[-1].split()[1]) == pytest.approx(-0.5, 0.01)
    assert main(["calibrate", "model.npz", "long.csv", "-o", "cov.csv"]) == 1


def test_the_shell_writes_the_draws_after_ctrl_c(folder, ctrl_c_at_1000_draws):
    main(["calibrate", "model.npz", "long.csv", "-o", "draws.csv"])
    assert len(pd.read_csv("draws.csv")) == 1000


def test_the_shell_suggests_the_next_wave_at_the_settings(folder, capsys):
    assert main(["suggest", "model.npz", "--measured", "wide.csv", "--wave", "-n", "2"]) == 0
    runs = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert set(runs["a"]) == {0, 1} and np.abs(runs["b"] - 0.5).max() < 0.035


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("output,value,sd\nsun,1,1\n", "names 'sun'"),
        ("output,value,sigma\nsum,1,1\n", "column 'sigma'"),
        ("sum,gap,remark\n1,2 mm,fine\n", "'2 mm' is not a finite number"),
        ("sum,gab\n1,2\n", "names 'gab'"),
        ("1.5,2.5\n3.5,4.5\n", "no header"),
    ],
)
def test_the_shell_names_what_is_wrong_with_a_table(folder, capsys, table, words):
    (folder / "bad.csv").write_text(table)
    assert main(["calibrate", "model.npz", "bad.csv"]) == 1
    assert words in capsys.readouterr().err
