"""A program as C99, with its header."""

import re
from collections.abc import Iterable, Sequence
from importlib import resources
from string import Template

import numpy as np

from jaxdgp._export.card import Card, Column
from jaxdgp._export.program.steps import Program
from jaxdgp._export.writers import statements

_DIALECT = statements.Dialect(
    words={
        "gives_number": "static double",
        "gives_count": "static int",
        "procedure": "static void",
        "number": "double ",
        "count": "int ",
        "read": "const double *",
        "written": "double *",
        "int": "int",
        "double": "double",
        "whole": "(int)",
        "math": "",
    },
    functions={
        "absolute": "fabs({})",
        "exp": "exponential({})",
        "isfinite": "(isfinite({}) ? 1.0 : 0.0)",
    },
    infinity="HUGE_VAL",
    nan="NAN",
    unused=" (void){};",
)
_USAGE = """
The header declares the functions. They need only libm, allocate nothing, and are safe in threads.
Do not compile with -ffast-math. To run the self-check, compile with -D{macro}_MAIN and run that.
"""
_IN_A_LINE = 8
_LONGEST_NAME = 1000  # characters, which stay within the length of a string that C99 allows
_DIGITS = 21  # bytes for a double, with its sign, its point and a comma


def size(constants: np.ndarray) -> int:
    return _DIGITS * int(np.count_nonzero(constants)) + 2 * len(constants)


def files(program: Program, card: Card, stem: str, prefix: str) -> list[bytes]:
    """The source, and the header."""
    fields = _fields(program, card, _USAGE.format(macro=prefix.upper()), prefix, "")
    top = f'{fields["comment"]}\n#include "{stem}.h"'
    source = template("source.c").substitute(fields, declarations=top)
    return [source.encode(), template("header.h").substitute(fields).encode()]


def private(program: Program, card: Card, usage: str) -> str:
    """Both in one text, with the prefix ``surrogate``. Only code that follows it sees its names."""
    fields = _fields(program, card, usage, "surrogate", "static ")
    top = f"#define SURROGATE_NO_NAMES\n{template('header.h').substitute(fields)}"
    return template("source.c").substitute(fields, declarations=top)


def _fields(
    program: Program, card: Card, usage: str, prefix: str, linkage: str
) -> dict[str, object]:
    lines = (f" * {_harmless(line)}".rstrip() for line in card.lines(usage))
    return {
        "comment": "\n".join(["/*", *lines, " */"]),
        "linkage": linkage,
        "name": prefix,
        "NAME": prefix.upper(),
        "inputs": len(card.inputs),
        "outputs": len(card.outputs),
        "has_failures": int("failure" in program.routines),
        "work": program.work,
        "input_names": _names(card.inputs),
        "output_names": _names(card.outputs),
        "constants": numbers(program.constants.tolist()),
        "tests": ",\n".join(f"{{{numbers(row)}}}" for row in card.tests.tolist()),
        "routines": routines(program),
    }


def routines(program: Program) -> str:
    """They need math.h, and the constants."""
    return f"{template('exponential.c').template}\n{statements.source(program, _DIALECT)}"


def template(name: str) -> Template:
    return Template((resources.files("jaxdgp._export.writers") / f"{name}.in").read_text("utf-8"))


def numbers(values: Iterable[float]) -> str:
    texts = [_DIALECT.number(value) if value else "0" for value in values]
    return ",\n".join(",".join(texts[k : k + _IN_A_LINE]) for k in range(0, len(texts), _IN_A_LINE))


def _harmless(line: str) -> str:
    """Text that neither ends a comment, nor opens one, nor holds a trigraph."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", line)


def _names(columns: Sequence[Column]) -> str:
    def literal(name: str) -> str:
        contents = name[:_LONGEST_NAME].encode(errors="replace")
        return re.sub(rb"[^\w .,()\[\]+=-]", lambda byte: b"\\%03o" % byte[0][0], contents).decode()

    return ", ".join(f'"{literal(column.name)}"' for column in columns)
