"""Whose failure it is: that of a run's inputs, which the fit must learn, or the machine's.

In doubt a *control* decides. It makes a run that once succeeded again, and costs no budget.
"""

import itertools
import math
import re
import shutil
from collections.abc import Sequence

from jaxdgp._simulators.run_folder import LOG, RunFolder
from jaxdgp._simulators.simulator import FAILED
from jaxdgp.campaign._ledger import ANEW, Ledger
from jaxdgp.campaign._table import Row

HOPELESS = 8  # So many failures, with no success, mean that the simulator does not work at all.
STREAK = 3  # So many failures in a row are checked by a control. Each one that passes doubles it.
_LAST_LINES = 12
_DENIED = r"error|fail|expire|no (valid )?licen|not (avail|found)|unable|cannot|denied|exceed"
_TROUBLE = re.compile(
    rf"^(?=.*licen[cs]).*({_DENIED}|could not|reached|in use|unavail|invalid)|no space left"
    r"|quota exceeded|stale (nfs )?file handle|input/output error|too many open files"
    r"|connection (refused|reset|timed out)|\bkilled\b|sigkill",
    re.IGNORECASE | re.MULTILINE,
)
_SAME = 1e-6  # of an output's range


def has_trouble(run: RunFolder) -> bool:
    """Whether the end of its log, or of a file of results, blames the machine."""
    ends = (run.end_of(name).splitlines()[-_LAST_LINES:] for name in {LOG, *run.job.result_files})
    return run.status != "timeout" and any(_TROUBLE.search("\n".join(end)) for end in ends)


def suspects(rows: Sequence[Row], cleared: int) -> list[Row]:
    """The failed runs that started or ended after the last success, and after run ``cleared``.

    A success has as many outputs as any run. A row with a note of the user's is left alone.
    """
    if not (most := max((len(row.results) for row in rows), default=0)):
        return []
    good = [k for k, row in enumerate(rows) if len(row.results) == most]
    highest = max(rows[k].number or 0 for k in good)
    late = (row for k, row in enumerate(rows) if k > good[-1] or (row.number or 0) > highest)
    failed = (row for row in late if row.remark.startswith(FAILED) and not any(row.notes.values()))
    return [row for row in failed if (row.number or 0) > cleared]


def longest_streak(failed: Sequence[Row]) -> int:
    """By their starts. A failure often ends sooner, so chance bunches the ends."""
    numbers = sorted(row.number or 0 for row in failed)
    stretches = itertools.groupby(number - k for k, number in enumerate(numbers))
    return max(len([*stretch]) for _, stretch in stretches)


def control(ledger: Ledger) -> tuple[RunFolder, Row]:
    """An empty folder for it, and the run that it repeats."""
    row = max(reversed(ledger.own_rows), key=lambda row: len(row.results))
    shutil.rmtree(ledger.folder / "control", ignore_errors=True)
    return RunFolder(ledger.folder / "control" / ledger.run(row.number or 0).path.name), row


def require_the_same(ledger: Ledger, row: Row, results: dict[str, float]) -> None:
    for name, before in row.results.items():
        every = [each.results[name] for each in ledger.rows if name in each.results]
        now, slack = results.get(name, math.nan), _SAME * (max(every) - min(every))
        if not math.isclose(now, before, abs_tol=slack):
            raise ValueError(
                f"The simulator has changed: for run {row.number} in {ledger.folder} it now gives "
                f"{name} = {now}, and it gave {before}. {ANEW}"
            )


def stopped_working(run: RunFolder, remark: str) -> ValueError:
    return ValueError(
        f"The simulator has stopped working. Run {run.number} once succeeded, and has now "
        f"{remark}. {_log(run)} The runs that failed meanwhile are not counted. Mend "
        "the cause, and the same command goes on."
    )


def lacking(ledger: Ledger) -> list[str] | None:
    """The outputs that no run has given. None if there is no such fault."""
    given = {name for row in ledger.own_rows for name in row.results}
    missing = [name for name in ledger.simulator.outputs if name not in given]
    return missing if missing or not given else None


def is_the_machines(ledger: Ledger) -> bool:
    runs = (ledger.run(row.number or 0) for row in ledger.own_rows)
    return all(run.is_prepared and has_trouble(run) for run in runs)


def never_worked(ledger: Ledger) -> ValueError:
    rows = ledger.own_rows
    run = ledger.run(rows[0].number or 0)
    how = f"lack {(lacking(ledger) or [])[0]}" if any(row.results for row in rows) else "failed"
    return ValueError(
        f"The first {len(rows)} runs all {how}. Run {run.number} {rows[0].remark}. {_log(run)} "
        "Mend the simulator, the bounds or how the outputs are read, and start again."
    )


def _log(run: RunFolder) -> str:
    log = f"Its log ends:\n{words}\n" if (words := run.end_of(LOG)) else ""
    return f"{log}Its files are in {run.path}."
