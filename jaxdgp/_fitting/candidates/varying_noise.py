"""The deep GP with noise that is a GP of the inputs too."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from jaxdgp._data.runs import Runs
from jaxdgp._fitting.candidates.deep.candidate import Deep
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.selection import calibration
from jaxdgp._fitting.state import Schedule
from jaxdgp._model.state import Model

if TYPE_CHECKING:
    from jaxdgp._fitting.selection.contest import Entry

_FALSE_ALARMS = 0.001  # the share of tables with constant noise on which it is tried


class VaryingNoise(Deep):
    name = "varying_noise"
    needs = "It needs noise that is estimated, and options that leave the model to the fit."

    def supports(self, runs: Runs, options: Options) -> bool:
        return options.leaves_a_choice and options.nugget == "estimate" and runs.noise is None

    def is_promising(self, entries: "list[Entry]") -> bool:
        """Whether the errors are mostly noise, and their ranks by size follow some input."""
        fit, found = entries[0].fit, entries[0].fit.validation
        if found is None or not calibration.is_mostly_noise(fit, found):
            return False
        sizes = np.abs(calibration.standardized_errors(fit, found)).mean(axis=1)
        x = fit.data.x[found.rows[found.axes < 0]]
        trends = np.hstack([x, (x - x.mean(axis=0)) ** 2])
        trends = trends[:, trends.std(axis=0) > 0]
        likeness = np.corrcoef(sizes.argsort().argsort(), trends.T)[0, 1:]
        limit = -ndtri(_FALSE_ALARMS / (2 * len(likeness))) / np.sqrt(len(sizes))
        return bool(np.abs(likeness).max() > limit)

    def model(self, plain: Model, options: Options, schedule: Schedule) -> Model:
        return super().model(replace(plain, noise="varying"), options, schedule)
