"""What a long fit has done so far, so that the same call after a crash need not do it again.

A fit is repeatable. So it starts over, and recalls the result of each step that it meets again.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxdgp._fitting.state import FitState


class Entry(NamedTuple):
    """A fit with its score on unseen rows, and the seconds that it took."""

    score: float
    fit: FitState
    seconds: float = 0.0


class Note(NamedTuple):
    """The result of a step, or how far it has come."""

    entries: Sequence[Entry] = ()
    arrays: Sequence[np.ndarray] = ()


class Journal:
    """This one keeps nothing. That of a checkpoint keeps its notes in files."""

    def name(self, state: FitState, *step: object) -> str:
        """Of a step from this state. Its result must follow from the two."""
        return ""

    def recalled(self, name: str) -> Note | None:
        return None

    def note(self, name: str, note: Note) -> None:
        pass

    def once(self, name: str, find: Callable[[], list[Entry]]) -> list[Entry]:
        if (note := self.recalled(name)) is not None:
            return list(note.entries)
        found = find()
        if all(each.fit.pooled or each.fit.beaten for each in found):  # Else nothing was done.
            self.note(name, Note(found))
        return found

    def looped(
        self,
        name: str,
        first: Callable[[], FitState],
        step: Callable[[FitState], FitState],
        goes_on: Callable[[FitState], bool],
    ) -> FitState:
        """The state after the last step, from the latest one that was noted."""
        note = self.recalled(name)
        state = note.entries[0].fit if note else first()
        while True:
            self.note(name, Note([Entry(0, state)]))
            if not goes_on(state):
                return state
            state = step(state)


NO_JOURNAL = Journal()
