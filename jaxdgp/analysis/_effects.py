"""Main effects: the average response as one input changes."""

import dataclasses

import numpy as np
import pandas as pd

from jaxdgp._common import formatting
from jaxdgp._data import categories
from jaxdgp._data.region import RegionLike
from jaxdgp._fitted import Fitted
from jaxdgp.analysis._sampling import OutputsLike, Sampler, half_width

_HEADER = "Input", "Range", "At its low end", "At its high end", "Lowest", "Highest"
_GRID = 21
_BATCH = 32  # settings of the other inputs. With many inputs there are half as many.
_MANY_INPUTS = 12
_LEVEL_BATCH = 512  # points for the overall average


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Effects:
    """The response with one input held, averaged over the others. With q outputs, (d, k, q).

    Attributes:
        names, outputs: What the inputs and the outputs are called.
        x: (d, k), the values at which each input is held. A category repeats its levels' codes.
        levels: For each category, the level at each of those. For other inputs it is empty.
        mean: (d, k), the average response there.
        interval: The lower and the upper edge of its 95% band.
    """

    names: tuple[str, ...]
    outputs: tuple[str, ...]
    x: np.ndarray
    levels: tuple[tuple[str, ...], ...]
    mean: np.ndarray
    interval: tuple[np.ndarray, np.ndarray]

    def to_frame(self) -> pd.DataFrame:
        """A row for each output, input and value. With categories, it has a column ``level``."""
        count = self.x.shape[1]
        held = pd.DataFrame({"input": np.repeat(self.names, count), "value": self.x.ravel()})
        if any(self.levels):
            held["level"] = [level for own in self.levels for level in own or [None] * count]
        kept = ~held.duplicated() | np.repeat([not own for own in self.levels], count)
        named = {"mean": self.mean, "lower": self.interval[0], "upper": self.interval[1]}
        frames = [
            held.assign(**{name: each.reshape(len(held), -1)[:, k] for name, each in named.items()})
            for k in range(len(self.outputs))
        ]
        frame = pd.concat([each.loc[kept] for each in frames], keys=self.outputs, names=["output"])
        return frame.reset_index("output").reset_index(drop=True)

    def __repr__(self) -> str:
        parts = []
        for k, output in enumerate(self.outputs):
            means = self.mean.reshape(*self.x.shape, -1)[..., k]
            detail = np.ptp(means) / 10
            rows: list[tuple[str, ...]] = [_HEADER]
            for name, x, levels, mean in zip(self.names, self.x, self.levels, means, strict=True):
                if levels:
                    for level, value in dict(zip(levels, mean, strict=True)).items():
                        rows.append((name, level, *[formatting.number(value, beside=detail)] * 4))
                    continue
                ends = (formatting.number(end, beside=np.ptp(x)) for end in x[[0, -1]])
                shown = mean[0], mean[-1], mean.min(), mean.max()
                values = (formatting.number(value, beside=detail) for value in shown)
                rows.append((name, " to ".join(ends), *values))
            parts.append(
                f"The average of {output} as each input changes:\n{formatting.table(rows)}"
            )
        return "\n\n".join(parts)


def effects(
    posterior: Fitted, inputs: RegionLike = None, *, output: OutputsLike = None, seed: int = 0
) -> Effects:
    """How each input acts: the response along it, averaged over all the others.

    Args:
        inputs: How the inputs vary; see `jaxdgp.analysis`. A fixed input has a flat effect.
        output: An output's name or number, a formula, or a list of those. By default, all.

    Returns:
        For each input, a curve at 21 values across its range or at its levels, with a 95% band.

    Raises:
        ValueError: If every input is fixed, or if the inputs depend on each other.
    """
    sampler = Sampler(posterior, inputs, output, seed)
    region = sampler.region
    region.require_freedom("inputs")
    region.require_independence("Main effects")
    count = max([_GRID, *map(len, region.choices.values())])
    grids = np.linspace(region.low, region.high, count).T
    logged = sampler.inputs.logged
    grids[logged] = np.geomspace(region.low[logged], region.high[logged], count).T
    for j, ladder in region.ladders.items():
        every = ladder.at((np.arange(count) + 0.5) / count)
        grids[j] = every if ladder.count <= count else ladder.nearest(grids[j])
    for j, codes in region.choices.items():
        grids[j] = np.sort(codes)[np.arange(count) * len(codes) // count]

    many = region.at(sampler.batches(_LEVEL_BATCH))
    means = sampler.mean(many)
    size = _BATCH // 2 if len(grids) > _MANY_INPUTS else _BATCH
    others = many[:, :size]
    # Few settings of the other inputs miss the overall average, and shift a whole curve alike.
    shift = means.mean(axis=1) - means[:, :size].mean(axis=1)

    curves, reaches = [], []
    for j, grid in enumerate(grids):
        held = np.repeat(others[:, None], count, axis=1)
        held[..., j] = grid[:, None]
        each_batch = sampler.mean(held).mean(axis=2)
        # That holds as far as the other inputs cause the miss, and not this one.
        own = [np.interp(many[..., j], grid, curve) for curve in each_batch.mean(axis=0).T]
        own = np.stack(own, axis=-1)
        each_batch += (shift - own.mean(axis=1) + own[:, :size].mean(axis=1))[:, None]

        paths = sampler.paths(held[0])
        curves.append(each_batch.mean(axis=0))
        reaches.append(half_width(each_batch, paths.mean(axis=2)))

    mean, reach = (sampler.outputs.shaped(np.stack(each)) for each in (curves, reaches))
    return Effects(
        names=sampler.inputs.titles,
        outputs=sampler.outputs.titles,
        x=grids,
        levels=tuple(
            tuple(categories.labels(own, grid)) if own else ()
            for own, grid in zip(sampler.inputs.levels, grids, strict=True)
        ),
        mean=mean,
        interval=(mean - reach, mean + reach),
    )
