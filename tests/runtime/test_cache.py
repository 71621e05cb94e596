"""The cache of compiled programs. Its setting is global, so each use has a process of its own."""

import json
import os
import subprocess
import sys
import zlib

import pytest

from jaxdgp._runtime import cache

SCRIPT = """
import json, warnings, jax, jaxdgp
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
jax.jit(lambda: 0)()  # The call also works once JAX has compiled something.
with warnings.catch_warnings(record=True) as said:
    folder = jaxdgp.enable_cache()
    value = float(jax.jit(lambda x: x * x + 1)(3.0))
hits = sum(event.endswith("cache_hits") for event in events)
said = [str(each.message) for each in said]
print(json.dumps({"folder": folder and str(folder), "value": value, "hits": hits, "said": said}))
"""


def start(**variables):
    inherited = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    every = inherited | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    every |= {name: str(value) for name, value in variables.items()}
    return subprocess.Popen([sys.executable, "-c", SCRIPT], env=every, stdout=subprocess.PIPE)


def result(process):
    found = json.loads(process.communicate()[0])
    assert found.pop("value") == 10
    return found


def test_programs_are_kept_privately_and_damage_heals(tmp_path):
    at_once = [start(XDG_CACHE_HOME=tmp_path, HOME=tmp_path) for _ in range(2)]
    assert [result(each)["said"] for each in at_once] == [[], []]
    (entry,) = tmp_path.rglob("*-cache")
    assert [folder.stat().st_mode & 0o777 for folder in entry.parents[:2]] == [0o700, 0o700]

    entry.write_bytes(entry.read_bytes()[:100])
    for hits in (0, 1):
        found = result(start(JAXDGP_CACHE=entry.parents[1]))
        assert found == {"folder": str(entry.parent), "hits": hits, "said": []}


def test_the_users_wishes_are_kept(tmp_path):
    theirs, ours = tmp_path / "theirs", tmp_path / "ours"
    found = result(start(JAX_COMPILATION_CACHE_DIR=theirs, JAXDGP_CACHE=ours))
    assert found["folder"] == str(theirs)
    assert result(start(JAXDGP_CACHE="off", XDG_CACHE_HOME=ours))["folder"] is None
    assert not ours.exists()


def test_a_folder_that_cannot_be_used_is_passed_over(tmp_path):
    (tmp_path / "file").touch()
    found = result(start(JAXDGP_CACHE=tmp_path / "file" / "cache"))
    assert found == {"folder": None, "hits": 0, "said": []}

    tmp_path.chmod(0o777)
    found = result(start(JAXDGP_CACHE=tmp_path))
    assert found["folder"] is None and "Other users can write" in found["said"][0]
    assert not list(tmp_path.rglob("*-cache"))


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
    names = "programs-a/notes", "programs-a/jit_1-cache", "programs-b/jit_2-cache"
    names += ("programs-a/jit_3-cache",)
    for age, name in enumerate(names):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (age, age))
    cache._trim(tmp_path)
    assert [(tmp_path / name).exists() for name in names] == [True, False, True, True]


@pytest.mark.parametrize("module", ["zlib", "zstandard"])
def test_only_whole_entries_in_the_codec_that_jax_reads_stay(tmp_path, monkeypatch, module):
    zstandard = pytest.importorskip("zstandard")
    monkeypatch.setitem(sys.modules, "compression.zstd", None)
    monkeypatch.setitem(sys.modules, "zstandard", zstandard if module == "zstandard" else None)
    for codec in (zlib, zstandard):
        packed = codec.compress(bytes(range(256)) * 9)
        (tmp_path / f"jit_{codec.__name__}-cache").write_bytes(packed)
        (tmp_path / f"jit_cut_{codec.__name__}-cache").write_bytes(packed[:-9])
    cache._remove_damaged(tmp_path)
    assert [each.name for each in tmp_path.glob("jit_*")] == [f"jit_{module}-cache"]


def test_an_entry_of_zstandard_that_is_cut_short_goes(tmp_path):
    (tmp_path / "jit_a-cache").write_bytes(bytes.fromhex("28b52ffd60000809"))
    cache._remove_damaged(tmp_path)
    assert not (tmp_path / "jit_a-cache").exists()
