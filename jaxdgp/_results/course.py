"""What a search was after, and how a campaign went, as a report tells them."""

from collections.abc import Sequence
from typing import Any, NamedTuple


class Aim(NamedTuple):
    """A question as its user put it. Each objective comes with whether it is to be high."""

    objectives: Sequence[tuple[Any, bool]] = ()
    constraints: Sequence[Any] = ()


class Course(NamedTuple):
    """A campaign's runs, of which those from an earlier table come last.

    Attributes:
        numbers: By its place in the fit, each run's number. An earlier one has none.
        folders: By number, where a run's files are, as seen from the report.
        refusal: Why the campaign has no answer, if it has none.
    """

    aim: Aim
    numbers: Sequence[int | None]
    folders: dict[int, str]
    refusal: str = ""

    def name(self, place: int) -> int | str:
        return self.numbers[place] or f"earlier {place + 1 - self.numbers.index(None)}"
