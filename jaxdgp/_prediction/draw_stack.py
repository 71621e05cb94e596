"""Stacks of draws, each with all that can be worked out before a new point is seen.

A stack goes through one compiled program. Neighboring draws of a chain are much alike, so a stack
may also *share* the dearest steps: one search for neighbors, or the first draw's exact variance.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.spatial import KDTree

from jaxdgp._data.pooling import Data
from jaxdgp._model import layers, outer
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction import gradient_enhanced
from jaxdgp._prediction.gradient_enhanced import Cells, Exact
from jaxdgp._prediction.kriging import Layer
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._runtime.devices import Devices, tree_stack
from jaxdgp._runtime.process import require_memory
from jaxdgp.vecchia._neighbors import tree

SIZE = 8
_LARGE_DRAW = 2**22  # numbers. Draws that are larger, and share nothing, go one at a time.
_MOST_KEPT = 2**27  # numbers. Stacks that hold more are made again for each call.


class DrawStack(eqx.Module):
    """Draws stacked on a first axis. A short stack is filled up with copies of its last draw.

    Attributes:
        real: Whether each draw is no such copy.
        layers: Each field, and last the outer layer.
        deviates: For each field, the normal deviates that carry its uncertainty.
        corners: Two rows, which span the box of the runs.
        log_units: See `Surrogate`.
        with_gradients: If the runs have derivatives, the outer GP given those too. The stack is one
            draw.
    """

    draws: Draw
    real: Bool[Any, " draws"]
    layers: tuple[Layer, ...]
    deviates: tuple[Any, ...]
    corners: Data
    log_units: Float[Any, " q"]
    with_gradients: Exact | Cells | None
    shares: bool = eqx.field(static=True)

    def first(self, count: int) -> "DrawStack":
        """The stack of its first draws alone."""
        if count == len(self.real):
            return self
        draws, real, own, deviates = jax.tree.map(
            lambda array: np.asarray(array)[:count],
            (self.draws, self.real, self.layers, self.deviates),
        )
        return replace(self, draws=draws, real=real, layers=own, deviates=deviates)


class PreparedStack(NamedTuple):
    """A stack on its device, and what the host needs to search for it.

    Attributes:
        numbers: Those of its real draws, among all the draws.
        theta: For each layer, the squared lengthscales in which it is searched, (draws, d or 1).
        trees: For each layer, a tree of the used rows for each search that the stack makes.
    """

    stack: DrawStack
    numbers: np.ndarray
    theta: tuple[np.ndarray, ...]
    trees: tuple[list[KDTree], ...]


def stacks(surrogate: Surrogate, devices: Devices) -> Iterator[PreparedStack]:
    """The stacks in the order of the draws. Unless they are large, the surrogate keeps them."""
    if devices in surrogate.kept:
        yield from surrogate.kept[devices]
        return
    each_draw = numbers_in_a_draw(surrogate)
    alone = surrogate.is_a_mode or (each_draw > _LARGE_DRAW and not surrogate.alike)
    size = 1 if alone or surrogate.data.gradients is not None else SIZE
    what = f"An exact prediction from {surrogate.used.sum():,} rows"
    require_memory(3 * size * each_draw, what, "Give a number for m, such as m=50.")

    count = len(surrogate.draws)
    stretches = np.split(np.arange(count), count // (surrogate.alike or count))
    groups = [group for each in stretches for group in np.array_split(each, -(-len(each) // size))]
    made = (_ready(surrogate, numbers, size, devices) for numbers in groups)
    if len(groups) * size * each_draw <= _MOST_KEPT:
        made = surrogate.kept[devices] = list(made)
    yield from made


def searched(positions: Any, theta: Any, real: Any, shares: bool) -> Any:
    """From each draw's positions, (r, draws, d), to those of each search. Arrays are of any kind.

    A stack that shares is searched once, in the average of its draws' spaces.
    """
    positions = positions / theta[None] ** 0.5
    if not shares:
        return positions
    each_draw = (positions[:, k : k + 1] * real[k] for k in range(len(real)))
    return sum(each_draw) / real.sum()


def numbers_in_a_draw(surrogate: Surrogate) -> int:
    """About how many a stack holds for each of its draws."""
    model, (rows, inputs) = surrogate.model, surrogate.data.x.shape
    nodes = sum(model.nodes(k) for k in range(model.fields))
    groups = [*(model.theta_groups(k) for k in range(model.fields)), 1]
    factors = sum(count for count, m in zip(groups, surrogate.sizes, strict=True) if m is None)
    shared_by = SIZE if surrogate.alike else 1
    each_row = inputs + 2 * nodes + model.sizes.outputs + 1 + factors * rows // shared_by
    return rows * each_row + gradient_enhanced.numbers_in_a_draw(surrogate)


def _ready(surrogate: Surrogate, numbers: np.ndarray, size: int, devices: Devices) -> PreparedStack:
    model, sizes, shares = surrogate.model, surrogate.sizes, bool(surrogate.alike)
    exact = tuple(m is None for m in sizes)
    each_draw = []
    for number in numbers:
        arguments = surrogate.data, surrogate.draws[number], surrogate.used
        own = devices.single().call(_layers, model, *arguments, static=(exact,))
        if shares and each_draw:
            own = (*own[:-1], replace(own[-1], lower=None))
        each_draw.append(own)

    filled = np.minimum(np.arange(size), len(numbers) - 1)
    stacked = tuple(
        _stacked([each_draw[member][k] for member in filled], model, k, shares)
        for k in range(len(sizes))
    )
    deviates = zip(*(surrogate.deviates(number) for number in numbers[filled]), strict=True)
    given_gradients = None
    if surrogate.data.gradients is not None:
        given_gradients = gradient_enhanced.prepared(
            surrogate, surrogate.draws[numbers[0]], devices.single()
        )
    stack = DrawStack(
        with_gradients=given_gradients,
        draws=tree_stack([surrogate.draws[number] for number in numbers[filled]]),
        real=np.arange(size) < len(numbers),
        layers=stacked,
        deviates=tuple(np.concatenate(each) for each in deviates),
        corners=_corners(surrogate.data),
        log_units=surrogate.log_units,
        shares=shares,
    )
    theta = tuple(layer.theta[:, 0] for layer in stacked)
    trees = []
    for k, layer in enumerate(stacked):
        if exact[k] or (k < model.fields and model.on_inputs(k)):
            trees.append([])
            continue
        positions = searched(layer.points.swapaxes(0, 1), theta[k], stack.real, shares)
        spaces = positions.swapaxes(0, 1)[: len(numbers)]
        trees.append([tree(points[surrogate.used]) for points in spaces])
    return PreparedStack(stack=devices.put(stack), numbers=numbers, theta=theta, trees=tuple(trees))


def _stacked(each_draw: list[Layer], model: Model, k: int, shares: bool) -> Layer:
    """Layer ``k`` of a stack. What its draws have in common is held once."""
    is_field = k < model.fields
    lowers = [layer.lower for layer in each_draw[: 1 if shares and not is_field else None]]
    same_points = is_field and model.on_inputs(k)
    return Layer(
        points=np.stack([layer.points for layer in each_draw[: 1 if same_points else None]]),
        theta=np.stack([layer.theta for layer in each_draw]),
        nuggets=np.stack([layer.nuggets for layer in each_draw[: 1 if is_field else None]]),
        values=np.stack([layer.values for layer in each_draw]),
        lower=None if lowers[0] is None else np.stack(lowers),  # pyright: ignore
    )


def _corners(data: Data) -> Data:
    runs = data.x[data.real]
    corners = jax.tree.map(lambda array: array[:2], replace(data, gradients=None))
    return replace(corners, x=np.stack([runs.min(axis=0), runs.max(axis=0)]), sides=data.sides)


def _layers(
    model: Model, exact: tuple[bool, ...], data: Data, draw: Draw, used: Array
) -> tuple[Layer, ...]:
    """The layers of one draw."""
    found = []
    for k, field in enumerate(draw.fields):
        layer = Layer(
            points=layers.field_inputs(model, k, data.x, draw.field_values),
            theta=field.theta[:, None],
            nuggets=jnp.full(len(used), layers.JITTER),
            values=layers.grouped(layers.deviation(model, data, draw, k), model.theta_groups(k)),
        )
        kernel = model.covariance(1.0)
        found.append(layer.factorized(model.engine, kernel, used) if exact[k] else layer)
    gp = outer.outer_gp(model, data, draw)
    last = Layer(gp.points, draw.theta[None], gp.nuggets, gp.values[None])
    if exact[-1]:
        last = last.factorized(model.engine, model.outer_kernel(draw, 1.0), used)
    return (*found, last)
