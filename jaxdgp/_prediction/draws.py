"""All the draws of a member: to judge it, to pick among them, and to look at them.

Each is solved, asked and dropped, so that any number of them fit in memory.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Float

from jaxdgp._prediction import forward_pass, passing, trees
from jaxdgp._prediction.forward_pass import DrawMoments
from jaxdgp._prediction.member import Member, streams
from jaxdgp._prediction.mixture import Mixture, Picks, Slots
from jaxdgp._prediction.predictor import in_columns
from jaxdgp._prediction.stack import Stack, joined, solved
from jaxdgp._prediction.trees import Trees
from jaxdgp._runtime.devices import Devices, in_float64
from jaxdgp._runtime.process import require_memory


def moments(
    member: Member, points: np.ndarray, devices: Devices, uncertain: bool = True
) -> DrawMoments:
    """Each is (draws, r, q), at points in the coordinates of ``data.points``.

    If not ``uncertain``, the points go to the mean of each latent layer.
    """
    return moments_of_each([(member, points)], devices, uncertain)[0]


def moments_of_each(
    questions: Sequence[tuple[Member, np.ndarray]], devices: Devices, uncertain: bool = True
) -> list[DrawMoments]:
    """`moments`, for versions of one member that each have points of their own, as folds do."""
    cubes = [(member, member.in_the_cube(points)) for member, points in questions]
    return [DrawMoments(*own.transpose(2, 1, 0, 3)) for own in _each(cubes, devices, uncertain)]


def columns(members: Sequence[Member], x: np.ndarray, devices: Devices) -> Float[Any, "r 6 _"]:
    """What a `mixture` takes, at a checked matrix of inputs."""
    found = [_each([(each, each.cube_points(x))], devices)[0] for each in members]
    return in_columns(np.concatenate(found, axis=1))


def mixture(members: Sequence[Member], picks: Picks) -> Mixture:
    """That of some picks among the `columns` of all the draws."""
    starts = np.cumsum([0, *(len(each.draws) for each in members)])
    first = (starts[picks.members] + picks.draws) * picks.factors.shape[1]
    return Mixture.of([(members, Slots.of(members, picks, first))])


def dealt(
    members: Sequence[Member], weights: Sequence[float], x: np.ndarray, noisy: bool, count: int
) -> np.ndarray:
    """The means and variances of ``count`` draws in the user's units, (2, count, r, q).

    The members share them by their weights.
    """
    every = Picks.of_all(members, weights)
    whole = mixture(members, every)
    numbers = 20 * len(x) * every.factors.size
    require_memory(numbers, "The moments of every draw", "Use predict(), or fewer points.")
    each = [_one_by_one(own, own.cube_points(x), Devices(), True) for own in members]
    found = whole.slots.scale.moments(*whole.normals(in_columns(np.hstack(each)), noisy))
    owner = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + 0.5) / count)
    turn = np.arange(count) - np.searchsorted(owner, owner)
    slots = np.searchsorted(every.members, owner) + turn % np.bincount(every.members)[owner]
    return np.swapaxes(found, 1, 2)[:, slots]


def positions(member: Member, cube: Any, nodes: int | None) -> Any:
    """Each draw's mean latent position of cube points, in lengthscales: (draws, r, nodes).

    The points are NumPy's, or are being traced. With no ``nodes``, it keeps every coordinate.
    """
    found, last, known = [], member.model.fields, {}
    for number in range(len(member.draws)):
        stack = _stack(member, number, Devices(), uncertain=False)
        if isinstance(cube, np.ndarray):
            new = Trees(stack, known).batched(forward_pass.queries, Devices(), last)(cube)[:, 0]
        else:
            new = _traced_queries(last, stack.without_variance(), cube, None)[:, 0]
        if member.model.layers > 1 and nodes and new.shape[1] > nodes:
            new = new @ _view(stack.layers[-1].points[0, member.used], nodes)
        found.append(new)
    return (np if isinstance(cube, np.ndarray) else jnp).stack(found)


_traced_queries = jax.jit(forward_pass.queries, static_argnums=0)


def _view(rows: np.ndarray, nodes: int) -> np.ndarray:
    """If the fit chose more coordinates than ``nodes``, the view in which the rows spread most."""
    centered = rows - rows.mean(axis=0)
    axes = np.linalg.eigh(centered.T @ centered)[1][:, -nodes:]
    # Turn that view to lie as near the first coordinates as it can.
    left, _, right = np.linalg.svd(axes[:nodes].T)
    return axes @ left @ right


def _stack(member: Member, number: int, devices: Devices, uncertain: bool) -> Stack:
    stream = streams(len(member.draws))[number] * uncertain
    with eval_context():  # also when the caller is being traced
        stack = in_float64(solved)(member, number, stream, devices)
    return joined([stack], [0], [0])


def _each(
    questions: Sequence[tuple[Member, np.ndarray]], devices: Devices, uncertain: bool = True
) -> list[np.ndarray]:
    """(r, draws, 6, q) for each. A draw comes to the host only for trees or derivatives."""
    data = questions[0][0].data
    if data.gradients is not None or len(data.x) > trees.MOST_SCANNED:
        return devices.map(lambda own: _one_by_one(own[0], own[1], devices, uncertain), questions)
    return passing.moments(questions, devices.single(), uncertain)


def _one_by_one(member: Member, cube: np.ndarray, devices: Devices, uncertain: bool) -> np.ndarray:
    """By the very programs that solve a predictor's draws, and so with their rounding."""
    known, at_once = {}, devices.leave_cores_idle(member.data)

    def one(number: int) -> np.ndarray:
        own = Trees(_stack(member, number, devices, uncertain), {} if at_once else known)
        return own.batched(forward_pass.moments, devices.single())(cube)

    return np.hstack([*(devices.map if at_once else map)(one, range(len(member.draws)))])
