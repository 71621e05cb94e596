"""The command line, and the reader of its tables."""

from jaxdgp._cli.commands import main

__all__ = ["main"]
