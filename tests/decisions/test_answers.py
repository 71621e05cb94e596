"""Decisions from one fit of a made-up panel, against closed forms, in Python and in the shell.

Its stress is 100 / wall, and falls with the ribs. Its mass rises with both.
"""

import functools
import io
import warnings

import numpy as np
import pandas as pd
import problems
import pytest
from scipy import stats

from jaxdgp import analysis, design, plot
from jaxdgp._cli import main
from jaxdgp._common import formatting
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp.functions import latin_hypercube

BOUNDS = {"wall": (1, 3), "ribs": (0, 6)}
UNIT = latin_hypercube(60, 2)
PANELS = pd.DataFrame({"wall": 1 + 2 * UNIT[:, 0], "ribs": np.floor(7 * UNIT[:, 1])})
POINTS = pd.DataFrame(12 * UNIT - 6, columns=["a", "b"])
NORMALS = {"a": stats.norm(), "b": stats.norm()}


def simulator(x):
    wall, ribs = np.asarray(x, float).T
    return pd.DataFrame({"mass": wall + 0.16 * ribs, "stress": 100 / wall / (1 + 0.25 * ribs)})


def lightest(most_stress):
    """The best whole number of ribs, with the wall that it needs."""
    ribs = np.arange(7)
    designs = np.column_stack([(100 / most_stress / (1 + 0.25 * ribs)).clip(1), ribs])
    return designs[simulator(designs)["mass"].argmin()]


@functools.cache
def panel():
    return problems.fit("map", PANELS, simulator(PANELS), integer="ribs", bounds=BOUNDS)


@functools.cache
def plane():
    """For independent standard normal inputs, the response is one too."""
    return problems.fit("map", POINTS, (0.6 * POINTS["a"] + 0.8 * POINTS["b"]).rename("load"))


def test_the_lightest_design_meets_its_limit_with_whole_ribs():
    found = analysis.optimum(panel(), output="mass", constraints="stress <= 30")
    np.testing.assert_allclose(found.x, lightest(30), rtol=0.01)
    assert simulator([found.x])["stress"].item() <= 30 and 0.95 <= found.reliability < 0.97
    assert "stress <= 30" in str(found) and list(found.to_frame())[-2:] == ["stress", "reliability"]
    same = analysis.optimum(panel(), output="mass", constraints=lambda v: v["stress"] <= 30)
    np.testing.assert_allclose(same.x, found.x)


def test_a_design_for_scatter_has_its_reliability_on_the_simulator():
    scatter = {"tolerances": {"wall": stats.norm(0, 0.1)}, "reliability": 0.99}
    wall, ribs = analysis.optimum(panel(), output=0, constraints="stress <= 30", **scatter).x
    assert ribs == lightest(30)[1] and 0.988 < stats.norm.cdf(wall, lightest(30)[0], 0.1) < 0.994


def test_limits_that_nothing_meets_are_named_with_the_nearest_design():
    message = r"nearest is wall=3, ribs=6, .*stress <= 5 holds with a chance of less than 1 in"
    with pytest.raises(ValueError, match=message) as error:
        analysis.optimum(panel(), output="mass", constraints=["stress <= 5", "mass <= 9"])
    assert "mass <= 9" not in str(error.value)


def test_the_front_is_the_true_one_from_end_to_end():
    found = analysis.pareto(panel(), minimize=["mass", "stress"], constraints="stress <= 60")
    mass, stress = simulator(found.x).to_numpy().T
    least = simulator([lightest(each) for each in stress])["mass"]
    assert len(mass) == 50 and np.all(mass < 1.01 * least) and np.all(np.diff(found.mean[:, 0]) > 0)
    assert 56 < stress.max() <= 60 and stress.min() == pytest.approx(40 / 3, rel=0.01)
    assert plot.pareto(found).get_xlabel() == "mass (lower is better)"
    assert "95% interval" in str(found)


@pytest.mark.parametrize(
    "goal",
    [
        {"goal": "predict"},
        {"goal": "minimize", "output": "mass"},
        {"goal": "limit", "output": "stress", "limit": 25},
        {"goal": "pareto", "minimize": ["mass", "stress"]},
    ],
    ids=lambda goal: goal["goal"],
)
def test_suggestions_are_whole_allowed_and_clear_of_pending_runs(goal):
    question = goal | {"constraints": ["stress <= 30", "ribs <= 2 * wall"]}
    first = design.suggest(panel(), 3, **question)
    every = np.vstack([first, design.suggest(panel(), 3, pending=first, **question)])
    wall, ribs = every.T
    assert not np.any(ribs % 1) and np.all(ribs <= 2 * wall) and len(np.unique(every, axis=0)) == 6
    if goal["goal"] == "minimize":
        np.testing.assert_allclose(first[0], [100 / 30 / 1.75, 3], rtol=0.02)


@pytest.mark.parametrize(("limit", "correlation"), [(1, 0), (4, 0), (5.6, 0), (5.5, 0.5)])
def test_a_small_chance_is_resolved_with_its_likeliest_point(limit, correlation):
    std = np.sqrt(1 + 0.96 * correlation)
    found = analysis.exceedance(plane(), limit, NORMALS, correlation={("a", "b"): correlation})
    chance = stats.norm.sf(limit / std)
    assert found.probability == pytest.approx(chance, rel=0.05)
    assert found.interval[0] <= chance <= found.interval[1] < 1.5 * chance
    pull = np.array([0.6 + 0.8 * correlation, 0.8 + 0.6 * correlation])
    np.testing.assert_allclose(found.x, limit * pull / std**2, atol=0.03)
    assert not found.outside and " 0%" not in str(found)


def test_weights_whose_sum_rounds_past_one_give_a_chance_all_the_same(monkeypatch):
    moments = Surrogate.weighted_moments

    def rounded_up(*arguments):
        weights, mean, var = moments(*arguments)
        return weights * (1 + 1e-15), mean, var

    monkeypatch.setattr(Surrogate, "weighted_moments", rounded_up)
    found = analysis.exceedance(plane(), 1, NORMALS)
    assert found.interval[0] <= stats.norm.sf(1) <= found.interval[1] < 0.2


def test_a_failure_beyond_the_runs_is_said_to_be_so():
    found = analysis.exceedance(plane(), 5.4, {"a": 0, "b": stats.norm(0, 1.5)})
    assert found.outside == ("b",) and "outside the range" in " ".join(str(found).split())


@pytest.mark.parametrize(
    ("chance", "words"),
    [(5.5e-6, "1 in 180,000"), (0.017, "1.7%"), (1e-30, "less than 1 in 1,000,000,000"), (0, "0%")],
)
def test_a_chance_reads_as_people_say_it(chance, words):
    assert formatting.chance(chance) == words


def test_the_distribution_is_the_closed_form_also_from_a_table_of_samples():
    scores = stats.norm.ppf(stats.qmc.Sobol(2, rng=0).random(4096))
    table = pd.DataFrame({"b": -0.5 * scores[:, 0] + 0.75**0.5 * scores[:, 1], "a": scores[:, 0]})
    std = 0.52**0.5
    for given in ({"inputs": NORMALS, "correlation": {("a", "b"): -0.5}}, {"inputs": table}):
        found = analysis.distribution(plane(), **given)
        expected = 0, std, std * stats.norm.ppf(0.95)
        np.testing.assert_allclose(
            [found.mean, found.std, found.quantile(0.95)], expected, atol=0.01
        )
        intervals = found.mean_interval, found.std_interval, found.quantile_interval(0.95)
        for truth, (low, high) in zip(expected, intervals, strict=True):
            assert low <= truth <= high < low + 0.15
    with pytest.raises(ValueError, match="vary independently"):
        analysis.sobol(plane(), table)


def test_runs_for_a_chance_lie_at_its_likeliest_point():
    x = design.suggest(plane(), 3, "limit", limit=4, inputs=NORMALS)
    np.testing.assert_allclose(x[0], [2.4, 3.2], atol=1.5)


@pytest.mark.parametrize(
    ("question", "arguments", "message"),
    [
        (analysis.pareto, {"minimize": "mass"}, "two or three outputs"),
        (analysis.optimum, {"output": 0, "reliability": 99}, "between 0 and 1"),
        (analysis.optimum, {"output": 0, "tolerances": {"wall": 0.1}}, "one number"),
        (
            analysis.optimum,
            {"output": 0, "tolerances": {"wall": stats.norm(2, 0.1)}},
            "around zero",
        ),
        (analysis.optimum, {"output": 0, "tolerances": {"ribs": (-1, 1)}}, "cannot scatter"),
        (analysis.optimum, {"output": 0, "bounds": {"ribs": (2.2, 2.8)}}, "no whole number"),
        (analysis.distribution, {"correlation": {("wall", "ribs"): 1.5}}, "between -1 and 1"),
        (design.suggest, {"goal": "pareto"}, "takes minimize and maximize"),
    ],
)
def test_an_impossible_question_names_its_cause(question, arguments, message):
    with pytest.raises(ValueError, match=message):
        question(panel(), **arguments)


@pytest.mark.filterwarnings("ignore:.*far outside")
def test_fractions_that_sum_to_one_stay_so_or_get_a_warning():
    x = pd.DataFrame(np.random.default_rng(0).dirichlet([1, 1, 1], 60), columns=[*"abc"])
    posterior = problems.fit("map", x, 2 * x["a"] + 5 * x["b"] + 3 * x["c"] + 6 * x["a"] * x["b"])
    found = analysis.optimum(posterior, dict.fromkeys("abc", (0, 1)), maximize=True)
    np.testing.assert_allclose(found.x, [0.25, 0.75, 0], atol=0.02)
    np.testing.assert_allclose(design.suggest(posterior, 3).sum(axis=1), 1)
    assert "a + b + c == 1" in " ".join(found.notes)
    with pytest.warns(UserWarning, match=r"depend on each other in all the runs: a \+ b \+ c == 1"):
        analysis.distribution(posterior)
    with warnings.catch_warnings(action="error"):
        analysis.distribution(posterior, x)


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    panel().save("panel.npz")
    plane().save("plane.npz")

    def run(line, *more):
        status, (out, err) = main([*line.split(), *more]), capsys.readouterr()
        assert status == 0, err
        return out

    return run


def test_the_shell_finds_designs_and_may_replace_its_own_answers(shell):
    for _ in range(2):
        shell("optimum panel.npz --target MASS -o best.csv --constraints", "stress <= 30")
        shell("pareto panel.npz --minimize mass stress -o front.csv --plot front.png")
    np.testing.assert_allclose(pd.read_csv("best.csv").iloc[0, :2], lightest(30), rtol=0.01)
    assert list(pd.read_csv("front.csv"))[:4] == ["wall", "ribs", "mass", "stress"]
    assert main(["pareto", "panel.npz", "--minimize", "mass", "stress", "-o", "best.csv"]) == 1
    line = "optimum panel.npz --target mass --tolerances wall=normal:0:0.1 --reliability 0.99"
    assert "allow for the tolerances" in shell(line, "--constraints", "stress <= 30")

    shell("suggest panel.npz --minimize mass -o next.csv --constraints stress<=30")
    more = shell("suggest panel.npz --minimize mass --pending next.csv --constraints stress<=30")
    assert not pd.read_csv("next.csv").equals(pd.read_csv(io.StringIO(more)))


def test_the_shell_takes_distributions_and_samples(shell):
    varying = "plane.npz --inputs a=normal:0:1 b=normal:0:1"
    for _ in range(2):
        assert "1 in 3" in shell(f"exceedance {varying} --below=-4 -o chance.csv")
        shell(f"distribution {varying} --correlation a,b=0.5 -o spread.csv")
    assert pd.read_csv("spread.csv")["value"][1] == pytest.approx(1.48**0.5, rel=0.01)
    pd.DataFrame({"B": [1, 2, 3, 4], "a": [1, 2, 3, 4]}).to_csv("samples.csv", index=False)
    assert "is 50%" in shell("exceedance plane.npz --samples samples.csv --above 3.5")


def test_a_first_design_has_whole_numbers_and_keeps_to_constraints(shell):
    line = "design a=0:1 b=0:1 n=1:4 angle=0:360 -n 20 --integer n --periodic angle=360"
    table = pd.read_csv(io.StringIO(shell(line)))
    assert table["n"].value_counts().tolist() == [5] * 4 and table["n"].dtype.kind == "i"
    table = pd.read_csv(io.StringIO(shell(line, "--constraints", "a + b == 1", "n >= 4 * a")))
    np.testing.assert_allclose(table["a"] + table["b"], 1)
    assert len(table) == 20 and np.all(table["n"] >= 4 * table["a"]) and np.ptp(table["a"]) > 0.6
    assert main(["design", "n=1:4", "--integer", "n", "-n", "5"]) == 1
