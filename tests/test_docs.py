"""The manual's examples print what it shows, and the API page lists what is public."""

import doctest
import importlib
import re

import examples
import jax
import numpy as np
import printed
import pytest

import jaxdgp

PAGES = examples.PAGES


@pytest.mark.parametrize(
    "name", [name for name, page in PAGES.items() if examples.EXAMPLE.search(page.read_text())]
)
@pytest.mark.slow
def test_the_examples_print_what_is_shown(name, tmp_path):
    with jax.numpy_rank_promotion("allow"):
        fresh = examples.run(PAGES[name], figures=tmp_path)
    found = printed.differences(PAGES[name].read_text(encoding="utf-8"), fresh, name)
    assert not found, "\n".join([*found, f"To write it anew: python docs/examples.py {name}"])


VERDICT = """The fit is good. Its lowest value is -58.6, counting from 1:
  Typical error   0.13
  blend: 99% smooth; 1% plain
"""


@pytest.mark.parametrize(
    ("old", "new", "passes"),
    [
        ("-58.6", "-58.9124", True),
        ("0.13", "8.6e-02", True),
        ("Its lowest", "Its\nlowest", True),
        ("99% smooth; 1% plain", "100% smooth", True),
        ("-58.6", "-63.1", False),
        ("-58.6", "58.6", False),
        ("-58.6", "nan", False),
        ("0.13", "0.013", False),
        ("from 1", "from 0", False),
        ("good", "very good", False),
        ("plain\n", "plain\nOne more line.\n", False),
        (VERDICT, "", False),
    ],
)
def test_outputs_may_differ_by_other_draws_but_not_by_a_word_or_a_figure(old, new, passes):
    page = f"```python\nprint(verdict)\n```\n\n```text\n{VERDICT}```\n"
    for pair in (page, page.replace(old, new)), (page.replace(old, new), page):
        assert (printed.differences(*pair, "fitting.md") == []) == passes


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
