"""Runs the examples of the manual, and writes what they print and draw into its pages.

    python docs/examples.py [PAGE ...]

A page's ``python`` and ``bash`` blocks run in order, in an empty folder. An ``sh`` block is only
shown. A ``text`` block right after an example holds its output, and an image there is its figure.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

from jaxdgp._cli import main

DOCS = Path(__file__).resolve().parent
PAGES = {path.name: path for path in [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]}
EXAMPLE = re.compile(
    r"(?P<block>```(?P<language>python|bash)\n(?P<code>.*?)```\n)"
    r"(?P<output>\n```text\n.*?```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<figure>figures/[^)]+)\)\n)?",
    re.DOTALL,
)


def run_commands(code: str) -> None:
    """Our own commands run in this process, so that they share what it has compiled."""
    for line in code.splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] != ["jaxdgp"]:
            done = subprocess.run(line, shell=True, check=True, stdout=subprocess.PIPE, text=True)
            print(done.stdout, end="")
        elif main(words[1:]) != 0:
            raise RuntimeError(f"This command failed: {line}")


def printed_by(example: re.Match, names: dict) -> str:
    """What an example prints, with the warnings that are meant for users."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, kind, *_: print(f"{kind.__name__}: {message}")
        if example["language"] == "python":
            exec(example["code"], names)
        else:
            run_commands(example["code"])
    return printed.getvalue()


def run(page: Path, figures: Path, tables: Path = DOCS) -> str:
    """The page with fresh outputs. Its figures are saved under ``figures``, by their names."""
    names: dict = {}

    def refreshed(example: re.Match) -> str:
        printed = printed_by(example, names)
        if example["output"] and not printed:
            raise RuntimeError(f"{page.name} shows output that this does not print:\n{example[0]}")
        if example["figure"]:
            plt.gcf().savefig(figures / Path(example["figure"]).name, dpi=80)
        plt.close("all")
        output = f"\n```text\n{printed}```\n" if example["output"] else ""
        return example["block"] + output + (example["image"] or "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("docs").mkdir()
        for table in tables.glob("*.csv"):
            shutil.copy(table, "docs")
        return EXAMPLE.sub(refreshed, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for name in sys.argv[1:] or PAGES:
        print(name, flush=True)
        PAGES[name].write_text(run(PAGES[name], DOCS / "figures"), encoding="utf-8")
