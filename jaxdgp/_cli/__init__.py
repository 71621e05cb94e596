"""The command line, and the reader of its tables."""

import io
import sys
from collections.abc import Sequence

from jaxdgp._cli import parser
from jaxdgp._cli.interrupt import Interrupts

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs one command, and returns its exit status.

    Without ``arguments`` it reads the process's own, and takes charge of Ctrl-C.
    """
    with Interrupts(active=arguments is None) as interrupts:
        for stream in (sys.stdout, sys.stderr):
            _keep_every_letter(stream)
        options = parser.parse(sys.argv[1:] if arguments is None else arguments)
        from jaxdgp._cli import commands  # This takes a moment, in which Ctrl-C must work too.

        interrupts.allow_cleanup()
        return commands.run(options)


def _keep_every_letter(stream: object) -> None:
    """A file or a pipe gets UTF-8, since a column's name may not fit the system's code page."""
    if isinstance(stream, io.TextIOWrapper):
        encoding = stream.encoding if stream.isatty() else "utf-8"
        stream.reconfigure(encoding=encoding, errors="backslashreplace")
