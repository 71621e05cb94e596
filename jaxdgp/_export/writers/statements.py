"""A program as the functions of a language with C's loops, which JavaScript has too."""

import math
from collections.abc import Iterator, Sequence
from string import Template
from typing import NamedTuple

from jaxdgp._export.program.steps import (
    IDENTITIES,
    Apply,
    Call,
    Expression,
    Loop,
    Program,
    Step,
    Store,
    View,
)

_STEPS = 24  # in one function. Compilers give up on, or take ages over, much longer ones.
_OPERATORS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_COMPARISONS = {
    "equal": "==",
    "not_equal": "!=",
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
}
_RENAMED = {"power": "pow", "arctan": "atan", "arctan2": "atan2", "arcsinh": "asinh"}
# They do what their namesakes in the interpreter do. A block is given by its memory and its start.
_HELPERS = {
    "square": "$gives_number square(${number}a) { return a * a; }",
    "maximum": "$gives_number maximum(${number}a, ${number}b) { return a > b || a != a ? a : b; }",
    "minimum": "$gives_number minimum(${number}a, ${number}b) { return a < b || a != a ? a : b; }",
    "sign": "$gives_number sign(${number}a) { return a > 0 ? 1 : a < 0 ? -1 : a; }",
    "place": """$gives_count place(${number}a, ${count}last) {
  return a > 0 ? (a < last ? $whole(a) : last) : 0;
}""",
    "factorize": """$procedure factorize(${written}k, ${count}at, ${count}n) {
  for ($int j = 0; j < n; j++) {
    $int row = at + j * n;
    for ($int i = 0; i < j; i++) {
      $double share = k[at + i * n + j];
      for ($int c = j; c < n; c++) k[row + c] -= share * k[at + i * n + c];
    }
    $double root = ${math}sqrt(k[row + j]);
    for ($int c = j; c < n; c++) k[row + c] /= root;
  }
}""",
    "forward": """$procedure forward(${written}b, ${count}at, ${read}u, ${count}from, ${count}n) {
  for ($int j = 0; j < n; j++) {
    $double found = b[at + j] /= u[from + j * n + j];
    for ($int c = j + 1; c < n; c++) b[at + c] -= found * u[from + j * n + c];
  }
}""",
    "backward": """$procedure backward(${written}b, ${count}at, ${read}u, ${count}from, ${count}n) {
  for ($int j = n - 1; j >= 0; j--) {
    $double left = b[at + j];
    for ($int c = j + 1; c < n; c++) left -= u[from + j * n + c] * b[at + c];
    b[at + j] = left / u[from + j * n + j];
  }
}""",
    "rank": """$procedure rank(
    ${written}best, ${count}at, ${read}v, ${count}from, ${count}k, ${count}n) {
  for ($int i = 0; i < n; i++) {
    $int j = i < k ? i : k;
    for (; j > 0 && v[from + i] > v[from + $whole(best[at + j - 1])]; j--)
      if (j < k) best[at + j] = best[at + j - 1];
    if (j < k) best[at + j] = i;
  }
}""",
}


class Dialect(NamedTuple):
    """How a language spells things.

    Attributes:
        words: What fills in the helpers.
        functions: The formats of those that it does not have under NumPy's or C's name.
        unused: Makes a compiler accept a parameter that is not used.
    """

    words: dict[str, str]
    functions: dict[str, str]
    infinity: str
    nan: str
    unused: str

    def number(self, value: float) -> str:
        if math.isfinite(value):
            return repr(value)
        return self.nan if math.isnan(value) else "-" * (value < 0) + self.infinity


def source(program: Program, dialect: Dialect) -> str:
    """For each routine a function ``NAME_steps(x, w)``. They read the constants from ``c``.

    No name here ends as a public one does, so none clashes with those, whatever their prefix.
    """
    writer = _Writer(dialect)
    for name, routine in program.routines.items():
        writer.define(f"{name}_steps", writer.calls(routine.steps, 0), 0)
    used = (text for name, text in _HELPERS.items() if name in writer.helpers)
    return "\n\n".join(
        [*(Template(text).substitute(dialect.words) for text in used), *writer.texts]
    )


class _Writer:
    def __init__(self, dialect: Dialect) -> None:
        self.dialect = dialect
        self.texts: list[str] = []
        self.helpers: set[str] = set()

    def define(self, name: str, lines: Sequence[str], depth: int) -> None:
        words, turns = self.dialect.words, [f"i{k}" for k in range(depth)]
        parameters = [
            words["read"] + "x",
            words["written"] + "w",
            *(words["count"] + i for i in turns),
        ]
        unused = "".join(self.dialect.unused.format(each) for each in ("x", *turns))
        body = "\n".join(f"  {line}" for line in lines)
        self.texts.append(
            f"{words['procedure']} {name}({', '.join(parameters)}) {{{unused}\n{body}\n}}"
        )

    def calls(self, steps: Sequence[Step], depth: int) -> list[str]:
        """Defines functions that take the steps, and returns the lines that call them."""
        found = []
        for start in range(0, len(steps), _STEPS):
            lines = [
                line for step in steps[start : start + _STEPS] for line in self._step(step, depth)
            ]
            self.define(name := f"part{len(self.texts)}", lines, depth)
            found.append(f"{name}({', '.join(['x', 'w', *(f'i{k}' for k in range(depth))])});")
        return found

    def _step(self, step: Step, depth: int) -> Iterator[str]:
        if isinstance(step, Loop):
            body = " ".join(self.calls(step.steps, depth + 1))
            yield f"{self._loops({depth: step.turns})}{{ {body} }}"
            return
        # The longest loop is the innermost, and its numbers lie side by side.
        by_size = sorted(enumerate(step.shape), key=lambda pair: pair[1])
        axes = {axis: size for axis, size in by_size if axis >= depth and size > 1}
        if isinstance(step, Call):
            self.helpers.add(step.name)
            blocks = [f"{each.memory}, {self._address(each, step.shape)}" for each in step.operands]
            yield f"{self._loops(axes)}{step.name}({', '.join([*blocks, *map(str, step.sizes)])});"
        elif step.reduction is None:
            target, value = (self._text(each, step.shape) for each in (step.target, step.value))
            yield f"{self._loops(axes)}{target} = {value};"
        else:
            yield from self._reduction(step, step.reduction, axes)

    def _reduction(self, step: Store, name: str, axes: dict[int, int]) -> Iterator[str]:
        target, value = (self._text(each, step.shape) for each in (step.target, step.value))
        kept = {axis: size for axis, size in axes.items() if step.target.strides[axis]}
        first = self.dialect.number(IDENTITIES[name])
        if [*axes][-1] in kept:
            yield f"{self._loops(kept)}{target} = {first};"
            yield f"{self._loops(axes)}{target} = {self._applied(name, target, value)};"
            return
        joined = self._loops({axis: size for axis, size in axes.items() if axis not in kept})
        yield f"{self._loops(kept)}{{"
        yield f"  {self.dialect.words['double']} total = {first};"
        yield f"  {joined}total = {self._applied(name, 'total', value)};"
        yield f"  {target} = total;"
        yield "}"

    def _loops(self, axes: dict[int, int]) -> str:
        kind = self.dialect.words["int"]
        return "".join(f"for ({kind} i{k} = 0; i{k} < {size}; i{k}++) " for k, size in axes.items())

    def _address(self, view: View, shape: tuple[int, ...]) -> str:
        terms = [str(view.offset)]
        for axis, stride in enumerate(view.strides):
            if stride and shape[axis] > 1:
                terms.append(f"i{axis}" if stride == 1 else f"{stride} * i{axis}")
        for position, stride, last in view.lookups:
            self.helpers.add("place")
            terms.append(f"{stride} * place({self._text(position, shape)}, {last})")
        return " + ".join(terms)

    def _text(self, value: Expression, shape: tuple[int, ...]) -> str:
        if isinstance(value, View):
            return f"{value.memory}[{self._address(value, shape)}]"
        if isinstance(value, Apply):
            return self._applied(value.name, *(self._text(each, shape) for each in value.operands))
        return self.dialect.number(value)

    def _applied(self, name: str, *operands: str) -> str:
        if name in _OPERATORS:
            return f"({operands[0]} {_OPERATORS[name]} {operands[1]})"
        if name in _COMPARISONS:
            return f"({operands[0]} {_COMPARISONS[name]} {operands[1]} ? 1.0 : 0.0)"
        if name == "where":
            return "({} != 0 ? {} : {})".format(*operands)
        if name == "negative":
            return f"(- {operands[0]})"
        if name in self.dialect.functions:
            return self.dialect.functions[name].format(*operands)
        self.helpers.add(name)
        home = "" if name in _HELPERS else self.dialect.words["math"]
        return f"{home}{_RENAMED.get(name, name)}({', '.join(operands)})"
