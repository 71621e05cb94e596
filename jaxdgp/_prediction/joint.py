"""New points taken together, a draw at a time: their latent values, and the outer GP there."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdgp._data.pooling import Data
from jaxdgp._model import layers, outer
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction import batches, gradient_enhanced
from jaxdgp._prediction.search import ConditioningSets, Joint
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._runtime.devices import Devices
from jaxdgp.vecchia import _conditional


class LatentPoints(NamedTuple):
    """New points at the outer layer of one draw: their inputs, field values and sets there."""

    x: Any
    fields: tuple[Any, ...]
    sets: ConditioningSets


def each_draws_fields(
    surrogate: Surrogate, x: np.ndarray, devices: Devices, uncertain: bool
) -> Iterator[tuple[np.ndarray, ...]]:
    """For each draw in turn, the values that its fields take at each coded point by itself."""
    if not surrogate.model.fields:
        yield from [()] * len(surrogate.draws)
        return
    for numbers, fields in batches.each_stack(
        surrogate,
        x,
        devices,
        lambda forward, batch, _: forward.through_fields(batch).fields,
        uncertain,
    ):
        for member in range(len(numbers)):
            yield tuple(field[:, member] for field in fields)


def latent_points(
    surrogate: Surrogate,
    x: np.ndarray,
    search: Callable[[np.ndarray, np.ndarray], ConditioningSets],
    devices: Devices,
    *,
    uncertain: bool = True,
    numbers: Collection[int] | None = None,
) -> Iterator[tuple[Callable[..., Any], LatentPoints]]:
    """For these draws in their order, a function that runs a stage of the draw, and the arrival.

    ``stage(function, *arguments, static)`` is ``function(model, *static, data, draw, *arguments)``.
    """
    with_slopes = gradient_enhanced.set_of_all(surrogate) if surrogate.takes_all_gradients else None
    for number, fields in enumerate(each_draws_fields(surrogate, x, devices, uncertain)):
        if numbers is None or number in numbers:
            stage = stage_of(surrogate, surrogate.draws[number], devices)
            sets = search(*stage(outer_points, x, fields))
            yield stage, LatentPoints(x, fields, sets._replace(with_gradients=with_slopes))


def stage_of(surrogate: Surrogate, draw: Draw, devices: Devices) -> Callable[..., Any]:
    def stage(function: Callable, *arguments: Any, static: tuple = ()) -> Any:
        model, data = surrogate.model, surrogate.data
        return devices.call(function, model, data, draw, *arguments, static=static)

    return stage


def outer_points(
    model: Model, data: Data, draw: Draw, x: Array, fields: tuple[Array, ...]
) -> tuple[Array, Array]:
    """The training rows and the new points as the outer layer sees them, in lengthscales."""
    kernel = model.outer_kernel(draw)
    old = layers.outer_inputs(model, data, draw, data.points, draw.field_values)
    new = layers.outer_inputs(model, data, draw, x, fields)
    return kernel.rescale(old), kernel.rescale(new)


def outer_problem(
    model: Model, data: Data, draw: Draw, latent: LatentPoints, new_nuggets: Array
) -> dict[str, Any]:
    """The arguments of `_conditional`'s functions, for the outer GP."""
    old, new = outer_points(model, data, draw, latent.x, latent.fields)
    gp = outer.outer_gp(model, data, draw)
    return {
        "engine": model.engine,
        "kernel": model.outer_kernel(draw, 1.0),
        "x": old,
        "y": gp.values,
        "x_new": new,
        "nuggets": jnp.append(gp.nuggets, jnp.maximum(new_nuggets, model.least_nugget)),
        "index": latent.sets.index,
    }


def whitened_cross(
    model: Model, data: Data, draw: Draw, sets: ConditioningSets, new: Array
) -> Float[Array, "observations r"]:
    """``L⁻¹k`` for points in lengthscales that share one set, whose covariance is ``LLᵀ``."""
    if sets.with_gradients is not None:
        return gradient_enhanced.whitened_cross(model, data, draw, sets.with_gradients, new)
    old = outer.points_in_lengthscales(model, data, draw)
    nuggets = outer.outer_gp(model, data, draw).nuggets
    return _conditional.whitened_cross(
        model.outer_kernel(draw, 1.0), old, nuggets, sets.index, new
    )[1]


def draw_fields(
    surrogate: Surrogate,
    draw: Draw,
    x: np.ndarray,
    search: Joint,
    deviates: Sequence[np.ndarray],
    devices: Devices,
) -> list[np.ndarray]:
    """A joint draw of the fields at ordered points, from standard normals of the same shapes."""
    model, stage = surrogate.model, stage_of(surrogate, draw, devices)
    fields = []
    for k in range(model.fields):
        points = layers.field_inputs(model, k, surrogate.data.x, draw.field_values)
        queries = layers.field_inputs(model, k, x, fields)  # pyright: ignore[reportArgumentType]
        sets = search(np.asarray(points), np.asarray(queries))
        fields.append(stage(_field, queries, sets, deviates[k], static=(k,)))
    return fields


def _field(
    model: Model,
    k: int,
    data: Data,
    draw: Draw,
    queries: Array,
    sets: ConditioningSets,
    deviates: Array,
) -> Float[Array, "r nodes"]:
    field, among = draw.fields[k], sets.among
    assert among is not None
    points = layers.field_inputs(model, k, data.x, draw.field_values)
    nuggets = jnp.full(len(points) + len(queries), layers.JITTER)

    def group(theta: Array, f: Array, z: Array) -> Array:
        problem = model.engine, model.covariance(theta), points, f, queries, nuggets, sets.index
        mean, factor = _conditional.joint(*problem, among=among)
        return mean + factor.solve(z)

    groups = model.theta_groups(k)
    f = layers.grouped(layers.deviation(model, data, draw, k), groups)
    z = layers.grouped(deviates * field.amplitude[None], groups)
    values = layers.ungrouped(layers.each_group(group, field.theta, f, z))
    return values + layers.prior_mean(model, data, draw, k, queries)
