"""Questions in an engineer's terms: formulas, the best run, yields, pairs and Shapley effects."""

import functools

import numpy as np
import pandas as pd
import problems
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxdgp import analysis, design
from jaxdgp._cli import main
from jaxdgp._decisions import orthant
from jaxdgp.functions import latin_hypercube

X = pd.DataFrame(latin_hypercube(50, 2), columns=["a", "b"])
BOX = {"a": (0, 1), "b": (0, 1)}
NORMALS = dict.fromkeys("abc", stats.norm())


def simulator(x):
    a, b = x["a"], x["b"]
    curve = {f"db_{t}": 10 + 4 * a - (t * b - 1) ** 2 for t in range(5)}
    return pd.DataFrame({"lift": 1 + a, "drag": 1 + 2 * a**2 + (b - 0.4) ** 2} | curve)


@functools.cache
def wing():
    return problems.fit("map", X, simulator(X), bounds=BOX)


@functools.cache
def linear():
    x = pd.DataFrame(12 * latin_hypercube(40, 3) - 6, columns=list("abc"))
    return problems.fit("map", x, pd.DataFrame({"u": x["a"], "v": x["b"], "sum": x.sum(axis=1)}))


def test_an_objective_may_be_a_ratio_an_input_or_a_miss():
    best = analysis.optimum(wing(), output="lift / drag", maximize=True)
    np.testing.assert_allclose(best.x, [1.5**0.5 - 1, 0.4], atol=0.01)
    ratios = simulator(X).eval("lift / drag")
    assert (best.best_run, best.best_run_value) == (
        ratios.argmax(),
        ratios.max(),
    ) and not best.is_run
    assert best.interval[0] < best.mean < best.interval[1] and set(best.others) == {"lift", "drag"}
    least = analysis.optimum(wing(), output="a", constraints="min(db_*) >= 10")
    np.testing.assert_allclose(least.x[0], 0.25, atol=0.01)
    assert analysis.optimum(wing(), output="abs(lift - 1.5)").x[0] == pytest.approx(0.5, abs=0.005)
    run = design.suggest(wing(), 1, "maximize", output="lift / drag")[0]
    np.testing.assert_allclose(run, best.x, atol=0.03)


def test_every_question_takes_a_formula():
    assert analysis.distribution(wing(), output="2 * lift + b").mean == pytest.approx(3.5, abs=0.01)
    shares = analysis.sobol(wing(), output=["2 * lift + b", "lift"]).first
    np.testing.assert_allclose(shares, [[0.8, 1], [0.2, 0]], atol=0.01)
    assert analysis.exceedance(wing(), 2.5, output="lift + b").probability == pytest.approx(
        1 / 8, rel=0.02
    )
    front = analysis.pareto(wing(), minimize="drag * 2", maximize="mean(lift, 1)")
    np.testing.assert_allclose(front.mean[:, 0], 2 + 4 * (2 * front.mean[:, 1] - 2) ** 2, atol=0.02)
    for more in ({}, {"inputs": BOX}):
        runs = design.suggest(wing(), 2, "limit", limit=2.5, output="lift + b", **more)
        np.testing.assert_allclose(runs.sum(axis=1), 1.5, atol=0.05)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("lift / thrust", "'thrust', which is unknown"),
        ("log(a - 0.5)", "no finite value in 25"),
        ("1 + 2", "one number"),
    ],
)
def test_a_formula_that_cannot_be_used_is_refused(text, words):
    with pytest.raises(ValueError, match=words):
        analysis.optimum(wing(), output=text)


def test_errors_that_go_together_cancel_in_a_difference_and_fail_together():
    wave = np.sin(9 * X["a"] * X["b"] + 5 * X["a"])
    twins = problems.fit("map", X[:20], pd.DataFrame({"p": wave, "q": wave + 0.01 * X["a"]})[:20])
    at = {"a": 0.55, "b": 0.93}
    one, gap = (analysis.optimum(twins, at, output=own) for own in ("p", "q - p"))
    assert gap.std < one.std / 10
    both = analysis.chance(twins, [f"p >= {one.mean}", f"q >= {one.mean}"], at)
    assert both.probability == pytest.approx(0.5, abs=0.06)  # Apart, it would be a quarter.


@given(st.floats(-3, 4), st.floats(-3, 4), st.floats(-0.99, 0.99))
def test_the_chance_of_two_margins_is_the_bivariate_normals(a, b, rho):
    matrix = np.array([[1, rho], [rho, 1]])
    found = orthant.all_hold(np.array([[a, b]]), matrix[None])
    assert found.item() == pytest.approx(
        stats.multivariate_normal(cov=matrix).cdf([a, b]), abs=1e-4
    )


def test_an_exact_run_that_meets_the_limits_is_an_answer_where_the_fit_knows_of_none():
    y = simulator(X)
    narrow = [f"{y['lift'][7] - 1e-12} <= lift <= {y['lift'][7] + 1e-12}"]
    best = analysis.optimum(wing(), output="drag", constraints=narrow)
    assert best.is_run and (best.best_run, best.mean, best.reliability) == (7, y["drag"][7], 1)
    front = analysis.pareto(wing(), minimize=["drag", "db_0"], constraints=narrow)
    assert front.best_runs.tolist() == [7] and front.x.tolist() == [X.iloc[7].tolist()]


def test_a_noisy_run_is_named_and_is_not_the_answer():
    noisy = simulator(X)["drag"] + 0.2 * np.random.default_rng(0).normal(size=50)
    best = analysis.optimum(problems.fit("map", X, noisy))
    assert best.best_run == noisy.argmin() and not best.is_run and best.mean > noisy.min()


def test_the_chance_of_several_conditions_common_or_rare():
    found = analysis.chance(linear(), ["-1 <= u <= 2", "v <= 1"], NORMALS)
    first, second = np.diff(stats.norm.cdf([-1, 2])).item(), stats.norm.cdf(1)
    assert found.interval[0] < first * second < found.interval[1] < found.interval[0] + 0.02
    assert [*found.failures] == ["-1 <= u <= 2", "v <= 1"]
    np.testing.assert_allclose([*found.failures.values()], [1 - first, 1 - second], atol=0.01)
    rare = analysis.chance(linear(), ["u <= 5", "v >= -4.5"], NORMALS)
    assert 1 - rare.probability == pytest.approx(stats.norm.sf([5, 4.5]).sum(), rel=0.1)
    assert rare.failures["v >= -4.5"] == pytest.approx(stats.norm.sf(4.5), rel=0.2)
    assert "any condition fails" in str(rare)
    few = analysis.chance(linear(), ["u >= 3", "v >= 3"], NORMALS).probability
    assert few == pytest.approx(stats.norm.sf(3) ** 2, rel=0.1)


def test_a_tolerance_may_be_a_share_of_the_nominal_value():
    asked = {"tolerances": {"a": "10%"}}
    found = analysis.chance(wing(), "lift >= 1.48", {"a": 0.5, "b": 0.5}, **asked)
    assert found.probability == pytest.approx(0.7, abs=0.01)
    best = analysis.optimum(
        wing(), output="drag", constraints="lift >= 1.5", reliability=0.9, **asked
    )
    assert best.x[0] == pytest.approx(0.5 / 0.92, abs=0.003)
    runs = design.suggest(
        wing(), 2, "chance", constraints="lift >= 1.48", inputs={"a": 0.5}, **asked
    )
    assert np.abs(runs[:, 0] - 0.5).max() <= 0.05
    with pytest.raises(ValueError, match="nominal value"):
        analysis.chance(wing(), "lift >= 1.48", **asked)


def test_pairs_groups_and_shapley_effects_are_those_of_ishigamis_function():
    text = "sin(u) + 7 * sin(b) ** 2 + 0.1 * c ** 4 * sin(u)"
    asked = {"inputs": dict.fromkeys("abc", (-np.pi, np.pi)), "output": text}
    found = analysis.sobol(linear(), pairs=True, **asked)
    np.testing.assert_allclose(found.second, [[0, 0, 0.2437], [0, 0, 0], [0.2437, 0, 0]], atol=0.02)
    assert "a and c" in str(found)
    grouped = analysis.sobol(linear(), groups={"both": ["a", "c"]}, **asked)
    assert grouped.names == ("both", "b")
    np.testing.assert_allclose([grouped.first, grouped.total], [[0.5576, 0.4424]] * 2, atol=0.02)
    np.testing.assert_allclose(
        analysis.shapley(linear(), **asked).effects, [0.4357, 0.4424, 0.1218], atol=0.02
    )


def test_shapley_effects_of_dependent_inputs():
    """For a + c, with a tied to b by ρ, b gets ρ² / 2 of the share of a."""
    wanted, matrix = [0.34, 0.16, 0.5], np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]])
    found = analysis.shapley(linear(), NORMALS, correlation={("a", "b"): 0.8}, output="u + c")
    np.testing.assert_allclose(found.effects, wanted, atol=0.02)
    assert found.effects.sum() == pytest.approx(1) and np.ptp(found.interval, axis=0).max() < 0.05
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(3), matrix, 4000)
    of_a_table = analysis.shapley(linear(), pd.DataFrame(rows, columns=list("abc")), output="u + c")
    np.testing.assert_allclose(of_a_table.effects, wanted, atol=0.03)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["optimum", "--target", "lift / drag", "--maximize"], "lift / drag is 1.11"),
        (["chance", "lift >= 1.48", "--bounds", "a=0.5", "--tolerances", "a=10%"], "hold is 70"),
        (["sensitivity", "--target", "lift * b", "--pairs"], "a and b"),
        (["sensitivity", "--target", "drag", "--groups", "all=a,b"], "all 100"),
        (["sensitivity", "--target", "lift", "--shapley", "--correlation", "a,b=0.5"], "b 1"),
        (["suggest", "--goal", "chance", "--constraints", "lift >= 1.5"], "a,b,lift"),
        (["report", "-o", "page.html", "--ask", "chance 'lift >= 1.5'"], "page.html"),
    ],
)
def test_the_shell_asks_them(words, said, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    wing().save("model.npz")
    assert main([words[0], "model.npz", *words[1:]]) == 0
    assert said in " ".join(capsys.readouterr().out.split())
