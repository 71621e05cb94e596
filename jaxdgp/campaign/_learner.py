"""Keeps a fit of the runs that have finished."""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxdgp._fit import fit
from jaxdgp._posterior import Posterior
from jaxdgp.campaign._ledger import Ledger, Row
from jaxdgp.campaign._space import Values


class Learner:
    """``options`` are those of `jaxdgp.fit`.

    Attributes:
        rows: How many of the table's rows the fit has.
        is_fresh: Whether it was made from all of them at once, and has had no update.
    """

    def __init__(self, ledger: Ledger, options: dict[str, Any]) -> None:
        self.ledger, self.options = ledger, options
        self.posterior: Posterior | None = None
        self.rows, self.is_fresh = 0, False

    @property
    def is_behind(self) -> bool:
        return self.rows < len(self.ledger.rows)

    @property
    def can_fit(self) -> bool:
        """Whether enough runs have a result, and these show each input, and an output, varying."""
        space, good = self.ledger.space, [row for row in self.ledger.rows if row.results]
        varies = all(len({row.values[name] for row in good}) > 1 for name in space.free)
        differ = any(row.results != good[0].results for row in good)
        return len(good) >= len(space.free) + 2 and varies and differ

    def current(self, fresh: bool = False) -> Posterior:
        rows = self.ledger.rows
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Runs with no response")  # The table names them.
            if self.posterior and self.rows < len(rows) and not fresh:
                with contextlib.suppress(ValueError):  # A level may be new to the fit.
                    more = self._frames(rows[self.rows :])
                    self.posterior = self.posterior.update(*more, missing="drop", progress=False)
                    self.rows, self.is_fresh = len(rows), False
            if self.posterior is None or self.rows < len(rows) or (fresh and not self.is_fresh):
                self.posterior, self.rows, self.is_fresh = self._fitted(rows), len(rows), True
        return self.posterior

    def points(self, runs: Sequence[Values]) -> pd.DataFrame:
        space = self.ledger.space
        frame = pd.DataFrame([*runs], columns=pd.Index(space.names))
        return frame.astype(dict.fromkeys(space.categories, str))

    def known(self, runs: Sequence[Values]) -> list[Values]:
        """Those whose levels the fit has seen."""
        good = [row.values for row in self.ledger.rows[: self.rows] if row.results]
        seen = {name: {each[name] for each in good} for name in self.ledger.space.categories}
        return [each for each in runs if all(each[name] in own for name, own in seen.items())]

    def _frames(self, rows: Sequence[Row]) -> tuple[pd.DataFrame, Any]:
        outputs = self.ledger.outputs
        y = pd.DataFrame([row.results for row in rows], columns=pd.Index(outputs), dtype=float)
        return self.points([row.values for row in rows]), y[outputs[0]] if len(outputs) == 1 else y

    def _fitted(self, rows: Sequence[Row]) -> Posterior:
        space = self.ledger.space
        declared: dict[str, Any] = {
            "categorical": space.categories,
            "integer": space.integer,
            "periodic": space.periodic,
            "bounds": {n: own for n, own in space.bounds.items() if n not in space.categories},
        }
        return fit(*self._frames(rows), missing="drop", progress=False, **declared, **self.options)
