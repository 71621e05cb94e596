"""Vecchia-approximated deep Gaussian processes in JAX.

Every name is imported when it is first used, so the command line starts without waiting for JAX.
``jaxdgp.sklearn`` needs its extra.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxdgp._runtime import process as _process  # noqa: F401  It must see any fork from here on.

if TYPE_CHECKING:
    from jaxdgp import (
        analysis,
        campaign,
        design,
        distributions,
        functions,
        kernels,
        mcmc,
        metrics,
        vecchia,
    )
    from jaxdgp._fit import fit
    from jaxdgp._posterior import Posterior, load
    from jaxdgp._prediction import Prediction
    from jaxdgp._runtime.cache import enable_cache
    from jaxdgp.vecchia._library import backend

__version__ = "0.1.0"
__all__ = [
    "Posterior",
    "Prediction",
    "analysis",
    "backend",
    "campaign",
    "design",
    "distributions",
    "enable_cache",
    "fit",
    "functions",
    "kernels",
    "load",
    "mcmc",
    "metrics",
    "vecchia",
]

# The module that defines each public name that is not itself a module.
_HOMES = {
    "Posterior": "_posterior",
    "Prediction": "_prediction",
    "backend": "vecchia._library",
    "enable_cache": "_runtime.cache",
    "fit": "_fit",
    "load": "_posterior",
}
_OPTIONAL_MODULES = ("infer", "plot", "sklearn")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxdgp.{_HOMES[name]}"), name)
    if name in __all__ or name in _OPTIONAL_MODULES:
        return importlib.import_module(f"jaxdgp.{name}")
    raise AttributeError(f"module 'jaxdgp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
