"""The pieces of a web page that needs no other file. All text is escaped here, and only here."""

import base64
import hashlib
import html
import io
import json
import re
import warnings
from collections.abc import Callable, Sequence
from importlib import resources
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from jaxdgp._common import formatting

# Even if text did slip through as markup, it could fetch nothing, and run nothing but our script.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{}'"
# Text stays text, so the browser draws any script. The salt makes the same fit give the same file.
_DRAWING: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "jaxdgp",
    "text.usetex": False,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
# A long word may break after an underscore, or after so many letters.
_BREAK = re.compile(r".*?(?:_(?=\S)|[^\s_]{18}(?=[^\s_]))|.+", re.DOTALL)


class Markup(str):
    """HTML, which is not escaped again."""


def tag(name: str, /, *children: str, **attributes: str) -> Markup:
    inside = "".join(each if isinstance(each, Markup) else html.escape(each) for each in children)
    pairs = (
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(value)}"'
        for key, value in attributes.items()
    )
    end = "" if name in ("img", "input", "meta") else f"</{name}>"
    return Markup(f"<{name}{''.join(pairs)}>{inside}{end}")


def section(title: str, *children: str, **attributes: str) -> Markup:
    return tag("section", tag("h2", title), *children, **attributes)


def warning(words: str) -> Markup:
    return tag("div", tag("p", words), class_="caution")


def data(name: str, contents: Any) -> Markup:
    """JSON for the script. With no angle bracket in it, no text can end its element."""
    text = json.dumps(contents, allow_nan=False, separators=(",", ":")).replace("<", r"\u003c")
    return tag("script", Markup(text), type="application/json", id=name)


def resource(name: str) -> str:
    return resources.files("jaxdgp._report").joinpath(name).read_text("utf-8")


def breakable(text: str) -> Markup:
    pieces = _BREAK.findall(text)
    return text if isinstance(text, Markup) else Markup("<wbr>".join(map(html.escape, pieces)))


def table(rows: Sequence[Sequence[str]], header: bool = True) -> Markup:
    """Where its columns do not fit side by side, the style sheet makes a card of each row."""
    cells = [[*map(breakable, row)] for row in rows]
    names = rows[0] if header else [""] * len(rows[0])
    names = [name.replace("_", "_\u200b") for name in names]  # A space of no width
    body = (
        tag("tr", *(tag("td", own, data_name=name) for own, name in zip(row, names, strict=True)))
        for row in cells[header:]
    )
    head = [tag("thead", tag("tr", *(tag("th", own) for own in cells[0])))] * header
    words = (re.split(r"<[^>]*>|\s", " ".join(own)) for own in zip(*cells, strict=True))
    letters = sum(1.5 + max(map(len, own)) for own in words)
    whole = tag("table", *head, tag("tbody", *body))
    return tag("div", whole, class_="table", style=f"--letters: {letters}")


def laid_out(parts: Sequence[Any], label: Callable[[str], str] = str) -> list[Markup]:
    """Those of a `formatting.Account`. A table's first column may get its units from ``label``."""

    def labeled(rows: Any) -> Markup:
        has_heading = isinstance(rows[0], formatting.Heading)
        return table([(label(first), *rest) for first, *rest in rows], has_heading)

    return [tag("p", own) if isinstance(own, str) else labeled(own) for own in parts if own]


def folded(summary: str, *children: str, **attributes: str) -> Markup:
    return tag("details", tag("summary", summary), *children, **attributes)


def picture(draw: Callable[[Figure], object], words: str, inches: tuple[float, float]) -> Markup:
    """What ``draw`` puts on the figure, with ``words`` for those who cannot see it."""
    file = io.BytesIO()
    with matplotlib.rc_context(_DRAWING), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        draw(figure := Figure(figsize=inches, layout="constrained"))
        figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
    return tag("img", src=source, alt=words)


def document(title: str, script: str, *body: str) -> str:
    policy = _POLICY.format(base64.b64encode(hashlib.sha256(script.encode()).digest()).decode())
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Markup(resource("style.css"))),
    )
    whole = tag("body", tag("main", *body), tag("script", Markup(script)))
    return "<!DOCTYPE html>\n" + tag("html", head, whole, lang="en")
