"""The results of an export's routines, from a row of inputs and its moments before any limits."""

from typing import Any

import jax.numpy as jnp

from jaxdgp._data import limits
from jaxdgp._fitting.fit import Fit
from jaxdgp._prediction.result import central_interval


def for_code(fit: Fit, x: Any, mean: Any, var: Any) -> dict[str, Any]:
    found = {
        "predict": _clipped(fit, mean, var),
        "mean": limits.clip(mean, fit.outputs.limits),
        "outside": fit.runs.inputs.are_outside(x),
    }
    return found | ({"failure": _failure(fit, x)} if fit.failures else {})


def for_a_page(fit: Fit, x: Any, mean: Any, var: Any) -> dict[str, Any]:
    """One routine gives all that the explorer shows."""
    ends = central_interval(mean, jnp.sqrt(var), fit.outputs.poles[None], 0.95, jnp)
    ends = [limits.clip(end, fit.outputs.limits) for end in ends]
    remarks = fit.runs.inputs.are_outside(x), _failure(fit, x), fit.runs.inputs.space.applies(x)
    return {"predict": (_clipped(fit, mean, var), ends, remarks)}


def _clipped(fit: Fit, mean: Any, var: Any) -> tuple[Any, Any]:
    mean, var = limits.moments(mean, var, fit.outputs.limits)
    return mean, jnp.sqrt(var)


def _failure(fit: Fit, x: Any) -> Any:
    return limits.ndtr(fit.failures.probit_of_rows(x)) if fit.failures else jnp.zeros(1)
