"""The command line, and the reader of its tables."""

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
        options = parser.parse(sys.argv[1:] if arguments is None else arguments)
        from jaxdgp._cli import commands  # This takes a moment, in which Ctrl-C must work too.

        interrupts.allow_cleanup()
        return commands.run(options)
