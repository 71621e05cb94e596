"""Imports run one way, names mean one thing, and the options do not drift apart."""

import ast
import collections
import dataclasses
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from sklearn.base import clone

import jaxdgp
from jaxdgp import kernels
from jaxdgp._cli import parser
from jaxdgp._common import vocabulary
from jaxdgp._data.space import KEYWORDS
from jaxdgp._fitting.options import Options
from jaxdgp._storage import format
from jaxdgp.sklearn import DeepGPRegressor

PACKAGE = Path(jaxdgp.__file__).parent
ADAPTERS = {"__main__", "_cli", "_decisions", "_report", "analysis", "design", "plot", "sklearn"}
ADAPTERS |= {"_measurements", "campaign"}
INSIDES = "_fitting.candidate", "_fitting.inference", "_model", "_sampler"
# The manual's first table has the packages from the top down.
TABLE = (Path(__file__).parents[1] / "docs/architecture.md").read_text().split("\n\n## ")[0]
ROWS = [re.findall(r"`(\w+)/?`", row.split("|")[1]) for row in re.findall(r"(?m)^\| `.*", TABLE)]
ROW = {name: number for number, names in enumerate(reversed(ROWS)) for name in names}
SOURCES = {str(path.relative_to(PACKAGE)): path.read_text() for path in PACKAGE.rglob("*.py")}
ONLY_FOR_TYPES = r"(?m)^if TYPE_CHECKING:\n(    .*\n)+"


def package_of(source):
    return Path(source).parts[0].removesuffix(".py")


def imports(source, for_types=True):
    """The dotted names that a file imports from jaxdgp, less that first word."""
    text = SOURCES[source] if for_types else re.sub(ONLY_FOR_TYPES, "", SOURCES[source])
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (prefix + alias.name for alias in node.names)
            yield from (name.removeprefix("jaxdgp.") for name in names if "jaxdgp." in name)


def test_imports_run_one_way_as_the_manual_says():
    assert set(ROW) == set(map(package_of, SOURCES))
    for source in SOURCES:
        own = package_of(source)
        for other in {name.split(".")[0] for name in imports(source)} - {own}:
            assert ROW[other] < ROW[own], f"{source} imports {other}"


def test_adapters_do_not_look_inside_a_posterior():
    for source in (source for source in SOURCES if package_of(source) in ADAPTERS):
        assert not re.findall(r"\._(?:state|fit|unseen)\b(?! import)", SOURCES[source]), source
        assert not [name for name in imports(source) if name.startswith(INSIDES)], source


def test_no_import_runs_in_a_circle():
    def module(source):
        return source.removesuffix(".py").removesuffix("/__init__").replace("/", ".")

    modules, graph = set(map(module, SOURCES)), {}
    for source in SOURCES:
        own = imports(source, for_types=False)
        names = (name if name in modules else name.rpartition(".")[0] for name in own)
        graph[module(source)] = set(names) - {module(source)}
    graphlib.TopologicalSorter(graph).prepare()


def test_no_module_is_imported_by_name():
    for source, text in SOURCES.items():
        assert not re.search(r"import_module\(.jaxdgp", text), source


def test_no_class_name_means_two_things():
    names = re.findall(r"(?m)^class (\w+)", "\n".join(SOURCES.values()))
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []


def test_the_sampler_the_predictions_and_storage_know_no_part_by_name():
    for source in SOURCES:
        if package_of(source) in ("_sampler", "_prediction", "_storage"):
            assert not [name for name in imports(source) if name.startswith("_model.parts")], source


def test_the_contest_and_the_driver_know_no_candidate_by_name():
    for source in SOURCES:
        if source.startswith(("_fitting/selection", "_fitting/inference")):
            named = [name for name in imports(source) if name.startswith("_fitting.candidates.")]
            assert not named, source


def test_a_small_fit_imports_only_what_it_uses():
    script = """
import sys, numpy, jaxdgp
x = numpy.random.default_rng(0).random((60, 2))
jaxdgp.fit(x, numpy.sin(3 * x[:, 0]) + x[:, 1]).predict(x)
print(sorted({"matplotlib", "numpyro", "optax", "pandas", "scipy.stats"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


FIT = {
    name: parameter.default
    for name, parameter in inspect.signature(jaxdgp.fit).parameters.items()
    if parameter.kind == parameter.KEYWORD_ONLY
}


def test_the_options_are_fits_and_all_are_saved():
    fields = {field.name for field in dataclasses.fields(Options)}
    not_options = {"categorical", "missing", "noise", "start", "checkpoint", "devices", "progress"}
    not_options |= {"gradients", "lower", "limits", *KEYWORDS}
    assert fields - {"extra_parts", "brief", "share"} == set(FIT) - not_options
    for name in fields - {"extra_parts", "brief", "share", "priors"}:
        assert getattr(Options(), name) == FIT[name], name
    assert {attribute for attribute, _ in format.OPTIONS.entries.values()} == fields
    assert tuple(kernels.BUILT_IN) == vocabulary.KERNELS


def test_the_regressor_offers_every_option():
    parameters = DeepGPRegressor().get_params()
    parameters["seed"] = parameters.pop("random_state")
    parameters["gradients"] = inspect.signature(DeepGPRegressor.fit).parameters["gradients"].default
    assert parameters == FIT | {"progress": False}
    assert clone(DeepGPRegressor(devices=jax.devices())).devices == jax.devices()


def test_the_command_line_offers_every_option(capsys):
    with pytest.raises(SystemExit):
        parser.build().parse_args(["fit", "--help"])
    shown = capsys.readouterr().out
    # --quiet stands for progress, and devices are Python objects.
    assert {
        name for name in FIT if f"--{name.replace('_', '-')} " not in shown.replace(",", " ")
    } == {
        "progress",
        "devices",
    }


def test_the_help_does_not_import_jax():
    script = "import sys, jaxdgp._cli as c; c.parser.build(); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize(
    ("command", "table", "status"),
    [
        ("fit runs.csv -o model.npz", "a,y\n1,2.5\n2,oops\n3,4.5\n", 1),
        ("fit runs.csv -o model.npz", "a,y\n1,2.5\n2,2.5\n", 1),
        ("predict model.npz runs.csv", "a,y\n1,2.5\n2,2.5\n3,1.5,7\n", 1),
        ("design a=0:1", "", 0),
    ],
)
def test_a_bad_table_is_refused_without_jax(command, table, status, tmp_path):
    (tmp_path / "runs.csv").write_text(table)
    script = "import sys, jaxdgp._cli as c; print(c.main(sys.argv[1:]), 'jax' in sys.modules)"
    arguments = [sys.executable, "-c", script, *command.split()]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.splitlines()[-1] == f"{status} False"
