"""A simulator that is a program. Its values go into arguments and files, through no shell."""

import functools
import hashlib
import json
import os
import re
from collections.abc import Mapping, Sequence
from os.path import isfile
from pathlib import Path
from typing import Any

from jaxdgp._common.checks import listed
from jaxdgp._simulators import dakota
from jaxdgp._simulators.curves import CurvePoint
from jaxdgp._simulators.reading import Locator
from jaxdgp._simulators.run_folder import Job, RunFolder
from jaxdgp._simulators.simulator import FailedRun, Simulator
from jaxdgp._storage import atomic

_LABELS = ".labels.json"  # for each output, the whole label after which it has been found
_PLACEHOLDER = re.compile(r"\{([^{}:]+)(?::([^{}]*))?\}")


class Command(Simulator):
    """Relative paths are those from ``home``, the folder of the study's file.

    Args:
        templates: For each file that a run gets, the path of its template.
        readings: That of each output. With Dakota's convention, only the names count.
        variables: With Dakota's convention, the inputs in the order of its file.
        fillers: What the program gets for each input where that does not apply.
    """

    def __init__(
        self,
        home: Path,
        words: Sequence[str],
        templates: Mapping[str, str],
        copied: Sequence[str],
        readings: Mapping[str, Locator | CurvePoint],
        units: Mapping[str, str],
        variables: Sequence[str],
        timeout: float | None,
        fillers: Mapping[str, Any],
    ) -> None:
        self.home, self.readings, self.units, self.timeout = home, readings, units, timeout
        self.outputs, self.variables, self.fillers = tuple(readings), variables, fillers
        self.templates = {
            name: (home / path).read_bytes().decode(errors="surrogateescape")
            for name, path in templates.items()
        }
        self.copied = {each: (home / each).resolve(strict=True) for each in copied}
        files = [dakota.RESULTS] if variables else [each.file for each in readings.values()]
        self.result_files = sorted({os.path.normpath(name) for name in files})
        given = [*templates, *(Path(each).name for each in copied)]
        if both := [name for name in given if os.path.normpath(name) in self.result_files]:
            raise ValueError(
                f"Each run is given {both[0]}, and outputs are read from it, which may be old "
                "ones. Have the program write them to another file."
            )
        in_the_run = {*given, *files}
        # The program runs in the run's folder, so the files beside the study need their full paths.
        beside = [word for word in words if word not in in_the_run and isfile(home / word)]
        self.words = [str(home / word) if word in beside else word for word in words]
        self.words += [dakota.PARAMETERS, dakota.RESULTS] * bool(variables)
        parts = (part for word in words for part in re.split(r"[\s=]", word))
        named = [*beside, *(part for part in parts if os.path.isabs(part) and isfile(part))]
        files = {name: home / name for name in named if not name.endswith(".log")}
        # An empty file, like a log, is there for the runs to write to.
        self.files = {
            name: path for name, path in files.items() if path.stat().st_size
        } | self.copied
        self.identity = {
            "the command": [*words, bool(variables)],
            "a template": _digest(json.dumps(self.templates, sort_keys=True).encode()),
            "how the outputs are read": {name: list(each) for name, each in readings.items()},
            "the order of Dakota's variables": [*variables],
        }

    def require_every_input(self, names: Sequence[str]) -> None:
        """A run would otherwise be noted with a value that the program never saw."""
        texts = [*self.words, *self.templates.values()]
        placed = {match[1] for text in texts for match in _PLACEHOLDER.finditer(text)}
        if unused := [name for name in names if name not in (*placed, *self.variables)]:
            raise ValueError(
                f"The program never gets the input {listed(unused)}. Write {{{unused[0]}}} into "
                "the command or into a template."
            )

    def digests(self) -> dict[str, str]:
        """An old result in a copied folder never reaches a run, and so does not count."""

        def digest(path: Path) -> str:
            if not path.is_dir():
                return _file_digest(path)
            inside = (each for each in sorted(path.rglob("*")) if "__pycache__" not in each.parts)
            files = {str(each.relative_to(path.parent)): each for each in inside if each.is_file()}
            own = {n: _file_digest(each) for n, each in files.items() if n not in self.result_files}
            return _digest(json.dumps(own).encode())

        return {name: digest(path) for name, path in self.files.items()}

    def job(self, run: RunFolder, values: dict[str, Any]) -> Job:
        given = {name: self.fillers[name] if own is None else own for name, own in values.items()}
        filled = functools.partial(_filled, given | {"run": run.number})
        files = {name: filled(text) for name, text in self.templates.items()}
        environment = dakota.environment(self.home) if self.variables else {}
        if self.variables:
            in_order = {name: given[name] for name in self.variables}
            files[dakota.PARAMETERS] = dakota.parameters(in_order, self.outputs, run.number)
        words, copied = [*map(filled, self.words)], [*map(str, self.copied.values())]
        return Job(values, words, files, copied, self.timeout, self.result_files, environment)

    def is_success(self, status: str) -> bool:
        return dakota.is_success(status) if self.variables else super().is_success(status)

    def found(self, run: RunFolder) -> dict[str, Any]:
        @functools.cache
        def text(name: str) -> str:
            if os.path.normpath(name) in run.kept.get("unfinished", ()):
                raise FailedRun(f"it left a process behind that may not have finished {name}")
            try:
                return (run.path / name).read_text("utf-8-sig", errors="replace")
            except OSError:
                raise FailedRun(f"it left no file {name}") from None

        def value(name: str, reading: Any) -> Any:
            try:
                found, label = reading.read(text(reading.file), self.units.get(name, ""))
                if label:
                    _require_one_label(run, name, label, reading)
                return found
            except FailedRun as failure:
                return failure

        if self.variables:
            return dakota.results(text(dakota.RESULTS), self.outputs)
        return {name: value(name, each) for name, each in self.readings.items()}


def _require_one_label(run: RunFolder, name: str, label: str, reading: Locator) -> None:
    """Where a run prints no "stress", its "allowable stress" must not be taken for that."""
    path = run.campaign / "runs" / _LABELS
    labels = json.loads(path.read_bytes()) if path.exists() else {}
    if (before := labels.get(name)) and (before == reading.after) == (label == reading.after):
        return
    if before and label != reading.after:
        raise FailedRun(f"it gave {label!r}, where earlier runs gave {before!r}")
    atomic.write_whole(path, lambda file: file.write(json.dumps(labels | {name: label}).encode()))
    if before:
        raise ValueError(
            f"Run {run.number} gives {label!r}, and for the runs before it {before!r} was read in "
            f"its place. If that is another thing, empty their {name} in runs.csv. The same "
            "command goes on."
        )


def _digest(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()


def _file_digest(path: Path) -> str:
    """Each run asks, and a mesh may be large. So a file is read again only after a change."""
    status = path.stat()
    return _digest_at(path, status.st_mtime_ns, status.st_ctime_ns, status.st_size)


@functools.cache
def _digest_at(path: Path, *_: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _filled(values: dict[str, Any], text: str) -> str:
    """Braces around anything but an input's name stay as they are."""

    def value(match: re.Match) -> str:
        try:
            return format(values[match[1]], match[2] or "") if match[1] in values else match[0]
        except ValueError:
            raise ValueError(
                f"{match[0]} cannot hold {values[match[1]]!r}. Mend its format."
            ) from None

    return _PLACEHOLDER.sub(value, text)
