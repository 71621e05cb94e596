"""A GP that is seen through its derivatives, against differences of the kernel in NumPy."""

import jax
import numpy as np
import oracles
import pytest

from jaxdgp._common.vocabulary import KERNELS
from jaxdgp.kernels import _Selected
from jaxdgp.vecchia import _derivatives, _gradient_sets
from jaxdgp.vecchia._derivatives import Observed
from jaxdgp.vecchia._gradient_sets import SetSizes

RNG = np.random.default_rng(0)
POINTS, TANGENTS = RNG.random((5, 3)), RNG.normal(size=(5, 2, 3))
ROWS = Observed(
    points=POINTS,
    values=RNG.normal(size=5),
    nuggets=np.full(5, 0.01),
    real=np.ones(5, bool),
    tangents=TANGENTS,
    slopes=RNG.normal(size=(5, 2)),
    gradient_nuggets=np.full((5, 2), 0.02),
    known=np.ones((5, 2), bool),
)


@jax.jit
def covariance(code, rows):
    return _derivatives.covariance(_Selected(1.0, code), rows, 0.0)


@pytest.mark.parametrize("kernel", KERNELS[1:])
def test_the_covariance_is_that_of_difference_quotients(kernel):
    every, to_observations = oracles.stencil(POINTS, TANGENTS, step=1e-4)
    expected = to_observations @ oracles.covariance(every, 1.0, 0, kernel) @ to_observations.T
    expected += np.diag(np.append(ROWS.nuggets, ROWS.gradient_nuggets))
    # Matérn 3/2 has no third derivative at zero, so there the quotients err by the step itself.
    tolerance = 1e-3 if kernel == "matern32" else 1e-5
    found = covariance(KERNELS.index(kernel), ROWS)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=1e-6)


def test_the_sums_are_the_conditional_density_and_have_its_gradient():
    k, y, own = np.asarray(covariance(2, ROWS)), np.asarray(ROWS.observations), 4

    def dense(k, y):
        both = [(np.linalg.slogdet(a)[1], b @ np.linalg.solve(a, b)) for a, b in parts(k, y)]
        return np.subtract(*both) * [-0.5, 1]

    def parts(k, y):
        return (k, y), (k[:-own, :-own], y[:-own])

    np.testing.assert_allclose(
        _derivatives.sums(*jax.device_put((k, y)), own), dense(k, y), rtol=1e-10
    )
    weights = np.array([0.7, -0.4])
    in_k, in_y = jax.jit(jax.grad(lambda *a: _derivatives.sums(*a, own) @ weights, (0, 1)))(k, y)
    expected = oracles.finite_difference(lambda k: dense(k, y) @ weights, k, step=1e-7)
    np.testing.assert_allclose(in_k, expected, rtol=1e-4, atol=1e-3)
    expected = oracles.finite_difference(lambda y: dense(k, y) @ weights, y)
    np.testing.assert_allclose(in_y, expected, rtol=1e-5)


def test_no_block_conditions_on_the_derivatives_of_a_later_one():
    points, used, with_gradients = (
        RNG.random((200, 2)),
        RNG.random(200) < 0.9,
        RNG.random(200) < 0.7,
    )
    sets = _gradient_sets.blocks(
        points, used, with_gradients, SetSizes(own=8, with_gradients=20, others=30), 5
    )
    own = sets.index[:, 12:20]
    for place, index in enumerate(sets.index):
        members = index[index >= 0]
        assert used[members].all() and len(set(members)) == len(members)
        assert not set(index[:12]) & set(own[place:].ravel()) - {-1}


def test_each_row_is_the_own_one_of_a_cell_that_holds_it():
    points, used = RNG.random((200, 2)), RNG.random(200) < 0.9
    sets, own = _gradient_sets.cells(
        points, used, used, SetSizes(own=8, with_gradients=20, others=30)
    )
    np.testing.assert_array_equal(np.sort(own[own >= 0]), np.flatnonzero(used))
    for index, rows in zip(sets.index, own, strict=True):
        assert set(rows) - {-1} <= set(index[:20])
