"""Sphinx's settings. `make docs` builds the site in build/docs."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import jaxdgp

project = "jaxdgp"
release = jaxdgp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

default_role = "py:obj"  # A name in single backticks links to its entry.
autodoc_default_options = {
    "members": True,
    "member-order": "bysource",
    # scikit-learn writes these, with links into its own manual.
    "exclude-members": "set_fit_request, set_predict_request, set_score_request",
}
autodoc_typehints = "none"  # The docstrings give the types and the shapes in words.
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_math_renderer = "mathml"


def write_mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    """Browsers set MathML by themselves, so the site needs no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    mathml = tex2mathml(node.astext(), as_block=is_block)
    writer.body.append(f"<p>{mathml}</p>" if is_block else mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
