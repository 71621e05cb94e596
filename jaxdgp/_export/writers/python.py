"""A program as one Python file: the interpreter's own code, and the program as its data."""

import inspect
import json

from jaxdgp._export.card import Card
from jaxdgp._export.program import interpreter
from jaxdgp._export.program.steps import Program
from jaxdgp._export.writers import c, packing

_USAGE = """
It needs only Python 3.6 and NumPy 1.17, or later ones.
Call predict(x) with one point or with rows of them. Run the file to check it.
"""
_LINE = 96


def files(program: Program, card: Card, *_: str) -> list[bytes]:
    routines = packing.packed(json.dumps(program.routines).encode())
    text = c.template("module.py").substitute(
        comment="\n".join(f"# {line}".rstrip() for line in card.lines(_USAGE)),
        inputs=ascii([each.name for each in card.inputs]),
        outputs=ascii([each.name for each in card.outputs]),
        optional=[j for j, each in enumerate(card.inputs) if each.declared.has_condition],
        levels=ascii({each.name: each.levels for each in card.inputs if each.levels}),
        tests="\n".join(f"    {row!r}," for row in card.tests.tolist()),
        interpreter=inspect.getsource(interpreter).partition("import as_strided\n")[2].strip(),
        routines=_in_lines(routines),
        constants=_in_lines(packing.packed_numbers(program.constants)),
    )
    return [text.encode()]


def _in_lines(text: str) -> str:
    return "\n".join(text[start : start + _LINE] for start in range(0, len(text), _LINE))
