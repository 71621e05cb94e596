"""The programs of an export and of a report, which take a row of inputs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdgp._data import limits
from jaxdgp._export.cuts import Cuts
from jaxdgp._export.program import tracing
from jaxdgp._export.program.steps import Program
from jaxdgp._export.writers import packing
from jaxdgp._fitting.fit import Fit
from jaxdgp._model.layers import each_group
from jaxdgp._prediction.kriging import Layer, is_used
from jaxdgp._prediction.predictor import Predictor
from jaxdgp._prediction.result import central_interval
from jaxdgp._prediction.stack import Stack
from jaxdgp._runtime.devices import in_float64

_MOST_BYTES = 50e6  # of a page's constants, as of an export's by default
_MOST_FACTORED = 3e7  # numbers, which keep a browser under a gigabyte


def for_code(fit: Fit, predictor: Predictor, noisy: bool) -> Program:
    def routines(x: jax.Array) -> dict[str, Any]:
        mean, var = _in_jax(replace(predictor, noisy=np.bool_(noisy))).moments(x)
        found = {
            "predict": _clipped(fit, mean, var),
            "mean": limits.clip(mean, fit.outputs.limits),
            "outside": fit.runs.inputs.are_outside(x),
        }
        return found | ({"failure": _failure(fit, x)} if fit.failures else {})

    return _traced(routines, len(fit.runs.inputs))


@in_float64
def for_a_page(fit: Fit, shown: Callable[[jax.Array, jax.Array], Any]) -> Program:
    """The whole predictor, less its Cholesky factors, which take n² numbers each.

    A row has the inputs, whether there is noise, a one, and the factors. The routine ``factors``
    gives those from the one alone. ``predict`` gives whether the point is outside, its chance of
    failure, and what ``shown`` makes of it and of the outputs' `Quantities.readings`.
    """
    predictor, count = Cuts().predictor(fit), len(fit.runs.inputs)
    sizes = [own.lower.size for own in _all(Layer, predictor) if own.lower is not None]

    def routines(row: jax.Array) -> dict[str, Any]:
        x, (noisy, one), whole = row[:, :count], row[0, count : count + 2], _in_jax(predictor)
        given = iter(jnp.split(row[0, count + 2 :], np.cumsum(sizes, dtype=int)))

        def loaded(own: Any) -> Any:
            if not isinstance(own, Layer) or own.lower is None:
                return own
            return own._replace(lower=next(given).reshape(own.lower.shape).mT)

        ready = jax.tree.map(loaded, whole, is_leaf=lambda own: isinstance(own, Layer))
        mean, var = replace(ready, noisy=noisy).moments(x)
        ends = central_interval(mean, jnp.sqrt(var), fit.outputs.poles[None], 0.95, jnp)
        readings = [*_clipped(fit, mean, var), *(limits.clip(e, fit.outputs.limits) for e in ends)]
        remarks = fit.runs.inputs.are_outside(x), _failure(fit, x)
        factors = [own for stack in _all(Stack, whole) for own in _factors(stack, one)]
        return {"predict": (remarks, shown(x, jnp.stack(readings))), "factors": factors or one}

    if sum(sizes) <= _MOST_FACTORED:
        program = _traced(routines, count + 2 + sum(sizes))
        if packing.size(program.constants) <= _MOST_BYTES:
            return program
    raise ValueError("The fit is too large for a browser.")


def _factors(stack: Stack, one: jax.Array) -> list[jax.Array]:
    """Transposed, as a program solves with them. Without the ``one`` they would be constants."""

    def of_draw(number: jax.Array) -> list[jax.Array]:
        own, model = stack.one(number), stack.model
        kernels = [model.covariance(1.0)] * model.fields + [own.kernel]
        return [
            layer._replace(points=one * layer.points)
            .solved(model.engine, kernel, is_used(layer.points), exact=True)
            .lower.mT  # pyright: ignore[reportOptionalMemberAccess]
            for layer, kernel in zip(own.layers, kernels, strict=True)
            if layer.lower is not None
        ]

    return each_group(of_draw, jnp.arange(len(stack)))


def _traced(routines: Callable[[jax.Array], dict[str, Any]], inputs: int) -> Program:
    try:
        return tracing.trace(routines, inputs)
    except NotImplementedError as error:
        words = f"This model uses an operation of JAX that cannot be exported: {error}."
        raise ValueError(words) from error


def _all(kind: type, tree: Any) -> list[Any]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda own: isinstance(own, kind))
    return [own for own in leaves if isinstance(own, kind)]


def _in_jax(predictor: Predictor) -> Predictor:
    return jax.tree.map(jnp.asarray, predictor)


def _clipped(fit: Fit, mean: Any, var: Any) -> tuple[Any, Any]:
    mean, var = limits.moments(mean, var, fit.outputs.limits)
    return mean, jnp.sqrt(var)


def _failure(fit: Fit, x: Any) -> Any:
    return limits.ndtr(fit.failures.probit_of_rows(x)) if fit.failures else jnp.zeros(1)
