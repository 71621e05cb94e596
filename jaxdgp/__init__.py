"""Vecchia-approximated deep Gaussian processes in JAX."""

from jaxdgp import functions, kernels, metrics, vecchia
from jaxdgp.vecchia._library import backend

__all__ = ["backend", "functions", "kernels", "metrics", "vecchia"]
