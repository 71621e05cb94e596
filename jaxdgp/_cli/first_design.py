"""The command that writes a first design. It needs no model, and no JAX."""

import sys
from argparse import Namespace

from jaxdgp._cli import output
from jaxdgp._common.checks import listed, whole
from jaxdgp._common.sizes import require_table


def write(options: Namespace) -> None:
    """A table of runs that fill the bounds, with an empty column for each response."""
    from jaxdgp._decisions import space_filling  # SciPy's statistics take most of a second.

    bounds, targets = dict(options.bounds), options.target or ["response"]
    require_table("The design", options.runs or 0, len(bounds), len(targets))
    names = [name for name, _ in options.bounds] + targets
    folded = [name.strip().casefold() for name in names]
    if twice := [name for k, name in enumerate(names) if folded[k] in folded[:k]]:
        raise ValueError(f"{listed(twice)} is named twice. Give each column a name of its own.")
    periodic = dict(options.periodic)
    for flag, marked in (
        ("log", options.log),
        ("integer", options.integer),
        ("periodic", periodic),
    ):
        if unknown := [name for name in marked if name not in bounds]:
            raise ValueError(f"--{flag} names {unknown[0]!r}, and the inputs are {listed(bounds)}.")
    columns = space_filling.design(
        bounds,
        None if options.runs is None else whole(options.runs, "--runs", 2),
        logged=options.log,
        integer=options.integer,
        periodic=periodic,
        constraints=options.constraints,
        seed=whole(options.seed, "--seed", least=0),
    )
    output.write_table(options.output, (columns | dict.fromkeys(targets)).items())
    if len(targets) > 1:
        advice = "Give each --target to 'jaxdgp fit' too, or it takes only the last as a response."
        print(advice, file=sys.stderr)
    if options.integer or periodic:
        print("Give --integer and --periodic to 'jaxdgp fit' too.", file=sys.stderr)
