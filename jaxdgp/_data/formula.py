"""Reads text such as ``depth <= 3 * width`` as arithmetic and logic. Nothing is run as Python.

    either     = both {"or" both}
    both       = negation {"and" negation}
    negation   = "not" negation | comparison
    comparison = sum {relation sum} | sum ["not"] "in" "(" sum {"," sum} ")"
    sum        = product {("+" | "-") product}
    product    = signed {("*" | "/") signed}
    signed     = ("+" | "-") signed | atom [("**" | "^") signed]
    atom       = number | name | quoted name | function "(" sum {"," sum} ")" | "(" either ")"

A category is compared with its levels, and one of True and False may stand by itself. A name with
a ``*`` in it stands for all that match, inside a function that takes several arguments.

The result is a list of steps for a stack, so that no length of text can overflow Python's.
"""

import fnmatch
import functools
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from jaxdgp._common.checks import listed
from jaxdgp._common.sizes import MOST_NESTING
from jaxdgp._data import categories
from jaxdgp._data.categories import Levels

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>{_NUMBER})|(?P<name>[^\W\d]\w*)|(?P<quoted>"[^"]+"|'[^']+'|`[^`]+`)"""
    r"|(?P<symbol><=|>=|==|!=|\*\*|[-+*/^(),<>=≤≥]))"
)
_STARRED = re.compile(r"\s*([\w.]*\*[\w.*]*)")
_KEYWORDS = "and", "or", "not", "in"
_RELATIONS = {"≤": "<=", "≥": ">=", "=": "=="} | {
    each: each for each in ("<=", "<", ">=", ">", "==", "!=")
}
# "is" compares with one of a few values, so there is no amount by which it could be missed.
COMPARISONS = {"<=": "le", "<": "lt", ">=": "ge", ">": "gt", "==": "eq", "is": "eq"}
_LOGIC = {"and": operator.and_, "or": operator.or_, "not": operator.invert}
_OPERATORS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide"}
_FUNCTIONS = "abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan"
_REDUCTIONS = {"min": "minimum", "max": "maximum", "sum": "add", "mean": "add"}


class Operation(NamedTuple):
    """It takes so many values off the stack. Its name is a comparison's, logic's, or NumPy's."""

    name: str
    arity: int = 2


Steps = tuple[float | str | Operation, ...]
# The levels of each name, which are none for a number.
Known = Mapping[str, Levels]


def conditions(text: str, known: Known, subject: str = "The constraint") -> list[Steps]:
    """The truths that must all hold. A chain of comparisons gives one for each link."""
    found, waiting = [], [_Reader(text, known, subject).whole(is_truth=True)]
    while waiting:
        steps = waiting.pop()
        if steps[-1] != Operation("and"):
            found.append(steps)
            continue
        start, lacking = len(steps) - 1, 1
        while lacking:
            start -= 1
            lacking += getattr(steps[start], "arity", 0) - 1
        waiting += [steps[start:-1], steps[:start]]
    return found


def quantity(text: str, known: Known, subject: str = "The formula") -> Steps:
    return _Reader(text, known, subject).whole(is_truth=False)


def names(steps: Steps) -> list[str]:
    return list(dict.fromkeys(step for step in steps if isinstance(step, str)))


def quoted(name: str) -> str:
    """A name as a formula must have it."""
    is_plain = re.fullmatch(r"[^\W\d]\w*", name) and name not in _KEYWORDS
    return name if is_plain else as_level(name)


def as_level(label: str) -> str:
    mark = next((each for each in "'\"" if each not in label), "`")
    return mark + label + mark


def _compared(left: Any, relation: str, right: Any) -> Any:
    return getattr(operator, COMPARISONS[relation])(left, right)


def evaluate(
    steps: Steps, values: Mapping[str, Any], xp: Any = np, compare: Callable = _compared
) -> Any:
    """``xp`` is NumPy, or JAX's NumPy. What ``compare`` gives must take ``&``, ``|`` and ``~``."""
    stack: list[Any] = []
    with np.errstate(all="ignore"):  # Where the result is NaN, a comparison does not hold.
        for step in steps:
            if not isinstance(step, Operation):
                stack.append(values[step] if isinstance(step, str) else xp.asarray(step))
            elif step.name in COMPARISONS:
                stack[-2:] = [compare(stack[-2], step.name, stack[-1])]
            else:
                function = _LOGIC.get(step.name) or getattr(xp, step.name)
                stack[-step.arity :] = [function(*stack[-step.arity :])]
    return stack[0]


class _Token(NamedTuple):
    kind: str
    text: str


class _Part(NamedTuple):
    """What has been read. A list among its steps has the names that a pattern matches."""

    steps: list
    is_truth: bool = False


class _Reader:
    def __init__(self, text: str, known: Known, subject: str) -> None:
        self.text, self.known, self.subject = text, known, subject
        self.tokens: list[_Token] = []
        self.place = self.depth = 0
        position, end = 0, len(text.rstrip())
        while position < end:
            if (match := _STARRED.match(text, position)) and self.is_pattern(match[1]):
                self.tokens.append(_Token("name", match[1]))
            elif match := _TOKEN.match(text, position):
                kind, word = str(match.lastgroup), match[0].strip()
                kind = "symbol" if word in _KEYWORDS and word not in known else kind
                self.tokens.append(_Token(kind, word[1:-1] if kind == "quoted" else word))
            else:
                self.refuse(f"{text[position:].lstrip()[0]!r} has no meaning there")
            position = match.end()
        self.tokens.append(_Token("end", ""))

    def matches(self, pattern: str) -> list[str]:
        return fnmatch.filter(self.known, re.sub(r"([\[?])", r"[\1]", pattern))

    def is_pattern(self, word: str) -> bool:
        """As opposed to a product."""
        pieces = (own for own in word.split("*") if own and not re.fullmatch(_NUMBER, own))
        return any(own not in self.known for own in pieces) and bool(self.matches(word))

    def refuse(self, reason: str) -> NoReturn:
        raise ValueError(
            f"{self.subject} {self.text!r} cannot be read: {reason}. Write it like "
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

    def expect(self, symbol: str, words: str) -> None:
        if not self.take(symbol):
            self.refuse_next(words)

    def whole(self, is_truth: bool) -> Steps:
        part = self.either()
        steps = self.truth(part) if is_truth else self.number(part)
        if self.tokens[self.place].kind != "end":
            self.refuse_next("an operator")
        if any(isinstance(step, list) for step in steps):
            self.refuse(f"a pattern of names belongs inside {', '.join(_REDUCTIONS)}")
        return tuple(steps)

    def levels(self, part: _Part) -> Levels:
        """Those of a part that is one category."""
        name, *more = part.steps
        return self.known.get(name, ()) if isinstance(name, str) and not more else ()

    def truth(self, part: _Part) -> list:
        if [*map(categories.meaning, self.levels(part))] in ([0, 1], [0], [1]):
            return [*part.steps, 1.0, Operation("is")]
        return part.steps if part.is_truth else self.refuse_next("a comparison")

    def number(self, part: _Part) -> list:
        if categories.has_words(levels := self.levels(part)):
            name = part.steps[0]
            raise ValueError(
                f"{self.subject} {self.text!r} does arithmetic with the category {name!r}. Compare "
                f"it with a level, as in {quoted(name)} == {as_level(levels[0])}."
            )
        return self.refuse("it does arithmetic with a comparison") if part.is_truth else part.steps

    def joined(self, word: str, read: Callable[[], _Part]) -> _Part:
        part = read()
        while self.tokens[self.place] == ("symbol", word):
            steps = self.truth(part)
            self.place += 1
            steps += [*self.truth(read()), Operation(word)]
            part = _Part(steps, is_truth=True)
        return part

    def either(self) -> _Part:
        return self.joined("or", functools.partial(self.joined, "and", self.negation))

    def negation(self) -> _Part:
        count = 0
        while self.take("not"):
            count += 1
        part = self.comparison()
        return _Part(self.truth(part) + [Operation("not", 1)] * count, True) if count else part

    def comparison(self) -> _Part:
        left, steps = self.sum(), []
        is_negated = bool(self.take("not"))
        if is_negated or self.tokens[self.place] == ("symbol", "in"):
            self.expect("in", "the word in")
            self.expect("(", "a bracket")
            while not steps or self.take(","):
                steps += self.same(left) + [Operation("or")] * bool(steps)
            self.expect(")", "a closing bracket")
            return _Part(steps + [Operation("not", 1)] * is_negated, is_truth=True)
        while relation := _RELATIONS.get(self.take(*_RELATIONS) or ""):
            if relation == "!=" or (relation == "==" and self.levels(left)):
                link = self.same(left) + [Operation("not", 1)] * (relation == "!=")
            else:
                right = self.sum()
                link, left = [*self.number(left), *self.number(right), Operation(relation)], right
            steps += link + [Operation("and")] * bool(steps)
        return _Part(steps, is_truth=True) if steps else left

    def same(self, left: _Part) -> list:
        """The steps that say whether it is the level or the number which follows."""
        levels, word = self.levels(left), self.tokens[self.place].text
        if levels and not np.isnan(code := categories.codes_of(levels, [word]).item()):
            self.place += 1
            return [*left.steps, code, Operation("is")]
        if categories.has_words(levels):
            self.refuse_next(f"one of the levels {listed(levels)}")
        return [*self.number(left), *self.number(self.sum()), Operation("is")]

    def sum(self) -> _Part:
        return self.arithmetic("+-", functools.partial(self.arithmetic, "*/", self.signed))

    def arithmetic(self, symbols: str, read: Callable[[], _Part]) -> _Part:
        part = read()
        while symbol := self.take(*symbols):
            self.number(part).extend([*self.number(read()), Operation(_OPERATORS[symbol])])
        return part

    def signed(self) -> _Part:
        if self.depth > MOST_NESTING:
            self.refuse(f"it is nested too deeply, past the limit of {MOST_NESTING} levels")
        self.depth += 1
        if sign := self.take("+", "-"):
            part = _Part(self.number(self.signed()) + [Operation("negative", 1)] * (sign == "-"))
        else:
            part = self.atom()
            if self.take("**", "^"):
                part = _Part([*self.number(part), *self.number(self.signed()), Operation("power")])
        self.depth -= 1
        return part

    def atom(self) -> _Part:
        if self.take("("):
            part = self.either()
            self.expect(")", "a closing bracket")
            return part
        kind, text = self.tokens[self.place]
        if kind not in ("number", "name", "quoted"):
            self.refuse_next("a name or a number")
        self.place += 1
        if kind == "name" and self.take("("):
            return self.call(text)
        if kind == "number" or (text == "pi" and text not in self.known):
            return _Part([np.pi if text == "pi" else float(text)])
        return _Part([(text not in self.known and "*" in text and self.matches(text)) or text])

    def call(self, name: str) -> _Part:
        if name not in (*_FUNCTIONS, *_REDUCTIONS):
            self.refuse(
                f"{name!r} is none of the functions {', '.join([*_FUNCTIONS, *_REDUCTIONS])}"
            )
        if name in _FUNCTIONS:
            steps = [*self.number(self.sum()), Operation(name, 1)]
        else:
            arguments = self.spelled_out(self.number(self.sum()))
            while self.take(","):
                arguments += self.spelled_out(self.number(self.sum()))
            steps, *others = arguments
            steps += [step for own in others for step in (*own, Operation(_REDUCTIONS[name]))]
            steps += [float(len(arguments)), Operation("divide")] * (name == "mean")
        self.expect(")", "a closing bracket")
        return _Part(steps)

    def spelled_out(self, steps: list) -> list[list]:
        """An argument for each name that its patterns match."""
        counts = {len(step) for step in steps if isinstance(step, list)} or {1}
        if len(counts) > 1:
            self.refuse("two of its patterns match different numbers of names")
        return [[own[k] if isinstance(own, list) else own for own in steps] for k in range(*counts)]
