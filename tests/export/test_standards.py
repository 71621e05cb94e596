"""Exports keep to FMI 2.0, to C99 and to old Pythons, under names that invite a clash."""

import ast
import builtins
import ctypes
import re
import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pandas as pd
import pytest
from exported import compiled
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import FMU2Model, fmi2CallbackFunctions, fmi2CallbackLoggerTYPE
from fmpy.validation import validate_fmu

import jaxdgp
from jaxdgp import functions

HEADERS = Path(fmpy.__file__).with_name("c-code")  # These name the functions with no prefix.


@pytest.fixture(scope="module")
def posterior():
    a, b = functions.latin_hypercube(30, 2).T
    x = pd.DataFrame({"time": a, "time_": 10 + b, "levels2": np.array(["oak", "pine"] * 15)})
    return jaxdgp.fit(x, pd.Series(2 * a + np.sin(b), name="y"), layers=1, method="map")


@pytest.fixture(scope="module")
def folder(posterior, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unit")
    posterior.export(folder / "run.fmu")
    zipfile.ZipFile(folder / "run.fmu").extractall(folder)
    return folder


def defined(path):
    """The names that other code can link to."""
    lines = subprocess.check_output(["nm", "-g", "--defined-only", path], text=True).splitlines()
    return {line.split()[-1] for line in lines}


def instance(folder, callbacks=None):
    guid = fmpy.read_model_description(folder).guid
    unit = FMU2Model(guid=guid, unzipDirectory=folder, modelIdentifier="run", instanceName="left")
    unit.instantiate(callbacks=callbacks)
    return unit


def test_no_variable_takes_the_name_of_time_of_a_type_or_of_another_column(folder):
    assert validate_fmu(str(folder / "run.fmu")) == []
    variables = fmpy.read_model_description(folder).modelVariables
    assert [each.name for each in variables[:3]] == ["time__", "time_", "levels2"]
    assert float(variables[1].min) > 10 and variables[2].declaredType.name != "levels2"


@pytest.mark.parametrize(
    ("flags", "prefix"),
    [
        ((), "run_"),
        (("-DFMI2_FUNCTION_PREFIX=mine_",), "mine_"),
        (("-DFMI2_OVERRIDE_FUNCTION_PREFIX",), ""),
        ((f"-I{HEADERS}",), ""),
    ],
)
def test_the_source_defines_the_standards_functions_and_no_others(folder, flags, prefix):
    text = (HEADERS / "fmi2Functions.h").read_text()
    wanted = {prefix + name for name in re.findall(r"FMI2_Export \w+ +(\w+);", text)}
    (name,) = (
        fmpy.read_model_description(folder).buildConfigurations[0].sourceFileSets[0].sourceFiles
    )
    assert defined(*compiled(folder / "sources", name, flags=("-c", *flags))) == wanted


def test_the_library_binds_to_no_other_unit(folder):
    """A call of an exported function needs a relocation, which the first library may satisfy."""
    (library,) = folder.glob("binaries/*/*")
    relocations = subprocess.check_output(["objdump", "-R", library], text=True).split()
    assert "fmi2DoStep" in defined(library)
    assert not defined(library) & {word.partition("@")[0] for word in relocations}


def test_outside_changes_only_at_an_event_that_the_unit_asks_for(folder):
    description = fmpy.read_model_description(folder)
    assert description.modelExchange.needsCompletedIntegratorStep
    unit, outside = instance(folder), [description.modelVariables[-1].valueReference]
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    seen = []
    for value in (0.6, 5.0, 6.0, 0.5):
        unit.newDiscreteStates()
        unit.enterContinuousTimeMode()
        unit.setReal([0], [value])
        before, (has_event, _) = unit.getBoolean(outside)[0], unit.completedIntegratorStep()
        unit.enterEventMode()
        seen.append((before, has_event, unit.getBoolean(outside)[0]))
    assert seen == [(0, 0, 0), (0, 1, 1), (1, 0, 1), (1, 1, 0)]


def test_errors_are_logged_under_the_instance_and_a_declared_category(folder):
    said, callbacks = [], fmi2CallbackFunctions()
    callbacks.logger = fmi2CallbackLoggerTYPE(lambda *arguments: said.append(arguments[:4]))
    callbacks.componentEnvironment = ctypes.c_void_p(1234)
    unit = instance(folder, callbacks)
    (category,) = re.findall('<Category name="(.*)"', (folder / "modelDescription.xml").read_text())
    unit.setDebugLogging(True, [category])
    for call in (
        lambda: unit.setReal([3], [0.0]),
        lambda: unit.getReal([2]),
        lambda: unit.setDebugLogging(True, ["logEverything"]),
    ):
        with pytest.raises(FMICallException):
            call()
    assert said == [(1234, b"left", 3, category.encode())] * 3


def test_no_prefix_turns_a_public_name_of_the_c_into_one_of_its_own(posterior, tmp_path):
    posterior.export(tmp_path / "run.c")
    (path,) = compiled(tmp_path, "run.c", flags=("-c",))
    endings = tuple(name.removeprefix("run") for name in defined(path))
    every = {line.split()[-1] for line in subprocess.getoutput(f"nm {path}").splitlines()}
    assert "_predict" in endings and len(every) > len(endings)
    assert [name for name in every - defined(path) if name.endswith(endings)] == []


def test_the_python_file_needs_nothing_that_old_pythons_lack(posterior, tmp_path, monkeypatch):
    posterior.export(tmp_path / "old.py")
    tree = ast.parse((tmp_path / "old.py").read_text(), feature_version=(3, 7))
    # Before 3.10 zip took no keyword, before 3.9 no type took a subscript, and 3.8 brought prod.
    old = {
        kind.__name__: lambda *given, kind=kind: kind(*given) for kind in (zip, dict, tuple, list)
    }
    monkeypatch.delattr("math.prod")
    exec(compile(tree, "old.py", "exec"), names := {"__builtins__": vars(builtins) | old})
    names["check"]()
    mean, _ = names["predict"]({"time": 0.5, "time_": 10.5, "levels2": "oak"})
    assert mean == pytest.approx(1 + np.sin(0.5), abs=0.01)
