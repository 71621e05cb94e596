"""The problems of benchmarks/untuned.py are what they claim to be. Nothing is fitted."""

from collections import defaultdict

import numpy as np
import pytest
from from_benchmarks import accuracy_problems, designs, generated, sets, simulators
from scipy.spatial.distance import pdist


def bowl(x):
    return np.sum((x - 0.3) ** 2, axis=1)


def layout(design, runs=64, inputs=3):
    return designs.DESIGNS[design](np.random.default_rng(0), runs, inputs, bowl)


def test_the_same_seed_gives_the_same_problem_and_another_seed_another():
    first, again, other = (generated.recipes(seed)[0].make() for seed in (5, 5, 6))
    for array, repeated, different in zip(first, again, other, strict=True):
        np.testing.assert_array_equal(array, repeated)
        assert not np.array_equal(array, different)


def test_the_sets_share_no_seed():
    develop, publish = (
        {recipe.seed for recipe in generated.recipes(seed)} for seed in sets.SEEDS.values()
    )
    assert not develop & publish


def test_the_sets_share_no_real_output_with_each_other_or_with_the_tuned_problems():
    develop, publish = (
        {(each.table, output) for each in subsets for output in each.outputs or [None]}
        for subsets in sets.SUBSETS.values()
    )
    assert not develop & publish
    names = {f"{table}-{output}" for table, output in develop | publish}
    assert not names & set(accuracy_problems.PROBLEMS)


def test_the_quick_problems_span_every_kind_noise_and_design():
    quick = [recipe for recipe in generated.recipes(sets.SEEDS["develop"]) if recipe.quick]
    assert {recipe.kind for recipe in quick} >= set(simulators.KINDS)
    assert {recipe.noise for recipe in quick} == set(simulators.NOISES)
    assert {recipe.design for recipe in quick} == set(designs.DESIGNS)
    assert {recipe.inputs for recipe in quick} == set(generated.QUICK_INPUTS)


@pytest.mark.parametrize("name", ["develop", "publish", "known"])
def test_responses_are_finite_and_vary(name):
    if not sets.SETS[name]:
        pytest.skip("the shared data are absent; set JAXDGP_SHARED to their folder")
    for title, case in sets.SETS[name].items():
        problem = case.make()
        scored = problem.y_test[sets.scored_rows(case, problem)]
        assert all(np.isfinite(array).all() for array in problem), title
        assert np.all(np.ptp(problem.y, axis=0) > 0), title
        assert np.all(np.ptp(scored, axis=0) > 0), title
        assert len(scored) >= 50, title


def test_twins_differ_only_by_their_last_run_or_output():
    pairs = defaultdict(list)
    for case in sets.SETS["develop"].values():
        if case.twins:
            pairs[case.twins].append(case.make())

    assert pairs
    for smaller, larger in pairs.values():
        assert np.subtract(larger.y.shape, smaller.y.shape).sum() == 1
        for part, whole in zip(smaller, larger, strict=True):
            np.testing.assert_allclose(whole[tuple(map(slice, part.shape))], part, rtol=1e-9)


@pytest.mark.parametrize("design", designs.DESIGNS)
def test_runs_lie_in_the_cube_and_test_points_in_their_box(design):
    x, x_test = layout(design)
    assert x.shape == (64, 3)
    assert np.all((x >= 0) & (x <= 1))
    assert np.all((x.min(axis=0) <= x_test) & (x_test <= x.max(axis=0)))
    assert pdist(np.vstack([x, x_test])).min() > 0


def test_a_latin_design_has_one_run_in_each_slice():
    for column in layout("latin").x.T:
        np.testing.assert_array_equal(np.sort(np.floor(64 * column)), np.arange(64))


def test_a_grid_has_every_combination_of_levels():
    x = layout("grid").x
    assert [len(np.unique(column)) for column in x.T] == [4, 4, 4]
    assert len(np.unique(x, axis=0)) == 4**3


def test_few_levels_are_tested_between_the_levels():
    x, x_test = layout("few_levels")
    assert len(np.unique(x[:, 0])) <= 5
    assert not np.isin(x_test[:, 0], x[:, 0]).any()


def test_one_input_moves_at_a_time_but_not_in_most_test_points():
    x, x_test = layout("one_at_a_time")
    assert np.all(np.sum(x[1:] != x[0], axis=1) == 1)
    assert np.mean(np.sum(x_test != x[0], axis=1) > 1) > 0.7


def test_a_skewed_design_crowds_toward_the_low_end():
    assert np.median(layout("skewed").x) < 0.25


def test_a_history_closes_in_on_the_minimum_and_is_tested_elsewhere():
    x, x_test = layout("history")
    assert pdist(x[-8:]).max() < 0.01
    assert bowl(x[-8:]).max() < bowl(x[:16]).min()
    assert np.median(np.linalg.norm(x_test - x[-1], axis=1)) > 0.1


def test_idle_inputs_do_nothing():
    rng = np.random.default_rng(0)
    function = simulators.with_idle_inputs(simulators.smooth, rng, 10)
    x = rng.uniform(size=(20, 10))
    moved = np.hstack([x[:, :5], 1 - x[:, 5:]])
    np.testing.assert_array_equal(function(moved), function(x))
