"""Solves many draws in passing, and asks each about its own points, in one loop on the device."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdgp._data.pooling import Data, padded
from jaxdgp._model import padding
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction import forward_pass
from jaxdgp._prediction.batches import checked
from jaxdgp._prediction.gaps import Gaps
from jaxdgp._prediction.member import Member, streams
from jaxdgp._prediction.stack import Stack, Teams, solved_layers, unsolved
from jaxdgp._runtime.devices import Devices, in_float64, tree_stack

# One call has room for so many draws, and so many chunks of points between them.
_DRAWS, _CHUNKS = 32, 256
_CHUNK = 16
_MOST_RESULTS = 2**18  # numbers in a call. With very many outputs it has fewer chunks.


class _Job(NamedTuple):
    """A draw with some of its points, and where its results go."""

    member: Member
    draw: Draw
    stream: int
    cube: np.ndarray
    results: np.ndarray

    @property
    def chunks(self) -> int:
        return -(-len(self.cube) // _CHUNK)


@in_float64
def moments(
    questions: Sequence[tuple[Member, np.ndarray]], devices: Devices, uncertain: bool
) -> list[Float[np.ndarray, "r draws 6 q"]]:
    """`forward_pass.moments` of all the draws of each version of a member, at its cube points."""
    outputs = questions[0][0].model.sizes.outputs
    room = int(np.clip(_MOST_RESULTS // (6 * outputs * _CHUNK), 1, _CHUNKS))
    found = [np.empty((len(cube), len(own.draws), 6, outputs)) for own, cube in questions]
    jobs = [
        _Job(member, draw, stream, cube[rows], results[rows, number])
        for (member, cube), results in zip(questions, found, strict=True)
        for rows in (slice(k, k + room * _CHUNK) for k in range(0, len(cube), room * _CHUNK))
        for number, (draw, stream) in enumerate(
            zip(member.draws, streams(len(member.draws)) * uncertain, strict=True)
        )
    ]
    devices.map(lambda own: _run(own, room, devices), list(_calls(jobs, room)))
    for (member, cube), results in zip(questions, found, strict=True):
        results[:, :, -1] = member.gaps.variance(cube)[:, None]
    return list(map(checked, found))


def _calls(jobs: list[_Job], room: int) -> Iterator[list[_Job]]:
    for _, alike in itertools.groupby(jobs, lambda job: (id(job.member.data), job.member.sizes)):
        call: list[_Job] = []
        for job in alike:
            if len(call) == _DRAWS or sum(each.chunks for each in [*call, job]) > room:
                yield call
                call = []
            call.append(job)
        yield call


def _run(jobs: list[_Job], room: int, devices: Devices) -> None:
    member, ends = jobs[0].member, np.cumsum([0, *(job.chunks for job in jobs)], dtype=np.int32)
    model = padding.of_model(member.model, len(member.data.x))
    data = padding.of_data(member.data, model)
    each = [(job.draw, job.member.used, job.member.deviates(job.stream)) for job in jobs]
    draws, used, deviates = jax.tree.map(lambda own: _to_length(own, _DRAWS), tree_stack(each))
    cube = np.concatenate([_to_length(job.cube, job.chunks * _CHUNK) for job in jobs])
    found = devices.call(
        _in_turn,
        model,
        unsolved(replace(member, model=model, data=data, gaps=Gaps())),
        data,
        (padding.of_draws(draws, model), used, deviates),
        padding.columns(padded(cube, room * _CHUNK), model).reshape(room, _CHUNK, -1),
        padded(ends, _DRAWS + 1),
        np.int32(len(jobs)),
    )
    for job, first, last in zip(jobs, ends, ends[1:], strict=False):
        job.results[:] = np.concatenate(found[first:last])[: len(job.cube)]


def _to_length(array: np.ndarray, length: int) -> np.ndarray:
    return array[np.minimum(np.arange(length), len(array) - 1)]


def _in_turn(
    model: Model, stack: Stack, data: Data, each: tuple, cube: Array, ends: Array, count: Array
) -> Array:
    """The k-th of ``each`` has the chunks of ``cube`` from ``ends[k]`` to the next end."""
    exact = tuple(m is None for m in stack.sizes)

    def one_draw(number: Array, found: Array) -> Array:
        draw, used, deviates = jax.tree.map(lambda array: array[number], each)
        own = stack.of_draw(draw, solved_layers(model, exact, data, draw, used), deviates)
        own = jax.tree.map(lambda array: jnp.asarray(array)[None], own)
        alone = (Teams(np.ones((1, 1)), layer.points, np.zeros(1, int)) for layer in own.layers)
        teams = tuple(m and team for m, team in zip(stack.sizes, alone, strict=True))
        own = replace(own, teams=teams, active=np.ones(1, bool), lends=np.ones(1, bool))

        def one_chunk(chunk: Array, found: Array) -> Array:
            results = forward_pass.moments(own, cube[chunk], None)[:, 0]
            return lax.dynamic_update_index_in_dim(found, results, chunk, 0)

        return lax.fori_loop(ends[number], ends[number + 1], one_chunk, found)

    found = jnp.zeros((*cube.shape[:2], 6, model.sizes.outputs))
    return lax.fori_loop(jnp.int32(0), count, one_draw, found)
