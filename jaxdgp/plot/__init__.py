"""Pictures of a posterior, and of its answers.

Each function draws on the Matplotlib axes ``ax``, or makes its own, and returns them. Where there
are several outputs, ``output`` is the one to show. It and ``inputs`` are names, or numbers from 0.
A ValueError says so if they, or the number of axes, do not suit the picture.
"""

from jaxdgp.plot._answers import effects, pareto, sobol
from jaxdgp.plot._calibrations import measurements, pairs
from jaxdgp.plot._errors import calibration, errors, predicted
from jaxdgp.plot._model import axis_warps, fit, traces, warp

__all__ = [
    "axis_warps",
    "calibration",
    "effects",
    "errors",
    "fit",
    "measurements",
    "pairs",
    "pareto",
    "predicted",
    "sobol",
    "traces",
    "warp",
]
