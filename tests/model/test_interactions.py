"""The additive kernel, whose derivatives are written by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdgp import kernels
from jaxdgp._model.parts.interactions import _Additive

POINTS = np.random.default_rng(0).random((7, 3))
WEIGHTS = np.array([0.01, 0.7, 30.0])


@pytest.mark.parametrize("code", range(len(kernels.BUILT_IN)))
def test_it_and_its_gradient_are_those_of_the_product_formula(code):
    def ours(x, weights):
        return _Additive(1.0, code)(jnp.hstack([x, jnp.broadcast_to(weights, x.shape)]))

    def formula(x, weights):
        along = list(kernels.BUILT_IN.values())[code](1 / 3)
        terms = jnp.stack([1 + weights[j] * along(x[:, j]) for j in range(3)])
        return (terms.prod(axis=0) - 1) / ((1 + weights).prod() - 1)

    def with_gradient(kernel):
        value, pull_back = jax.vjp(kernel, POINTS, WEIGHTS)
        return value, *pull_back(np.random.default_rng(1).normal(size=value.shape))

    for found, expected in zip(with_gradient(ours), with_gradient(formula), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)
