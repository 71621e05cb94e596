"""The modules of benchmarks/ that make problems."""

import importlib
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


def imported(*names):
    """The tests have a module ``problems`` too, which must neither be found nor be replaced."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", [str(BENCHMARKS), *sys.path])
        patch.delitem(sys.modules, "problems", raising=False)
        modules = [importlib.import_module(name) for name in names]
        sys.modules.pop("problems", None)
    return modules


designs, simulators, generated, sets, accuracy_problems = imported(
    "designs", "simulators", "untuned_generated", "untuned_sets", "problems"
)
