"""The command that writes a first design. It needs no model, and no JAX."""

import sys
from argparse import Namespace

import numpy as np

from jaxdgp._cli import output
from jaxdgp._common.checks import listed, whole

_RUNS_PER_INPUT = 10
_MOST_POLISHED = 1000  # More runs than this fill the space well enough as they fall.


def write(options: Namespace) -> None:
    """A Latin hypercube, with an empty column for each response."""
    from scipy.stats import qmc  # It takes most of a second, and other commands do without.

    bounds, targets = dict(options.bounds), options.target or ["response"]
    names = [name for name, _ in options.bounds] + targets
    folded = [name.strip().casefold() for name in names]
    if twice := [name for k, name in enumerate(names) if folded[k] in folded[:k]]:
        raise ValueError(f"{listed(twice)} is named twice. Give each column a name of its own.")
    for name in options.log:
        if name not in bounds:
            raise ValueError(f"--log names {name!r}, and the inputs are {listed(bounds)}.")
        if isinstance(bounds[name], list) or bounds[name][0] <= 0:
            raise ValueError(f"{name!r} has a logarithm only if its bounds are positive.")
    free = [name for name, entry in bounds.items() if len(set(entry)) > 1]
    if not free:
        raise ValueError("Every input is fixed. Give at least one as NAME=LOW:HIGH.")
    runs = _RUNS_PER_INPUT * len(free) if options.runs is None else whole(options.runs, "--runs", 2)

    polish = "random-cd" if runs <= _MOST_POLISHED else None
    seed = whole(options.seed, "--seed", least=0)
    unit = qmc.LatinHypercube(len(free), optimization=polish, rng=seed).random(runs)
    columns = {name: np.full(runs, entry[0]) for name, entry in bounds.items()}
    for name, share in zip(free, unit.T, strict=True):
        if isinstance(levels := bounds[name], list):
            columns[name] = np.array(levels)[(share * len(levels)).astype(int)]
            continue
        low, high = bounds[name]
        in_log = name in options.log
        columns[name] = low * (high / low) ** share if in_log else low + (high - low) * share
    output.write_table(options.output, (columns | dict.fromkeys(targets)).items())
    if len(targets) > 1:
        advice = "Give each --target to 'jaxdgp fit' too, or it takes only the last as a response."
        print(advice, file=sys.stderr)
