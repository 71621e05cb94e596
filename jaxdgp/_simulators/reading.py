"""Finds a program's outputs in its text. What could be read in two ways is not read."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxdgp._common.number_text import NARROW_SPACES
from jaxdgp._simulators.run_folder import LOG
from jaxdgp._simulators.simulator import FailedRun

_WORD = rf"(?:[^\s,;:=\"'}})\]]|[,:'{NARROW_SPACES}](?=\d))+"
# It takes along whatever may belong to the number, which is then read whole or not at all.
_VALUE = (
    rf"(?P<value>(?:[-−] )?(?:[-+−]?[1-9]\d{{0,2}}(?: \d{{3}})+(?:[.,]\d+)?(?![\w.])|{_WORD})"
    r"(?: [eEdD][-+]\d+| ?[x×*·] ?10\S*)?)"
)
_BRACKETS = r"(?P<brackets> *[(\[][^()\[\]\n]*[)\]](?=[\"']?[ \t]*[:=]| +[-+.\d]))?"
_AFTER_A_LABEL = re.compile(
    rf"{_BRACKETS}[\"']?(?P<gap>[ \t]*(?:\.{{2,}}|(?: \.){{2,}})?[\s:=]*)[\"']?(?:{_VALUE})?"
)
_WORDS_BEFORE = re.compile(r"(?<!\S)(?:[^\W\d]\w* )*\Z")
_INDEX = re.compile(r"[(\[](\w|[\d,]+)[)\]]")  # as in Cl(r) and y[0], with no blank before it
_LIKE_A_NUMBER = re.compile(r"[-+−]? ?(\.?\d|nan|inf|\*\*)", re.IGNORECASE)
_PLAIN_NUMBER = re.compile(r"(?<![\w.])[-+]?(\d+(\.\d+)?|\.\d+)([eEdD][-+]?\d+)?")
_COLORS = re.compile(r"\x1b\[[\d;]*m")
_LONGEST_LABEL = 200


class Reading(NamedTuple):
    """Where an output is: ``after`` a label, in a ``pattern``'s group, or under a JSON ``key``."""

    file: str = LOG
    pattern: str | None = None
    key: str | None = None
    after: str | None = None

    def value(self, text: str, unit: str | None = None) -> Any:
        """The last one in the text, or None."""
        if self.after is not None:
            return _after(self.after, _COLORS.sub("", text), unit)
        if self.pattern is not None:
            return _matched(self.pattern, text)
        return _under(self.key or "", text, self.file)


def _after(label: str, text: str, unit: str | None) -> str | None:
    """The label by itself comes first. Otherwise one longer label may stand for it."""
    found = dict(_labeled(label, text))
    for whole in (f"{label} ({unit})", f"{label} [{unit}]", f"{label}({unit})", f"{label}[{unit}]"):
        if whole in found:
            return found[whole]
    if label in found or not found:
        return found.get(label)
    alike = [whole for whole in found if not _INDEX.fullmatch(whole.rpartition(label)[2])]
    alike = [whole for whole in alike if whole.startswith(f"{label} ")] or alike
    if len(alike) == 1:
        return found[alike[0]]
    others = ", ".join(map(repr, [*found][:4]))
    raise FailedRun(f"it gave no label {label!r}, only {others}; name one with after")


def _labeled(label: str, text: str) -> Iterator[tuple[str, str]]:
    """Each value whose label has this one in it, with the whole of its label."""
    start = r"(?<!\w)(?<!\w[-./])" * bool(re.match(r"\w", label))
    for place in re.finditer(start + re.escape(label), text):
        rest = _AFTER_A_LABEL.match(text, place.end())
        assert rest is not None
        value, gap = rest["value"] or "", rest["gap"]
        before = text[max(0, place.start() - _LONGEST_LABEL) : place.start()].rpartition("\n")[2]
        beyond = text[rest.end() : rest.end() + _LONGEST_LABEL].partition("\n")[0].strip()
        is_assigned = bool(re.search("[:=]", label[-1] + gap))
        if "\n" in gap and (beyond or not _LIKE_A_NUMBER.match(value)):
            value = ""  # The next line has more than a number, and so belongs to something else.
        if not is_assigned:
            is_apart = gap or not re.search(r"\w$", label)
            is_heading = "\n" in gap and before.strip()
            is_longer = beyond.startswith((":", "="))  # as in "mode 2: 440"
            if is_heading or is_longer or not (is_apart and _LIKE_A_NUMBER.match(value)):
                continue
        words = _WORDS_BEFORE.search(before)
        whole = (words[0] if words else "") + label + re.sub("^ +", " ", rest["brackets"] or "")
        yield whole, re.sub(r"(?<=\d)\.$|(?<=^[-−]) | (?=[eEdD][-+])", "", value)


def _matched(pattern: str, text: str) -> str | None:
    found = [None, *re.finditer(pattern, text, re.MULTILINE)][-1]
    if found is None or found[1] is None:
        return None
    start, end = found.span(1)
    line = text.rfind("\n", 0, start) + 1
    wholes = [each.span() for each in _PLAIN_NUMBER.finditer(text, line, end + _LONGEST_LABEL)]
    if end == found.end() and "." not in found[1] and (more := re.match(r",\d+", text[end:])):
        wholes.append((start, end + more.end()))
    for first, last in wholes:
        if first <= start and end <= last and last - first > end - start:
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
