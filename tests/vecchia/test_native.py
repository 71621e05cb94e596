"""The C++ on every instruction set, at awkward sizes, and under threads and sanitizers."""

import os
import resource
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxdgp
from jaxdgp import kernels, vecchia
from jaxdgp.vecchia import _library, _native

pytestmark = pytest.mark.usefixtures("on_the_cpu")


def problem(n, d, m):
    rng = np.random.default_rng(n)
    x = rng.random((n, d))
    return x, rng.normal(size=n), vecchia.find_neighbors(x, m)


@jax.jit
def results(kernel, x, y, neighbors):
    def density(x):
        return vecchia.log_prob(kernel, x, y, neighbors, 0.01, backend="native")

    return vecchia.factor(
        kernel, x, neighbors, 0.01, backend="native"
    ).columns, *jax.value_and_grad(density)(x)


def test_the_tests_run_on_the_compiled_part():
    assert jaxdgp.backend() == "native"


@pytest.mark.parametrize("simd", _library.INSTRUCTION_SETS)
def test_each_instruction_set_matches_numpy(library, simd):
    if _library.configure(library, 2, simd) != simd:
        pytest.skip(f"this processor has no {simd}")
    sizes = [(2, 1, 1), (13, 3, 5), (67, 2, 25), (9, 2, 8), (30, 4, 7), (203, 9, 200)]
    for (n, d, m), name in zip(sizes, kernels.BUILT_IN, strict=True):
        x, y, neighbors = problem(n, d, m)
        kernel = kernels.BUILT_IN[name](0.3)
        u, value, gradient = results(kernel, x, y, neighbors)
        expected = oracles.columns(x, neighbors.index, 0.3, 0.01, name)
        np.testing.assert_allclose(u, expected, rtol=1e-9, atol=1e-10)
        z = np.sum(expected * y[neighbors.index], axis=1)
        assert value == pytest.approx(np.sum(np.log(u[:, -1] / np.sqrt(2 * np.pi)) - z**2 / 2))
        step = 1e-6 * np.random.default_rng(0).normal(size=x.shape)
        ahead, behind = (results(kernel, x + each, y, neighbors)[1] for each in (step, -step))
        assert np.sum(gradient * step) == pytest.approx(float(ahead - behind) / 2, rel=1e-5)


@pytest.mark.parametrize("name", kernels.BUILT_IN)
def test_correlations_are_right_to_rounding_at_every_distance(name):
    gaps = np.geomspace(1e-9, 3, 2000)
    x = np.append(0.0, gaps)
    rows = np.arange(len(x), dtype=np.int32)
    star = vecchia.Neighbors(
        rows, np.column_stack([np.where(rows, 0, -1), rows]).astype(np.int32), rows, rows
    )
    u = vecchia.factor(kernels.BUILT_IN[name](1.0), x, star, 1.0, backend="native").columns[1:]
    np.testing.assert_allclose(-2 * u[:, 0] / u[:, 1], oracles.KERNELS[name](gaps**2), rtol=5e-15)


def test_results_do_not_depend_on_threads_and_callers_do_not_deadlock(library):
    arguments = kernels.Matern52(0.3), *problem(3001, 3, 25)
    _library.configure(library, 1)
    alone = jax.block_until_ready(results(*arguments))
    _library.configure(library, 8)
    with ThreadPoolExecutor(6) as pool:
        for found in pool.map(
            lambda _: jax.block_until_ready(results(*arguments)), range(24), timeout=120
        ):
            jax.tree.map(np.testing.assert_array_equal, found, alone)
    batch = jax.vmap(lambda theta: results(kernels.Matern52(theta), *arguments[1:])[1])
    np.testing.assert_allclose(batch(jnp.full(4, 0.3)), float(alone[1]), rtol=1e-12)


SCRIPT = """
import os, numpy as np
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jaxdgp
x = np.linspace(0, 1, 600)
mean = jaxdgp.fit(x, np.sin(5 * x), layers=1, method="map").predict([0.31]).mean[0]
print(jaxdgp.backend(), jaxdgp.backend(), round(mean, 3))
"""


@pytest.mark.parametrize("own", [1, 2])
def test_a_failed_allocation_on_any_thread_is_a_python_error(library, own):
    _library.configure(library, 2)
    # A row's matrix would take terabytes. Under a limit on addresses, no system promises that.
    index, (soft, hard) = jnp.zeros((33, 10**6), jnp.int32), resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (2**40 if soft < 0 else soft, hard))
    try:
        with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="jaxdgp: out of memory"):
            ones = jnp.ones((1, 1))
            _native.sums(kernels.Matern52(1.0), ones, ones[0], ones, index, own).block_until_ready()
    finally:
        resource.setrlimit(resource.RLIMIT_AS, (soft, hard))
    assert np.isfinite(results(kernels.Matern52(0.3), *problem(13, 3, 5))[1])


def test_one_core_is_enough():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=120
    )
    assert done.stdout.split() == ["native", "native", "1.0"], done.stderr


@pytest.mark.slow
def test_a_library_from_other_sources_is_not_used_and_one_warning_says_so(tmp_path):
    shutil.copytree(Path(jaxdgp.__file__).parent, tmp_path / "jaxdgp")
    with open(tmp_path / "jaxdgp/vecchia/cpp/rows.h", "a") as source:
        source.write("// changed\n")
    # An editable install's import hook would come before the copy.
    hooks = "import sys; sys.meta_path = [f for f in sys.meta_path if 'Scikit' not in repr(f)]"
    command = [sys.executable, "-W", "always", "-c", hooks + SCRIPT]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.stdout.split() == ["xla", "xla", "1.0"], done.stderr
    assert done.stderr.count("other sources") == 1


@pytest.mark.parametrize("simd", _library.INSTRUCTION_SETS)
def test_sanitizers_find_nothing(library, simd, tmp_path):
    if _library.configure(library, 1, simd) != simd:
        pytest.skip(f"this processor has no {simd}")
    source, program = Path(vecchia.__file__).parent / "cpp", tmp_path / "sanitized"
    flags = {"portable": [], "avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mfma"]}[simd]
    flags += ["-std=c++17", "-Og", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    files = [source / "rows.cc", Path(__file__).with_name("sanitized.cc")]
    compiler = os.environ.get("CXX", "c++")
    subprocess.run(
        [compiler, *flags, f"-DISA={simd}", f"-I{source}", *files, "-o", program], check=True
    )
    # Leak detection needs ptrace, which containers often withhold.
    subprocess.run([program], check=True, env={"ASAN_OPTIONS": "detect_leaks=0"})
