"""The fit that is exported, and the results of its routines."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxdgp._data import limits
from jaxdgp._fitting.failure_model import FailureModel
from jaxdgp._fitting.multi_output import MultiOutputFit
from jaxdgp._prediction.predictor import Predictor
from jaxdgp._prediction.result import central_interval
from jaxdgp._results.verdict import Verdict


class Subject(NamedTuple):
    fit: MultiOutputFit
    failures: FailureModel | None
    validate: Callable[[], Verdict]

    @property
    def predictor(self) -> Predictor:
        return self.fit.predictor

    def for_code(self, x: Any, mean: Any, var: Any) -> dict[str, Any]:
        """The routines' results, from a row of inputs and its moments before any limits."""
        found = {
            "predict": self._clipped(mean, var),
            "mean": limits.clip(mean, self.fit.outputs.limits),
            "outside": self.fit.runs.inputs.are_outside(x),
        }
        return found | ({"failure": self._failure(x)} if self.failures else {})

    def for_a_page(self, x: Any, mean: Any, var: Any) -> dict[str, Any]:
        """One routine gives all that the explorer shows."""
        outputs = self.fit.outputs
        ends = central_interval(mean, jnp.sqrt(var), outputs.poles[None], 0.95, jnp)
        ends = [limits.clip(end, outputs.limits) for end in ends]
        remarks = self.fit.runs.inputs.are_outside(x), self._failure(x)
        return {"predict": (self._clipped(mean, var), ends, remarks)}

    def _clipped(self, mean: Any, var: Any) -> tuple[Any, Any]:
        mean, var = limits.moments(mean, var, self.fit.outputs.limits)
        return mean, jnp.sqrt(var)

    def _failure(self, x: Any) -> Any:
        return limits.ndtr(self.failures.probit_of_rows(x)) if self.failures else jnp.zeros(1)
