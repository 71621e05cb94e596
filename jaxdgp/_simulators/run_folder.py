"""The folder of one run, which is how a campaign and its workers tell each other of it.

A run ends by the renaming of a file that was made for that. This is atomic, and takes no room on
the disk, so a run that has ended is never taken for one that has not.
"""

import contextlib
import dataclasses
import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from jaxdgp._storage import atomic

GO = ".go"  # Runs go on while the campaign's folder has this file.
LOG = "log.txt"
TRIES = 3  # of a run that meets trouble of the machine
_OURS = ".jaxdgp"
_RESERVED = 2**14  # bytes, in which a function's outputs find room also when the disk is full
_TAIL = 1500  # bytes


class Job(NamedTuple):
    """All that a worker needs for a run.

    Attributes:
        command: An empty first word stands for the worker's own Python.
        files: By name, the text of each file to write into the run's folder.
        copied: The paths of files and folders to copy there.
        timeout: In seconds.
        result_files: Those that outputs are read from. The run starts without them.
        environment: What is added to the worker's. A PATH goes before the worker's own.
    """

    values: dict[str, Any]
    command: list[str]
    files: dict[str, str]
    copied: list[str]
    timeout: float | None
    result_files: Sequence[str] = ()
    environment: Mapping[str, str] = {}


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

    @property
    def tries(self) -> int:
        return len([*self.own("").glob("try-*")])

    def begin_a_try(self) -> bool:
        """Whether the run is to be made. The count is on disk, so a crash cannot clear it."""
        if self.status is not None or not self.may_go_on:
            return False
        if self.tries >= TRIES:
            self.end("lost")
            return False
        self.own(f"try-{self.tries + 1}").touch()
        return True

    def forget_a_try(self) -> None:
        self.own(f"try-{self.tries}").unlink(missing_ok=True)

    def fill(self, job: Job) -> None:
        """Writes the simulator's files, in place of whatever an unfinished try has left."""
        for each in self.path.iterdir():
            if each.name != _OURS:
                shutil.rmtree(each) if each.is_dir() and not each.is_symlink() else each.unlink()
        for source in map(Path, job.copied):
            _copy(source, self.path / source.name, {self.path / name for name in job.result_files})
        for name, text in job.files.items():
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            (self.path / name).write_bytes(text.encode(errors="surrogateescape"))

    def keep(self, record: dict[str, Any]) -> None:
        """A function's outputs, or what the watcher of a program has seen."""
        with self.own("open").open("r+b") as file:
            file.write(json.dumps(record).encode().ljust(self.own("open").stat().st_size))
            file.flush()
            os.fsync(file.fileno())

    @property
    def kept(self) -> dict[str, Any]:
        return json.loads(self.own(f"ended-{self.status}").read_bytes().strip() or "{}")

    def end(self, status: int | str) -> None:
        """``status`` is the simulator's exit status, "timeout", "crash" or "lost"."""
        self.own("open").replace(self.own(f"ended-{status}"))

    def reopen(self) -> None:
        self.own(f"ended-{self.status}").replace(self.own("open"))

    def reset(self) -> None:
        """The run is as if it had never been tried. Its files stay until it is."""
        while self.tries:
            self.forget_a_try()
        if self.status is not None:
            self.reopen()

    @property
    def status(self) -> str | None:
        """None until the run has ended."""
        ended = (each.name.removeprefix("ended-") for each in self.own("").glob("ended-*"))
        return next(ended, None)

    def end_of(self, name: str) -> str:
        with contextlib.suppress(OSError), (self.path / name).open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL))
            return file.read().decode(errors="replace").strip()
        return ""


def _copy(source: Path, target: Path, spared: set[Path]) -> None:
    def ignored(folder: str, names: list[str]) -> list[str]:
        there = target / Path(folder).relative_to(source)
        return [name for name in names if there / name in spared or not Path(folder, name).exists()]

    if source.is_dir():
        shutil.copytree(source, target, ignore=ignored)
    else:
        shutil.copy(source, target)
