"""The examples in the README and the docs run, and the API page lists what is public."""

import doctest
import importlib
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdgp

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
EXAMPLES = {
    name: re.findall(r"```python\n(.*?)```", path.read_text(), re.S) for name, path in PAGES.items()
}


@pytest.mark.parametrize("name", [name for name in PAGES if EXAMPLES[name]])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        exec("\n".join(EXAMPLES[name]), {})


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target in re.findall(r"\]\((?!http)([^)#]+)", PAGES[name].read_text()):
        assert (PAGES[name].parent / target).exists(), target


def test_the_api_page_names_everything_public():
    modules = [module for module in jaxdgp.__all__ if hasattr(getattr(jaxdgp, module), "__all__")]
    names = [*jaxdgp.__all__, *(name for name in vars(jaxdgp.Posterior) if name[0] != "_")]
    for module in (*modules, "infer", "plot", "sklearn"):
        names += getattr(jaxdgp, module).__all__
    text = PAGES["api.md"].read_text()
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


@pytest.mark.parametrize(
    "name", ["_fit", "_posterior", "_suggest", "analysis._optimum", "analysis._sobol", "sklearn"]
)
def test_the_examples_in_docstrings_run(name):
    x = np.linspace(0, 1, 20)
    posterior = jaxdgp.fit(x, np.sin(6 * x), layers=1, method="map")
    module = importlib.import_module(f"jaxdgp.{name}")
    failed, attempted = doctest.testmod(module, extraglobs={"posterior": posterior})
    assert attempted > failed == 0
