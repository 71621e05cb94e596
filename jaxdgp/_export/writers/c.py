"""A program as C99, with its header and an interface for Fortran."""

import re
from collections.abc import Sequence
from importlib import resources
from string import Template

import numpy as np

from jaxdgp._export.card import Card, Variable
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
_FORTRAN_USAGE = (
    "This module of Fortran 2018 declares the functions. Link with the compiled C file."
)
_FORTRAN_FAILURE = Template("""
    ! Returns the chance that a run of the simulator at x would fail.
    real(c_double) function ${short}_failure_probability(x) &
        bind(c, name="${name}_failure_probability")
      import :: c_double
      real(c_double), intent(in) :: x($inputs)
    end function
""")
_LONGEST_IN_FORTRAN = 43  # characters of a prefix, since a whole name may have 63
_IN_A_LINE = 8
_LONGEST_NAME = 1000  # characters, which stay within the length of a string that C99 allows
_DIGITS = 20  # bytes for a double, with its sign, its point and a comma
_MANY_ZEROS = 8  # So many in a row are skipped, as half of each Cholesky factor is.


def size(constants: np.ndarray) -> int:
    return _DIGITS * int(np.count_nonzero(constants))


def files(program: Program, card: Card, stem: str, prefix: str) -> list[bytes]:
    """The source, the header, and the Fortran module."""
    fields = _fields(program, card, _USAGE.format(macro=prefix.upper()), prefix, "")
    top = f'{fields["comment"]}\n#include "{stem}.h"'
    source = template("source.c").substitute(fields, declarations=top)
    fields["short"] = prefix[:_LONGEST_IN_FORTRAN]
    fields["fortran_comment"] = "\n".join(
        f"! {each}".rstrip() for each in card.lines(_FORTRAN_USAGE)
    )
    fields["fortran_failure"] = _FORTRAN_FAILURE.substitute(fields) * (
        "failure" in program.routines
    )
    others = (template(name).substitute(fields) for name in ("header.h", "interface.f90"))
    return [text.encode() for text in (source, *others)]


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


def numbers(values: Sequence[float]) -> str:
    """An initializer. It names the place of the number that follows many zeros."""
    texts, zeros = [], 0
    for place, value in enumerate(values):
        if value == 0 and place < len(values) - 1:
            zeros += 1
            continue
        is_skip = zeros >= _MANY_ZEROS
        texts += ["0"] * (zeros * (not is_skip)) + [f"[{place}]=" * is_skip + _short(value)]
        zeros = 0
    return ",\n".join(",".join(texts[k : k + _IN_A_LINE]) for k in range(0, len(texts), _IN_A_LINE))


def _short(value: float) -> str:
    """With every digit, and no zero that only leads."""
    return _DIALECT.number(value).replace("e-0", "e-").replace("-0.", "-.").removeprefix("0") or "0"


def _harmless(line: str) -> str:
    """Text that neither ends a comment, nor opens one, nor holds a trigraph."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", line)


def _names(columns: Sequence[Variable]) -> str:
    def literal(name: str) -> str:
        contents = name[:_LONGEST_NAME].encode(errors="replace")
        return re.sub(rb"[^\w .,()\[\]+=-]", lambda byte: b"\\%03o" % byte[0][0], contents).decode()

    return ", ".join(f'"{literal(column.name)}"' for column in columns)
