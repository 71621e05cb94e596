"""Answers from a posterior: which inputs matter, where the best point is, how likely a failure is.

``inputs`` says how the inputs vary. It is a dictionary by name or by number from 0, or a list with
an entry for each column. An entry is ``(low, high)`` for a uniform input, one number for a fixed
one, or a distribution of SciPy's or NumPyro's. An input that is left out is uniform over its
declared bounds, or else over the runs' range, and log-uniform if the fit took its logarithm. One
that was declared with ``log`` is log-uniform over a ``(low, high)`` too. Within a range an input
keeps to its ``steps``, and listed sizes, those of a series and levels are equally likely. An input
has no effect where it does not apply. Inputs are independent, unless ``correlation`` ties them, or
``inputs`` is a table with a row for each sample.

Wherever an output is asked for, a formula of the outputs and the inputs will do, such as
``"lift / drag"`` or ``"max(stress_*)"``.

Results are in the user's units. They print as tables, and have ``to_frame()``. Their intervals hold
95%, and carry both the surrogate's uncertainty and that of the sampling. The same ``seed`` gives
the same answer. A ValueError names an unknown column, or bounds that cannot be used.
"""

from jaxdgp.analysis._calibrate import Calibration, calibrate
from jaxdgp.analysis._chance import Chance, chance
from jaxdgp.analysis._distribution import Distribution, distribution
from jaxdgp.analysis._effects import Effects, effects
from jaxdgp.analysis._exceedance import Exceedance, exceedance
from jaxdgp.analysis._history_match import HistoryMatch, history_match
from jaxdgp.analysis._optimum import Optimum, optimum
from jaxdgp.analysis._pareto import Pareto, pareto
from jaxdgp.analysis._shapley import Shapley, shapley
from jaxdgp.analysis._sobol import Sobol, sobol

__all__ = [
    "Calibration",
    "Chance",
    "Distribution",
    "Effects",
    "Exceedance",
    "HistoryMatch",
    "Optimum",
    "Pareto",
    "Shapley",
    "Sobol",
    "calibrate",
    "chance",
    "distribution",
    "effects",
    "exceedance",
    "history_match",
    "optimum",
    "pareto",
    "shapley",
    "sobol",
]
