"""Solves the draws that were picked, and gathers those of one shape in stacks."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxdgp._data.basis import Basis, Selection
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.outputs import Outputs
from jaxdgp._prediction.member import Encoder, Member
from jaxdgp._prediction.mixture import Mixture, Picks, Slots
from jaxdgp._prediction.predictor import Predictor
from jaxdgp._prediction.stack import Stack, joined, solved
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.process import require_memory
from jaxdgp.vecchia._engine import Engine

# Fits that differ only in their picks should share a program. So a draw of no more numbers than
# this keeps its factor in any case, and stacks of such draws are filled up to a round length.
_SMALL_DRAW = 2**15
_ROUND = 16  # the most picks of a blend
_LANES = 4  # Compilers make vector code more readily of a loop with a multiple of this many turns.


class Picked(NamedTuple):
    """A blend, as a predictor sees it."""

    members: Sequence[Member]
    picks: Picks


class _Entry(NamedTuple):
    """A solved draw, with the number of its blend and its place among that one's picks."""

    draw: Stack
    encoder: Encoder
    blend: int
    place: int
    member: int
    team: int


def build(
    inputs: Inputs,
    outputs: Outputs,
    blends: Sequence[Picked],
    basis: Selection | Basis,
    lower: Predictor | None,
    portable: bool = False,
) -> Predictor:
    """Its arrays are NumPy's. A ``portable`` one calls no C++, and holds nothing that only pads."""
    groups: dict[Hashable, list[_Entry]] = {}
    held = 0
    for number, (members, picks) in enumerate(blends):
        members = members if portable else [each.padded() for each in members]
        for place, k in enumerate(picks.members):
            own = _solved(members[k], picks, place, portable)
            held += own.numbers
            require_memory(2 * held, "Predicting with all these draws", "Call trim() first.")
            entry = _Entry(own, members[k].encoder, number, place, k, picks.teams[place])
            groups.setdefault(_kind(own, entry.encoder), []).append(entry)

    # The order does not depend on the members' weights.
    ordered = sorted(groups.values(), key=lambda own: (str(own[0].draw.model), own[0].draw.numbers))
    stacks = [_stacked(entries, portable) for entries in ordered]
    first_columns, start = [np.zeros(len(blend.picks.weights), int) for blend in blends], 0
    for entries, stack in zip(ordered, stacks, strict=True):
        for number, entry in enumerate(entries):
            first_columns[entry.blend][entry.place] = start + number * stack.model.sizes.outputs
        start += len(stack) * stack.model.sizes.outputs
    pairs = zip(blends, first_columns, strict=True)
    slots = [(blend.members, Slots.of(*blend, first)) for blend, first in pairs]
    links = [each.lower for blend in blends for each in blend.members if each.lower]
    return Predictor(
        inputs=inputs,
        encoders=tuple(entries[0].encoder for entries in ordered),
        stacks=tuple(stacks),
        mixture=Mixture.of(slots, 1 if portable else _ROUND),
        basis=basis,
        cheaper=replace(lower, noisy=np.False_) if lower and links else None,
        lower_columns=tuple(links[0].inputs.tolist()) if links else (),
        noisy=np.True_,
        limits=outputs.limits.tobytes(),
        flat=outputs.flat,
    )


def _kind(own: Stack, encoder: Encoder) -> Hashable:
    """Draws can share a stack if they have one shape, and see new points alike."""
    leaves, structure = jax.tree.flatten(own)
    coding, fixed = jax.tree.flatten(encoder._replace(network=None))
    shapes, values = (leaf.shape for leaf in leaves), (leaf.tobytes() for leaf in coding)
    return structure, fixed, id(encoder.network), *shapes, *values


def _solved(member: Member, picks: Picks, place: int, portable: bool) -> Stack:
    own = solved(member, picks.draws[place], picks.streams[place], Devices())
    if place not in picks.lenders:
        own = replace(own, lends=~own.lends)
        own = own.without_variance() if portable or own.numbers > _SMALL_DRAW else own
    return _portable(own, member) if portable else own


def _stacked(entries: list[_Entry], portable: bool) -> Stack:
    draws = [entry.draw for entry in entries]
    if not portable and draws[0].numbers <= _SMALL_DRAW:
        draws += [replace(draws[0], active=~draws[0].active)] * (-len(draws) % _ROUND)
    labels = np.array([(entry.blend, entry.member, entry.team) for entry in entries])
    return joined(draws, members=labels[:, :2], teams=labels)


def _portable(own: Stack, member: Member) -> Stack:
    count = np.flatnonzero(member.used).max() + 1
    rows = slice(count + -count % _LANES)
    layers = tuple(
        layer._replace(
            points=layer.points[:, rows],
            nuggets=layer.nuggets[:, rows],
            values=layer.values[:, :, rows],
            lower=None if layer.lower is None else layer.lower[:, :, rows, rows],
        )
        for layer in own.layers
    )
    return replace(own, model=replace(own.model, engine=Engine("xla")), layers=layers)
