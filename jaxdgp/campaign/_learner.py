"""Keeps a fit of the runs that have finished."""

import collections
import contextlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxdgp._data import categories
from jaxdgp._data.space import Values
from jaxdgp._fit import fit
from jaxdgp._fitted import fit_of
from jaxdgp._posterior import Posterior
from jaxdgp.campaign._ledger import Ledger
from jaxdgp.campaign._table import Row


class Learner:
    """``options`` are those of `jaxdgp.fit`. ``check`` refuses outputs that do not suit the goal.

    Attributes:
        seen: The rows that the fit has.
        is_fresh: Whether it was made from all of them at once, and has had no update.
    """

    def __init__(self, ledger: Ledger, options: dict[str, Any], check: Callable) -> None:
        self.ledger, self.options, self.check = ledger, options, check
        self.posterior: Posterior | None = None
        self.seen: Sequence[Row] = ()
        self.is_fresh = False

    @property
    def rows(self) -> int:
        return len(self.seen)

    @property
    def is_behind(self) -> bool:
        return self.seen is not self.ledger.rows

    def _outputs(self, rows: Sequence[Row]) -> tuple[str, ...]:
        """Those that enough runs have given."""
        counts = collections.Counter(name for row in rows for name in row.results)
        least = len(self.ledger.space.free) + 2
        return tuple(name for name in self.ledger.outputs if counts[name] >= least)

    @property
    def can_fit(self) -> bool:
        """Whether enough runs have a result, and these differ in their inputs and in an output."""
        good = [row for row in self.ledger.rows if row.results]
        varies = any(row.values != good[0].values for row in good)
        differ = any(row.results != good[0].results for row in good)
        if not (varies and differ and (outputs := self._outputs(good))):
            return False
        try:
            self.check(outputs)
        except ValueError:
            self.check(self.ledger.outputs)  # If these suit it, the goal only waits for more runs.
            return False
        return True

    def current(self, fresh: bool = False) -> Posterior:
        rows = self.ledger.rows
        # The user may have edited the table, and an output may have come to have enough runs.
        is_whole = [row[1:3] for row in rows[: self.rows]] == [row[1:3] for row in self.seen]
        is_whole = is_whole and self._outputs(rows) == self._outputs(self.seen)
        is_current = is_whole and self.rows == len(rows)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Runs (with no response|that lack)")  # as remarked
            if self.posterior and is_whole and not is_current and not fresh:
                with contextlib.suppress(ValueError):  # A level may be new to the fit.
                    more = self._frames(rows[self.rows :], self._outputs(rows))
                    self.posterior = self.posterior.update(*more, missing="drop", progress=False)
                    is_current, self.is_fresh = True, False
            if self.posterior is None or not is_current or (fresh and not self.is_fresh):
                self.posterior, self.is_fresh = self._fitted(rows), True
        self.seen = rows
        return self.posterior

    def points(self, runs: Sequence[Values]) -> pd.DataFrame:
        space = self.ledger.space
        frame = pd.DataFrame([*runs], columns=pd.Index(space.names), dtype=object)
        return frame.astype({name: float for name, own in space.items() if not own.levels})

    def known(self, runs: Sequence[Values]) -> list[Values]:
        """Those whose levels the fit has. One may have been started before the study changed."""
        levels = fit_of(self.posterior).runs.inputs.space.known

        def is_known(name: str, cell: Any) -> bool:
            is_level = levels[name] and cell is not None
            return not (is_level and np.isnan(categories.codes_of(levels[name], [cell])).any())

        return [run for run in runs if all(map(is_known, run, run.values()))]

    def _frames(self, rows: Sequence[Row], outputs: Sequence[str]) -> tuple[pd.DataFrame, Any]:
        y = pd.DataFrame([row.results for row in rows], columns=pd.Index(outputs), dtype=float)
        return self.points([row.values for row in rows]), y[outputs[0]] if len(outputs) == 1 else y

    def _fitted(self, rows: Sequence[Row]) -> Posterior:
        declared, rows = self.ledger.space.keywords(), by_number(rows)
        x, y = self._frames(rows, self._outputs(rows))
        return fit(x, y, missing="drop", progress=False, **declared, **self.options)


def by_number(rows: Sequence[Row]) -> list[Row]:
    """Runs end in any order. In this one, a fit's 25th run is that of the 25th folder."""
    return sorted(rows, key=lambda row: row.number or np.inf)
