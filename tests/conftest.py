"""What all tests share: strict JAX settings, checked annotations, and the optional data."""

import json
import os
import signal
from importlib import metadata
from pathlib import Path

import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

# Workers and subprocesses share what they compile. JAX reads this when it is imported.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".xla_cache"))
os.environ["JAXDGP_CACHE"] = "off"  # No test writes to the user's own cache.

# The problems are small, so compiling takes most of the time. The benchmarks and the notebooks run
# with XLA's optimizer, and the tests without. An unknown flag is fatal, so the last one is given
# only where it is known to exist.
FLAGS = ["--xla_backend_optimization_level=0", "--xla_llvm_disable_expensive_passes=true"]
if metadata.version("jaxlib").startswith("0.10."):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Processes share a GPU.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each worker has one core.

import jax  # noqa: E402

jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Shapes in annotations are checked on every call into the numerical core.
with install_import_hook(["jaxdgp.vecchia", "jaxdgp.kernels"], "beartype.beartype"):
    import jaxdgp.vecchia  # noqa: F401

# A shell starts a job in the background with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)

MOST_MAPS = 40_000  # Linux usually allows a process 65,530.

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder with ``data/`` and ``reference/``, which are not part of the project."""
    folder = Path(os.environ.get("JAXDGP_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "reference").is_dir():
        pytest.skip("the reference data are absent; set JAXDGP_SHARED to their folder")
    return folder


@pytest.fixture(scope="session")
def reference(shared):
    """Values computed by the R package deepgp."""
    return json.loads((shared / "reference" / "vecchia.json").read_text())


@pytest.fixture(params=["native", "xla"])
def backend(request):
    return request.param


@pytest.fixture(scope="session")
def fits():
    """Fitted models by name. Each is fitted when it is first asked for, and then shared."""
    import problems

    return problems.fitted


@pytest.fixture
def on_the_cpu(monkeypatch):
    """Every thread and subprocess of a test, even where JAX has a GPU."""
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    jax.config.update("jax_default_device", "cpu")
    yield
    jax.config.update("jax_default_device", None)


@pytest.fixture
def compilations():
    """The names of the programs that are compiled during a test."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    return names


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Each compiled program holds memory maps, and XLA crashes when Linux allows no more."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
