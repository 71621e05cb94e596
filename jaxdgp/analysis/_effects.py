"""Main effects: the average response as one input changes."""

import dataclasses

import numpy as np
import pandas as pd

from jaxdgp import _text
from jaxdgp._posterior import Posterior
from jaxdgp._region import RegionLike
from jaxdgp.analysis._sampling import Sampler, half_width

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
        x: (d, k), the values at which each input is held.
        mean: (d, k), the average response there.
        interval: The lower and the upper edge of its 95% band.
    """

    names: tuple[str, ...]
    outputs: tuple[str, ...]
    x: np.ndarray
    mean: np.ndarray
    interval: tuple[np.ndarray, np.ndarray]

    def to_frame(self) -> pd.DataFrame:
        """A row for each output, input and value."""
        named = {"mean": self.mean, "lower": self.interval[0], "upper": self.interval[1]}
        frames = [
            pd.DataFrame(
                {"output": output, "input": np.repeat(self.names, _GRID), "value": self.x.ravel()}
                | {name: values.reshape(self.x.size, -1)[:, k] for name, values in named.items()}
            )
            for k, output in enumerate(self.outputs)
        ]
        return pd.concat(frames, ignore_index=True)

    def __repr__(self) -> str:
        parts = []
        for k, output in enumerate(self.outputs):
            means = self.mean.reshape(*self.x.shape, -1)[..., k]
            detail = np.ptp(means) / 10
            rows: list[tuple[str, ...]] = [_HEADER]
            for name, x, mean in zip(self.names, self.x, means, strict=True):
                ends = (_text.number(end, beside=np.ptp(x)) for end in x[[0, -1]])
                shown = mean[0], mean[-1], mean.min(), mean.max()
                values = (_text.number(value, beside=detail) for value in shown)
                rows.append((name, " to ".join(ends), *values))
            parts.append(f"The average of {output} as each input changes:\n{_text.table(rows)}")
        return "\n\n".join(parts)


def effects(posterior: Posterior, inputs: RegionLike = None, *, seed: int = 0) -> Effects:
    """How each input acts: the response along it, averaged over all the others.

    Args:
        inputs: How the inputs vary; see `jaxdgp.analysis`. A fixed input has a flat effect.

    Returns:
        For each input, a curve at 21 values across its range, with a 95% band.

    Raises:
        ValueError: If every input is fixed.
    """
    sampler = Sampler(posterior, inputs, seed)
    region = sampler.region
    region.require_freedom("inputs")
    grids = np.linspace(region.low, region.high, _GRID).T
    logged = sampler.inputs.logged
    grids[logged] = np.geomspace(region.low[logged], region.high[logged], _GRID).T

    many = region.at(sampler.batches(_LEVEL_BATCH))
    means = sampler.mean(many)
    size = _BATCH // 2 if len(grids) > _MANY_INPUTS else _BATCH
    others = many[:, :size]
    # Few settings of the other inputs miss the overall average, and shift a whole curve alike.
    shift = means.mean(axis=1) - means[:, :size].mean(axis=1)

    curves, reaches = [], []
    for j, grid in enumerate(grids):
        held = np.repeat(others[:, None], _GRID, axis=1)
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
        mean=mean,
        interval=(mean - reach, mean + reach),
    )
