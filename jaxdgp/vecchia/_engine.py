"""Sends each computation on rows to a backend, and shares the rows among devices."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.backend
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdgp.kernels import Kernel, Matern52
from jaxdgp.vecchia import _dense, _library, _native, _xla
from jaxdgp.vecchia._blocks import Blocks, Graph, single_block
from jaxdgp.vecchia._neighbors import Neighbors


@dataclasses.dataclass(frozen=True)
class Engine:
    """Where rows are computed. ``x`` is in its own units, and ``nugget`` is one or one per point.

    Attributes:
        backend: ``"xla"``, or else the C++ wherever it has code for the program's device.
        axis: Inside ``shard_map``, the mesh axis whose devices share the rows. Arguments and
            results are the same on all of them.
    """

    backend: str
    axis: str | None = None

    def columns(self, kernel: Kernel, x: Array, nugget: Any, index: Array) -> Float[Array, "r w"]:
        """The column of U for each row of ``index``."""
        u = self._on_rows("columns", kernel, _prepared(kernel, x, nugget), index)
        return u if self.axis is None else _join(self.axis, u)[: len(index)]

    def factor(self, kernel: Kernel, x: Array, nugget: Any, neighbors: Neighbors) -> Array:
        """All the columns of U."""
        if neighbors.dense:
            return _dense.columns(kernel, *_prepared(kernel, x, nugget), neighbors)
        return self.columns(kernel, x, nugget, jnp.asarray(neighbors.index))

    def sums(self, kernel: Kernel, x: Array, nugget: Any, y: Array, neighbors: Graph) -> tuple:
        """``Σ log U_ii`` and each output's ``‖Uᵀy‖²``, at scale 1. They have no derivative."""
        arrays = lax.stop_gradient((kernel, x, nugget, y))
        totals = self._summed("sums", *arrays, neighbors)
        return totals[0], totals[1:]

    def log_density(
        self, kernel: Kernel, x: Array, nugget: Any, y: Array, neighbors: Graph
    ) -> Float[Array, ""]:
        """The log density of the columns of ``y`` at scale 1, less its constant."""
        return self._summed("log_density", kernel, x, nugget, y, neighbors)

    def profiled(
        self, kernel: Kernel, x: Array, nugget: Array, y: Array, graph: Graph, rules: Array
    ) -> tuple[tuple[Array, Array], Array]:
        """The `sums`, and a number with the derivative of the density at the scales they give.

        Each scale is ``offset + slope ‖Uᵀy‖²``, by its row of ``rules``, and stays still.
        """
        (index, own), rules = _index(graph), lax.stop_gradient(rules)
        is_native = self.backend == "native" and _native.supports(kernel, True)
        if not (is_native and len(index) == 1 and own > 1):
            sums = self.sums(kernel, x, nugget, y, graph)
            roots = jnp.sqrt(rules[:, 0] + rules[:, 1] * sums[1])[None]
            return sums, self.log_density(kernel, x, nugget, y / roots, graph)
        points, nuggets = _prepared(kernel, x, nugget)
        fixed = lax.stop_gradient((kernel, points, nuggets, y))
        totals, gradient = _native.profiled(*fixed, index, own, rules)
        roots = jnp.sqrt(rules[:, 0] + rules[:, 1] * totals[1:])[None]
        pairs = zip(gradient, (points, nuggets, y / roots), strict=True)
        return (totals[0], totals[1:]), jnp.asarray(sum(jnp.sum(bar * each) for bar, each in pairs))

    def solve(self, u: Array, neighbors: Neighbors, b: Array, forward: bool) -> Array:
        """``U⁻ᵀb`` forward, or ``U⁻¹b`` backward. It has no derivative."""
        graph = [jnp.asarray(a) for a in (neighbors.index, neighbors.schedule, neighbors.level)]
        return self._module().solve(u, *graph, b, forward)

    def color(
        self, kernel: Kernel, x: Array, nugget: Any, graph: Graph, z: Float[Array, "n q"]
    ) -> Float[Array, "n q"]:
        """The draw ``U⁻ᵀz`` at scale 1. Rows that are left out keep ``z``. It has no derivative."""
        kernel, x, nugget, z = lax.stop_gradient((kernel, x, nugget, z))
        if isinstance(graph, Neighbors) and not graph.dense:
            return self.solve(self.factor(kernel, x, nugget, graph), graph, z, forward=True)
        index, own = _index(graph)
        return self._module(kernel).color(
            kernel, *_prepared(kernel, x, nugget), jnp.asarray(z), index, own
        )

    def cholesky(self, kernel: Kernel, x: Array, nugget: Any, used: Array) -> Float[Array, "n n"]:
        """The lower factor of the ``used`` rows' covariance. The others act as the identity."""
        index = jnp.where(used, jnp.arange(len(x), dtype=jnp.int32), -1)
        return self._module(kernel, True).cholesky(kernel, *_prepared(kernel, x, nugget), index)

    def krige(
        self,
        kernel: Kernel,
        x: Array,
        weights: Array,
        lower: Array | None,
        queries: Array,
        wanted: Any = True,
    ) -> tuple[Float[Array, "r q"], Float[Array, " r"]]:
        """Each query's mean given all rows, and the share of its variance that they explain.

        The rows are a multiple of four. The derivative is in the queries alone.

        Args:
            weights: ``K⁻¹y``, where K is the rows' covariance.
            lower: The factor of K.
            wanted: If not, or without the factor, the variance is left out and zero.
        """
        lower = jnp.zeros((0, len(x)), x.dtype) if lower is None else lower
        kernel, x, weights, lower = lax.stop_gradient((kernel, x, weights, lower))
        arrays = kernel.rescale(x), weights, lower, jnp.asarray(wanted), kernel.rescale(queries)
        found = self._module().krige(kernel, *arrays)
        return found[:, :-1], found[:, -1]

    def _summed(
        self, name: str, kernel: Kernel, x: Array, nugget: Any, y: Array, graph: Graph
    ) -> Array:
        arrays = (*_prepared(kernel, x, nugget), y)
        index, own = _index(graph)
        if self.axis is None or len(index) == 1:  # Devices cannot share a single block.
            return getattr(self._module(kernel, own > 1), name)(kernel, *arrays, index, own)
        return _total(self.axis, self._on_rows(name, kernel, arrays, index, own))

    def _on_rows(self, name: str, kernel: Kernel, arrays: tuple, index: Array, *own: int) -> Array:
        if self.axis is not None:
            arrays = _share(self.axis, arrays)
            spare = -len(index) % lax.axis_size(self.axis)
            index = _own_rows(self.axis, jnp.pad(index, ((0, spare), (0, 0)), constant_values=-1))
        return getattr(self._module(kernel), name)(kernel, *arrays, index, *own)

    def _module(self, kernel: Kernel | None = None, in_blocks: bool = False) -> Any:
        is_known = kernel is None or _native.supports(kernel, in_blocks)
        return _native if is_known and self.backend != "xla" else _xla


def choose(backend: str, kernel: Kernel) -> Engine:
    """The engine for a user's choice of backend."""
    if backend not in ("auto", "native", "xla"):
        raise ValueError(f"backend is {backend!r}. Give 'auto', 'native' or 'xla'.")
    if backend == "xla":
        return Engine("xla")
    if not _native.supports(kernel):
        obstacle = f"it has only the built-in kernels, and not {type(kernel).__name__}"
    elif _library.load() is None:
        obstacle = "its library is not loaded"
    else:
        return Engine(backend)
    if backend == "native":
        raise ValueError(f"The native backend cannot be used: {obstacle}. Use backend='auto'.")
    return Engine("xla")


def for_a_fit(backend: str) -> Engine:
    """The engine of a fit, whose programs may later be sent to any device of this machine."""
    engine = choose(backend, Matern52(1.0))
    if engine.backend == "xla":
        return engine
    only_cpus = jax.default_backend() == "cpu" and set(jax.extend.backend.backends()) == {"cpu"}
    # "auto" leaves the choice to each program's lowering, at the price of tracing both backends.
    return Engine("native" if only_cpus else "auto")


def _index(graph: Graph) -> tuple[Array, int]:
    """A graph's index, and how many entries at the end of each of its rows are the own ones."""
    if isinstance(graph, Neighbors) and graph.dense:
        graph = single_block(graph)
    return jnp.asarray(graph.index), graph.b if isinstance(graph, Blocks) else 1


def _prepared(kernel: Kernel, x: Array, nugget: Any) -> tuple[Array, Array]:
    points = kernel.rescale(x)
    return points, jnp.broadcast_to(jnp.asarray(nugget, points.dtype), points.shape[:1])


def _own_rows(axis: str, array: Array) -> Array:
    size = len(array) // lax.axis_size(axis)
    return lax.dynamic_slice_in_dim(array, lax.axis_index(axis) * size, size)


def _linear(forward: Callable, backward: Callable) -> Callable[[str, Any], Any]:
    """A collective with its transpose spelled out.

    The derivative is taken inside ``shard_map``, by every device, of one value that they all hold.
    """
    function = jax.custom_vjp(forward, nondiff_argnums=(0,))
    function.defvjp(
        lambda axis, value: (forward(axis, value), None),
        lambda axis, _, bar: (backward(axis, bar),),
    )
    return function


def _same(axis: str, value: Any) -> Any:
    return value


def _sum(axis: str, value: Any) -> Any:
    return lax.psum(value, axis)


_share = _linear(_same, _sum)
_total = _linear(_sum, _same)
_join = _linear(lambda axis, rows: lax.all_gather(rows, axis, tiled=True), _own_rows)
