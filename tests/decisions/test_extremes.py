"""Answers hold for responses that are huge or constant, and for ranges that are narrow."""

import functools

import numpy as np
import pandas as pd
import problems
import pytest

from jaxdgp import analysis
from jaxdgp.functions import latin_hypercube

A, B = latin_hypercube(25, 2).T
GAP = (A - 0.3) ** 2 + (B - 0.6) ** 2


@functools.cache
def fitted(size=1.0):
    y = pd.DataFrame({"cost": size * (A + B), "gap": size * GAP, "leak": 0 * A + 0.1})
    return problems.fit("map", pd.DataFrame({"pressure": 101300 + A, "b": B}), y)


@pytest.mark.parametrize("size", [1e-40, 1e31, 1e60])
def test_an_optimum_does_not_depend_on_the_unit_of_the_outputs(size):
    usual, found = (
        analysis.optimum(fitted(own), output="cost", constraints=f"gap <= {0.04 * own}").mean / own
        for own in (1.0, size)
    )
    assert usual == pytest.approx(0.9 - 0.08**0.5, abs=5e-3)
    assert found == pytest.approx(usual, abs=1e-4)


@pytest.mark.parametrize(
    ("limit", "above", "below"), [(0.1, 0, 0), (0.1 - 1e-14, 1, 0), (0.1 + 1e-14, 0, 1)]
)
def test_a_constant_output_passes_a_limit_nearly_always_or_nearly_never(limit, above, below):
    for is_below, chance in ((False, above), (True, below)):
        found = analysis.exceedance(fitted(), limit, output="leak", below=is_below)
        assert 0 < abs(found.probability - chance) < 0.01 and chance in found.interval


def test_a_constant_output_meets_a_constraint_at_its_value():
    limits = ["gap <= 0.04", "leak <= 0.1"]
    found = analysis.optimum(fitted(), output="cost", constraints=limits)
    assert found.chances["leak <= 0.1"] == 1
    assert found.mean == pytest.approx(0.9 - 0.08**0.5, abs=5e-3)


def test_printed_designs_keep_the_digits_in_which_they_differ():
    front = analysis.pareto(fitted(), minimize=["cost", "gap"])
    shown = [float(line.split()[-2]) for line in str(front).splitlines()[2:]]
    assert len(set(shown)) > 4
    np.testing.assert_allclose([shown[0], shown[-1]], front.x[[0, -1], 0], rtol=0, atol=0.005)
    with pytest.raises(ValueError, match=r"nearest is pressure=101300\.[23]"):
        analysis.optimum(fitted(), output="cost", constraints="gap <= -1")
    with pytest.warns(UserWarning, match=r"101300\.0\d to 101300\.9\d"):
        fitted().predict([[0, 0.5]])
