"""Rows in blocks, against dense algebra in NumPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

from jaxdgp import kernels, vecchia
from jaxdgp.vecchia import _library
from jaxdgp.vecchia._blocks import Blocks, find_blocks, used_rows
from jaxdgp.vecchia._engine import choose
from jaxdgp.vecchia._neighbors import connect

THETA = 0.4


def problem(n, d, m, b, q=2):
    """A fifth of the rows are held out, and hold NaN."""
    rng = np.random.default_rng(n)
    x, y, nugget = rng.random((n, d)), rng.normal(size=(n, q)), rng.uniform(0.01, 0.1, n)
    out = np.arange(n) % 5 == 2
    x[out] = y[out] = nugget[out] = np.nan
    return x, nugget, y, find_blocks(x, np.flatnonzero(~out), m, b, rng)


def engine_for(backend):
    return choose(backend, kernels.Matern52(THETA))


def evaluator(backend):
    @jax.jit
    def evaluate(code, x, nugget, y, blocks):
        engine, kernel = engine_for(backend), kernels._Selected(THETA, code)
        both = jax.value_and_grad(engine.log_density, (1, 2, 3))(kernel, x, nugget, y, blocks)
        draw = engine.color(kernel, x, nugget, blocks, y)
        return *both, engine.sums(kernel, x, nugget, y, blocks), draw

    return evaluate


EVALUATE = {backend: evaluator(backend) for backend in ("native", "xla")}


def check(backend, name, x, nugget, y, blocks):
    def evaluate(*arrays):
        return EVALUATE[backend](list(kernels.BUILT_IN).index(name), *arrays, blocks)

    value, gradient, (log_diagonal, squares), draw = evaluate(x, nugget, y)
    used = ~np.isnan(nugget)
    root = oracles.block_factor(x, blocks.index, blocks.b, THETA, nugget, name)[np.ix_(used, used)]
    z = root.T @ y[used]
    np.testing.assert_allclose(log_diagonal, np.log(np.diag(root)).sum(), rtol=1e-10)
    np.testing.assert_allclose(squares, np.sum(z**2, axis=0), rtol=1e-10)
    np.testing.assert_allclose(value, y.shape[1] * log_diagonal - squares.sum() / 2, rtol=1e-12)
    np.testing.assert_allclose(root.T @ draw[used], y[used], atol=1e-10)
    for at, slope in enumerate(gradient):
        step = 1e-7 * np.random.default_rng(at).normal(size=slope.shape)
        ends = [[x, nugget, y], [x, nugget, y]]
        ends[0][at], ends[1][at] = ends[0][at] + step, ends[1][at] - step
        change = (evaluate(*ends[0])[0] - evaluate(*ends[1])[0]) / 2
        # The difference has the rounding of the two values.
        assert np.sum(slope * step) == pytest.approx(float(change), 1e-6, 1e-13 * abs(float(value)))
        assert not slope[~used].any()


@pytest.mark.parametrize("name", kernels.BUILT_IN)
def test_every_kernel_matches_numpy(name, backend):
    check(backend, name, *problem(61, 3, 11, 7))


@pytest.mark.parametrize("sizes", [(45, 6, 0, 45, 1), (30, 2, 4, 1, 2), (700, 2, 150, 40, 3)])
def test_the_exact_model_single_rows_and_several_batches(sizes, backend):
    check(backend, "matern52", *problem(*sizes))


@pytest.mark.parametrize("simd", _library.INSTRUCTION_SETS)
def test_each_instruction_set_matches_numpy(library, simd):
    if _library.configure(library, 2, simd) != simd:
        pytest.skip(f"this processor has no {simd}")
    for sizes in [(61, 3, 11, 7), (45, 6, 0, 45, 1), (700, 2, 150, 40, 3)]:
        check("native", "matern92", *problem(*sizes))


@pytest.mark.parametrize("sizes", [(700, 2, 150, 40, 3), (1250, 5, 0, 1250)])
def test_results_do_not_depend_on_threads(library, sizes):
    found = []
    for threads in (1, 8):
        _library.configure(library, threads)
        found.append(jax.block_until_ready(EVALUATE["native"](2, *problem(*sizes))))
    jax.tree.map(np.testing.assert_array_equal, *found)


def test_a_failed_factor_gives_nan(backend):
    x, nugget, y, blocks = problem(61, 3, 11, 7)
    value, gradient, sums, draw = EVALUATE[backend](5, x, nugget - 0.9, y, blocks)
    assert np.isnan(value) and np.isnan(sums[0])
    assert np.isnan(gradient[0]).any() and np.isnan(draw[~np.isnan(nugget)]).any()


def test_a_tiny_nugget_far_from_the_origin_keeps_its_accuracy(backend):
    n, nugget, kernel = 64, 64e-14, kernels.SquaredExponential(1.0)
    x = 1024 + np.random.default_rng(0).random((n, 2))
    y, whole = np.sin(3 * x[:, :1]), Blocks(np.arange(n, dtype=np.int32)[None], n)
    found = engine_for(backend).sums(kernel, jnp.asarray(x), nugget, jnp.asarray(y), whole)
    wide = x.astype(np.longdouble)
    k, log_diagonal = np.exp(-((wide[:, None] - wide) ** 2).sum(-1)) + nugget * np.eye(n), 0
    for _ in range(n):
        log_diagonal -= np.log(k[0, 0]) / 2
        k = k[1:, 1:] - np.outer(k[0, 1:], k[0, 1:]) / k[0, 0]
    # Each of n pivots may be as small as the nugget, and errs by a few rounding units.
    assert abs(found[0] - float(log_diagonal)) < n * 2.2e-16 / nugget


@pytest.mark.parametrize("m", [4, None])
def test_neighbors_color_as_their_factor_does(m, backend):
    x, nugget, z, _ = problem(30, 2, 4, 1)
    rows, kernel, z = np.flatnonzero(nugget > 0), kernels.Matern32(THETA), np.nan_to_num(z)
    neighbors = connect(x, rows, m)
    expected = vecchia.factor(kernel, x, neighbors, 0.05, backend="xla").solve(z)
    found = engine_for(backend).color(kernel, jnp.asarray(x), 0.05, neighbors, jnp.asarray(z))
    np.testing.assert_allclose(found, expected, atol=1e-12)
    np.testing.assert_array_equal(used_rows(neighbors, 30), nugget > 0)


@pytest.mark.parametrize(
    ("n", "kept", "m", "b"),
    [(50, 0, 4, 3), (50, 1, 4, 3), (50, 50, 0, 50), (50, 41, 70, 8), (9, 9, 2, 20), (50, 40, 5, 1),
     (50, 50, 0, 1), (50, 50, 1, 2), (9000, 8001, 6, 2)],
)  # fmt: skip
@pytest.mark.parametrize("repeated", [False, True])
def test_blocks_have_a_fixed_shape_and_condition_on_distinct_earlier_rows(n, kept, m, b, repeated):
    rng = np.random.default_rng(0)
    points = rng.integers(2, size=(n, 2)).astype(float) if repeated else rng.random((n, 3))
    rows = rng.permutation(n)[:kept]
    blocks = find_blocks(points, rows, m, b, rng)
    assert blocks.index.shape == (-(-n // b), m + b) and blocks.index.dtype == np.int32
    seen = set()
    for block in blocks.index:
        given, own = (part[part >= 0].tolist() for part in (block[:m], block[m:]))
        assert len(set(given)) == len(given) == (min(m, len(seen)) if own else 0)
        assert seen.issuperset(given) and seen.isdisjoint(own)
        seen.update(own)
    assert seen == set(rows.tolist())
    used = jax.jit(used_rows, static_argnums=1)(blocks, n)
    np.testing.assert_array_equal(used, np.isin(np.arange(n), rows))


@pytest.mark.parametrize(("n", "d"), [(2000, 8), (40_000, 3)])
def test_blocks_of_16_on_48_are_closer_than_single_rows_on_20(n, d):
    rng = np.random.default_rng(0)
    x, kernel = jnp.asarray(rng.random((n, d))), kernels.Matern52(1.0)
    graphs = [find_blocks(np.array(x), np.arange(n), m, b, rng) for m, b in ((48, 16), (20, 1))]
    # The divergence from the exact model is a constant less Σ log U_ii.
    blocks, single = (engine_for("native").sums(kernel, x, 1e-8, x, graph)[0] for graph in graphs)
    assert blocks > single


def test_one_block_in_three_has_the_set_that_it_would_have_had():
    x, rows = np.random.default_rng(0).random((500, 3)), np.arange(480)
    every, some = (find_blocks(x, rows, 12, 8, np.random.default_rng(1), k) for k in (1, 3))
    np.testing.assert_array_equal(some.index, every.index[::3])


def test_kriging_from_all_rows_is_dense_algebra_with_its_gradient(backend):
    x, nugget, y, _ = problem(44, 3, 0, 44)  # The rows must be a multiple of four.
    used, queries = ~np.isnan(nugget), np.random.default_rng(0).random((7, 3))
    x, weights = np.where(used[:, None], x, 1e30), np.nan_to_num(y)
    engine, kernel = engine_for(backend), kernels.Matern52(1.0)
    lower = engine.cholesky(kernel, jnp.asarray(x), jnp.nan_to_num(nugget), jnp.asarray(used))
    covariance = oracles.covariance(x[used], 1.0, nugget[used])

    def dense(queries):
        cross = oracles.correlation(x[used], queries, 1.0)
        explained = np.sum(cross * np.linalg.solve(covariance, cross), axis=0)
        return np.column_stack([cross.T @ weights[used], explained])

    def ours(queries):
        return jnp.column_stack(engine.krige(kernel, *jax.device_put((x, weights)), lower, queries))

    found, pull_back = jax.vjp(ours, queries)
    np.testing.assert_allclose(found, dense(queries), rtol=1e-9)
    steps = 1e-6 * np.eye(3)
    slopes = [(dense(queries + step) - dense(queries - step)).sum(axis=1) / 2e-6 for step in steps]
    np.testing.assert_allclose(pull_back(np.ones((7, 3)))[0].T, slopes, atol=1e-6)
