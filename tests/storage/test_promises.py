"""The models and the campaigns' folders that users stored with any release still open whole.

Each release has a folder in ``files/``, which is never written again. Its campaigns are zipped,
with paths that lead nowhere, as after a move. Larger samples of models are tested too where the
shared folder is present.
"""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxdgp
from jaxdgp._cli import main

TESTS = Path(__file__).parents[1]
SHARED = Path(os.environ.get("JAXDGP_SHARED", TESTS.parents[1] / "shared"))
RELEASES = [
    path.parent
    for folder in (TESTS / "files", SHARED / "released")
    for path in sorted(folder.glob("*/expected.json"))
]
MODELS = [
    pytest.param(path, marks=[] if TESTS in path.parents else pytest.mark.slow)
    for release in RELEASES
    for path in sorted(release.glob("*.npz"))
]
CAMPAIGNS = TESTS / "files" / "5c8f2e8"


def label(path):
    return "/".join(path.parts[-3:])


@pytest.mark.parametrize("path", MODELS, ids=label)
def test_a_released_model_opens_predicts_resumes_and_updates(path, tmp_path):
    recorded = json.loads(path.with_name("expected.json").read_text())
    expected = recorded[path.name]
    x_new = np.array(expected.get("x_new", recorded["x_new"]), object)
    mean, std = np.array(expected["mean"]), np.array(expected["std"])
    jaxdgp.load(path).save(tmp_path / "again.npz")
    for posterior in (jaxdgp.load(tmp_path / "again.npz"), jaxdgp.load(path)):
        assert len(posterior.x) == expected["runs"]
        assert posterior.draws >= expected["draws"]  # Some records count only those that predict.
        found = posterior.predict(x_new)
        assert np.all(np.abs(found.mean - mean) <= 0.1 * std)  # A constant output has no spread.
        np.testing.assert_allclose(found.std, std, rtol=0.1)

    noise = 1e-4 if "known_noise" in path.name else None
    later = [posterior.update(x_new[:1], mean[:1], noise=noise, sweeps=6)]
    assert len(later[0]._fit.runs.whole().x) == expected["runs"] + 1
    np.testing.assert_array_equal(later[0].x[: expected["runs"]], posterior.x)
    if posterior.draws > 1:
        later.append(posterior.resume(20))
        assert later[1].draws > posterior.draws
    for each in later:
        found = each.predict(x_new)
        assert np.all(np.abs(found.mean - mean) <= 4 * np.hypot(std, found.std))


def beam(x):
    if x["width"] > 3.6:
        raise RuntimeError("no mesh")
    mass = x["width"] * x["depth"] * {"oak": 1.0, "pine": 0.75}[x["wood"]]
    return {"mass": mass, "stress": 600 / (x["width"] * x["depth"] ** 2)}


def go_on_with_a_function(runs):
    """Returns the true masses of a table of runs."""
    bounds = {"width": (1, 4), "depth": (2, 6), "wood": ["oak", "pine"]}
    settings = {"first_runs": 10, "workers": 1, "options": {"layers": 1, "method": "map"}}
    jaxdgp.campaign.run(beam, bounds, runs, "minimize", output="mass", **settings)
    return lambda table: [beam(row)["mass"] for _, row in table.iterrows()]


def go_on_with_a_program(runs):
    """Its study has a script, a template, and a copied file that holds the density."""
    study = Path("study.toml")
    study.write_text(study.read_text().replace("runs = 8", f"runs = {runs}", 1))
    assert main(["run", "study.toml"]) == 0
    return lambda table: 2.5 * table["width"] * table["plies"]


@pytest.mark.parametrize("has_its_table", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("kind", "go_on"), [("function", go_on_with_a_function), ("program", go_on_with_a_program)]
)
def test_a_released_campaign_goes_on(kind, go_on, has_its_table, tmp_path, monkeypatch):
    shutil.unpack_archive(CAMPAIGNS / f"campaign_of_a_{kind}.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    before = pd.read_csv("study/runs.csv")
    assert len(jaxdgp.load("study/model.npz").x) == before["mass"].count() == len(before) - 1
    logs = {path: path.stat().st_mtime_ns for path in Path("study/runs").glob("*/log.txt")}
    if not has_its_table:  # It is made again from the runs' folders.
        Path("study/runs.csv").unlink()

    true_masses = go_on(len(before) + 2)

    after = pd.read_csv("study/runs.csv").sort_values("run")
    assert after["run"].tolist() == list(range(1, len(before) + 3))
    columns = before.columns.drop("remark")
    np.testing.assert_equal(
        after[columns][: len(before)].values.tolist(), before[columns].values.tolist()
    )
    assert logs == {path: path.stat().st_mtime_ns for path in logs}  # No run was made again.
    finished = after.dropna(subset="mass")
    np.testing.assert_allclose(finished["mass"], true_masses(finished), rtol=1e-10)
    assert len(jaxdgp.load("study/model.npz").x) == len(finished) >= len(before)
