"""The sweep of a model with no fields: one Hamiltonian trajectory, with a dense mass.

It runs on the host, around the compiled log posterior that the search for the mode has already
used. A trajectory has few steps, so a compiled loop would save less than it takes to compile.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdgp._sampler.moves import HAMILTONIAN_RATE

# With a dense mass the posterior is nearly a unit ball, which a few steps cross.
_LEAPFROGS = 7
_FIRST_STEP = math.log(0.6)
_WIDEST_STEP = 1.0
_DIVERGENCE = 1000.0  # A trajectory whose energy has risen by this much is cut short.


class Evaluation(NamedTuple):
    """The log posterior at some flat coordinates, with the scale integrated out."""

    flat: np.ndarray
    value: float
    gradient: np.ndarray
    scale: np.ndarray
    log_likelihood: np.ndarray


def first_steps(free_coordinates: int) -> dict[str, np.ndarray]:
    """The best step falls with the fourth root of the free coordinates."""
    return {"hamiltonian": np.asarray(_FIRST_STEP - math.log(free_coordinates) / 4)}


def sweep(
    rng: np.random.Generator,
    evaluate: Callable[[np.ndarray], Evaluation],
    start: Evaluation,
    root: np.ndarray,
    step: float,
    gain: float,
) -> tuple[Evaluation, float]:
    """The next position, and the next logarithm of the step size. A zero ``gain`` tunes nothing.

    ``root`` turns standard normal deviates into changes of the flat coordinates.
    """
    # A step size that varies breaks cycles, and lets the chain out of places that are stiff.
    size = math.exp(step + rng.uniform(-0.4, 0.2))
    momentum = rng.normal(size=len(root))
    energy = momentum @ momentum / 2 - start.value
    end, rise = start, 0.0
    for _ in range(_LEAPFROGS):
        momentum = momentum + size / 2 * (end.gradient @ root)
        end = evaluate(end.flat + size * (root @ momentum))
        momentum = momentum + size / 2 * (end.gradient @ root)
        rise = momentum @ momentum / 2 - end.value - energy
        if not rise < _DIVERGENCE:
            break
    acceptance = math.exp(-max(rise, 0)) if math.isfinite(rise) else 0.0
    tuned = min(step + gain * (acceptance - HAMILTONIAN_RATE), _WIDEST_STEP)
    return end if rng.random() < acceptance else start, tuned
