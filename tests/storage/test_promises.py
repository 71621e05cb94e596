"""What a release saved still opens, and what was written against it still runs.

Each release has a folder in ``files/``, which is never written again. It stands for the files and
the programs that users hold. Larger samples are tested too where the shared folder is present.
"""

import functools
import importlib
import inspect
import json
import os
import re
from pathlib import Path

import numpy as np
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
        assert (len(posterior.x), posterior.draws) == (expected["runs"], expected["draws"])
        found = posterior.predict(x_new)
        assert np.all(np.abs(found.mean - mean) <= 0.1 * std)  # A constant output has no spread.
        np.testing.assert_allclose(found.std, std, rtol=0.1)

    noise = 1e-4 if "known_noise" in path.name else None
    later = [posterior.update(x_new[:1], mean[:1], noise=noise, sweeps=6)]
    assert len(later[0].x) == expected["runs"] + 1
    if posterior.draws > 1:
        later.append(posterior.resume(20))
        assert later[1].draws > posterior.draws
    for each in later:
        found = each.predict(x_new)
        assert np.all(np.abs(found.mean - mean) <= 4 * np.hypot(std, found.std))


@pytest.mark.parametrize("release", RELEASES, ids=label)
def test_every_released_name_and_parameter_is_still_there(release):
    for name, parameters in json.loads((release / "signatures.json").read_text()).items():
        module, path = name.split(":")
        found = functools.reduce(getattr, path.split("."), importlib.import_module(module))
        if parameters is None:
            continue
        now = inspect.signature(found).parameters
        assert set(parameters) <= set(now), name
        by_place = [key for key, each in now.items() if each.kind == each.POSITIONAL_OR_KEYWORD]
        kept = [key for key in parameters if key in by_place]
        assert by_place[: len(kept)] == kept, f"{name} has its arguments in another order"
        for key in set(now) - set(parameters):
            assert now[key].default is not inspect.Parameter.empty, f"{name} now requires {key}"


@pytest.mark.parametrize("path", sorted(TESTS.glob("files/*/flags.json")), ids=label)
def test_every_released_command_and_flag_is_still_there(path, capsys):
    for command, flags in json.loads(path.read_text()).items():
        with pytest.raises(SystemExit, match="0"):
            main([command, "--help"])
        assert set(flags) <= set(re.findall(r"-[-\w]+", capsys.readouterr().out))
