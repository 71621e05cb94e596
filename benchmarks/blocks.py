"""Prints the tables of docs/factor.md: how close blocks come to the exact model, and their cost."""

import functools
import time

import jax
import numpy as np

from jaxdgp import kernels
from jaxdgp.vecchia._blocks import Blocks, find_blocks
from jaxdgp.vecchia._engine import choose

SHAPES = [(1, 25), (8, 24), (16, 48), (32, 64), (32, 96), (64, 128), (64, 192)]
# Squared lengthscales on the unit cube, by the number of inputs.
THETAS = {2: 0.05, 4: 0.5, 8: 4.0, 18: 20.0}
RNG = np.random.default_rng(0)


def blocks(x: np.ndarray, b: int, m: int) -> Blocks:
    return find_blocks(x, np.arange(len(x)), m, b, RNG)


def closeness(
    kind: type[kernels.Kernel], d: int, shapes: list = SHAPES, n: int = 3072
) -> list[float]:
    """For each shape, the geometric mean of the conditional deviations over the exact ones."""
    x, kernel = np.random.default_rng(d).random((n, d)), kind(THETAS[d])
    sums = functools.partial(choose("native", kernel).sums, kernel, x, 1e-8, x[:, :1])
    exact = sums(blocks(x, n, 0))[0]
    return [np.exp((exact - sums(blocks(x, b, m))[0]) / n) for b, m in shapes]


def milliseconds(backend: str, n: int, d: int, b: int, m: int) -> float:
    """The least processor time of the log density with its gradient."""
    x, kernel = RNG.random((n, d)), kernels.Matern52(1.0)
    density = functools.partial(choose(backend, kernel).log_density, kernel)
    both = jax.jit(jax.value_and_grad(density, (0, 1, 2)))
    arguments = jax.device_put((x, 0.01, x[:, :1], blocks(x, b, m)))
    times = []
    for _ in range(12 if backend == "native" else 3):
        began = time.process_time()
        jax.block_until_ready(both(*arguments))
        times.append(time.process_time() - began)
    return 1000 * min(times)


def show(label: str, numbers: list[float]) -> None:
    print(f"| {label} | " + " | ".join(f"{number:.3g}" for number in numbers) + " |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("(b, m):", *SHAPES)
    for kind in (kernels.Matern52, kernels.SquaredExponential):
        for d in THETAS:
            show(f"{kind.__name__}, d = {d}", closeness(kind, d))
    for backend, d in [*(("native", d) for d in THETAS), ("xla", 8)]:
        show(f"{backend}, d = {d}", [milliseconds(backend, 10_000, d, *s) / 10 for s in SHAPES])
    sizes = [32, 128, 256, 512, 1000, 2000]
    print("exact, n:", *sizes)
    for backend, d in [("native", 2), ("native", 8), ("native", 33), ("xla", 8)]:
        show(f"{backend}, d = {d}", [milliseconds(backend, n, d, n, 0) for n in sizes])
