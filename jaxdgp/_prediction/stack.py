"""Solved draws: each with all that can be worked out before a new point is seen."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdgp._data.pooling import Data, padded
from jaxdgp._model import layers, outer
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction import gradient_enhanced
from jaxdgp._prediction.gaps import Gaps
from jaxdgp._prediction.gradient_enhanced import Cells, Exact
from jaxdgp._prediction.kriging import Layer
from jaxdgp._prediction.member import Member
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.process import require_memory
from jaxdgp._runtime.programs import seldom_run
from jaxdgp._runtime.pytrees import pytree, static


class Teams(NamedTuple):
    """How a stack's draws share the search in one layer: each team looks in an average space.

    Attributes:
        shares: Each draw's weight in each team's average.
        spaces: The rows there.
        of_draws: Each draw's team.
    """

    shares: Float[Any, "teams draws"]
    spaces: Float[Any, "teams n d"]
    of_draws: Int[Any, " draws"]


@pytree
class Stack:
    """Solved draws of one shape, from any members and outputs, on a first axis of every array.

    Without that axis it is one draw, as `each_draw` hands it out.

    Attributes:
        sizes: The ``m`` of each layer, or None where it is exact.
        draw: Its parameters, less its fields.
        corners: Two rows, which span the box of the runs.
        layers: Each field, and last the outer layer, whose points are in lengthscales.
        deviates: For each field, the normal deviates that carry its uncertainty, times its size.
        with_gradients: If the runs have derivatives, the outer GP given those too.
        active: If not, the draw is skipped. It fills the stack, or nobody asks for its outputs.
        lends: Whether its variance is wanted.
        teams: For each layer that is not exact. They belong to the whole stack, and to no draw.
    """

    model: Model = static()
    sizes: tuple[int | None, ...] = static()
    draw: Draw
    corners: Data
    layers: tuple[Layer, ...]
    deviates: tuple[Any, ...]
    with_gradients: Exact | Cells | None
    gaps: Gaps
    active: Bool[Any, "..."]
    lends: Bool[Any, "..."]
    teams: tuple[Any, ...]

    def __len__(self) -> int:
        return len(self.active)

    @property
    def kernel(self) -> Any:
        """One draw's outer kernel, with a ``theta`` of 1."""
        return self.model.outer_kernel(self.draw, 1.0)

    def of_draw(self, draw: Draw, layers: tuple[Layer, ...], deviates: Sequence[Any]) -> "Stack":
        """An `unsolved` stack with this one draw."""
        sized = (z * field.amplitude for z, field in zip(deviates, draw.fields, strict=True))
        draw = replace(draw, spreads={}, fields=(), log_likelihood=None)
        return replace(self, draw=draw, layers=layers, deviates=tuple(sized))

    def one(self, number: Any) -> "Stack":
        return jax.tree.map(lambda array: array[number], replace(self, teams=()))

    def each_draw(self, function: Callable[..., Array], *arrays: Any) -> Array:
        """``function(draw, *its entries of the arrays)``, or zeros if it is not active.

        The draws are on the second axis of the arrays and of the result, after the points.
        """

        @jax.jit  # It is traced once, for its shape and for its value.
        def found(stack: Stack, number: Array, *own: Any) -> Array:
            return function(stack.one(number), *own)

        # A gradient that kept every draw's steps would take longer to compile, and to run.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def turn(number: Array, active: Array, *own: Any) -> Array:
            like = jax.eval_shape(found, self, number, *own)
            zeros = jnp.zeros(like.shape, like.dtype)
            return lax.cond(active, lambda: found(self, number, *own), lambda: zeros)

        by_draw = jax.tree.map(lambda array: array.swapaxes(0, 1), arrays)
        return layers.each_group(turn, jnp.arange(len(self)), self.active, *by_draw).swapaxes(0, 1)

    def without_variance(self) -> "Stack":
        """The draws without the factors of their outer layers, which take n² numbers each."""
        given = self.with_gradients
        given = replace(given, lower=None) if isinstance(given, Exact) else given
        own = (*self.layers[:-1], self.layers[-1]._replace(lower=None))
        return replace(self, layers=own, with_gradients=given)

    @property
    def numbers(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self))


def unsolved(member: Member) -> Stack:
    """What all the member's draws have in common, with no first axis."""
    model, data, sizes = member.model, member.data, member.sizes
    groups = [*map(model.theta_groups, range(model.fields)), 1]
    factors = sum(count for count, m in zip(groups, sizes, strict=True) if m is None)
    require_memory(
        3 * (factors * len(data.x) ** 2 + gradient_enhanced.numbers_in_a_draw(member)),
        f"An exact prediction from {member.used.sum():,} rows",
        "Give a number for m, such as m=50.",
    )
    runs = data.x[data.real]
    box = np.stack([runs.min(axis=0), runs.max(axis=0)])
    return Stack(
        model=model,
        sizes=sizes,
        draw=None,  # pyright: ignore[reportArgumentType]
        corners=Data(box, data.sides, data.y[:0], None, None, None),
        layers=(),
        deviates=(),
        with_gradients=None,
        gaps=member.gaps,
        active=True,
        lends=True,
        teams=(),
    )


def solved(member: Member, number: int, stream: int, devices: Devices) -> Stack:
    """One of the member's draws, in NumPy's arrays with a first axis, ready to be `joined`."""
    data = member.data
    draw = member.draws[number]
    devices = devices.single()
    stack = unsolved(member)
    exact = tuple(m is None for m in stack.sizes)
    own = devices.call(solved_layers, member.model, data, draw, member.used, static=(exact,))
    stack = stack.of_draw(draw, own, member.deviates(stream))
    slopes = data.gradients and gradient_enhanced.solved(member, draw, devices)
    return jax.tree.map(
        lambda array: np.asarray(array)[None], replace(stack, with_gradients=slopes)
    )


def joined(draws: Sequence[Stack], members: Any, teams: Any) -> Stack:
    """Draws with one label in ``teams`` share their searches. Those past the labels are filling.

    On the inputs all of a member's draws have one space, so there the ``members`` are the teams.
    """
    stack = jax.tree.map(lambda *own: np.concatenate(own) if own[1:] else own[0], *draws)

    def of_layer(k: int) -> Teams:
        is_on_inputs = k < stack.model.fields and stack.model.on_inputs(k)
        labels = members if is_on_inputs else teams
        _, first, team = np.unique(labels, axis=0, return_index=True, return_inverse=True)
        team = team.ravel()
        counted = first if is_on_inputs else np.arange(len(labels))
        shares = np.zeros((len(first), len(draws)))
        shares[team[counted], counted] = 1 / np.bincount(team[counted])[team[counted]]
        spaces = np.tensordot(shares, stack.layers[k].points, 1)
        return Teams(shares, spaces, padded(team.astype(np.int32), len(draws)))

    return replace(stack, teams=tuple(m and of_layer(k) for k, m in enumerate(stack.sizes)))


@seldom_run
def solved_layers(
    model: Model, exact: tuple[bool, ...], data: Data, draw: Draw, used: Array
) -> tuple[Layer, ...]:
    found = []
    for k, field in enumerate(draw.fields):
        layer = Layer(
            points=layers.field_inputs(model, k, data.x, draw.field_values),
            theta=field.theta,
            nuggets=jnp.full(len(used), layers.JITTER),
            values=layers.grouped(layers.deviation(model, data, draw, k), model.theta_groups(k)),
        )
        found.append(layer.solved(model.engine, model.covariance(1.0), used, exact[k]))
    gp = outer.outer_gp(model, data, draw)
    last = Layer(gp.kernel.rescale(gp.points), None, gp.nuggets, gp.values[None])
    return (*found, last.solved(model.engine, model.outer_kernel(draw, 1.0), used, exact[-1]))
