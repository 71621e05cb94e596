"""The examples in the README and the docs run, and the API page lists what is public."""

import doctest
import importlib
import re

import examples
import jax
import numpy as np
import pytest

import jaxdgp

PAGES = examples.PAGES


@pytest.mark.parametrize(
    "name", [name for name, page in PAGES.items() if examples.EXAMPLE.search(page.read_text())]
)
@pytest.mark.slow
def test_the_examples_run(name, tmp_path):
    with jax.numpy_rank_promotion("allow"):
        examples.run(PAGES[name], figures=tmp_path)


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
    "name",
    [
        *(
            "_fit",
            "_posterior",
            "design._suggest",
            "analysis._optimum",
            "analysis._sobol",
            "sklearn",
        ),
        pytest.param("analysis._calibrate", marks=pytest.mark.slow),
    ],
)
def test_the_examples_in_docstrings_run(name):
    x = np.linspace(0, 1, 20)
    posterior = jaxdgp.fit(x, np.sin(6 * x), layers=1, method="map")
    module = importlib.import_module(f"jaxdgp.{name}")
    failed, attempted = doctest.testmod(module, extraglobs={"posterior": posterior})
    assert attempted > failed == 0
