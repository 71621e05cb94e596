"""A simulator that is a program. Its values go into arguments and files, through no shell."""

import contextlib
import functools
import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxdgp._common.checks import listed
from jaxdgp._simulators import dakota
from jaxdgp._simulators.run_folder import LOG, Job, RunFolder
from jaxdgp._simulators.simulator import FailedRun, Simulator

_PLACEHOLDER = re.compile(r"\{([^{}:]+)(?::([^{}]*))?\}")
_PROGRAM_WORDS = 2  # The first words of a command name the program, or an interpreter and a script.


class Reading(NamedTuple):
    """Where an output is: under a ``key`` of a JSON file, or in the last match of a ``pattern``."""

    file: str = LOG
    pattern: str | None = None
    key: str | None = None

    @classmethod
    def after(cls, label: str, file: str) -> "Reading":
        """The word that follows a label, and any unit in brackets, colon or equals sign."""
        start, end = (r"\b" * each.isalnum() for each in (label[0], label[-1]))
        unit = r"(?: *[(\[][^()\[\]\n]*[)\]](?= *[:=]))?"
        return cls(file, rf"{start}{re.escape(label)}{end}{unit}[\"']?[\s:=]*([^\s,;}})]+)")

    def value(self, text: str) -> Any:
        if self.key is None:
            return [None, *re.findall(self.pattern or "", text, re.MULTILINE)][-1]
        with contextlib.suppress(ValueError, LookupError, TypeError):
            found = json.loads(text)
            for part in [self.key] if self.key in found else self.key.split("."):
                found = found[int(part) if isinstance(found, list) else part]
            return found
        return None


class Command(Simulator):
    """Relative paths are those from ``home``, the folder of the study's file.

    Args:
        templates: For each file that a run gets, the path of its template.
        readings: That of each output. With Dakota's convention, only the names count.
    """

    def __init__(
        self,
        home: Path,
        words: Sequence[str],
        templates: Mapping[str, str],
        copied: Sequence[str],
        readings: Mapping[str, Reading],
        is_dakota: bool,
        timeout: float | None,
    ) -> None:
        self.readings, self.is_dakota, self.timeout = readings, is_dakota, timeout
        self.outputs = tuple(readings)
        self.templates = {
            name: (home / path).read_bytes().decode(errors="surrogateescape")
            for name, path in templates.items()
        }
        self.copied = [str((home / each).resolve(strict=True)) for each in copied]
        in_the_run = {*templates, *(each.file for each in readings.values())}
        in_the_run |= {Path(each).name for each in copied}
        # The program runs in the run's folder, so the files beside the study need their full paths.
        self.words = [
            str(home / word) if word not in in_the_run and _is_file(home / word) else word
            for word in words
        ] + [dakota.PARAMETERS, dakota.RESULTS] * is_dakota
        program = [
            _digest(Path(own).read_bytes())
            for own, word in zip(self.words[:_PROGRAM_WORDS], words, strict=False)
            if own != word
        ]
        self.identity = {
            "the command": [*words, is_dakota],
            "the program": program,
            "a template": _digest(json.dumps(self.templates, sort_keys=True).encode()),
            "how the outputs are read": {name: list(each) for name, each in readings.items()},
        }

    def require_every_input(self, names: Sequence[str]) -> None:
        """A run would otherwise be noted with a value that the program never saw."""
        texts = [*self.words, *self.templates.values()]
        placed = {match[1] for text in texts for match in _PLACEHOLDER.finditer(text)}
        if not self.is_dakota and (unused := [name for name in names if name not in placed]):
            raise ValueError(
                f"The program never gets the input {listed(unused)}. Write {{{unused[0]}}} into "
                "the command or into a template."
            )

    def job(self, run: RunFolder, values: dict[str, Any]) -> Job:
        filled = functools.partial(_filled, values | {"run": run.number})
        files = {name: filled(text) for name, text in self.templates.items()}
        if self.is_dakota:
            files[dakota.PARAMETERS] = dakota.parameters(values, self.outputs, run.number)
        return Job(values, [*map(filled, self.words)], files, self.copied, self.timeout)

    def found(self, run: RunFolder) -> dict[str, Any]:
        @functools.cache
        def text(name: str) -> str:
            try:
                return (run.path / name).read_text("utf-8", errors="replace")
            except OSError:
                raise FailedRun(f"it left no file {name}") from None

        if self.is_dakota:
            return dakota.results(text(dakota.RESULTS), self.outputs)
        return {name: each.value(text(each.file)) for name, each in self.readings.items()}


def _is_file(path: Path) -> bool:
    with contextlib.suppress(OSError, ValueError):  # A word may be too long for a file's name.
        return path.is_file()
    return False


def _digest(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()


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
