"""Outputs that say pass or fail, or give a label, through every part of the library."""

import runpy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxdgp
from jaxdgp import analysis, campaign, design, metrics
from jaxdgp._cli import main
from jaxdgp._data import scales
from jaxdgp._fitting.candidates import classifier
from jaxdgp.functions import latin_hypercube


def points(count, seed=0):
    return pd.DataFrame(latin_hypercube(count, 2, seed=seed), columns=["a", "b"])


def outputs(x):
    regime = np.select([x["b"] < 0.3, x["b"] < 0.7], ["laminar", "mixed"], "turbulent")
    return pd.DataFrame(
        {"mass": x["a"] + x["b"] ** 2, "held": x["a"] + x["b"] / 2 > 0.7, "regime": regime}
    )


X, NEW = points(60), points(500, seed=1)
Y, TRUE = outputs(X), outputs(NEW)


@pytest.fixture(scope="module")
def posterior():
    return jaxdgp.fit(X, Y, effort="quick")


@given(st.floats(-30, 30), st.floats(0.01, 100))
def test_the_moments_of_a_chance_are_those_of_its_probit(mean, var):
    def moment(power):
        def part(z):
            return stats.norm.cdf(mean + var**0.5 * z) ** power * stats.norm.pdf(z)

        return integrate.quad(part, -9, 9, points=[np.clip(-mean / var**0.5, -8, 8)])[0]

    found = scales._chance(np.array(mean), np.array(var))
    np.testing.assert_allclose(found, [moment(1), moment(2) - moment(1) ** 2], atol=1e-5)


@pytest.mark.parametrize(
    "written",
    [
        np.asarray,
        lambda y: 1.0 * y,
        lambda y: y.map({True: "Pass", False: "FAIL"}),
        pd.Series.convert_dtypes,
    ],
)
def test_truths_give_a_chance_however_they_are_written(written):
    chance = jaxdgp.fit(X, written(Y["held"])).predict(NEW).mean
    assert metrics.log_loss(TRUE["held"], chance) < 0.12


@pytest.mark.filterwarnings("ignore:Runs with no response")
@pytest.mark.parametrize("gap", [None, np.nan, pd.NA, "", "None"])
def test_a_gap_among_truths_is_a_failed_run(gap):
    held = Y["held"].astype(object)
    held[3] = gap
    runs = jaxdgp.fit(X, held, missing="drop")._fit.runs
    assert runs.failed == (3,) and runs.outputs.kinds == ("chance",)


def test_the_predictor_is_the_classifier_and_its_paths_are_outcomes(posterior):
    runs = posterior._fit.blends[1].lead.runs
    own = classifier.Classifier.of(runs.inputs, runs.x, 2 * runs.y[:, 0] - 1)
    found = posterior.predict(NEW)
    np.testing.assert_allclose(found.mean[:, 1], own(NEW.to_numpy()), atol=0.01)
    low, high = (each[:, 1:] for each in found.interval())
    assert low.min() >= 0 and high.max() <= 1
    paths, beneath = (posterior.sample(NEW[:50], 400, noise=each)[..., 1] for each in (True, False))
    assert set(paths.ravel()) == {0, 1}
    np.testing.assert_allclose(paths.mean(axis=0), found.mean[:50, 1], atol=0.1)
    ends = posterior.quantile(NEW[:50], [0.25, 0.75])[..., 1]
    assert np.mean((ends[0] <= beneath) & (beneath <= ends[1] + 1e-12)) > 0.45


def test_outcomes_that_are_random_get_their_rate_from_replicates():
    x = np.repeat(np.linspace(0, 1, 8), 50)
    found = jaxdgp.fit(x, np.random.default_rng(0).random(400) < 0.2 + 0.6 * x)
    np.testing.assert_allclose(found.predict([0.1, 0.5, 0.9]).mean, [0.26, 0.5, 0.74], atol=0.1)


def test_a_large_table_conditions_on_neighbors(monkeypatch):
    monkeypatch.setattr(classifier, "_EXACT", 100)
    x = points(1000)
    chance = jaxdgp.fit(x, outputs(x)["held"]).predict(NEW).mean
    assert metrics.log_loss(TRUE["held"], chance) < 0.03


def test_labels_have_chances_that_add_up(posterior):
    found = posterior.chances(NEW, output="regime")
    np.testing.assert_allclose(found.sum(axis=1), 1)
    assert np.mean(found.idxmax(axis=1) == TRUE["regime"]) > 0.93
    pd.testing.assert_frame_equal(jaxdgp.fit(X, [*Y["regime"]]).chances(NEW), found)
    np.testing.assert_allclose(
        posterior.chances(NEW, "held")[True], posterior.predict_mean(NEW)[:, 1], atol=1e-12
    )
    with pytest.raises(ValueError, match="mass is a number"):
        posterior.chances(NEW, "mass")
    with pytest.raises(ValueError, match=r"has labels.*'regime=laminar'"):
        analysis.sobol(posterior, output="regime")


@pytest.mark.parametrize("held", ["held", "held >= 0.5", "held == True", "not held == 0"])
def test_a_design_meets_constraints_on_outcomes(posterior, held):
    best = analysis.optimum(posterior, output="mass", constraints=[held, "regime != 'laminar'"])
    truth = outputs(best.to_frame()).iloc[0]
    assert truth["held"] and truth["regime"] != "laminar" and best.reliability >= 0.95
    assert best.mean < 0.85  # The least is 0.64.


def test_questions_understand_an_outcome(posterior):
    box = {"a": (0, 1), "b": (0, 1)}
    breaks = analysis.exceedance(posterior, 0.5, box, below=True, output="held")
    assert breaks.interval[0] < 0.45 < breaks.interval[1] and np.ptp(breaks.interval) < 0.15
    assert analysis.exceedance(posterior, 1, output="held").probability == 0
    total = analysis.sobol(posterior, output="regime=mixed").total
    assert total[1] > 0.9 > 0.1 > total[0]
    for goal in ({"goal": "limit", "limit": 0.5}, {}):
        runs = design.suggest(posterior, 4, output="held", **goal)
        assert np.abs(runs @ [1, 0.5] - 0.7).max() < 0.15


def test_the_verdict_counts_right_calls(posterior):
    verdict = posterior.validate()
    assert verdict.log_loss[1] == metrics.log_loss(Y["held"][verdict.rows], verdict.mean[:, 1])
    assert np.isnan(verdict.log_loss[0]) and verdict.grade[1] in ("good", "very good")
    assert "called right" in str(jaxdgp.fit(X, Y["held"]).validate())


def test_it_is_saved_updated_resumed_and_exported(posterior, tmp_path):
    posterior.save(tmp_path / "model")
    more = jaxdgp.load(tmp_path / "model").update(NEW[:9], TRUE[:9]).resume(4).trim(thin=2)
    assert len(more.y) == 69 and more.summary().r_hat
    assert metrics.log_loss(TRUE["held"], more.predict_mean(NEW)[:, 1]) < 0.12
    with pytest.raises(ValueError, match=r"'choked'.*afresh"):
        more.update(NEW[9:10], TRUE[9:10].assign(regime="choked"))
    assert posterior.export(tmp_path / "model.py").faithful
    mean = runpy.run_path(str(tmp_path / "model.py"))["predict"](NEW[:5].to_numpy())[0]
    np.testing.assert_allclose(mean, posterior.predict_mean(NEW[:5]), atol=1e-6)


@pytest.mark.filterwarnings("ignore:Many runs give exactly")
def test_a_count_that_was_only_0_or_1_becomes_a_number_again():
    first = jaxdgp.fit(X, np.floor(1.9 * X["a"]), effort="quick")
    assert "classifier" in repr(first)
    assert "classifier" not in repr(first.update([[1.1, 0.5]], [2]))
    assert "classifier" not in repr(jaxdgp.fit(X, 1.0 * Y["held"], method="map"))
    with pytest.raises(ValueError, match="cannot learn from noise"):
        jaxdgp.fit(X, Y["held"], noise=0.1)


def test_the_shell_fits_scores_and_updates_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X.join(Y).to_csv("runs.csv", index=False)
    NEW.join(TRUE)[:20].to_csv("new.csv", index=False)
    X.join(Y[["mass", "held"]]).to_csv("two.csv", index=False)
    assert main(["fit", "two.csv", "-o", "m.npz"]) == 1 and "--target" in capsys.readouterr().err
    for line in ("fit runs.csv -o m.npz --inputs a b --target held regime", "score m.npz new.csv"):
        assert main(line.split()) == 0
    assert float(capsys.readouterr().out.split("accuracy_held")[1].split()[0]) >= 0.9
    assert main(["update", "m.npz", "new.csv"]) == 0 and len(jaxdgp.load("m.npz").y) == 80
    assert main(["suggest", "m.npz"]) == 0 and "a,b,held,regime\n" in capsys.readouterr().out


@pytest.mark.slow
def test_a_campaign_keeps_to_a_test_that_passes_and_its_page_shows_it(tmp_path):
    def simulator(x):
        return {"mass": x["a"] + x["b"] ** 2, "held": x["a"] + x["b"] / 2 > 0.7}

    found = campaign.run(
        simulator,
        {"a": (0, 1), "b": (0, 1)},
        30,
        goal="minimize",
        output="mass",
        constraints="held",
        folder=tmp_path / "study",
        executor=ThreadPoolExecutor(1),
        options={"effort": "quick"},
    )
    best = analysis.optimum(found, output="mass", constraints="held")
    assert best.x @ [1, 0.5] > 0.7 and best.mean < 0.72  # The least is 0.6375.
    assert "called right" in (tmp_path / "study" / "report.html").read_text()
