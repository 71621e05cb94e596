"""The deep GP with noise that is a GP of the inputs too."""

from dataclasses import replace

import numpy as np

from jaxdgp._data.runs import Runs
from jaxdgp._fitting.candidate import Entry
from jaxdgp._fitting.candidates.deep.candidate import Deep
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.selection import calibration
from jaxdgp._fitting.state import Schedule
from jaxdgp._model.state import Model


class VaryingNoise(Deep):
    name = "varying_noise"
    needs = "It needs noise that is estimated, and options that leave the model to the fit."
    starts_early = False

    def supports(self, runs: Runs, options: Options) -> bool:
        return options.leaves_a_choice and options.nugget == "estimate" and runs.noise is None

    def room(self, leader: Entry) -> float:
        """The noise's part of the score, as far as the errors' sizes follow an input."""
        fit, found = leader.fit, leader.fit.validation
        if found is None:
            return 0
        scattered = found.axes < 0
        sizes = np.abs(calibration.standardized_errors(fit, found)).mean(axis=1)
        x = fit.data.x[found.rows[scattered]]
        trends = np.hstack([x, (x - x.mean(axis=0)) ** 2])
        trends = trends[:, trends.std(axis=0) > 0]
        likeness = np.corrcoef(sizes.argsort().argsort(), trends.T)[0, 1:]
        # By chance alone, the largest of so many squared correlations is about this.
        by_chance = 2 * np.log(2 * trends.shape[1] + 1) / len(sizes)
        of_noise = np.mean((found.noise / (found.var + found.noise))[scattered])
        return leader.score * of_noise * max(np.max(likeness**2, initial=0) - by_chance, 0)

    def model(self, plain: Model, options: Options, schedule: Schedule) -> Model:
        return super().model(replace(plain, noise="varying"), options, schedule)
