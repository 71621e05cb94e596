"""Integers, angles, bounds and failed runs are said once, saved, and respected."""

import functools

import numpy as np
import pandas as pd
import problems
import pytest
from scipy import stats

import jaxdgp
from jaxdgp import analysis, design
from jaxdgp._cli import main
from jaxdgp.functions import latin_hypercube

UNIT = latin_hypercube(60, 2)
ROTORS = pd.DataFrame({"angle": 360 * UNIT[:, 0], "blades": np.floor(2 + 6 * UNIT[:, 1])})
pytestmark = pytest.mark.filterwarnings("ignore:Runs with no response")


def thrust(x):
    angle, blades = np.asarray(x, float).T
    return np.cos(np.radians(angle - 358)) - (blades - 4.6) ** 2 / 10


@functools.cache
def rotor():
    return problems.fit("map", ROTORS, thrust(ROTORS), integer=["blades"], periodic={"angle": 360})


def test_an_angle_comes_round_again():
    x = np.array([[-1.0, 4], [359, 4], [719, 4], [100, 3]])
    found = rotor().predict(x)
    np.testing.assert_allclose(found.mean, thrust(x), atol=0.01)
    np.testing.assert_allclose(found.mean[1:3], found.mean[0], rtol=1e-7)
    np.testing.assert_allclose(rotor().as_function()(x)[0], found.mean, rtol=1e-6)
    slope = -np.sin(np.radians(100 - 358)) * np.pi / 180
    np.testing.assert_allclose(rotor().gradient(x)[3], [slope, 0.32], rtol=0.03)


def test_declarations_outlast_a_file_and_an_update(tmp_path):
    rotor().update([[10.0, 5]], thrust([[10, 5]])).save(tmp_path / "rotor.npz")
    posterior = jaxdgp.load(tmp_path / "rotor.npz")
    np.testing.assert_allclose(analysis.optimum(posterior, maximize=True).x, [358, 5], rtol=0.005)
    assert not np.any(analysis.effects(posterior).x[1] % 1)
    # Whole numbers from 2 to 7 give (blades − 4.6)² / 10 this variance, and the cosine has a half.
    of_blades = np.var((np.arange(2, 8) - 4.6) ** 2 / 10)
    assert analysis.sobol(posterior).total[1] == pytest.approx(1 / (1 + 0.5 / of_blades), abs=0.01)
    with pytest.raises(
        ValueError, match=r"'blades' is declared an integer, and has the value 4\.5"
    ):
        posterior.update([[10.0, 4.5]], [1.0])


def test_whole_numbers_that_were_not_declared_stay_continuous_with_a_hint():
    posterior = problems.fit("map", ROTORS, thrust(ROTORS))
    with pytest.warns(UserWarning, match="'blades' has only whole numbers"):
        assert analysis.optimum(posterior, maximize=True).x[1] == pytest.approx(4.6, abs=0.1)
    counted = {"blades": stats.randint(2, 8)}
    assert analysis.optimum(posterior, maximize=True, inputs=counted).x[1] == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"integer": "angle"}, "declared an integer"),
        ({"integer": "hub"}, "names 'hub'"),
        ({"periodic": {"angle": 0}}, "Give a positive one"),
        ({"periodic": ["angle"]}, "Give a dictionary"),
        ({"bounds": {"angle": (9, 1)}}, "lower end first"),
        ({"integer": "blades", "categorical": "blades"}, "is a category"),
        ({"periodic": {"angle": 360}, "gradients": np.ones((60, 2))}, "along the periodic input"),
    ],
)
def test_a_wrong_declaration_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxdgp.fit(ROTORS, thrust(ROTORS), **options)


def crashing(x):
    """It falls toward a corner in which the solver fails."""
    a, b = np.asarray(x).T
    return np.where(a + b > 1.5, np.nan, (a - 0.95) ** 2 + (b - 0.9) ** 2)


@functools.cache
def solver():
    x = pd.DataFrame(UNIT, columns=["a", "b"])
    y = pd.Series(crashing(x), name="y")
    return problems.fit("map", x, y, missing="drop", bounds=dict.fromkeys("ab", (0, 1)))


def test_the_chance_of_failure_is_learned_and_saved(tmp_path):
    solver().save(tmp_path / "solver.npz")
    x = [[0.2, 0.3], [0.9, 0.2], [0.95, 0.9]]
    found = jaxdgp.load(tmp_path / "solver.npz").failure_probability(x)
    assert np.all(found[:2] < 0.03) and found[2] > 0.9
    assert not rotor().failure_probability(ROTORS).any()


def test_a_run_that_beat_the_careful_answer_is_the_answer_if_it_met_the_constraints():
    x = np.append(np.linspace(0, 1, 11), [0.249, 0.251])
    posterior = problems.fit("map", x, np.where(x < 0.25, np.nan, 1 + x**2), missing="drop")
    found = analysis.optimum(posterior)
    assert found.is_run and (found.best_run, found.x[0], found.mean) == (12, 0.251, 1 + 0.251**2)
    assert analysis.optimum(posterior, bounds=[(0.55, 1)]).best_run == 6


def test_failures_at_random_give_their_rate_and_bar_no_design():
    x = latin_hypercube(80, 2)
    y = np.where(np.arange(80) % 4, np.sum((x - 0.4) ** 2, axis=1), np.nan)
    posterior = problems.fit("map", x, y, missing="drop")
    assert posterior.failure_probability(UNIT).mean() == pytest.approx(0.25, abs=0.05)
    np.testing.assert_allclose(analysis.optimum(posterior).x, 0.4, atol=0.15)


def test_a_search_closes_in_on_the_edge_of_a_crash_and_recommends_a_design_that_runs():
    posterior, asked = solver(), np.zeros((0, 2))
    for _ in range(8):
        asked = np.vstack([asked, design.suggest(posterior, 1, "minimize")])
        posterior = posterior.update(asked[-1:], crashing(asked[-1:]), missing="drop")
    assert np.isnan(crashing(asked)).sum() <= 4 and len(np.unique(asked.round(3), axis=0)) == 8
    found = analysis.optimum(posterior)
    assert 1.42 < found.x.sum() <= 1.5 and "avoids where runs fail" in str(found)
    assert "a run with these inputs fails" in " ".join(
        str(analysis.distribution(posterior)).split()
    )


def test_the_shell_learns_from_a_table_of_failures_and_forgets_one_that_was_late(tmp_path, capsys):
    model, table = str(tmp_path / "model.npz"), tmp_path / "runs.csv"
    solver().save(model)

    def chance_after(cell):
        table.write_text(f"a,b,y\n0.2,0.31,{cell}\n")
        assert main(["update", model, str(table)]) == 0
        assert main(["update", model, str(table)]) == 1
        assert "already has every run" in capsys.readouterr().err
        assert main(["predict", model, str(table), "--failure"]) == 0
        return float(capsys.readouterr().out.split(",")[-1])

    assert chance_after("NaN") > 0.1 > 0.03 > chance_after(crashing([0.2, 0.31]))


def test_runs_that_crowd_toward_a_declared_zero_leave_it_within_reach():
    x = np.geomspace(1e-4, 1, 60)[:, None] * [1, 0] + latin_hypercube(60, 2) * [0, 1]
    posterior = problems.fit("map", x, x.sum(axis=1), bounds=[(0, 1), (0, 1)])
    np.testing.assert_allclose(analysis.optimum(posterior).x, 0, atol=1e-3)
