"""The factors and solves that keep batches from LAPACK, where they could hang a program."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from jax.test_util import check_grads

from jaxdgp import kernels
from jaxdgp.vecchia import _linalg
from jaxdgp.vecchia._blocks import find_blocks
from jaxdgp.vecchia._engine import Engine

pytestmark = pytest.mark.usefixtures("on_the_cpu")

RNG = np.random.default_rng(0)
ROOTS, B = RNG.normal(size=(2, 3, 5, 5)), RNG.normal(size=(2, 3, 5, 4))


def solved(roots, b):
    return _linalg.cho_solve(
        _linalg.cholesky(roots @ roots.mT + jnp.ones_like(roots)), jnp.array(b)
    )


def test_a_batch_is_solved_as_numpy_solves_it_and_has_every_derivative():
    expected = np.linalg.solve(ROOTS @ ROOTS.mT + 1, B)
    np.testing.assert_allclose(solved(ROOTS, B), expected, rtol=1e-9)
    np.testing.assert_allclose(jax.vmap(solved)(ROOTS, B), expected, rtol=1e-9)
    shared = jax.vmap(solved, (None, 2), 2)(ROOTS[0], B[0])
    np.testing.assert_allclose(shared, expected[0], rtol=1e-9)
    check_grads(solved, (3 * np.eye(5) + ROOTS[0] / 3, B[0]), order=2)


def batch_sizes(function, *arguments):
    """The number of matrices in each call to LAPACK."""
    text = jax.jit(function).lower(*arguments).as_text()
    shapes = re.findall(r"@lapack_\w+\(.* : \(tensor<((?:\d+x)+)f", text)
    return [int(np.prod([int(size) for size in each.split("x")[:-3]])) for each in shapes]


def test_a_plain_batch_would_reach_lapack_whole():
    assert batch_sizes(jnp.linalg.cholesky, ROOTS) == [6]


@pytest.mark.parametrize("block", [1, 8])
def test_lapack_gets_single_matrices_from_a_density_under_any_transformation(block):
    x, y = RNG.random((64, 2)), RNG.normal(size=(64, 1))
    graph = find_blocks(x, np.arange(64), 10, block, RNG)

    def density(theta):
        return Engine("xla").log_density(
            kernels.Matern52(theta), jnp.array(x), 0.1, jnp.array(y), graph
        )

    assert set(batch_sizes(jax.vmap(jax.hessian(density)), jnp.ones(3))) == {1}


def test_lapack_gets_single_matrices_from_a_prediction():
    function = problems.fit("map", backend="xla").as_function()
    assert set(batch_sizes(jax.vmap(jax.jacrev(function)), problems.X_NEW)) == {1}
