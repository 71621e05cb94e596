"""What the benchmarks share: the data, timing, scoring, and tables."""

import os
import platform
import resource
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxdgp
from jaxdgp import functions, metrics

jax.config.update("jax_enable_x64", True)
os.environ.setdefault("JAXDGP_CACHE", "off")  # Times include compiling, whatever ran before.

DATA = Path(os.environ.get("JAXDGP_SHARED", Path(__file__).parents[2] / "shared")) / "data"
SCALED_GP: dict[str, Any] = {"layers": 1, "method": "map"}


class Problem(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray


def read(name: str) -> np.ndarray:
    if not (DATA / name).exists():
        raise SystemExit(f"{DATA / name} is missing. Set JAXDGP_SHARED to the folder with data/.")
    csv = name.endswith(".csv")
    return np.loadtxt(DATA / name, delimiter="," if csv else None, skiprows=int(csv))


def load(name: str, rows: int | None = None) -> Problem:
    suffix = "dat" if name == "grace_he" else "csv"
    train, test = (read(f"{name}_{part}.{suffix}") for part in ("train", "test"))
    return Problem(train[:rows, :-1], train[:rows, -1], test[:, :-1], test[:, -1])


def simulate(
    function: Callable, n: int, d: int, tests: int = 1000, noise: float = 0, seed: int = 0
) -> Problem:
    x, x_test = (
        functions.latin_hypercube(n, d, 2 * seed),
        functions.latin_hypercube(tests, d, 2 * seed + 1),
    )
    errors = noise * np.random.default_rng(seed).normal(size=n + tests)
    return Problem(x, function(x) + errors[:n], x_test, function(x_test) + errors[n:])


def scores(y: np.ndarray, mean: np.ndarray, std: np.ndarray) -> dict[str, float]:
    return {
        "crps": metrics.crps(y, mean, std),
        "rmse": metrics.rmse(y, mean),
        "coverage": metrics.coverage(y, mean, std),
    }


class Clock:
    """Seconds in all, those of JAX's tracing, lowering and compiling, and the processor's."""

    seconds = compiling = processor = 0.0

    @property
    def running(self) -> float:
        return self.seconds - self.compiling

    @property
    def processor_running(self) -> float:
        """The processor's seconds, less compilation's share. JAX reports only elapsed time."""
        return self.processor * self.running / self.seconds


_SPANS: list[tuple[float, float]] = []
jax.monitoring.register_event_time_span_listener(
    lambda event, start, end, **_: _SPANS.append((start, end)) if "/compile/" in event else None
)


@contextmanager
def clock() -> Iterator[Clock]:
    result, began, used = Clock(), time.time(), time.process_time()
    _SPANS.clear()
    yield result
    result.processor = time.process_time() - used
    result.seconds, reached = time.time() - began, began
    for start, end in sorted(_SPANS):  # Spans nest, so take their union.
        result.compiling += max(0, end - max(start, reached))
        reached = max(reached, end)


def best_time(function: Callable[[], Any], seconds: float = 0.5) -> float:
    """The shortest of repeated calls, after one to warm up. Noise only ever adds time."""
    jax.block_until_ready(function())
    times: list[float] = []
    while len(times) < 3 or sum(times) < seconds:
        began = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return min(times)


def peak_gigabytes() -> float:
    unit = 1 if platform.system() == "Darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def describe_machine() -> None:
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__}, {jaxdgp.backend()}\n"
    )


def header(*names: str) -> None:
    row(names)
    row(["---"] * len(names))


def row(cells: Iterable[Any]) -> None:
    text = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(text), "|", flush=True)
