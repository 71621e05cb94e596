"""Shapley effects: shares of the response's variance that add up to one, for any inputs.

In a random order, the inputs are drawn anew one more at a time, each given those that still stand.
An input is credited with what its turn adds to the mean squared change (Song and others, 2016).
"""

import dataclasses
import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from jaxdgp._common import formatting
from jaxdgp._data.region import Region, RegionLike, quasi_random
from jaxdgp._fitted import Fitted
from jaxdgp.analysis._sampling import BATCHES, JOINT_POINTS, OutputsLike, Sampler, half_width

_PREDICTIONS = 400_000
_ORDERS = 24  # in a batch
_LEAST_POINTS = 16  # for each order
_NEAR = 3  # rows of a table, among which one stands for those with the same values


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Shapley(formatting.Account):
    """With q outputs, each array has a last axis of q.

    Attributes:
        names, outputs: What the inputs and the outputs are called.
        effects: (d,), each input's share. What inputs cause together, or have in common, is split.
        interval: The lower and the upper ends of their 95% intervals.
    """

    names: tuple[str, ...]
    outputs: tuple[str, ...]
    effects: np.ndarray
    interval: tuple[np.ndarray, np.ndarray]

    def to_frame(self) -> pd.DataFrame:
        """A row for each output and input."""
        index = pd.MultiIndex.from_product([self.outputs, self.names], names=["output", "input"])
        values = np.column_stack([each.T.ravel() for each in (self.effects, *self.interval)])
        return pd.DataFrame(values, index, ["effect", "lower", "upper"]).reset_index()

    def _parts(self) -> list[formatting.Part]:
        parts = []
        for output, own in self.to_frame().groupby("output", sort=False):
            ranked = own.sort_values("effect", ascending=False).itertuples(index=False)
            rows = [(row[1], "{:.1%} ({:.1%} to {:.1%})".format(*row[2:])) for row in ranked]
            headline = f"Each input's share of the variation in {output}, with 95% intervals:"
            parts += [headline, rows, ""]
        return parts


def shapley(
    posterior: Fitted,
    inputs: RegionLike = None,
    *,
    correlation: Any = None,
    output: OutputsLike = None,
    seed: int = 0,
) -> Shapley:
    """Which inputs matter, where they may depend on each other. The noise is left out.

    Args:
        inputs: How the inputs vary; see `jaxdgp.analysis`. In a table of samples, the nearest rows
            stand for those that share some values, which takes hundreds of rows.
        correlation: As for `exceedance`.
        output: An output's name or number, a formula, or a list of those. By default, all.

    Returns:
        The effects, with 95% intervals.

    Raises:
        ValueError: If every input is fixed.

    Example:
        >>> print(shapley(posterior).effects)
        [1.]
    """
    sampler = Sampler(posterior, inputs, output, seed, correlation)
    region, rng = sampler.region, sampler.rng
    region.require_freedom("inputs")
    width = len(region.free)

    def batch(predictions: int) -> tuple[np.ndarray, np.ndarray]:
        orders = _orders(width, rng)
        count = 2 ** int(np.log2(max(predictions / len(orders) / (width + 1), 1)))
        return np.stack([_walk(region, own, count, rng) for own in orders]), orders

    each = [
        batch(max(_PREDICTIONS // BATCHES, _LEAST_POINTS * _ORDERS * (width + 1)))
        for _ in range(BATCHES)
    ]
    each_batch = np.concatenate([_effects(sampler.mean(x)[None], orders) for x, orders in each])
    x, orders = batch(JOINT_POINTS)
    each_path = _effects(sampler.paths(x), orders) - _effects(sampler.mean(x)[None], orders)
    estimate = (each_batch.mean(axis=0) + each_path.mean(axis=0)).clip(0)
    estimate /= estimate.sum(axis=0).clip(np.finfo(float).tiny)
    reach = half_width(each_batch, each_path)
    found = np.zeros((3, len(sampler.inputs), len(sampler.outputs)))
    found[:, region.free] = np.clip([estimate, estimate - reach, estimate + reach], 0, 1)
    effects, lower, upper = sampler.outputs.shaped(found)
    return Shapley(
        names=sampler.inputs.titles,
        outputs=sampler.outputs.titles,
        effects=effects,
        interval=(lower, upper),
    )


def _orders(width: int, rng: np.random.Generator) -> np.ndarray:
    """All of them, or some together with their reverses."""
    if math.factorial(width) <= _ORDERS:
        return np.array([*itertools.permutations(range(width))])
    half = np.array([rng.permutation(width) for _ in range(_ORDERS // 2)])
    return np.vstack([half, half[:, ::-1]])


def _walk(region: Region, order: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(1 + free inputs, count, d). In entry k, the first k inputs of the order are drawn anew."""
    width, back = len(order), order[::-1]
    mixing = np.eye(width) if region.mixing is None else region.mixing
    # In the reverse order, each score has a shock of its own on top of those that stand longer.
    root = np.linalg.cholesky((mixing @ mixing.T)[np.ix_(back, back)])
    old, new = np.split(
        ndtri(quasi_random(count, 2 * width, rng).clip(1e-12, 1 - 1e-12)), 2, axis=1
    )
    is_new = np.arange(width) >= width - np.arange(width + 1)[:, None, None]
    unit = ndtr(np.where(is_new, new, old) @ root.T)[..., np.argsort(back)]
    x = replace(region, mixing=None, samples={}).at(unit)
    if not region.samples:
        return x
    columns, table = np.array([*region.samples]), np.column_stack([*region.samples.values()])
    ranks, rows = stats.rankdata(table, axis=0), rng.integers(len(table), size=count)
    for k in range(width + 1):
        stands = ~np.isin(columns, region.free[order[:k]])
        like = rng.integers(len(table), size=count)
        if (stands & np.isin(columns, region.free)).any():
            jittered = ranks[:, stands] + rng.random((len(table), 1)) / 2  # Ties fall at random.
            near: Any = KDTree(jittered).query(jittered[rows], min(_NEAR + 1, len(table)))[1]
            like = near[np.arange(count), rng.integers(1, near.shape[1], count)]
        x[k][:, columns] = np.where(stands, table[rows], table[like])
    return x


def _effects(values: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """From the (samples, orders, steps, points, q) values of walks to (samples, free inputs, q)."""
    gains = np.diff(np.mean((values - values[:, :, :1]) ** 2, axis=3), axis=2)
    totals = np.take_along_axis(gains, orders.argsort(axis=1)[None, ..., None], axis=2).sum(axis=1)
    return totals / totals.sum(axis=1, keepdims=True).clip(np.finfo(float).tiny)
