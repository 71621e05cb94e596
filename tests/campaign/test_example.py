"""The example goes from its study file to the lightest truss."""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

from jaxdgp._cli import main

LIGHTEST = 417.7  # kg, by differential evolution on the program itself


@pytest.fixture
def study(tmp_path):
    example = Path(__file__).parents[2] / "examples/truss"
    shutil.copytree(example, tmp_path / "truss", ignore=shutil.ignore_patterns("study"))
    return tmp_path / "truss/study.toml"


def test_a_dry_run_shows_one_run_and_makes_none(study, capsys):
    assert main(["run", str(study), "--dry-run"]) == 0
    shown = capsys.readouterr().out
    assert f"python3 {study.parent / 'truss.py'} truss.in" in shown and "{" not in shown
    assert not (study.parent / "study").exists()


@pytest.mark.slow
def test_one_command_finds_the_lightest_truss(study, capsys):
    assert main(["run", str(study)]) == 0
    out, err = capsys.readouterr()
    assert (
        re.match("The lowest (predicted )?value of mass", out) and "runs: The best mass is" in err
    )
    runs = pd.read_csv(study.parent / "study/runs.csv")
    assert runs.mass.isna().any() and runs.bays.dtype == int
    # The lightest lies on the edge of buckling, from which the search keeps some way off.
    assert LIGHTEST <= runs.mass[runs.stress <= 120].min() <= 1.1 * LIGHTEST
    page = (study.parent / "study/report.html").read_text()
    assert all(
        words in page
        for words in ("The best design", "How the search went", "Failed runs", "height [m]")
    )

    (study.parent / "truss.template").write_text(
        "bays {bays}\nheight {height}\nchord {web}\nweb {chord}"
    )
    assert main(["run", str(study)]) == 1 and "a change in a template" in capsys.readouterr().err
