"""The pieces of a web page that needs no other file. All text is escaped here, and only here."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Sequence
from importlib import resources
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Even if text did slip through as markup, it could run nothing and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# Text stays text, so the browser draws any script. The salt makes the same fit give the same file.
_DRAWING: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "jaxdgp",
    "text.usetex": False,
    "font.size": 10,
}


class Markup(str):
    """HTML, which is not escaped again."""


def tag(name: str, /, *children: str, **attributes: str) -> Markup:
    inside = "".join(each if isinstance(each, Markup) else html.escape(each) for each in children)
    pairs = (f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    end = "" if name in ("img", "meta") else f"</{name}>"
    return Markup(f"<{name}{''.join(pairs)}>{inside}{end}\n")


def table(rows: Sequence[Sequence[str]], header: bool = True) -> Markup:
    lines = [
        tag("tr", *(tag("th" if header and not number else "td", cell) for cell in row))
        for number, row in enumerate(rows)
    ]
    return tag("div", tag("table", *lines), class_="table")


def picture(draw: Callable[[Axes], object], words: str, inches: tuple[float, float]) -> Markup:
    """What ``draw`` puts on the axes, with ``words`` for those who cannot see it."""
    file = io.BytesIO()
    with matplotlib.rc_context(_DRAWING), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=inches, layout="constrained")
        ax = figure.add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
        draw(ax)
        figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
    return tag("img", src=source, alt=words)


def document(title: str, *body: str) -> str:
    style = resources.files("jaxdgp._report").joinpath("style.css").read_text("utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Markup(style)),
    )
    return "<!DOCTYPE html>\n" + tag("html", head, tag("body", tag("main", *body)), lang="en")
