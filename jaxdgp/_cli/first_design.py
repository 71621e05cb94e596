"""The command that writes a first design. It needs no model, and no JAX."""

import sys
from argparse import Namespace

from jaxdgp._cli import output, values
from jaxdgp._common.checks import listed, whole
from jaxdgp._common.sizes import require_table
from jaxdgp._data.space import KEYWORDS, Space

_RUNS_PER_INPUT = 10


def write(options: Namespace) -> None:
    """A table of runs that fill the bounds, with an empty column for each response."""
    from jaxdgp._decisions import space_filling  # SciPy's statistics take most of a second.

    bounds, targets = dict(options.bounds), options.target or ["response"]
    require_table("The design", options.runs or 0, len(bounds), len(targets))
    names = [name for name, _ in options.bounds] + targets
    folded = [name.strip().casefold() for name in names]
    if twice := [name for k, name in enumerate(names) if folded[k] in folded[:k]]:
        raise ValueError(f"{listed(twice)} is named twice. Give each column a name of its own.")
    declared = {
        key: values.as_keyword(own) for key, own in vars(options).items() if key in KEYWORDS
    }
    for keyword, named in declared.items():
        if unknown := [name for name in named if name not in bounds]:
            flag = keyword.replace("_", "-")
            raise ValueError(f"--{flag} names {unknown[0]!r}, and the inputs are {listed(bounds)}.")
    space, seed = Space.of(**declared), whole(options.seed, "--seed", least=0)
    runs = _RUNS_PER_INPUT * len(space.free) if options.runs is None else options.runs
    found = space_filling.design(space, whole(runs, "--runs", 2), options.constraints, seed)
    if len(found) < runs:
        raise ValueError(
            f"Only {len(found):,} different runs were found within the bounds and constraints. "
            "Ask for no more than that, or widen them."
        )
    columns = {name: [run[name] for run in found] for name in space.names}
    output.write_table(options.output, (columns | dict.fromkeys(targets)).items())
    if len(targets) > 1:
        advice = "Give each --target to 'jaxdgp fit' too, or it takes only the last as a response."
        print(advice, file=sys.stderr)
    if flags := [f"--{name.replace('_', '-')}" for name in KEYWORDS[1:] if name in declared]:
        print(f"Give {' and '.join(flags)} to 'jaxdgp fit' too.", file=sys.stderr)
