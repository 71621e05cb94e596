"""A program as JavaScript, for the report."""

from jaxdgp._export.program.steps import Program
from jaxdgp._export.writers import statements

_DIALECT = statements.Dialect(
    words=dict.fromkeys(("gives_number", "gives_count", "procedure"), "function")
    | dict.fromkeys(("number", "count", "read", "written"), "")
    | {"int": "let", "double": "let", "whole": "Math.trunc", "math": "Math."},
    functions={
        "absolute": "Math.abs({})",
        "fmod": "({} % {})",
        "isfinite": "(Number.isFinite({}) ? 1.0 : 0.0)",
        "rint": "Math.round({})",  # It differs only at exact halves.
    },
    infinity="Infinity",
    nan="NaN",
    unused="",
)


def source(program: Program) -> str:
    """Defines ``surrogate(constants)``, which has a function of a row for each routine."""
    each = (
        f"{name}: routine({name}_steps, {own.work}, {own.results})"
        for name, own in program.routines.items()
    )
    return f"""function surrogate(c) {{
{statements.source(program, _DIALECT)}

const routine = (steps, size, results) => {{
  const work = new Float64Array(size);
  return (x) => (steps(x, work), work.slice(0, results));
}};
return {{ {", ".join(each)} }};
}}
"""
