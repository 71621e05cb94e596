"""A fit, finished or not: all that is saved, and all that the answers are made from."""

import dataclasses

import numpy as np

from jaxdgp._draws.coding import Coding
from jaxdgp._model.state import Chain, Data, Draw, Model


@dataclasses.dataclass(frozen=True)
class Schedule:
    """After ``burn`` sweeps, every ``thin``-th of the ``sweeps`` is kept.

    Attributes:
        backend: As the user asked for it.
        effort: The sweeps that a fit from the start takes. Updates are sized by it.
        warm: Whether the chains start in equilibrium, so that the burn-in resets nothing.
        generation: How many fits this one goes on from. Each has random numbers of its own.
    """

    m: int | None
    sweeps: int
    burn: int
    thin: int
    chains: int
    seed: int
    recondition: bool
    calibrate: bool
    backend: str
    effort: int
    warm: bool = False
    generation: int = 0

    @property
    def kept(self) -> int:
        return (self.sweeps - self.burn) // self.thin

    @property
    def last(self) -> int:
        """The last sweep that is kept. Those after it would change nothing, and wait."""
        return self.burn + self.kept * self.thin


@dataclasses.dataclass(frozen=True)
class Run:
    """
    Attributes:
        x, y, noise: The user's runs, in their units.
        used: The rows of ``data`` to condition on: all but the padding, and those held out.
        draws: Those of each chain.
        done: The sweeps that each chain has taken.
        inflation: The factor on each output's predictive variance.
    """

    model: Model
    schedule: Schedule
    coding: Coding
    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray | None
    data: Data
    used: np.ndarray
    chains: tuple[Chain, ...]
    draws: tuple[tuple[Draw, ...], ...]
    done: int
    inflation: np.ndarray

    @property
    def pooled(self) -> list[Draw]:
        return [draw for chain in self.draws for draw in chain]

    @property
    def width(self) -> int | None:
        """The size of the conditioning sets, which cannot exceed the rows that there are."""
        m = self.schedule.m
        return None if m is None else min(m, len(self.data.x) - 1)

    def describe(self) -> str:
        model, schedule, (runs, columns) = self.model, self.schedule, self.x.shape
        kind = f"{model.layers} layers, {model.nodes} nodes" if model.layers > 1 else "1 layer"
        distinct, outputs = int(self.used.sum()), self.y.shape[1]
        lines = [
            f"Posterior: {kind}, {model.kernel}, m={schedule.m}, method={model.method!r}",
            f"data: {runs:,} runs at {distinct:,} points; inputs: {columns}; outputs: {outputs}",
            f"noise: {model.noise}",
        ]
        if model.noise in ("fixed", "estimate"):
            variance = np.mean([draw.nugget * draw.scale for draw in self.pooled], axis=0)
            lines[-1] += ", sd " + ", ".join(f"{sd:.2g}" for sd in self.coding.unit * variance**0.5)
        if model.method != "map":
            lines.append(
                f"draws: {len(self.pooled)}; chains: {schedule.chains}; "
                f"sweeps: {schedule.sweeps:,}, of which burn-in: {schedule.burn:,}"
            )
        if (self.inflation != 1).any():
            factors = ", ".join(f"{factor:.2f}" for factor in self.inflation)
            lines.append(f"variance times {factors}, from held-out rows")
        return "\n  ".join(lines)
