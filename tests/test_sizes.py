"""Past a limit comes a quick refusal, and below it the cost grows in step with the job."""

import gzip
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxdgp._common import sizes
from jaxdgp._data import formula
from jaxdgp._data.reading import read_runs

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it caps the address space")


def capped(script, folder, gigabytes, seconds):
    """The seconds are the processor's, so a busy machine changes nothing."""
    caps = (
        # A GPU's driver takes much address space, and so do the threads for each core.
        "import os, resource\n"
        "os.environ['JAX_PLATFORMS'] = 'cpu'\n"
        "os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])\n"
        f"resource.setrlimit(resource.RLIMIT_AS, ({gigabytes} * 10**9,) * 2)\n"
        f"resource.setrlimit(resource.RLIMIT_CPU, ({seconds},) * 2)\n"
    )
    command = [sys.executable, "-c", caps + script]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def wide(runs, columns):
    cells = np.random.default_rng(0).random((runs, columns))
    return pd.DataFrame(cells).add_prefix("x").to_csv(index=False, float_format="%.6f").encode()


@linux_only
@pytest.mark.parametrize(
    ("command", "contents", "words"),
    [
        ("fit t -o m", lambda: wide(20, 5001), "has 5,000 inputs, and the limit is 1,000"),
        ("fit t -o m", lambda: b"1,2\n" * 11_000_000, "rows, and the limit is 10,000,000"),
        ("fit t -o m", lambda: b"[" * 10**5 + b"1" + b"]" * 10**5, "no rows of numbers"),
        ("fit t -o m", lambda: gzip.compress(gzip.compress(wide(9, 3))), "binary file"),
        ("design a=0:1 -n 30000000", bytes, "runs, and the limit is 10,000,000"),
    ],
)
def test_the_shell_refuses_at_once(command, contents, words, tmp_path):
    (tmp_path / "t").write_bytes(contents())
    script = f"from jaxdgp._cli import main; exit(main({command.split()}))"
    done = capped(script, tmp_path, gigabytes=3, seconds=20)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1) and words in done.stderr


@pytest.mark.parametrize(
    ("x", "y", "words"),
    [
        ((20, 1001), (20,), "x has 1,001 inputs"),
        ((10**9, 2), (10**9,), "x has 1,000,000,000 runs"),
        ((1000, 2), (1000, 10**8), "y has 100,000,000 outputs"),
    ],
)
def test_arrays_are_refused_before_they_are_copied(x, y, words):
    with pytest.raises(ValueError, match=words):
        read_runs(np.broadcast_to(0.0, x), np.broadcast_to(0.0, y), None)


def test_each_level_of_a_category_counts_as_an_input():
    x = np.tile(np.arange(200)[:, None] % 100, 11)
    with pytest.raises(ValueError, match="1,100 inputs"):
        read_runs(x, np.arange(200.0), None, categorical=range(11))


def test_a_formula_may_be_nested_up_to_the_limit():
    def nested(levels):
        return formula.quantity("abs(" * levels + "a" + ")" * levels, {})

    assert formula.evaluate(nested(sizes.MOST_NESTING), {"a": -2}) == 2
    with pytest.raises(ValueError, match="limit of 50 levels"):
        nested(sizes.MOST_NESTING + 1)


def test_the_manual_states_the_limits():
    manual = (Path(__file__).parents[1] / "docs/troubleshooting.md").read_text()
    for name in ("INPUTS", "OUTPUTS", "RUNS", "NESTING"):
        assert f"| {name.title()} | {getattr(sizes, f'MOST_{name}'):,} |" in manual


@linux_only
@pytest.mark.slow
def test_the_widest_table_is_fitted_saved_and_resumed(tmp_path):
    script = f"""
import numpy as np, jaxdgp
x = np.random.default_rng(0).random((20, {sizes.MOST_INPUTS}))
jaxdgp.fit(x, x[:, 0], candidates=["plain"]).save("m.npz")
assert np.isfinite(jaxdgp.load("m.npz").resume(4).predict(x).std).all()
"""
    done = capped(script, tmp_path, gigabytes=6, seconds=600)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "m.npz").stat().st_size < 50e6
