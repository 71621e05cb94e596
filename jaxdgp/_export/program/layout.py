"""Drops the steps that no result needs, and gives every constant and variable its place."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxdgp._export.program.steps import Loop, Program, Routine, Step, View, views, with_views


def laid_out(
    every_step: Sequence[Step],
    variables: Mapping[str, str],
    constants: Mapping[str, np.ndarray],
    sizes: Mapping[str, int],
) -> Program:
    """``variables`` names, for each routine, the variable that holds its results."""
    needed = {name: _needed(every_step, {results}) for name, results in variables.items()}
    used = (view.memory for steps in needed.values() for view in views(Loop(1, steps)))
    pool = {name: constants[name][:, 0] for name in used if name in constants}
    starts = dict(zip(pool, np.cumsum([0, *map(len, pool.values())]).tolist(), strict=False))
    routines = {}
    for name, results in variables.items():
        places = {"x": 0} | starts | (own := _places(needed[name], results, sizes))

        def move(view: View, places: dict[str, int] = places) -> View:
            return view._replace(memory=view.memory[0], offset=view.offset + places[view.memory])

        work = max(start + sizes[variable] for variable, start in own.items())
        steps = tuple(with_views(step, move) for step in needed[name])
        routines[name] = Routine(steps, sizes[results], work)
    return Program(routines, np.concatenate([*pool.values(), [0.0]]))  # C has no empty arrays.


def _needed(steps: Sequence[Step], read: set[str]) -> tuple[Step, ...]:
    """The steps that write to what is read later. It adds what they read to that set."""
    kept: list[Step] = []
    for step in reversed(steps):
        if isinstance(step, Loop):
            count, inner = -1, ()
            while count < len(read):  # A turn may read what the turn before it wrote.
                count, inner = len(read), _needed(step.steps, read)
            kept += [Loop(step.turns, inner)] if inner else []
        elif next(views(step)).memory in read:
            read.update(view.memory for view in views(step))
            kept.append(step)
    return tuple(reversed(kept))


def _lifetimes(steps: Sequence[Step | View], clock: Iterator[int]) -> dict[str, tuple[int, int]]:
    """The first and the last moment at which each memory is needed."""
    found: dict[str, tuple[int, int]] = {}
    first: dict[str, int] = {}
    for step in steps:
        start = next(clock)
        inner = _lifetimes(step.steps, clock) if isinstance(step, Loop) else {}
        end = next(clock)
        for name in {view.memory for view in views(step)}:
            if name in first:  # What is also used outside a loop must last through all its turns.
                found[name] = first[name], end
            else:
                first[name], found[name] = start, inner.get(name, (start, end))
    return found


def _places(steps: Sequence[Step], results: str, sizes: Mapping[str, int]) -> dict[str, int]:
    """Variables share memory unless they are needed at once. The results come first."""
    lifetimes = _lifetimes((View(results, 0, ()), *steps), itertools.count())
    places: dict[str, int] = {}
    alive: list[str] = []
    for name in sorted(lifetimes.keys() & sizes.keys(), key=lambda n: (lifetimes[n][0], n)):
        alive = [each for each in alive if lifetimes[each][1] >= lifetimes[name][0]]
        start = 0
        for other in sorted(alive, key=places.__getitem__):
            if start + sizes[name] <= places[other]:
                break
            start = max(start, places[other] + sizes[other])
        places[name] = start
        alive.append(name)
    return places
