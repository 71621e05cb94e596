"""One log density beside the peers', and the cost of everything else in log densities.

    python benchmarks/speed.py [--peers PYTHON]

PYTHON is an interpreter that has dgpsi and gpboost. Without it the peers are left out.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import peers
from common import best_time, clock, describe_machine, header, row, simulate

import jaxdgp
from jaxdgp import functions, kernels, vecchia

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


def unit(n: int, d: int, m: int = 25) -> float:
    return seconds(density("native"), rows(n, d, m))


def compilation() -> None:
    problem = simulate(functions.g_function, 3000, 4)
    for name, points in (("first", 1000), ("second, at another number of points", 700)):
        with clock() as timed:
            jaxdgp.fit(problem.x, problem.y, sweeps=30, progress=False).predict(
                problem.x_test[:points]
            )
        row([f"Compiling a default fit and prediction: {name}", f"{timed.compiling:.1f} s"])


def published_sweep() -> None:
    problem = simulate(functions.g_function, 3000, 4)
    warm = jaxdgp.fit(
        problem.x,
        problem.y,
        method="ess",
        nugget=1e-8,
        sweeps=220,
        burn=200,
        thin=20,
        progress=False,
    )
    sweep = best_time(lambda: warm.resume(40, progress=False)) / 40
    row(["A sweep of ess, n = 3,000", f"{sweep / unit(3000, 4):.0f} log densities"])


def default_fit(n: int = 10_000) -> None:
    problem = simulate(functions.g_function, n, 4, tests=16_384)
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    # The fit is repeatable, so the profile gives the factor's time and a second run the total.
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            jaxdgp.fit(problem.x, problem.y, layers=2, chains=1, progress=False)
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (event for plane in profile.planes for line in plane.lines for event in line.events)
    native = sum(event.duration_ns for event in events if event.name.startswith("ffi_call")) / 1e9
    with clock() as timed:
        posterior = jaxdgp.fit(problem.x, problem.y, layers=2, chains=1, progress=False)
    row([f"Outside the C++, in a deep chain at n = {n:,}", f"{1 - native / timed.running:.0%}"])
    few = posterior.trim(thin=5)
    each = best_time(lambda: few.predict(problem.x_test)) / few.draws
    row(
        [
            "Prediction, per draw, 4 nodes",
            f"{each / unit(16_384, 4, 50):.1f} log densities at m = 50",
        ]
    )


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
    header("What", "Cost")
    for measure in (compilation, published_sweep, default_fit, neighbors):
        measure()
