"""Writes an export to the user's files."""

import dataclasses
import os
import re
from pathlib import Path

from jaxdgp._common import formatting
from jaxdgp._common.checks import finite, listed, warn
from jaxdgp._export import stand_ins
from jaxdgp._export.card import Card
from jaxdgp._export.writers import c, fmu, packing, python
from jaxdgp._fitted import Fitted, fit_of
from jaxdgp._storage import atomic

# For each ending: its writer, and the bytes that it takes for some constants.
_WRITERS = {
    ".c": (c.files, c.size),
    ".py": (python.files, packing.size),
    ".fmu": (fmu.files, c.size),
}


@dataclasses.dataclass(frozen=True, repr=False)
class Export:
    """What `Posterior.export` wrote, and how closely it agrees with `Posterior.predict`.

    Attributes:
        paths: The files.
        mean_error: The largest difference of a mean at the test points, in standard deviations.
        std_error: The largest difference of a standard deviation there, as a share of it.
        faithful: Whether both are at most 0.1.
    """

    paths: tuple[Path, ...]
    mean_error: float
    std_error: float
    faithful: bool
    _words: str

    def __repr__(self) -> str:
        return formatting.paragraph(self._words)


def export(posterior: Fitted, given: str | os.PathLike, noisy: bool, megabytes: float) -> Export:
    path, most = Path(given), 1e6 * finite(megabytes, "megabytes")
    paths = atomic.export_paths(path)
    write, size = _WRITERS[path.suffix]
    exported = stand_ins.best_within(fit_of(posterior), noisy, size, most)
    contents = write(
        exported.program, Card.of(posterior, exported, noisy), path.stem, _prefix(path)
    )
    for own, content in zip(paths, contents, strict=True):
        atomic.write_whole(own, lambda file, content=content: file.write(content))
    if not exported.is_faithful:
        advice = " Allow more megabytes for a closer one." * bool(exported.cuts.words())
        warn(exported.words() + advice)
    total = formatting.number(sum(map(len, contents)) / 1e6)
    words = f"The surrogate is in {listed(paths)}: {total} MB. {exported.words()}"
    mean, std = exported.errors
    return Export(paths, float(mean.max()), float(std.max()), exported.is_faithful, words)


def _prefix(path: Path) -> str:
    """The file's name as an identifier of C."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", path.stem).strip("_")
    return name if name[:1].isalpha() else f"model_{name}".rstrip("_")
