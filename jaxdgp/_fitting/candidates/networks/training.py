"""Trains the networks of a fit with many runs, in float32, on the rows that are not held out."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array

from jaxdgp._fitting.candidates.networks import soap
from jaxdgp._fitting.journal import Journal, Note
from jaxdgp._fitting.state import FitState
from jaxdgp._model.network import Network, Perceptron
from jaxdgp._model.state import Model
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress

_MEMBERS = 4
# The optimizer's cost grows with the cube of the width, and depth gains more than width.
_WIDTH = 48
_DEPTH = 6
_BATCH = 256
_LEARNING_RATE = 0.01  # at its peak. It then falls to zero in a straight line.
_WARM_UP = 100
_DECAY_TIMES_ROWS = 75.0  # Weight decay acts as a prior, so it weakens as the rows grow.
_HUBER_WIDTH = 0.03  # Larger errors count by their size, as in the CRPS, and not by their square.
_ROUND = 40  # steps between two eigendecompositions
_ROUNDS_A_CALL = 25  # between two looks at the clock and the keyboard


class _Training(NamedTuple):
    perceptron: Perceptron
    optimizer: soap.SoapState


class _Rows(NamedTuple):
    """Coded inputs and responses, of which the first ``seen`` are to be trained on."""

    x: Array
    y: Array
    seen: Array


def train(
    state: FitState, steps: int, devices: Devices, progress: Progress, journal: Journal
) -> Network:
    """A whole schedule of about so many steps for each member."""
    data, devices = state.data, devices.single().suited_to(state.data)
    order = np.argsort(~state.used, kind="stable")
    rows = np.float32(data.x[order]), np.float32(data.y[order]), np.int32(state.used.sum())
    rows = devices.put(_Rows(*rows))  # pyright: ignore[reportArgumentType]
    rng = np.random.default_rng(state.options.seed)
    sizes = [data.x.shape[1], *[_WIDTH] * _DEPTH, data.y.shape[1]]
    members = [_start(sizes, rng) for _ in range(_MEMBERS)]
    seeds = rng.integers(2**31, size=_MEMBERS)
    rounds = steps // _ROUND
    name, done = journal.name(state, "train", steps), 0
    if note := journal.recalled(name):
        done, members = jax.tree.structure((done, members)).unflatten(note.arrays)
    for first in range(done, rounds, _ROUNDS_A_CALL):
        progress.show("networks", first, rounds)
        span = first, min(first + _ROUNDS_A_CALL, rounds)
        each = list(zip(members, seeds, strict=True))
        members = devices.abreast(_advance, state.model, each, rows, span, rounds)
        journal.note(name, Note(arrays=jax.tree.leaves((span[1], members))))
    return Network(tuple(jax.tree.map(np.float64, member.perceptron) for member in members))


def _start(sizes: list[int], rng: np.random.Generator) -> _Training:
    """A random perceptron whose output is near zero. It is made on the host, to compile nothing."""
    shapes = itertools.pairwise(sizes)
    matrices = [rng.normal(size=(rows + 1, columns)) / rows**0.5 for rows, columns in shapes]
    matrices[-1] *= 0.1
    perceptron = Perceptron(tuple(matrix.astype(np.float32) for matrix in matrices))
    return _Training(perceptron, soap.scale_by_soap().init(perceptron))  # pyright: ignore


def _advance(
    model: Model,
    training: _Training,
    seed: Array,
    rows: _Rows,
    span: tuple[int, int],
    rounds: Array,
) -> _Training:
    """The rounds in ``span``, of a schedule of ``rounds``."""
    key = jax.random.key(seed)
    steps = jnp.float32(rounds * _ROUND)
    decay = optax.add_decayed_weights(_DECAY_TIMES_ROWS / jnp.float32(rows.seen))  # pyright: ignore

    def loss(perceptron: Perceptron, batch: Array) -> Array:
        errors = perceptron(rows.x[batch]) - rows.y[batch]
        return jnp.mean(jnp.sqrt(errors**2 + _HUBER_WIDTH**2))

    def step(training: _Training, batch: Array) -> tuple[_Training, None]:
        perceptron: optax.Params = training.perceptron  # pyright: ignore[reportAssignmentType]
        gradient = jax.grad(loss)(perceptron, batch)
        direction, optimizer = soap.scale_by_soap().update(gradient, training.optimizer)
        direction, _ = decay.update(direction, decay.init(perceptron), perceptron)
        count = training.optimizer.steps + 1
        rate = _LEARNING_RATE * jnp.minimum(count / _WARM_UP, 1 - count / steps)
        moved = optax.apply_updates(perceptron, optax.tree.scale(-rate, direction))
        return _Training(moved, optimizer), None  # pyright: ignore[reportArgumentType]

    def one_round(number: Array, training: _Training) -> _Training:
        shape = _ROUND, _BATCH
        batches = jax.random.randint(
            jax.random.fold_in(key, number), shape, 0, rows.seen, jnp.int32
        )
        training, _ = lax.scan(step, training, batches)
        return training._replace(optimizer=soap.with_new_bases(training.optimizer))

    # A GPU's default keeps ten bits of each factor, which is coarser than the errors sought.
    with jax.default_matmul_precision("highest"):
        return lax.fori_loop(*span, one_round, training)
