"""JAX's transformations give the same on both backends, and agree with finite differences."""

import functools
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

from jaxdgp import kernels, vecchia
from jaxdgp.vecchia._blocks import find_blocks
from jaxdgp.vecchia._engine import Engine

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
X, Y, X_NEW = RNG.random((12, 2)), RNG.normal(size=12), RNG.random((3, 2))
SPARSE, DENSE = vecchia.find_neighbors(X, 3), vecchia.find_neighbors(X, None)


def density(t, backend, neighbors=SPARSE):
    return vecchia.log_prob(kernels.Matern52(t), X, Y * t, neighbors, t / 10, backend=backend)


def exact(t, backend):
    return density(t, backend, DENSE)


def solve(t, backend):
    factor = vecchia.factor(kernels.Matern52(t), X, SPARSE, t / 10, backend=backend)
    return jnp.sin(factor.solve(Y)).sum()


def conditional(t, backend):
    mean, var = vecchia.conditional(kernels.Matern52(t), X, Y, X_NEW, 3, t / 10, backend=backend)
    return mean @ var


FUNCTIONS = [density, exact, solve, conditional]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_forward_mode_and_second_derivatives(function, backend):
    def value(t):
        return function(t, backend)

    slope = jax.jit(jax.grad(value))
    np.testing.assert_allclose(jax.jit(jax.jacfwd(value))(0.5), slope(0.5), rtol=1e-10)
    expected = (slope(0.5 + 1e-5) - slope(0.5 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(0.5), expected, rtol=1e-6)


@pytest.mark.parametrize("function", [density, conditional])
def test_third_derivatives_in_mixed_modes(function):
    curvature = jax.grad(jax.jacfwd(lambda t: function(t, "auto")))
    both = jax.jit(jax.value_and_grad(curvature))
    expected = (both(0.5 + 1e-5)[0] - both(0.5 - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(both(0.5)[1], expected, rtol=1e-6)


def test_a_gradient_through_vmap_and_scan_stays_in_the_compiled_part():
    def total(ts):
        batched = jax.vmap(lambda t: solve(t, "auto"))(ts)
        return jnp.sum(batched + jax.lax.map(lambda t: solve(t, "auto"), ts))

    ts, slope = jnp.array([0.3, 0.6]), jax.jit(jax.grad(total))
    assert "lapack" not in slope.lower(ts).as_text()
    np.testing.assert_allclose(slope(ts), [2 * jax.grad(solve)(t, "xla") for t in ts])


def test_another_platform_gets_no_native_call():
    traced = jax.jit(jax.grad(lambda t: density(t, "native") + solve(t, "native"))).trace(0.5)
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search("custom_call @jaxdgp(?!_columns)", program)  # That one is CUDA's own.


def check_shard_map(backend):
    def total(t):
        return sum(function(t, backend) for function in FUNCTIONS)

    def mapped(function):
        mesh, split = Mesh(np.array(jax.devices()), ("a",)), PartitionSpec("a")
        return jax.shard_map(
            lambda own: function(own[0])[None], mesh=mesh, in_specs=split, out_specs=split
        )

    ts = jnp.array([0.3, 0.6])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(ts)
    np.testing.assert_allclose(jax.jit(mapped(total))(ts), values)
    np.testing.assert_allclose(jax.jit(mapped(jax.grad(total)))(ts), slopes)
    np.testing.assert_allclose(jax.jit(mapped(jax.jacfwd(total)))(ts), slopes)
    outside = jax.jit(jax.grad(lambda ts: mapped(total)(ts).sum()))
    np.testing.assert_allclose(outside(ts), slopes)

    def shared(theta):
        """Only the response differs among the devices, so the slopes must be added up."""
        kernel = kernels.Matern52(theta)

        def own(t):
            draw = vecchia.factor(kernel, X, SPARSE, 0.1, backend=backend).solve(t * Y)
            return draw[0] + vecchia.log_prob(kernel, X, t * Y, SPARSE, 0.1, backend=backend)

        return mapped(own)(ts).sum(), jax.vmap(own)(ts).sum()

    np.testing.assert_allclose(*jax.jit(jax.jacrev(shared))(0.5))


def check_shared_blocks(backend):
    """Devices that share the blocks of one density each get all of it, and of its gradient."""
    mesh, whole = Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec()
    graphs = [find_blocks(X, np.arange(11), m, b, RNG) for m, b in ((3, 4), (0, 12))]

    def results(axis, *arrays):
        engine, kernel = Engine(backend, axis), kernels.Matern52(0.5)
        both = jax.value_and_grad(engine.log_density, (0, 1, 2, 3))
        return [(both(kernel, *arrays, g), engine.sums(kernel, *arrays, g)) for g in graphs]

    shared = jax.shard_map(
        functools.partial(results, "rows"),
        mesh=mesh,
        in_specs=whole,
        out_specs=whole,
        check_vma=False,
    )
    arrays = X, jnp.asarray(0.1), Y[:, None]
    expected = jax.jit(functools.partial(results, None))(*arrays)
    jax.tree.map(np.testing.assert_allclose, jax.jit(shared)(*arrays), expected)


def test_inside_shard_map(backend, on_the_cpu):
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    subprocess.run([sys.executable, __file__, backend], env=settings, check=True, timeout=300)


if __name__ == "__main__":
    check_shard_map(sys.argv[1])
    check_shared_blocks(sys.argv[1])
