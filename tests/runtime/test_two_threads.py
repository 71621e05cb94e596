"""Everyone without a compiler has the xla backend, and one core would hide a deadlock in it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

# PJRT_NPROC sizes XLA's pool, so there are two threads on any machine.
TWO_THREADS = {"JAXDGP_BACKEND": "xla", "PJRT_NPROC": "2", "JAXDGP_THREADS": "2"}
DOCS = Path(__file__).parents[2] / "docs"


def run(script, seconds):
    """The limit is many times what the work takes, and only a hang reaches it."""
    path = os.pathsep.join(filter(None, [str(DOCS), os.environ.get("PYTHONPATH")]))
    environment = os.environ | TWO_THREADS | {"PYTHONPATH": path, "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script], env=environment, timeout=seconds, check=True)


def test_a_prediction_of_many_batches_ends():
    script = """
import jaxdgp
from jaxdgp.functions import latin_hypercube
x = latin_hypercube(60, 2)
jaxdgp.fit(x, x[:, 0] * x[:, 1], method="map").predict(latin_hypercube(8192, 2))
"""
    run(script, seconds=200)


@pytest.mark.slow
def test_the_tutorial_ends(tmp_path):
    script = f"""
import pathlib, examples, jaxdgp
assert jaxdgp.backend() == "xla"
examples.run(examples.PAGES["tutorial.md"], pathlib.Path({str(tmp_path)!r}))
"""
    run(script, seconds=900)
