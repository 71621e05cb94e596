"""A GPU gives what the CPU does, and gets only the work that suits it. These tests need one."""

import os
import subprocess
import sys

import jax
import numpy as np
import problems
import pytest
from problems import NOISY, X_NEW, Y_NEW, X, Y

import jaxdgp
from jaxdgp import kernels, metrics, vecchia
from jaxdgp._runtime.programs import Specialization
from jaxdgp.vecchia import _library

pytestmark = pytest.mark.skipif(jax.default_backend() != "gpu", reason="JAX has no GPU")


@pytest.fixture
def platforms(monkeypatch):
    """Those on which our programs run during a test."""
    seen, executable = set(), Specialization.executable

    def recording(program):
        seen.add(program.device.platform)
        return executable(program)

    monkeypatch.setattr(Specialization, "executable", recording)
    return seen


@pytest.mark.parametrize("name", kernels.BUILT_IN)
@pytest.mark.parametrize(
    ("inputs", "m", "dtype"),
    [(1, 1, "f8"), (4, 25, "f8"), (9, 50, "f8"), (3, 103, "f8"), (3, 104, "f8"), (5, 16, "f4")],
)
def test_the_columns_are_those_of_the_cpu(name, inputs, m, dtype):
    rng = np.random.default_rng(m)
    x, nugget = rng.random((333, inputs)).astype(dtype), rng.uniform(0.01, 0.1, 333).astype(dtype)
    neighbors = vecchia.find_neighbors(x, m)
    neighbors.index[neighbors.order[-5:]] = -1  # Some rows are left out.

    def columns(x, backend="auto"):
        return vecchia.factor(kernels.BUILT_IN[name](0.3), x, neighbors, nugget, 1, backend).columns

    with jax.default_device("cpu"):
        expected = np.asarray(columns(x, "xla"))
    program = jax.jit(columns).lower(x)
    assert ("jaxdgp_columns" in program.as_text()) == (_library.has_cuda() and m < 104)
    np.testing.assert_allclose(program.compile()(x), expected, atol=3e4 * np.finfo(dtype).eps)


def slopes():
    steps = 1e-6 * np.diag(problems.SPAN)
    return np.column_stack(
        [(problems.front(X + each) - problems.front(X - each)) / (2 * each.sum()) for each in steps]
    )


KINDS = {
    "deep": lambda: (Y, {"candidates": ["deep"], "sweeps": 30, "chains": 1}),
    "ess": lambda: (Y, problems.SETTINGS["ess"] | {"sweeps": 60, "burn": 40, "chains": 1}),
    "plain": lambda: (Y, {"candidates": ["plain"]}),
    "smooth": lambda: (Y, {"candidates": ["smooth"]}),
    "additive": lambda: (Y, {"candidates": ["additive"]}),
    "networks": lambda: (Y, {"candidates": ["networks"]}),
    "limits": lambda: (np.maximum(NOISY, 95), {"limits": (95, None), "layers": 1}),
    "gradients": lambda: (Y, {"gradients": slopes(), "layers": 1}),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_that_is_sent_to_the_gpu_is_as_good(kind, platforms):
    """Rounding sends two chains different ways, so the fits are compared by their scores."""
    (y, options), gpu = KINDS[kind](), jax.devices()[0]
    on_cpu = jaxdgp.fit(X, y, **options).predict(X_NEW)
    assert platforms == {"cpu"}
    posterior = jaxdgp.fit(X, y, devices=gpu, **options)
    assert "gpu" in platforms
    found, there = posterior.predict(X_NEW), posterior.predict(X_NEW, devices=gpu)
    truth = np.maximum(Y_NEW, options.get("limits", [-np.inf])[0])
    own, expected = (metrics.crps(truth, each.mean, each.std) for each in (found, on_cpu))
    assert own < 1.5 * expected
    for mean in (there.mean, posterior.as_function()(X_NEW)[0]):
        np.testing.assert_allclose(mean, found.mean, atol=1e-5 * Y.std())


@pytest.mark.slow
def test_many_runs_go_to_the_gpu_by_themselves(platforms):
    x = problems.LOW + problems.SPAN * np.random.default_rng(0).random((40_000, 2))
    posterior = jaxdgp.fit(x, problems.front(x), layers=1, method="map", nugget=1e-6)
    platforms.clear()
    found = posterior.predict(x_new := x[:5000] + 1e-3 * problems.SPAN)
    assert platforms == {"gpu"}
    on_cpu = posterior.predict(x_new, devices=jax.devices("cpu")[0])
    np.testing.assert_allclose(found.mean, on_cpu.mean, atol=1e-6 * Y.std())
    np.testing.assert_allclose(found.std, on_cpu.std, rtol=1e-4)


KEPT = """
import jax, numpy as np, jaxdgp

x = np.random.default_rng(0).random((200, 2))
for devices in (None, jax.devices()[0]):
    posterior = jaxdgp.fit(x, np.sin(4 * x).sum(axis=1), method="ess", sweeps=4, devices=devices)
    print(posterior.predict(x[:1] / 2, devices=devices).mean[0])
"""


@pytest.mark.slow
def test_a_second_process_runs_the_programs_that_were_kept(tmp_path):
    """Neither LAPACK nor our kernel is registered by loading a program."""
    settings = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    settings["JAXDGP_CACHE"] = str(tmp_path)
    first, second = (
        subprocess.check_output([sys.executable, "-c", KEPT], env=settings).split() for _ in "12"
    )
    assert list(tmp_path.rglob("*.program"))
    np.testing.assert_allclose(np.float64(second), np.float64(first), rtol=1e-4)


CAMPAIGN = """
import jax, jaxdgp

if __name__ == "__main__":
    bounds = {"a": (0, 1), "b": (-1, 1)}
    jaxdgp.campaign.run(lambda x: x["a"] ** 2 + x["b"], bounds, folder="study", runs=12)
    used = jax.devices()[0].memory_stats()
    print(used["peak_bytes_in_use"], used["pool_bytes"])
"""


@pytest.mark.slow
def test_a_campaign_takes_none_of_the_memory_that_its_simulator_needs(tmp_path):
    (tmp_path / "script.py").write_text(CAMPAIGN)
    settings = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}  # JAX's default
    command = [sys.executable, "script.py"]
    done = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
    assert done.stdout.split()[-2:] == ["0", "0"], done.stderr
