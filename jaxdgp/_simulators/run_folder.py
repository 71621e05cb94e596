"""The folder of one run, which is how a campaign and its workers tell each other of it.

A run ends by the renaming of a file that was made for that. This is atomic, and takes no room on
the disk, so a run that has ended is never taken for one that has not.
"""

import contextlib
import dataclasses
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from jaxdgp._storage import atomic

GO = ".go"  # Runs go on while the campaign's folder has this file.
LOG = "log.txt"
_OURS = ".jaxdgp"
_RESERVED = 2**14  # bytes, in which a function's outputs find room also when the disk is full
_TAIL = 1500  # bytes


class Job(NamedTuple):
    """All that a worker needs for a run.

    Attributes:
        files: By name, the text of each file to write into the run's folder.
        copied: The paths of files and folders to copy there.
        timeout: In seconds.
    """

    values: dict[str, Any]
    command: list[str]
    files: dict[str, str]
    copied: list[str]
    timeout: float | None


@dataclasses.dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def number(self) -> int:
        return int(self.path.name)

    @property
    def campaign(self) -> Path:
        return self.path.parents[1]

    @property
    def may_go_on(self) -> bool:
        return (self.campaign / GO).exists()

    def own(self, name: str) -> Path:
        """A file that is none of the simulator's."""
        return self.path / _OURS / name

    def prepare(self, job: Job) -> None:
        """A run exists once it has its job."""
        self.own("").mkdir(parents=True, exist_ok=True)
        if not self.is_prepared:
            atomic.write_whole(self.own("open"), lambda file: file.write(b" " * _RESERVED))
        atomic.write_whole(self.own("job"), lambda file: file.write(json.dumps(job).encode()))

    @property
    def is_prepared(self) -> bool:
        return self.own("job").exists()

    @property
    def job(self) -> Job:
        return Job(*json.loads(self.own("job").read_bytes()))

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Waits for any other process that is making this run."""
        if not self.is_prepared:
            raise OSError(f"A worker cannot see {self.path}. Use a folder that all of them share.")
        with filelock.FileLock(self.own("lock")):
            yield

    def fill(self, job: Job) -> None:
        """Writes the simulator's files, in place of whatever an unfinished try has left."""
        for each in self.path.iterdir():
            if each.name != _OURS:
                shutil.rmtree(each) if each.is_dir() and not each.is_symlink() else each.unlink()
        for source in map(Path, job.copied):
            (shutil.copytree if source.is_dir() else shutil.copy)(source, self.path / source.name)
        for name, text in job.files.items():
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            (self.path / name).write_bytes(text.encode(errors="surrogateescape"))

    def keep_outputs(self, outputs: dict[str, Any]) -> None:
        with self.own("open").open("r+b") as file:
            file.write(json.dumps(outputs).encode().ljust(self.own("open").stat().st_size))
            file.flush()
            os.fsync(file.fileno())

    @property
    def kept_outputs(self) -> dict[str, Any]:
        return json.loads(self.own(f"ended-{self.status}").read_bytes().strip() or "{}")

    def end(self, status: int | str) -> None:
        """``status`` is the simulator's exit status, "timeout" or "lost"."""
        self.own("open").replace(self.own(f"ended-{status}"))

    def reopen(self) -> None:
        self.own(f"ended-{self.status}").replace(self.own("open"))

    @property
    def status(self) -> str | None:
        """None until the run has ended."""
        ended = (each.name.removeprefix("ended-") for each in self.own("").glob("ended-*"))
        return next(ended, None)

    @property
    def last_words(self) -> str:
        """The end of the log."""
        with contextlib.suppress(OSError), (self.path / LOG).open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL))
            return file.read().decode(errors="replace").strip()
        return ""
