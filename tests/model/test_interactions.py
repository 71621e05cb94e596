"""The additive kernel, whose derivatives are written by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdgp import kernels
from jaxdgp._model.parts.interactions import _Additive
from jaxdgp.vecchia._blocks import Blocks
from jaxdgp.vecchia._engine import for_a_fit

POINTS = np.random.default_rng(0).random((7, 3))
WEIGHTS = np.array([0.01, 0.7, 30.0])


@pytest.mark.parametrize("code", range(len(kernels.BUILT_IN)))
def test_it_and_its_gradient_are_those_of_the_product_formula(code):
    def ours(x, weights):
        return _Additive(1.0, code)(jnp.hstack([x, jnp.broadcast_to(weights, x.shape)]))

    def formula(x, weights):
        along = list(kernels.BUILT_IN.values())[code](1.0)
        terms = jnp.stack([1 + weights[j] * along(x[:, j]) for j in range(3)])
        return (terms.prod(axis=0) - 1) / ((1 + weights).prod() - 1)

    def with_gradient(kernel):
        value, pull_back = jax.vjp(kernel, POINTS, WEIGHTS)
        return value, *pull_back(np.random.default_rng(1).normal(size=value.shape))

    for found, expected in zip(with_gradient(ours), with_gradient(formula), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("own", [45, 20])
@pytest.mark.parametrize("nugget", [1e-2, 1e-7])
@pytest.mark.usefixtures("on_the_cpu")
def test_the_cpp_has_the_same_density_gradient_and_factor(own, nugget):
    """The last input is idle, some rows are left out, and the others fill more than two panels."""
    rng = np.random.default_rng(0)
    x, y = rng.random((45, 4)) * [1, 2, 3, 0], rng.normal(size=(45, 2))
    used = rng.random(45) > 0.1
    graph = Blocks(np.where(used, np.arange(45, dtype=np.int32), -1)[None], own)

    @jax.jit(static_argnums=0)
    def results(engine, code):
        def points(x, weights):
            return jnp.hstack([x, jnp.broadcast_to(jnp.append(weights, 0), x.shape)])

        def density(x, weights, nuggets, y):
            return engine.log_density(_Additive(1.0, code), points(x, weights), nuggets, y, graph)

        found = jax.value_and_grad(density, (0, 1, 2, 3))(
            *map(jnp.array, (x, WEIGHTS, np.full(45, nugget), y))
        )
        return found, engine.cholesky(
            _Additive(1.0, code), points(x, WEIGHTS), nugget, jnp.array(used)
        )

    assert "jaxdgp_blocks" in results.lower(for_a_fit("native"), 0).as_text()
    for code in range(len(kernels.BUILT_IN)):
        ours, theirs = (
            jax.tree.leaves(results(for_a_fit(name), code)) for name in ("native", "xla")
        )
        for found, expected in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())
