"""Files are written whole, by one writer at a time, and never over what is not ours."""

import errno
import io
import os
import subprocess
import sys

import numpy as np
import pytest

from jaxdgp._storage import atomic

posix_only = pytest.mark.skipif(os.name == "nt", reason="Windows has no such thing")


def write_new(path):
    atomic.write_whole(path, lambda file: file.write(b"new"))


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "old.bin"
    path.write_bytes(b"old")
    return path


def archive(**arrays):
    np.savez(contents := io.BytesIO(), **arrays)
    return contents.getvalue()


@pytest.mark.parametrize("foreign", [b"a,y\n1,2\n", archive(x=[1.0]), archive(header=["a", "y"])])
def test_a_model_is_not_saved_over_another_file(fits, old, foreign):
    old.write_bytes(foreign)
    with pytest.raises(ValueError, match="may hold results"):
        fits("map").save(old)
    assert old.read_bytes() == foreign


def test_a_model_replaces_one_that_is_empty_cut_short_or_packed(fits, tmp_path):
    fits("map").save(path := tmp_path / "model.npz")
    contents = path.read_bytes()
    np.savez_compressed(packed := io.BytesIO(), **np.load(io.BytesIO(contents)))
    for earlier in (b"", contents[:3000], packed.getvalue()):
        path.write_bytes(earlier)
        fits("map").save(path)
        assert path.stat().st_size == len(contents)


def test_a_read_only_file_stays(old):
    old.chmod(0o444)
    with pytest.raises(ValueError, match=r"old\.bin is read-only"):
        write_new(old)
    assert old.read_bytes() == b"old"


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_a_file_is_never_more_open_than_the_one_that_it_replaces(old, mode):
    old.chmod(mode)
    seen = []
    atomic.write_whole(old, lambda file: seen.append(os.fstat(file.fileno()).st_mode & 0o777))
    assert (seen, old.stat().st_mode & 0o777) == ([0o600], mode)


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failure_names_the_users_file_and_leaves_it(old, monkeypatch, step):
    def fail(*arguments):
        raise OSError(errno.EDQUOT, "Disk quota exceeded", arguments[0])

    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OSError, match="quota") as caught:
        write_new(old)
    assert (caught.value.filename, caught.value.errno) == (str(old), errno.EDQUOT)
    assert [each.read_bytes() for each in old.parent.iterdir()] == [b"old"]


@pytest.mark.parametrize("step", ["open", "replace"])
def test_a_file_that_windows_holds_is_said_to_be_open(old, monkeypatch, step):
    real = getattr(os, step)

    def held(*arguments):
        if old in arguments:
            raise PermissionError(errno.EACCES, "Access is denied")
        return real(*arguments)

    monkeypatch.setattr(atomic, "_WINDOWS", True)
    monkeypatch.setattr(atomic, "_PAUSES", (0, 0))
    monkeypatch.setattr(os, step, held)
    with pytest.raises((ValueError, OSError), match="open in another program") as caught:
        write_new(old)
    assert "old.bin" in str(caught.value) and "partial" not in str(caught.value)


@posix_only
def test_a_descriptor_is_written_where_the_shell_left_it(old):
    with old.open("ab") as log:
        atomic.require_replaceable(name := f"/dev/fd/{log.fileno()}", None)
        write_new(name)
    assert old.read_bytes() == b"oldnew"


WRITER = """
import pathlib, sys
from jaxdgp._storage import atomic
path = pathlib.Path(sys.argv[1])
with atomic.locked(path):
    print("holding", flush=True)
    sys.stdin.read()
for _ in range(int(sys.argv[2])):
    with atomic.locked(path), atomic.locked(path):
        contents = path.read_bytes()
        atomic.write_whole(path, lambda file: file.write(contents + b"!"))
"""


def writer(path, times):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([sys.executable, "-c", WRITER, path, str(times)], text=True, **pipes)


def test_writers_wait_their_turn_and_outlive_one_that_is_killed(old):
    first = writer(old, 1)
    assert first.stdout.readline() == "holding\n"
    others = [writer(old, 40) for _ in range(3)]
    for each in others:
        assert "waiting for another command" in each.stderr.readline()
        each.stdin.close()
    first.kill()
    assert [each.wait(120) for each in others] == [0, 0, 0]
    assert old.read_bytes() == b"old" + b"!" * 120
    assert [each.suffix for each in old.parent.iterdir() if each != old] == [".lock"]
