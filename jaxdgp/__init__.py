"""Vecchia-approximated deep Gaussian processes in JAX.

``jaxdgp.infer``, ``jaxdgp.plot`` and ``jaxdgp.sklearn`` are imported when first used. The last two
need their extras.
"""

import importlib
from typing import Any

from jaxdgp import design, distributions, functions, kernels, mcmc, metrics, vecchia
from jaxdgp._fit import fit
from jaxdgp._posterior import Posterior, load
from jaxdgp._prediction import Prediction
from jaxdgp.vecchia._library import backend

__version__ = "0.1.0"
__all__ = [
    "Posterior",
    "Prediction",
    "backend",
    "design",
    "distributions",
    "fit",
    "functions",
    "kernels",
    "load",
    "mcmc",
    "metrics",
    "vecchia",
]


def __getattr__(name: str) -> Any:
    if name in ("infer", "plot", "sklearn"):
        return importlib.import_module(f"jaxdgp.{name}")
    raise AttributeError(f"module 'jaxdgp' has no attribute {name!r}")
