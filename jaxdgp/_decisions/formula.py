"""Reads a constraint such as ``depth <= 3 * width`` as arithmetic. Nothing is run as Python.

    comparison = sum relation sum {relation sum}
    sum        = product {("+" | "-") product}
    product    = signed {("*" | "/") signed}
    signed     = ("+" | "-") signed | atom [("**" | "^") signed]
    atom       = number | name | quoted name | function "(" sum {"," sum} ")" | "(" sum ")"

Each side becomes a list of steps for a stack, so that no length of text can overflow Python's.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from jaxdgp._common.sizes import MOST_NESTING

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*)
      | (?P<quoted>"[^"]+"|'[^']+'|`[^`]+`)
      | (?P<symbol><=|>=|==|\*\*|[-+*/^(),<>=≤≥])
    )""",
    re.VERBOSE,
)
_RELATIONS = {
    "<=": "<=",
    "≤": "<=",
    "<": "<",
    ">=": ">=",
    "≥": ">=",
    ">": ">",
    "==": "==",
    "=": "==",
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
_FUNCTIONS = {
    name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan")
} | {"min": np.minimum, "max": np.maximum}

# A number or a name is put on the stack. A function takes its arguments off it.
Step = float | str | np.ufunc


class Relation(NamedTuple):
    """``left relation right``, where the relation is one of <, <=, ==, >= and >."""

    left: tuple[Step, ...]
    relation: str
    right: tuple[Step, ...]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(step for step in self.left + self.right if isinstance(step, str)))


def parse(text: str, known: Callable[[str], bool] = lambda _: False) -> list[Relation]:
    """A comparison for each relation in the text. ``pi`` is the number, unless it is ``known``."""
    return _Reader(text, known).comparisons()


def evaluate(steps: tuple[Step, ...], values: Mapping[str, Any]) -> Any:
    stack: list[Any] = []
    with np.errstate(all="ignore"):  # Where the result is NaN, the constraint does not hold.
        for step in steps:
            if isinstance(step, np.ufunc):
                stack[-step.nin :] = [step(*stack[-step.nin :])]
            else:
                stack.append(values[step] if isinstance(step, str) else step)
    return stack[0]


class _Token(NamedTuple):
    kind: str
    text: str


class _Reader:
    def __init__(self, text: str, known: Callable[[str], bool]) -> None:
        self.text, self.known = text, known
        self.tokens: list[_Token] = []
        self.steps: list[Step] = []
        self.place = self.depth = 0
        position, end = 0, len(text.rstrip())
        while position < end:
            if not (match := _TOKEN.match(text, position)):
                self.refuse(f"{text[position:].lstrip()[0]!r} has no meaning there")
            self.tokens.append(_Token(str(match.lastgroup), match[0].strip()))
            position = match.end()
        self.tokens.append(_Token("end", ""))

    def refuse(self, reason: str) -> NoReturn:
        raise ValueError(
            f"The constraint {self.text!r} cannot be read: {reason}. Write one like "
            "depth <= 3 * width, and put a name with blanks or symbols in quotes."
        )

    def refuse_next(self, wanted: str) -> NoReturn:
        token = self.tokens[self.place]
        self.refuse(f"it {f'has {token.text!r}' if token.text else 'ends'} where {wanted} is due")

    def take(self, *symbols: str) -> str | None:
        token = self.tokens[self.place]
        if token.kind != "symbol" or token.text not in symbols:
            return None
        self.place += 1
        return token.text

    def comparisons(self) -> list[Relation]:
        found, left = [], self.side()
        while relation := self.take(*_RELATIONS):
            right = self.side()
            found.append(Relation(left, _RELATIONS[relation], right))
            left = right
        if not found or self.tokens[self.place].kind != "end":
            self.refuse_next("an operator" if found else "an operator or a comparison")
        return found

    def side(self) -> tuple[Step, ...]:
        self.steps = []
        self.sum()
        return tuple(self.steps)

    def sum(self) -> None:
        self.product()
        while symbol := self.take("+", "-"):
            self.product()
            self.steps.append(_OPERATORS[symbol])

    def product(self) -> None:
        self.signed()
        while symbol := self.take("*", "/"):
            self.signed()
            self.steps.append(_OPERATORS[symbol])

    def signed(self) -> None:
        if self.depth > MOST_NESTING:
            self.refuse(f"it is nested too deeply, past the limit of {MOST_NESTING} levels")
        self.depth += 1
        if sign := self.take("+", "-"):
            self.signed()
            self.steps += [np.negative] * (sign == "-")
        else:
            self.atom()
            if self.take("**", "^"):
                self.signed()
                self.steps.append(np.power)
        self.depth -= 1

    def atom(self) -> None:
        if self.take("("):
            self.sum()
            return self.close()
        kind, text = self.tokens[self.place]
        if kind not in ("number", "name", "quoted"):
            self.refuse_next("a name or a number")
        self.place += 1
        if kind == "name" and self.take("("):
            return self.call(text)
        if kind == "number" or (text == "pi" and not self.known(text)):
            return self.steps.append(np.pi if text == "pi" else float(text))
        return self.steps.append(text[1:-1] if kind == "quoted" else text)

    def call(self, name: str) -> None:
        if name not in _FUNCTIONS:
            self.refuse(f"{name!r} is none of the functions {', '.join(_FUNCTIONS)}")
        function, commas = _FUNCTIONS[name], 0
        self.sum()
        while function.nin == 2 and self.take(","):
            self.sum()
            commas += 1
        if function.nin == 2 and not commas:
            self.refuse_next("a comma")
        self.steps += [function] * max(commas, 1)
        self.close()

    def close(self) -> None:
        if not self.take(")"):
            self.refuse_next("a closing bracket")
