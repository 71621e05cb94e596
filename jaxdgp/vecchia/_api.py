"""The public functions: they check their arguments, and apply the scale."""

import math
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdgp.kernels import Kernel
from jaxdgp.vecchia import _conditional
from jaxdgp.vecchia._checks import fill_left_out, tidy
from jaxdgp.vecchia._engine import choose
from jaxdgp.vecchia._factor import Factor
from jaxdgp.vecchia._neighbors import Neighbors

NUGGET = 1e-8  # the paper's, for a deterministic simulator
# A float32 Cholesky factor of a few dozen rows errs by several times 1.2e-7, its rounding unit.
_FLOAT32_NUGGET = 1e-6


def log_prob(
    kernel: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    neighbors: Neighbors,
    nugget: ArrayLike = NUGGET,
    scale: ArrayLike = 1.0,
    backend: str = "auto",
) -> Float[Array, ""]:
    """The Vecchia log density of ``y``, with mean zero and covariance ``scale (k + nugget I)``.

    It is minus infinity where the covariance is not positive definite. Rows that
    ``neighbors`` leaves out add nothing to it.

    Args:
        x: (n, d) or (n,).
        y: (n,), or (n, q) for independent outputs, whose log densities are summed.
        nugget: One number, or one per row.
        scale: One number, or one per output.
        backend: ``"native"``, ``"xla"``, or ``"auto"`` for native where it can run.
    """
    x = _points(kernel, x, nugget, scale, y, neighbors)
    neighbors = tidy(neighbors)
    x = fill_left_out(neighbors, x)
    outputs = fill_left_out(neighbors, _outputs(y, x))
    scales = jnp.broadcast_to(jnp.asarray(scale, x.dtype), outputs.shape[1:])
    engine = choose(backend, kernel)
    value = engine.log_density(kernel, x, nugget, outputs / jnp.sqrt(scales)[None], neighbors)
    count = (neighbors.index[:, -1] >= 0).sum().astype(x.dtype)
    value -= count * jnp.log(2 * math.pi * scales).sum() / 2
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def factor(
    kernel: Kernel,
    x: ArrayLike,
    neighbors: Neighbors,
    nugget: ArrayLike = NUGGET,
    scale: ArrayLike = 1.0,
    backend: str = "auto",
) -> Factor:
    """The sparse factor U whose ``UUᵀ`` approximates the inverse of ``scale (k + nugget I)``."""
    x = _points(kernel, x, nugget, scale, neighbors=neighbors)
    neighbors = tidy(neighbors)
    x = fill_left_out(neighbors, x)
    engine = choose(backend, kernel)
    return _scaled(Factor(engine.factor(kernel, x, nugget, neighbors), neighbors, engine), scale)


def conditional(
    kernel: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    x_new: ArrayLike,
    m: int | None = 50,
    nugget: ArrayLike = NUGGET,
    scale: ArrayLike = 1.0,
    backend: str = "auto",
) -> tuple[Array, Float[Array, " r"]]:
    """The mean and variance at each row of ``x_new``, given its ``m`` nearest rows of ``x``.

    Neighbors are found on the device by Euclidean distance, in O(n) time for each new row.
    ``m=None`` conditions on all rows. The variance includes the nugget, which is one number, or
    one for each row of ``x`` and then of ``x_new``.
    """
    x, outputs, x_new, nuggets = _stacked(kernel, x, y, x_new, nugget, scale)
    index = jnp.arange(len(x), dtype=jnp.int32)
    if m is not None:
        limit = jnp.full(len(x_new), len(x))
        index = _conditional.nearest_on_device(x, x_new, min(m, len(x)), limit)
    engine = choose(backend, kernel)
    mean, var = _conditional.independent(engine, kernel, x, outputs, x_new, nuggets, index)
    return mean.reshape(-1, *jnp.shape(y)[1:]), var * _one_scale(scale, x)


def joint_conditional(
    kernel: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    x_new: ArrayLike,
    m: int = 50,
    nugget: ArrayLike = NUGGET,
    scale: ArrayLike = 1.0,
    backend: str = "auto",
) -> tuple[Array, Factor]:
    """The mean at ``x_new``, and the `Factor` of the deviations from it.

    As `conditional`, but each new row may also condition on the new rows before it.
    """
    x, outputs, x_new, nuggets = _stacked(kernel, x, y, x_new, nugget, scale)
    n, rows = len(x), jnp.arange(len(x_new), dtype=jnp.int32)
    points = jnp.concatenate([x, x_new])
    index = _conditional.nearest_on_device(points, x_new, min(m, len(points) - 1), n + rows)
    among = Neighbors(rows, jnp.column_stack([jnp.maximum(index - n, -1), rows]), rows, rows)
    engine = choose(backend, kernel)
    mean, deviations = _conditional.joint(engine, kernel, x, outputs, x_new, nuggets, index, among)
    return mean.reshape(-1, *jnp.shape(y)[1:]), _scaled(deviations, scale)


def _one_scale(scale: ArrayLike, like: Array) -> Array:
    if jnp.size(scale) != 1:
        raise ValueError(f"scale has shape {jnp.shape(scale)}. Give one number, or use vmap.")
    return jnp.asarray(scale, like.dtype).reshape(())


def _scaled(unit: Factor, scale: ArrayLike) -> Factor:
    roots = jnp.full((len(unit.columns), 1), jnp.sqrt(_one_scale(scale, unit.columns)))
    columns = unit.columns / fill_left_out(unit.neighbors, roots, 1.0)
    return Factor(columns, unit.neighbors, unit._engine)


def _stacked(
    kernel: Kernel, x: Any, y: Any, x_new: Any, nugget: Any, scale: Any
) -> tuple[Array, Array, Array, Array]:
    x, x_new = (jnp.reshape(jnp.asarray(each), (len(each), -1)) for each in (x, x_new))
    if x.shape[1] != x_new.shape[1]:
        raise ValueError(f"x has {x.shape[1]} columns and x_new {x_new.shape[1]}. They must agree.")
    dtype = _dtype(x, x_new, y)
    points = _points(kernel, jnp.concatenate([x.astype(dtype), x_new.astype(dtype)]), nugget, scale)
    x, x_new = points[: len(x)], points[len(x) :]
    return x, _outputs(y, x), x_new, jnp.broadcast_to(jnp.asarray(nugget, dtype), len(points))


def _dtype(*arrays: Any) -> Any:
    """The widest floating type among the arrays, or JAX's default one."""
    dtypes = [jnp.asarray(array).dtype for array in arrays if array is not None]
    floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    return max([*floats, np.dtype("float32")], key=lambda d: d.itemsize) if floats else float


def _outputs(y: Any, x: Array) -> Array:
    outputs = jnp.asarray(y, x.dtype)
    if outputs.ndim not in (1, 2) or len(outputs) != len(x):
        raise ValueError(f"y has shape {outputs.shape}. Give one row for each of x's {len(x)}.")
    return outputs.reshape(len(x), -1)


def _points(
    kernel: Kernel,
    x: Any,
    nugget: Any,
    scale: Any,
    y: Any = None,
    neighbors: Neighbors | None = None,
) -> Array:
    """``x`` as a matrix of floats, once it and the parameters are checked."""
    points = jnp.asarray(x, _dtype(x, y))
    points = points[:, None] if points.ndim == 1 else points
    n = len(points)
    if neighbors is not None and len(neighbors.index) != n:
        raise ValueError(
            f"x has {n} rows, and the neighbors were found for {len(neighbors.index)}. "
            "Call find_neighbors on these rows."
        )
    if np.shape(nugget) not in ((), (1,), (n,)):
        raise ValueError(f"nugget has shape {np.shape(nugget)}. Give one number, or {n}.")
    for name, value in (("theta", kernel.theta), ("scale", scale)):
        if _least(value) <= 0:
            raise ValueError(f"{name} must be positive, and has the value {_least(value)}.")
    if _least(nugget) < 0:
        raise ValueError(f"nugget must not be negative, and has the value {_least(nugget)}.")
    if points.dtype == jnp.float32 and _least(nugget) < _FLOAT32_NUGGET * 0.999:
        raise ValueError(
            f"float32 cannot carry a nugget of {_least(nugget):.2g}: it is lost in rounding. Call "
            "jax.config.update('jax_enable_x64', True) and pass float64 arrays, or use a nugget "
            f"of at least {_FLOAT32_NUGGET}."
        )
    return points


def _least(value: Any) -> float:
    """The smallest entry, or infinity for a value that is not known until the program runs."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return math.inf
    return float(np.min(np.asarray(value)))
