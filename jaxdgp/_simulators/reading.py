"""Finds a program's outputs in its text. What could be read in two ways is not read."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxdgp._common import number_text, units
from jaxdgp._common.checks import is_gap
from jaxdgp._common.number_text import NARROW_SPACES
from jaxdgp._simulators.run_folder import LOG
from jaxdgp._simulators.simulator import FailedRun

_WORD = rf"(?:[^\s,;:=\"'}})\]]|[,:'{NARROW_SPACES}](?=[-+]?\d))+"
# It takes along whatever may belong to the number, which is then read whole or not at all.
_VALUE = (
    r"(?P<value>(?:(?<=[:=] )[-−] )?"
    rf"(?:[-+−]?[1-9]\d{{0,2}}(?: \d{{3}})+(?:[.,]\d+)?(?![\w.])|{_WORD})"
    r"(?: [eEdD][-+]\d+| ?[x×*·] ?10\S*)?)"
)
_BRACKETS = r"(?P<brackets> *[(\[][^()\[\]\n]*[)\]](?=[\"']?[ \t]*[:=]| +[-+.\d]))?"
_AFTER_A_LABEL = re.compile(
    rf"{_BRACKETS}[\"']?(?P<gap>[ \t]*(?:\.{{2,}}|(?: \.){{2,}})?[\s:=]*)[\"']?(?:{_VALUE})?"
)
_BEFORE_A_LABEL = re.compile(r"(?P<value>[:=]\s*[-+.]?\d[^\s,;:=]*)?(?P<words>[^,;:=|(){}\[\]]*)\Z")
# Words before a label that say when its value was printed, and not what it is.
_WHEN = re.compile(r"(?i)the|final|last|converged|result|info|at|iter(ation)?|step|time|cycle")
_INDEX = re.compile(r"[(\[](\w|[\d,]+)[)\]]")  # as in Cl(r) and y[0], with no blank before it
_LIKE_A_NUMBER = re.compile(r"[-+−]? ?(\.?\d|nan|inf|\*\*)", re.IGNORECASE)
_PLAIN_NUMBER = re.compile(
    r"(?<![\w.])[-+]?(\d+(\.\d+)?|\.\d+)([eEdD][-+]?\d+|[-+]\d{3}(?![\d.]))?"
)
_MARKED_NUMBER = re.compile(r"[-+]?\d+([.,']\d+)*")
_COLORS = re.compile(r"\x1b\[[\d;]*m")
_LONGEST_LABEL = 200


class Locator(NamedTuple):
    """Where an output is: ``after`` a label, in a ``pattern``'s group, or under a JSON ``key``."""

    file: str = LOG
    pattern: str | None = None
    key: str | None = None
    after: str | None = None

    def read(self, text: str, unit: str = "") -> tuple[Any, str]:
        """The last value in the text, or None, and its label with any words before that."""
        if self.after is not None:
            return _after(self.after, _COLORS.sub("", text), unit)
        if self.pattern is not None:
            return _matched(self.pattern, text), ""
        return _under(self.key or "", text, self.file), ""


class _Labeled(NamedTuple):
    """A value, whose label has other ``words`` before the wanted one, and ``brackets`` after it.

    Attributes:
        is_doubtful: Whether the words follow another value, and so may be that one's unit.
    """

    words: str
    brackets: str
    value: str
    unit: str
    is_doubtful: bool


def _after(label: str, text: str, unit: str) -> tuple[str | None, str]:
    """The label by itself comes first. Otherwise one longer label may stand for it."""

    def distance(each: _Labeled) -> tuple[bool, bool]:
        is_the_unit = unit and not units.differ(units.bare(each.brackets.strip()), unit)
        return bool(each.words), bool(each.brackets and not is_the_unit)

    def whole(each: _Labeled) -> str:
        return f"{each.words} {label}".lstrip() + each.brackets * distance(each)[1]

    if not (found := [*_labeled(label, text)]):
        return None, ""
    distances = {
        k: distance(each)
        for k, each in enumerate(found)
        if not (distance(each)[1] and _INDEX.fullmatch(each.brackets))
    }
    least = min(distances.values(), default=None)
    nearest = [k for k, own in distances.items() if own == least]
    later = [each for each in found[nearest[-1] :] if each.is_doubtful] if nearest else []
    if len({*map(whole, [*(found[k] for k in nearest), *later])}) != 1:
        others = ", ".join(map(repr, [*dict.fromkeys(map(whole, found))][:4]))
        raise FailedRun(f"for {label!r} it has the labels {others}; name one with after or pattern")
    last = found[nearest[-1]]
    for printed in (units.bare(last.brackets.strip()), last.unit):
        if units.is_known(printed) and units.differ(printed, unit):
            raise FailedRun(f"it gave {label} in {printed}, and the study has it in {unit}")
    return last.value, f"{last.words} {label}" if last.words else label


def _labeled(label: str, text: str) -> Iterator[_Labeled]:
    """Each value whose label has this one in it."""
    start = r"(?<!\w)(?<!\w[-/])" * bool(re.match(r"\w", label))
    for place in re.finditer(start + re.escape(label), text):
        rest = _AFTER_A_LABEL.match(text, place.end())
        line = text[max(0, place.start() - _LONGEST_LABEL) : place.start()].rpartition("\n")[2]
        before = _BEFORE_A_LABEL.search(line)
        assert rest and before
        value, gap = rest["value"] or "", rest["gap"]
        beyond = text[rest.end() : rest.end() + _LONGEST_LABEL].partition("\n")[0].strip()
        is_numeric = bool(_LIKE_A_NUMBER.match(value) or (value and is_gap(value)))
        if "\n" in gap and not (is_numeric and (not beyond or units.is_known(beyond))):
            value, is_numeric = "", False  # The next line belongs to something else.
        if not re.search("[:=]", label[-1] + gap):
            # In columns of fixed width a number may touch its label.
            is_apart = gap or not re.search(r"\w$", label) or re.match(r"[-+]\d*\.|\*", value)
            is_longer = value.isdigit() and beyond.startswith((":", "="))  # as in "mode 2: 440"
            if is_longer or not (is_apart and is_numeric):
                continue
        words = re.findall(r"(?<!\w)[^\W\d]\w*", before["words"])
        words = " ".join(word for word in words if not _WHEN.fullmatch(word))
        value = re.sub(r"(?<=\d)\.$|(?<=^[-−]) | (?=[eEdD][-+])", "", value)
        brackets = re.sub("^ +", " ", rest["brackets"] or "")
        yield _Labeled(words, brackets, value, beyond, bool(words and before["value"]))


def _matched(pattern: str, text: str) -> str | None:
    found = [None, *re.finditer(pattern, text, re.MULTILINE)][-1]
    if found is None or found[1] is None:
        return None
    start, end = found.span(1)
    line = text.rfind("\n", 0, start) + 1
    wholes = [each.span() for each in _PLAIN_NUMBER.finditer(text, line, end + _LONGEST_LABEL)]
    for each in _MARKED_NUMBER.finditer(text, line, end + _LONGEST_LABEL):
        # A comma that the pattern names separates fields.
        named = (
            text[max(each.start(), found.start()) : start]
            + text[end : min(each.end(), found.end())]
        )
        if not named and number_text.readings(each[0]):
            wholes.append(each.span())
    for first, last in wholes:
        if first <= start and end <= last and last - first > end - start and found[1].strip():
            raise FailedRun(f"a pattern takes only {found[1]!r} of {text[first:last]!r}")
    return found[1]


def _under(key: str, text: str, file: str) -> Any:
    try:
        found = json.loads(text)
    except (ValueError, RecursionError):
        raise FailedRun(f"its {file} is not complete JSON") from None
    try:
        for part in [key] if key in found else key.split("."):
            found = found[int(part) if isinstance(found, list) else part]
    except (ValueError, LookupError, TypeError):
        return None
    return found
