"""The flags of ``jaxdgp fit`` that are options of `jaxdgp.fit`."""

import argparse
from typing import Any

from jaxdgp._cli import values
from jaxdgp._common import vocabulary

SWITCH = argparse.BooleanOptionalAction


def several(what: str, words: str, read: Any = None) -> dict[str, Any]:
    """The settings of a flag that takes a list, and may be repeated."""
    return {"metavar": what, "nargs": "+", "action": "extend", "help": words, "type": read}


# The options that go to `fit` under their own names.
FIT_OPTIONS: dict[str, dict[str, Any]] = {
    "limits": several(
        "NAME=LOW:HIGH",
        "the range that a response cannot leave; an end may be left empty",
        values.limits,
    ),
    "integer": several("COLUMN", "inputs that take only whole numbers"),
    "periodic": several(
        "NAME=PERIOD", "inputs that come round again, such as angle=360", values.period
    ),
    "bounds": several(
        "NAME=LOW:HIGH",
        "the range that answers keep to, or NAME=A,B,C for levels (default: the runs')",
        values.bounds_or_levels,
    ),
    "log": several("COLUMN", "those on a logarithmic scale"),
    "steps": several(
        "NAME=SIZES",
        "inputs that come in sizes, such as wall=0.5, bar=8,10,12 or r1=E24",
        values.steps,
    ),
    "only_if": several(
        "NAME=CONDITION",
        "inputs that apply only in some runs, such as \"fan_speed=cooling == 'fan'\"",
        values.condition,
    ),
    "outliers": {
        "choices": vocabulary.OUTLIERS,
        "help": "what to do with a run that the others contradict (default: set_aside)",
    },
    "effort": {"choices": vocabulary.EFFORTS, "help": "how much to try (default: normal)"},
    "candidates": several("NAME", f"the models to try, of {', '.join(vocabulary.CANDIDATES)}")
    | {"choices": vocabulary.CANDIDATES},
    "layers": {"type": int, "help": "1 is a plain GP, 2 or more a deep one (default: chosen)"},
    "nodes": {"type": int, "help": "width of the latent layers (default: the number of inputs)"},
    "kernel": {"choices": ("auto", *vocabulary.KERNELS), "help": "(default: chosen)"},
    "m": {
        "type": values.size,
        "help": "neighbors of each row, or 'none' for all (default: chosen)",
    },
    "nugget": {
        "type": values.nugget,
        "help": "'estimate' (default), 'varying', or a number such as 1e-8",
    },
    "method": {
        "choices": vocabulary.METHODS,
        "help": "auto (default); ess, the published sampler; map, a quick look",
    },
    "mean": {"choices": vocabulary.LATENT_MEANS, "help": "prior mean of the latent layers"},
    "amplitude": {"type": float, "help": "size of the latent GPs; 0 is a warp of each input alone"},
    "envelope": {"action": SWITCH, "help": "let the size of the variation change over the inputs"},
    "priors": several(
        "NAME=SHAPE,RATE", f"gamma priors for {', '.join(vocabulary.PRIOR_NAMES)}", values.prior
    ),
    "sweeps": {"type": int, "help": "length of each chain, with the burn-in"},
    "burn": {"type": int, "help": "sweeps of burn-in"},
    "thin": {"type": int, "help": "keep every THIN-th sweep"},
    "chains": {"type": int, "help": "number of chains"},
    "recondition": {"action": SWITCH, "help": "find the neighbors again during the burn-in"},
    "prescale": {"action": SWITCH, "help": "for ess, first scale the inputs by a plain GP"},
    "calibrate": {"action": SWITCH, "help": "correct the variance from runs that are held out"},
    "start": {"metavar": "MODEL", "help": "an earlier fit of the same model, to start from"},
    "lower": {"metavar": "MODEL", "help": "the fit of a cheaper simulator, to learn from"},
    "backend": {"choices": vocabulary.BACKENDS, "help": "(default: auto)"},
    "seed": {"type": int, "help": "(default: 0)"},
    "checkpoint": {"metavar": "FILE", "help": "save as it goes; the same command carries on"},
}
