"""Compiled programs are kept between processes, so each use here has a process of its own."""

import json
import os
import subprocess
import sys

import pytest

from jaxdgp._runtime import cache

START = """
import json, warnings, jax, numpy as np, jaxdgp
compiled, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **more: event.endswith("backend_compile_duration")
    and compiled.append(more["fun_name"])
)
with warnings.catch_warnings(record=True) as said:
"""
SMALL = """
    from jaxdgp._runtime.devices import compiled_for_host
    value = compiled_for_host(jaxdgp.kernels.distance)(np.float32([9])).tolist()
"""
USERS_OWN = """
    from jaxdgp._runtime.devices import compiled_for_host
    def cube(x): return x**3
    value = compiled_for_host(cube)(np.float32([2])).tolist()
"""
FIT = """
    x = np.random.default_rng(0).random((40, 2))
    y = np.abs(x[:, 0] - 0.5) + x[:, 1]
    posterior = jaxdgp.fit(x, y, candidates=["plain", "deep"], sweeps=12)
    value = [posterior.predict(x / 2).var.tolist(), posterior.sample(x / 2, 2).tolist()]
"""
END = """
    folder = jaxdgp.enable_cache()
assert dict(jax.config.values) == before
said, ours = [str(each.message) for each in said], [own for own in compiled if "<" not in own]
print(json.dumps({"folder": folder and str(folder), "value": value, "made": ours, "said": said}))
"""


def start(work=SMALL, **variables):
    inherited = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    every = inherited | {name: str(value) for name, value in variables.items()}
    command = [sys.executable, "-c", START + work + END]
    return subprocess.Popen(command, env=every, stdout=subprocess.PIPE)


def result(process):
    printed = process.communicate()[0]
    assert process.returncode == 0
    return json.loads(printed)


def test_programs_are_kept_privately_by_default_and_damage_heals(tmp_path):
    at_once = [start(XDG_CACHE_HOME=tmp_path, HOME=tmp_path) for _ in range(2)]
    assert [result(each)["said"] for each in at_once] == [[], []]
    (entry,) = tmp_path.rglob("*.program")
    assert [folder.stat().st_mode & 0o777 for folder in entry.parents[:2]] == [0o700, 0o700]

    entry.write_bytes(entry.read_bytes()[:-9])
    for made in (["jit(distance)"], []):
        found = result(start(JAXDGP_CACHE=entry.parents[1]))
        assert found == {"folder": str(entry.parent), "value": [3], "made": made, "said": []}


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_second_process_compiles_no_program_of_a_fit_and_gives_the_same(tmp_path, backend):
    first, second = (
        result(start(FIT, JAXDGP_CACHE=tmp_path, JAXDGP_BACKEND=backend)) for _ in range(2)
    )
    assert first["value"] == second["value"]
    ours = {"jit(walk)", "jit(_in_turn)", "jit(solved_layers)", "jit(_in_chunks)", "jit(_root)"}
    assert ours <= set(first["made"]) and not ours & set(second["made"])


def test_a_users_own_code_is_never_kept_since_it_may_change(tmp_path):
    assert result(start(USERS_OWN, JAXDGP_CACHE=tmp_path))["value"] == [8]
    assert not list(tmp_path.rglob("*.program"))


def test_the_users_wishes_are_kept(tmp_path):
    theirs, ours = tmp_path / "theirs", tmp_path / "ours"
    found = result(start(JAX_COMPILATION_CACHE_DIR=theirs, JAXDGP_CACHE=ours))
    assert found["folder"] == str(theirs)
    assert result(start(JAXDGP_CACHE="off", XDG_CACHE_HOME=ours))["folder"] is None
    assert not ours.exists()
    result(start(f"    jaxdgp.enable_cache({str(ours)!r})" + SMALL, JAXDGP_CACHE=theirs))
    assert list(ours.rglob("*.program")) and not list(theirs.rglob("*.program"))


def test_a_folder_that_cannot_be_used_is_passed_over(tmp_path):
    (tmp_path / "file").touch()
    found = result(start(JAXDGP_CACHE=tmp_path / "file" / "cache"))
    assert (found["folder"], found["value"], found["said"]) == (None, [3], [])

    tmp_path.chmod(0o777)
    found = result(start(JAXDGP_CACHE=tmp_path))
    assert found["folder"] is None and "Other users can write" in found["said"][0]
    assert not list(tmp_path.rglob("*.program"))


@pytest.mark.parametrize(
    ("depth", "mode", "safe"),
    [(0, 0o770, False), (1, 0o1777, False), (2, 0o777, False), (2, 0o1777, True), (1, 0o755, True)],
)
def test_every_folder_on_the_way_is_checked(tmp_path, depth, mode, safe):
    own = cache._made_private(tmp_path / "home" / "jaxdgp" / "programs")
    changed = (own, *own.parents)[depth]
    changed.chmod(mode)
    assert cache._exposed(own) == (None if safe else changed)


def test_the_oldest_programs_go_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 250)
    names = "programs-a/notes", "programs-a/jit_1-cache", "programs-b/2.program"
    names += ("programs-a/3.program",)
    for age, name in enumerate(names):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (age, age))
    cache._trim(tmp_path)
    assert [(tmp_path / name).exists() for name in names] == [True, False, True, True]
