"""A program that follows the last release's manual still works. Git's history has that manual."""

import io
import re
import subprocess
import tarfile
from pathlib import Path

import examples
import jax
import pytest

from jaxdgp._cli import main

RELEASE = "5c8f2e8"
pytestmark = pytest.mark.slow


def released():
    """The files of that manual, or None."""
    command = ["git", "archive", RELEASE, "README.md", "docs", "examples"]
    try:
        done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True)
    except FileNotFoundError:
        return None
    return None if done.returncode else tarfile.open(fileobj=io.BytesIO(done.stdout))


ARCHIVE = released()
TEXTS = {
    each.name: ARCHIVE.extractfile(each).read().decode()
    for each in ARCHIVE or ()
    if each.name.endswith(".md")
}


@pytest.fixture(scope="module")
def manual(tmp_path_factory):
    if ARCHIVE is None:
        pytest.skip(f"git, or the history back to the release {RELEASE}, is absent")
    ARCHIVE.extractall(folder := tmp_path_factory.mktemp("manual"), filter="data")
    return folder


@pytest.mark.parametrize(
    "name", [name for name, text in TEXTS.items() if examples.EXAMPLE.search(text)] or [None]
)
def test_its_examples_run(manual, name, tmp_path):
    with jax.numpy_rank_promotion("allow"):
        examples.run(manual / name, figures=tmp_path, tables=manual / "docs")


def test_its_study_is_still_read(manual, capsys):
    assert main(["run", str(manual / "examples/truss/study.toml"), "--dry-run"]) == 0
    assert "truss.py" in capsys.readouterr().out


def test_the_commands_that_it_only_shows_are_still_offered(manual, capsys):
    code = re.findall(r"```sh\n(.*?)```|```.*?```|`(.*?)`", "\n".join(TEXTS.values()), re.DOTALL)
    lines = "\n".join(map("".join, code))
    shown = re.findall(r'^jaxdgp ([a-z][-a-z]*) ([^#"\n]*)', lines, re.MULTILINE)
    assert shown
    for command, rest in shown:
        with pytest.raises(SystemExit, match="0"):
            main([command, "--help"])
        offered = re.findall(r"-[-\w]+", capsys.readouterr().out)
        assert set(re.findall(r"(?<!\S)--?[a-z][-\w]*", rest)) <= set(offered), (command, rest)
