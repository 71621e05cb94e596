"""An event, such as a response's passing a limit, as a function of the inputs' normal scores."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from jaxdgp._data.region import Region
from jaxdgp._decisions import rare_events
from jaxdgp._decisions.cases import passing
from jaxdgp._decisions.forecasts import Forecaster
from jaxdgp._decisions.quantities import Quantities
from jaxdgp._decisions.rare_events import Proposal

_TINY = 1e-12
_PLAIN = 1024  # samples that tell which side is the rarer


@dataclasses.dataclass(frozen=True)
class LimitState:
    """Its functions take inputs.

    Attributes:
        at: Gives the chance of the event at each point, and how far the mean is into it.
        on_paths: Gives its chance under each of the fit's paths, (paths, r).
        is_in_doubt: If not, the response's own limits settle it.
    """

    region: Region
    at: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    on_paths: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    is_in_doubt: bool = True

    @classmethod
    def of_output(
        cls, output: Quantities, region: Region, level: float, side: int, noisy: bool
    ) -> "LimitState":
        """The event is ``side × (y − level) > 0``, in coded units."""
        own = dataclasses.replace(output, surrogate=output.surrogate.in_coded_units())

        def on_paths(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            y = own.paths(x, rng)[..., 0]
            if own.surrogate.outputs.is_chance[0]:
                return y if side > 0 else 1 - y
            with_noise, bare = (own.predicted(x, each)[1][:, 0] for each in (noisy, False))
            return ndtr(side * (y - level) / np.sqrt(np.maximum(with_noise**2 - bare**2, _TINY**2)))

        return cls(
            region,
            lambda x: passing(own.surrogate, x, level, side, noisy),
            on_paths,
            np.isfinite(level),
        )

    @classmethod
    def of_conditions(cls, forecaster: Forecaster, region: Region, hold: bool) -> "LimitState":
        """The event is that all the forecaster's constraints ``hold``, or else that any fails."""
        aims = forecaster.aims

        def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = forecaster.at(x)
            chance, margin = forecaster.all_hold(x, found), found.margin.min(axis=1)
            return (chance, margin) if hold else (1 - chance, -margin)

        def on_paths(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            y = aims.paths(x, rng, forecaster.noisy)
            y = np.where(aims.surrogate.outputs.is_chance, rng.random(y.shape) < y, y)
            holds = [aims.through(each, x, y) >= 0 for each in forecaster.constraints]
            return 1.0 * (np.all(holds, axis=0) == hold)

        return cls(region, at, on_paths)

    def inputs_at(self, scores: np.ndarray) -> np.ndarray:
        return self.region.at(rare_events.to_unit(scores))

    def __call__(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.at(self.inputs_at(scores))

    @property
    def is_usual(self) -> bool:
        """Whether it is likelier than not."""
        scores, _ = Proposal.plain(len(self.region.free)).sample(_PLAIN, np.random.default_rng(0))
        return bool(self(scores)[0].mean() > 0.5)

    def proposal(self, rng: np.random.Generator) -> Proposal:
        """The rows of a table have no order in which a proposal could move."""
        dimensions = len(self.region.free)
        if self.region.samples or not (dimensions and self.is_in_doubt):
            return Proposal.plain(dimensions)
        return rare_events.toward(self, dimensions, rng)
