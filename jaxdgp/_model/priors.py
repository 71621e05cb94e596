"""The priors of the positive parameters."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Array

# Families on the positive numbers, and their parameters in NumPyro's order.
FAMILIES = {
    "Gamma": ("concentration", "rate"),
    "InverseGamma": ("concentration", "rate"),
    "LogNormal": ("loc", "scale"),
    "HalfNormal": ("scale",),
    "HalfCauchy": ("scale",),
    "Exponential": ("rate",),
}
# Each family's log density of the logarithm t. They are JAX's, so that a fit need not load NumPyro.
_OF_LOGS = {
    "Gamma": lambda t, shape, rate: stats.gamma.logpdf(jnp.exp(t), shape, scale=1 / rate) + t,
    "InverseGamma": lambda t, shape, rate: _OF_LOGS["Gamma"](-t, shape, rate),
    "LogNormal": stats.norm.logpdf,
    "HalfNormal": lambda t, scale: stats.norm.logpdf(jnp.exp(t), 0, scale) + t + np.log(2),
    "HalfCauchy": lambda t, scale: stats.cauchy.logpdf(jnp.exp(t), 0, scale) + t + np.log(2),
    "Exponential": lambda t, rate: _OF_LOGS["Gamma"](t, 1.0, rate),
}


class Prior(NamedTuple):
    """A NumPyro distribution by name, so that it can be hashed and saved."""

    family: str
    parameters: tuple[float, ...]

    @property
    def log_spread(self) -> float:
        """About the standard deviation of the logarithm."""
        return self.parameters[1] if self.family == "LogNormal" else 1.0

    def of_log(self, value: Array) -> Array:
        """The log density of the logarithms of ``value``, summed."""
        return jnp.sum(_OF_LOGS[self.family](jnp.log(value), *self.parameters))


def gamma(shape: float, rate: float) -> Prior:
    return Prior("Gamma", (shape, rate))


def log_normal(median: float, spread: float) -> Prior:
    return Prior("LogNormal", (float(np.log(median)), spread))


class Priors(NamedTuple):
    """``first_theta`` is for the latent layer nearest the input, ``later_theta`` for the others."""

    theta: Prior
    first_theta: Prior
    later_theta: Prior
    nugget: Prior
    amplitude: Prior = log_normal(0.1, 1.5)
    # An inverse gamma with shape and rate zero is the paper's 1/scale.
    scale: Prior = Prior("InverseGamma", (0.0, 0.0))
    # The log of the noise variance ranges over several units, and changes slowly.
    noise_theta: Prior = log_normal(0.2, 1.0)
    noise_amplitude: Prior = log_normal(2.0, 0.5)


def published(layers: int, fixed_nugget: bool) -> Priors:
    """The priors of the R package deepgp."""
    nugget = gamma(1.01, 10)
    if fixed_nugget:
        outer = gamma(1.5, 2.6 if layers == 1 else 0.65)
        return Priors(
            theta=outer, first_theta=gamma(1.5, 0.975), later_theta=gamma(1.5, 0.325), nugget=nugget
        )
    outer = gamma(1.2, 4 if layers == 1 else 1)
    return Priors(
        theta=outer, first_theta=gamma(1.2, 2), later_theta=gamma(1.2, 0.8), nugget=nugget
    )


# Wide on the log scale: a smooth simulator wants long lengthscales and next to no nugget.
WIDE = Priors(
    theta=log_normal(1.0, 4.0),
    first_theta=log_normal(1.0, 1.0),
    later_theta=log_normal(1.0, 1.0),
    nugget=log_normal(1e-5, 5.0),
)
# With known noise the nugget is 1/scale, for a response of unit variance.
INVERSE_SCALE = log_normal(1.0, 4.0)
