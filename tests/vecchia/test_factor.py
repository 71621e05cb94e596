import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy.stats import multivariate_normal

from jaxdgp import kernels, vecchia

RNG = np.random.default_rng(0)
N = 21
X, Y, X_NEW = RNG.random((N, 2)), RNG.normal(size=N), RNG.random((5, 2))
THETA, NUGGETS = np.array([0.3, 0.7]), RNG.uniform(0.01, 0.1, N)
KERNEL = kernels.Matern52(THETA)
SPARSE = vecchia.find_neighbors(X, 4)


@pytest.mark.parametrize("m", [N - 1, None])
def test_all_neighbors_give_dense_algebra(m, backend):
    neighbors = vecchia.find_neighbors(X, m, "random")
    covariance = 2.5 * oracles.covariance(X, THETA, NUGGETS)
    expected = multivariate_normal(cov=covariance).logpdf(Y)
    factor = vecchia.factor(KERNEL, X, neighbors, NUGGETS, 2.5, backend)
    assert vecchia.log_prob(KERNEL, X, Y, neighbors, NUGGETS, 2.5, backend) == pytest.approx(
        expected, rel=1e-10
    )
    assert factor.log_prob(Y) == pytest.approx(expected, rel=1e-10)
    np.testing.assert_allclose(factor.covariance(), covariance, atol=1e-10)


@pytest.mark.parametrize("m", [N, None])
def test_conditionals_on_all_rows_are_dense_kriging(m, backend):
    mean, covariance = oracles.condition(X, Y, X_NEW, THETA, 0.01)
    covariance = 2 * (covariance + 0.01 * np.eye(5))
    found = vecchia.conditional(KERNEL, X, Y, X_NEW, m, 0.01, 2.0, backend)
    np.testing.assert_allclose(found, [mean, np.diag(covariance)], atol=1e-10)
    joint_mean, factor = vecchia.joint_conditional(KERNEL, X, Y, X_NEW, N + 5, 0.01, 2.0, backend)
    np.testing.assert_allclose(joint_mean, mean, atol=1e-10)
    np.testing.assert_allclose(factor.covariance(), covariance, atol=1e-10)


def everything(name, backend):
    """A number that depends on the density, the factor, its solve and a conditional."""

    def value(flat):
        x, y = flat[: 2 * N].reshape(N, 2), flat[2 * N : 3 * N]
        kernel, (nugget, scale) = kernels.BUILT_IN[name](flat[-4:-2]), flat[-2:]
        options = nugget, scale, backend
        factor = vecchia.factor(kernel, x, SPARSE, *options)
        mean, var = vecchia.conditional(kernel, x, y, X_NEW, 4, *options)
        outputs = jnp.stack([y, y**2], axis=1)
        density = vecchia.log_prob(kernel, x, outputs, SPARSE, *options)
        return density / 10 + jnp.sin(factor.solve(y)).sum() + mean @ var

    return value


@pytest.mark.parametrize("name", kernels.BUILT_IN)
def test_gradients_match_finite_differences_and_each_other(name):
    at = np.concatenate([X.ravel(), Y, THETA, [0.05, 1.5]])
    native = jax.jit(jax.value_and_grad(everything(name, "native")))
    expected = oracles.finite_difference(lambda flat: native(flat)[0], at)
    np.testing.assert_allclose(native(at)[1], expected, rtol=1e-6, atol=1e-6)
    xla = jax.jit(jax.grad(everything(name, "xla")))(at)
    np.testing.assert_allclose(native(at)[1], xla, rtol=1e-9, atol=1e-9)


def test_draws_have_the_covariance_and_solve_inverts_whiten(backend):
    factor = vecchia.factor(KERNEL, X, SPARSE, 0.01, backend=backend)
    np.testing.assert_allclose(factor.whiten(factor.solve(Y)), Y, atol=1e-12)
    draws = factor.sample(jax.random.key(0), (20000,))
    # An entry's standard error is at most √(2/20000) = 0.01.
    np.testing.assert_allclose(np.cov(draws.T), factor.covariance(), atol=0.05)


def test_vmap_matches_a_loop(backend):
    def density(theta):
        return vecchia.log_prob(kernels.Matern52(theta), X, Y, SPARSE, 0.01, backend=backend)

    both = jax.jit(jax.value_and_grad(density))
    thetas = jnp.array([0.1, 0.5, 2.0])
    np.testing.assert_allclose(np.transpose(jax.vmap(both)(thetas)), [both(t) for t in thetas])


@pytest.mark.parametrize("name", kernels.BUILT_IN)
def test_gradient_is_finite_at_repeated_points(name, backend):
    x = np.concatenate([X[:-1], X[:1]])
    neighbors, kernel = vecchia.find_neighbors(x, 4), kernels.BUILT_IN[name](0.3)
    density = jax.jit(
        jax.grad(lambda x: vecchia.log_prob(kernel, x, Y, neighbors, 0.1, 1, backend))
    )
    assert np.isfinite(density(x)).all()


def test_a_covariance_that_is_not_positive_gives_minus_infinity(backend):
    density = jax.jit(lambda g: vecchia.log_prob(KERNEL, X, Y, SPARSE, g, backend=backend))
    assert density(-0.9) == -np.inf


def densities(x, y, neighbors, backend):
    options = neighbors, 0.05, 3.0, backend
    factor = vecchia.factor(KERNEL, x, *options)
    return jnp.stack([vecchia.log_prob(KERNEL, x, y, *options), factor.log_prob(y)])


@pytest.mark.parametrize("m", [N, None])
def test_rows_left_out_add_nothing_wherever_they_come(m, backend):
    whole, out = vecchia.find_neighbors(X, m), np.arange(N) % 4 == 1
    some = dataclasses.replace(whole, index=np.where(out[:, None], -1, whole.index))
    x, y = np.where(out[:, None], np.nan, X), np.where(out, np.nan, Y)
    expected = multivariate_normal(cov=3 * oracles.covariance(X[~out], THETA, 0.05)).logpdf(Y[~out])
    for function in (densities, jax.jit(densities, static_argnums=3)):
        np.testing.assert_allclose(function(x, y, some, backend), expected, rtol=1e-10)
    slopes = jax.jit(jax.grad(lambda x: densities(x, y, some, backend).sum()))(x)
    assert np.isfinite(slopes).all() and not slopes[out].any()


@pytest.mark.parametrize(
    ("dtype", "padding"), [("int64", 2**32 + 1), ("int32", N), ("uint8", 255), ("int16", -7)]
)
def test_any_integer_type_serves_and_entries_out_of_range_are_padding(dtype, padding, backend):
    def results(neighbors):
        draw = vecchia.factor(KERNEL, X, neighbors, 0.05, backend=backend).solve(Y)
        return jnp.append(draw, densities(X, Y, neighbors, backend))

    other = jax.tree.map(lambda a: np.where(a < 0, np.int64(padding), a).astype(dtype), SPARSE)
    for function in (results, jax.jit(results)):
        np.testing.assert_allclose(function(other), results(SPARSE), rtol=1e-12)


def test_one_program_serves_every_kernel(backend, on_the_cpu):
    exact = vecchia.find_neighbors(X, None)

    def results(kernel):
        def density(x, neighbors):
            return vecchia.log_prob(kernel, x, Y, neighbors, 0.05, backend=backend)

        sparse, dense = (jax.value_and_grad(density)(X, each) for each in (SPARSE, exact))
        means = [vecchia.conditional(kernel, X, Y, X_NEW, m, 0.05, 1, backend) for m in (4, None)]
        return (sparse, means[0]), (dense, means[1])

    selected = jax.jit(lambda theta, code: results(kernels._Selected(theta, code)))
    for code, kind in enumerate(kernels.BUILT_IN.values()):
        found, expected = selected(THETA, code), jax.jit(results)(kind(THETA))
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9), found, expected)
        if backend == "native":
            jax.tree.map(np.testing.assert_array_equal, found[0], expected[0])


def test_a_users_kernel_runs_on_xla():
    class Cauchy(kernels.Kernel):
        def correlation(self, s):
            return 1 / (1 + s)

    neighbors = vecchia.find_neighbors(X, N)
    s = ((X[:, None] - X) ** 2).sum(-1) / 0.3
    expected = multivariate_normal(cov=1 / (1 + s) + 0.01 * np.eye(N)).logpdf(Y)
    assert vecchia.log_prob(Cauchy(0.3), X, Y, neighbors, 0.01) == pytest.approx(expected)
    with pytest.raises(ValueError, match="built-in kernels"):
        vecchia.log_prob(Cauchy(0.3), X, Y, neighbors, backend="native")


def test_float32_is_followed_or_refused(backend):
    x, y = X.astype(np.float32), Y.astype(np.float32)
    single = vecchia.log_prob(KERNEL, x, y, SPARSE, 0.01, backend=backend)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, vecchia.log_prob(KERNEL, X, Y, SPARSE, 0.01), rtol=1e-4)
    with pytest.raises(ValueError, match="float32 cannot carry"):
        vecchia.log_prob(KERNEL, x, y, SPARSE, 1e-8, backend=backend)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": X[1:], "y": Y[1:]}, "find_neighbors on these rows"),
        ({"y": Y[1:]}, "one row for each"),
        ({"neighbors": jax.tree.map(np.float64, SPARSE)}, "as integers"),
        ({"nugget": -1.0}, "negative"),
        ({"nugget": np.ones(3)}, "nugget has shape"),
        ({"scale": 0.0}, "positive"),
        ({"kernel": kernels.Matern52(np.ones(3))}, "one per column"),
        ({"backend": "fast"}, "'native' or 'xla'"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        vecchia.log_prob(**{"kernel": KERNEL, "x": X, "y": Y, "neighbors": SPARSE, **change})
