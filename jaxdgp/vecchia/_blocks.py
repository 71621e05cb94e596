"""Rows in blocks: nearby rows share one conditioning set, and so one Cholesky factor."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxdgp._runtime.process import require_memory
from jaxdgp.vecchia._grouping import conditioning_sets, tree_order
from jaxdgp.vecchia._neighbors import Neighbors, maximin, nearest_earlier


class Blocks(eqx.Module):
    """Groups of rows in their order, each with the earlier rows that it conditions on.

    Attributes:
        index: (blocks, m + b), int32, with −1 for padding. A row lists a block's conditioning set,
            and then its own rows. Each own row conditions on the set and the own rows before it.
        b: The most own rows that a block has.
    """

    index: Any
    b: int = eqx.field(static=True)


Graph = Neighbors | Blocks


def find_blocks(
    points: np.ndarray, rows: np.ndarray, m: int, b: int, rng: np.random.Generator, every: int = 1
) -> Blocks:
    """Groups ``rows`` into blocks of ``b``, and gives each block ``m`` earlier rows near it.

    The index has the shape (⌈n / b⌉, m + b) whatever the rows, and blocks of padding come last.
    With m = 0 and b = n the model is exact. With b = 1 it is that of `find_neighbors`.

    Args:
        points: (n, d), in lengthscales. Those that ``rows`` does not list are not read.
        rows: The numbers of the rows that are in the model.
        rng: Breaks ties, and starts the maximin ordering when b = 1.
        every: Keeps only one block in so many, and spares the others' search.
    """
    count, width = -(-len(points) // (b * every)), m + b
    what = f"A block of {width:,} rows"
    require_memory(count * width / 2 + 1.5 * min(width, len(rows)) ** 2, what, "Give a smaller m.")
    index = np.full((count, width), -1, np.int32)
    if not len(rows):
        return Blocks(index, b)
    points = np.asarray(points, float)
    if b == 1:
        order = rows[maximin(points[rows], rng)]
        sets = nearest_earlier(points[order], m)[::every]
    else:
        shuffled = rng.permutation(rows)
        order = shuffled[tree_order(points[shuffled], b)]
        sets = conditioning_sets(points[order], b, m, every)
    index[: len(sets), :m] = np.where(sets >= 0, order[sets], -1)
    own = np.pad(order, (0, -len(order) % b), constant_values=-1).reshape(-1, b)
    index[: len(sets), m:] = own[::every]
    return Blocks(index, b)


def used_rows(graph: Graph, n: int) -> Bool[Array, " n"]:
    """Whether each of the ``n`` rows is in the model. The graph may be traced."""
    index = jnp.asarray(graph.index)
    if isinstance(graph, Neighbors):
        return index[:, -1] >= 0
    own = index[:, -graph.b :]
    return jnp.zeros(n, bool).at[jnp.where(own >= 0, own, n)].set(True, mode="drop")


def single_block(dense: Neighbors) -> Blocks:
    """The exact model's rows in their order."""
    rows = jnp.asarray(dense.index[:, -1])[dense.order]
    return Blocks(rows[None], len(rows))
