"""Vecchia-approximated deep Gaussian processes in JAX.

Every name is imported when it is first used, so the command line starts without waiting for JAX.
``__init__.pyi`` lists them. ``jaxdgp.sklearn`` needs its extra.
"""

import lazy_loader as _lazy_loader

from jaxdgp._runtime import process as _process  # noqa: F401  It must see any fork from here on.

__version__ = "0.1.0"
__getattr__, _, _names = _lazy_loader.attach_stub(__name__, __file__)
# These need an extra or are slow to import, so `import *` and `help` pass them over.
__all__ = sorted({*_names} - {"infer", "plot", "sklearn"})  # pyright: ignore[reportUnsupportedDunderAll]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
