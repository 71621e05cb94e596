"""The model of an output that is 1 or 0: a `Classifier`, in the form in which all fits predict.

Given its sites it is a GP with one draw, whose rows have nuggets of their own. It has no rivals.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from jaxdgp._data import pooling
from jaxdgp._data.pooling import Data, Sites
from jaxdgp._data.runs import Runs
from jaxdgp._fitting import budget, preparation
from jaxdgp._fitting.blend import Blend
from jaxdgp._fitting.candidate import Candidate
from jaxdgp._fitting.classification import Classifier
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import Schedule, Validation
from jaxdgp._model.parts import ConstantMean
from jaxdgp._model.state import Draw, Model
from jaxdgp._runtime import blas
from jaxdgp._runtime.devices import Devices, in_float64
from jaxdgp._sampler import censoring
from jaxdgp._sampler.graphs import Conditioning

_EXACT = 2048  # runs. With more, each is conditioned on its neighbors.
_NEIGHBORS = 50
_ROUNDS = 30


class Probit(Candidate):
    name = "classifier"

    def schedule(self, options: Options, inputs: int, rows: int) -> Schedule:
        sizes = Conditioning.of_rows(_NEIGHBORS if rows > _EXACT else None)
        return replace(budget.of_a_mode(options, rows), conditioning=sizes)

    def model(self, plain: Model, options: Options, schedule: Schedule) -> Model:
        return replace(plain, parts=(ConstantMean(),), amplitude="zero", noise="fixed")

    def words(self, model: Model) -> str:
        return "a GP classifier"


@in_float64
def fitted(runs: Runs, options: Options, devices: Devices) -> Blend:
    """Of the options it takes only those that say nothing of the model."""
    runs, own = runs.with_log_inputs(), Options(backend=options.backend, seed=options.seed)
    state = preparation.prepare(Probit(), runs, pooling.pool(runs), own, devices)
    x, sides = runs.inputs.encode(runs.x), 2 * runs.y[:, 0] - 1
    found = Classifier.of(runs.inputs, runs.x, sides, most=len(x) if len(x) <= _EXACT else 0)
    amplitude, *lengthscales = np.exp(found.logs)
    draw = replace(
        state.model.first_draw(),
        weights={"level": np.full((1, 1), found.weights.sum())},
        theta=np.square(lengthscales),
        nugget=np.array(amplitude**-2),
        scale=np.array([amplitude**2]),
    )
    if len(x) <= _EXACT:
        sites, z = found.sites._replace(nugget=found.sites.nugget * draw.nugget), found.unseen
    else:
        sites, z = _by_neighbors(state.model, x, sides, draw, devices)

    # Replicates may differ, so each has had a site. Those of a row are now joined.
    data, rows = state.data, pooling.rows_of(runs, state.data)
    precision = 1 / (sites.nugget + draw.nugget)
    count, total, shift, chance = (
        np.bincount(rows, each)
        for each in (None, precision, precision * sites.shift, ndtr(sides * z))
    )
    nugget = np.maximum(1 / total - draw.nugget / count, 0)
    joined = (pooling.padded(each, len(data.x)) for each in (shift / total, nugget, 0 * count))
    sites = Sites(*joined)
    sites = sites._replace(shift=sites.shift - data.y[:, 0])
    chance = (chance / count).clip(1e-9, 1 - 1e-9)[:, None]
    every = np.arange(len(count), dtype=np.int32)
    unseen = Validation(
        rows=every, axes=0 * every - 1, mean=chance, var=chance * (1 - chance), noise=0 * chance
    )
    state = replace(
        state.with_schedule(validation="leave_one_out"),
        options=options,
        data=replace(data, sites=sites, count=pooling.padded(1.0 * count, len(data.x))),
        draws=((draw,),),
        noise_inflation=np.zeros(1),  # The link has that noise already.
        validation=unseen,
    )
    return Blend((state,))


def _by_neighbors(
    model: Model, x: np.ndarray, sides: np.ndarray, draw: Draw, devices: Devices
) -> tuple[Sites, np.ndarray]:
    """Each run is one that is censored at zero, from above or from below."""
    zeros, used = np.zeros((len(x), 1)), np.ones(len(x), bool)
    data = Data(x, np.ones(x.shape[1]), zeros, 1.0 * used, zeros, zeros[:, 0])
    data = replace(data, sites=censoring.silent(sides))
    with blas.one_thread():
        return censoring.by_neighbors(model, data, draw, sides, used, devices, _ROUNDS)
