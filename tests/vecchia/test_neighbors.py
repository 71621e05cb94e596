import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from jaxdgp import vecchia


def design(kind, n, d, rng):
    x = rng.random((n, d))
    if kind == "grid":
        return np.round(4 * x)
    if kind == "clusters":
        return np.round(2 * x) + 1e-6 * rng.random((n, d))
    return x


@given(
    n=st.integers(1, 700),
    d=st.integers(1, 5),
    m=st.integers(1, 40),
    kind=st.sampled_from(["uniform", "grid", "clusters"]),
    order=st.sampled_from(["random", "maximin", "sorted"]),
    seed=st.integers(0, 99),
)
def test_neighbors_are_the_nearest_earlier_rows(n, d, m, kind, order, seed):
    x = design(kind, n, d, np.random.default_rng(seed))
    order = np.argsort(x[:, 0]) if order == "sorted" else order
    found = vecchia.find_neighbors(x, m, order, seed)
    assert sorted(found.order) == list(range(n))
    assert found.index.shape == (n, min(m, n - 1) + 1)
    gaps, rank, step = cdist(x, x), np.argsort(found.order), np.argsort(found.schedule)
    for position, row in enumerate(found.order):
        others = found.index[row, :-1][found.index[row, :-1] >= 0]
        assert found.index[row, -1] == row
        assert len(set(others)) == len(others)
        assert np.all(rank[others] < position)
        assert np.all(found.level[step[others]] < found.level[step[row]])
        nearest = np.sort(gaps[row, found.order[:position]])[:m]
        np.testing.assert_allclose(gaps[row, others], nearest, rtol=1e-9)


def test_an_ordering_that_spirals_inward_is_still_exact():
    x = 0.99 ** np.arange(1500.0)
    found = vecchia.find_neighbors(x, 5, np.arange(1500))
    np.testing.assert_array_equal(found.index[5:, :-1], np.arange(5, 1500)[:, None] - range(1, 6))


def test_maximin_keeps_each_point_nearly_as_far_as_the_farthest():
    x = np.random.default_rng(0).random((3000, 2))
    x = x[vecchia.find_neighbors(x, 1).order]
    for count in (10, 100, 300, 1000, 2000):
        gaps = cdist(x[count:], x[:count]).min(axis=1)
        assert gaps[0] > 0.6 * gaps.max()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": [[0.0], [np.nan]]}, "row 1"),
        ({"x": np.zeros((0, 2))}, "not empty"),
        ({"x": [0.0, 1.0], "m": 0}, "positive whole"),
        ({"x": [0.0, 1.0], "order": "best"}, "maximin"),
        ({"x": [0.0, 1.0], "order": [0, 0]}, "exactly once"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        vecchia.find_neighbors(**arguments)


def test_tracing_is_refused_with_advice():
    with pytest.raises(ValueError, match="outside"):
        jax.jit(vecchia.find_neighbors)(np.arange(3.0))
