"""The generated problems of untuned.py: their sizes, and how a seed deals out everything else.

Both sets have the same sizes, so they cost about the same. Which kind of simulator, noise and
design meets which size is drawn from the set's seed, and nobody picks it. Any change here, in
simulators.py or in designs.py changes the problems, and makes earlier records worthless.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import simulators
from common import Problem
from designs import DESIGNS, in_box
from numpy.random import Generator
from simulators import FIELDS, KINDS, NOISES, Function

# The quick problems have few numbers of inputs between them, so they share compiled programs.
QUICK_INPUTS = (2, 4, 8)
QUICK_TENS = 6 * QUICK_INPUTS
OTHER_TENS = (1, 1, 2, 2, 3, 3, 3, 3, 3, 4, 4, 5, 5, 5, 5, 6, 6, 6, 6, 8, 10, 10, 10, 15, 20, 20)

# Each size is a number of inputs and one of runs. The first of each design is a quick one.
DESIGN_SIZES = {
    "grid": ((2, 49), (3, 125), (4, 81)),
    "few_levels": ((4, 60), (2, 40), (3, 200)),
    "one_at_a_time": ((4, 41), (3, 31), (8, 81)),
    "skewed": ((2, 40), (4, 100), (6, 60)),
    "history": ((2, 60), (4, 120), (6, 320)),
}
# Release 485799a changes its method after each of these sizes. A twin has one run more.
BEFORE_A_THRESHOLD = (
    *((2, 128), (4, 128), (8, 128), (8, 39)),
    *((2, 299), (4, 299), (8, 299)),
    *((3, 512), (2, 999), (4, 1499)),
)
EXTREME_SIZES = ((4, 10), (8, 20), (20, 50), (50, 150), (100, 200), (1, 100), (5, 1200), (3, 3000))
# These have a number of outputs too. A twin has one output more.
BEFORE_AN_OUTPUT_THRESHOLD = ((4, 40, 2), (2, 30, 32))
FIELD_SIZES = {"fractions": (4, 60, 40), "pulse": (3, 40, 130)}

# Most simulators are deterministic, and most designs that fill the space are Latin.
NOISE_DECK = ("exact",) * 7 + NOISES
DESIGN_DECK = ("latin", "latin", "latin", "random")
IDLE_DECK = (False, False, False, True)


@dataclass(frozen=True)
class Recipe:
    """All that decides one generated problem.

    Attributes:
        seed: The set's seed and the problem's number. Twins share it.
        kind: A key of ``KINDS`` or ``FIELDS``, or "unlike" for outputs that each draw their kind.
        extra_run: Whether one run is added to the ``runs`` of the design.
    """

    seed: tuple[int, int]
    group: str
    inputs: int
    runs: int
    kind: str
    design: str
    noise: str
    idle: bool
    outputs: int = 1
    extra_run: bool = False
    quick: bool = False

    @property
    def name(self) -> str:
        size = f"{self.runs + self.extra_run}x{self.inputs}"
        size += f"x{self.outputs}" if self.outputs > 1 else ""
        traits = [self.kind, *["idle"] * self.idle, self.noise, self.design]
        return f"{self.group}/{self.seed[1]:02}-{'-'.join(traits)}-{size}"

    def stream(self, purpose: str, output: int = 0) -> Generator:
        """Each purpose has its own numbers, so that twins differ in nothing but their size."""
        return np.random.default_rng([*self.seed, output, *purpose.encode()])

    def function(self, output: int) -> Function:
        rng = self.stream("function", output)
        if self.kind in FIELDS:
            return FIELDS[self.kind](rng, self.inputs, self.outputs)

        kind = KINDS[rng.choice(list(KINDS)) if self.kind == "unlike" else self.kind]
        if self.idle:
            return simulators.with_idle_inputs(kind, rng, self.inputs)
        return kind(rng, self.inputs)

    def response(self, output: int, x: np.ndarray) -> np.ndarray:
        y = simulators.observed(self.function(output), self.noise, self.stream("noise", output), x)
        if self.kind in FIELDS:
            return y
        return simulators.in_response_units(self.stream("units", output), y)

    def make(self) -> Problem:
        rng = self.stream("design")
        runs, tests = DESIGNS[self.design](rng, self.runs, self.inputs, self.function(0))
        cube = np.vstack([tests, runs, in_box(rng, runs, int(self.extra_run))])

        x = simulators.in_input_units(self.stream("inputs"), cube)
        if self.kind == "unlike":
            y = np.column_stack([self.response(output, cube) for output in range(self.outputs)])
        else:
            y = self.response(0, cube)

        x_test, x = np.split(x, [len(tests)])
        y_test, y = np.split(y, [len(tests)])
        return Problem(x, y, x_test, y_test)


def dealt(rng: Generator, deck: Sequence[Any]) -> Iterator[Any]:
    """Goes through the whole of a shuffled deck before the next, so that no card is left out."""
    while True:
        yield from (deck[card] for card in rng.permutation(len(deck)))


def recipes(seed: int) -> list[Recipe]:
    rng = np.random.default_rng(seed)
    decks = {"kind": list(KINDS), "design": DESIGN_DECK, "noise": NOISE_DECK, "idle": IDLE_DECK}
    cards = {trait: dealt(rng, deck) for trait, deck in decks.items()}
    found: list[Recipe] = []

    def add(group: str, inputs: int, runs: int, **fixed: Any) -> Recipe:
        if inputs < 3:  # Two inputs are always active.
            fixed["idle"] = False
        drawn = {trait: next(cards[trait]) for trait in cards if trait not in fixed}
        found.append(Recipe((seed, len(found)), group, inputs, runs, **drawn, **fixed))
        return found[-1]

    for inputs in QUICK_TENS:
        add("ten", inputs, 10 * inputs, quick=True)
    for inputs in OTHER_TENS:
        add("ten", inputs, 10 * inputs)

    for design, sizes in DESIGN_SIZES.items():
        for size in sizes:
            add("designs", *size, design=design, quick=size == sizes[0])

    for size in BEFORE_A_THRESHOLD:
        first = add("thresholds", *size, quick=size == BEFORE_A_THRESHOLD[0])
        found.append(replace(first, extra_run=True))
    for size in EXTREME_SIZES:
        add("extremes", *size, quick=size == EXTREME_SIZES[0])

    for inputs, runs, outputs in BEFORE_AN_OUTPUT_THRESHOLD:
        first = add("outputs", inputs, runs, outputs=outputs, kind="unlike", quick=outputs == 2)
        found.append(replace(first, outputs=outputs + 1))
    for kind, (inputs, runs, outputs) in FIELD_SIZES.items():
        add("outputs", inputs, runs, outputs=outputs, kind=kind, noise="exact", idle=False)
    return found
