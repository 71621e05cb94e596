"""One log density beside the peers', row by row and in blocks.

    python benchmarks/speed.py [--peers PYTHON]

PYTHON is an interpreter that has dgpsi and gpboost. Without it the peers are left out.
"""

import argparse
import functools
from collections.abc import Callable

import blocks
import jax
import jax.numpy as jnp
import numpy as np
import peers
from common import best_time, clock, describe_machine, header, row

from jaxdgp import functions, kernels, vecchia
from jaxdgp.vecchia._engine import choose

SMALL_BLOCKS = [
    (4, 24),
    (8, 24),
    (8, 32),
    (12, 28),
    (16, 24),
    (16, 32),
    (16, 40),
    (24, 40),
    (16, 48),
]
KERNEL, NUGGET = kernels.Matern52(0.5), 1e-8


def plain_vmap(x: jax.Array, y: jax.Array, neighbors: vecchia.Neighbors) -> jax.Array:
    def one(index: jax.Array) -> jax.Array:
        real, eye = index >= 0, jnp.eye(len(index))
        lower = jnp.linalg.cholesky(
            jnp.where(real[:, None] & real, KERNEL(x[index]) + NUGGET * eye, eye)
        )
        z = jax.scipy.linalg.solve_triangular(lower, y[index] * real, lower=True)[-1]
        return -jnp.log(lower[-1, -1] * jnp.sqrt(2 * jnp.pi)) - z**2 / 2

    return jax.vmap(one)(neighbors.index).sum()


def density(backend: str) -> Callable:
    return lambda x, y, neighbors: vecchia.log_prob(
        KERNEL, x, y, neighbors, NUGGET, backend=backend
    )


def rows(n: int, d: int, m: int) -> tuple:
    x = np.random.default_rng(0).random((n, d))
    return x, functions.g_function(x), vecchia.find_neighbors(x, m, np.arange(n))


def seconds(function: Callable, arguments: tuple) -> float:
    compiled, arguments = jax.jit(function), jax.device_put(arguments)
    return best_time(lambda: compiled(*arguments), 1.0)


def densities(python: str | None, n: int = 10_240) -> None:
    print(f"Microseconds a row for one log density, n = {n:,}\n")
    header("d", "m", "native", "with gradient", "xla", "plain vmap", "dgpsi", "GPBoost")
    for d, m in ((4, 25), (2, 25), (7, 25), (4, 10), (4, 50)):
        arguments = x, y, neighbors = rows(n, d, m)
        ours = density("native"), jax.value_and_grad(density("native")), density("xla"), plain_vmap
        np.testing.assert_allclose(
            ours[0](*arguments), plain_vmap(*jax.device_put(arguments)), rtol=1e-5
        )
        times = [seconds(function, arguments) for function in ours]
        if python:
            arrays = {"x": x, "y": y, "index": neighbors.index, "theta": 0.5, "nugget": NUGGET}
            times += [float(each) for each in peers.run(python, "densities", **arrays).values()]
        row([d, m, *(1e6 * each / n for each in times)])


def in_blocks(python: str | None, n: int = 10_240) -> None:
    """For each backend, the fastest blocks that come at least as close to exact as m = 25 does."""
    print("The same at equal closeness to the exact density\n")
    header("d", "Backend", "b", "m", "µs a row", "Rival", "Its µs a row", "Times as fast")
    for d in (4, 8):
        arguments = x, y, neighbors = rows(n, d, 25)
        plain = blocks.closeness(kernels.Matern52, d, [(1, 25)])[0]
        each = zip(SMALL_BLOCKS, blocks.closeness(kernels.Matern52, d, SMALL_BLOCKS), strict=True)
        close_enough = [(1, 25), *(shape for shape, ratio in each if ratio <= plain)]
        rivals = {"xla": ("plain vmap", seconds(plain_vmap, arguments))}
        if python:
            arrays = {"x": x, "y": y, "index": neighbors.index, "theta": 0.5, "nugget": NUGGET}
            rivals["native"] = "dgpsi", float(peers.run(python, "densities", **arrays)["dgpsi"])
        for backend, (rival, theirs) in rivals.items():
            function = functools.partial(choose(backend, KERNEL).log_density, KERNEL)
            ours, shape = min(
                (seconds(function, (x, NUGGET, y[:, None], blocks.blocks(x, *shape))), shape)
                for shape in close_enough
            )
            row([d, backend, *shape, 1e6 * ours / n, rival, 1e6 * theirs / n, theirs / ours])


def unit(n: int, d: int, m: int = 25) -> float:
    return seconds(density("native"), rows(n, d, m))


def neighbors(n: int = 100_000, d: int = 7) -> None:
    x = np.random.default_rng(0).random((n, d))
    with clock() as timed:
        vecchia.find_neighbors(x)
    row(
        [
            f"Maximin order and neighbors, n = {n:,}, d = {d}",
            f"{timed.seconds / unit(n, d):.0f} log densities",
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", metavar="PYTHON")
    python = parser.parse_args().peers
    describe_machine()
    densities(python)
    print()
    in_blocks(python)
    print()
    header("What", "Cost")
    neighbors()
