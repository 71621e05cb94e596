"""The scaled Vecchia GP of Katzfuss, Guinness and Lawrence, at its mode: ``method="map"``.

A deep model starts from it too.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jaxdgp._data.runs import Runs
from jaxdgp._fitting import budget
from jaxdgp._fitting.candidate import Candidate, Work
from jaxdgp._fitting.inference.objective import Objective
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState, Schedule
from jaxdgp._fitting.updates import warm_start
from jaxdgp._model.parts.warp import LEVELS
from jaxdgp._model.state import Draw, Model
from jaxdgp._runtime.devices import Devices
from jaxdgp._sampler import coordinates

FIRST_THETA = 0.1  # These two are the paper's.
_FIRST_NUGGET = 0.01
_ROUNDS = 3  # of finding the neighbors again
_STEPS = 40
_POLISHES, _FINE_STEPS = 2, 160


class ScaledVecchia(Candidate):
    name = "scaled_vecchia"

    def supports(self, runs: Runs, options: Options) -> bool:
        return options.method == "map" and not runs.has_extras

    def schedule(self, options: Options, inputs: int, rows: int) -> Schedule:
        return budget.of_a_mode(options, rows)

    def model(self, plain: Model, options: Options, schedule: Schedule) -> Model:
        return replace(plain, parts=(), amplitude="zero")

    def starts(self, prepared: FitState, to_beat: float, work: Work) -> Iterable[FitState]:
        rng = np.random.default_rng(prepared.options.seed)
        return [replace(prepared, draws=((mode(prepared, prepared.model, rng, work.devices),),))]

    def launch(self, start: FitState, work: Work) -> FitState:
        return start

    def restart(self, new: FitState, old: FitState, devices: Devices) -> FitState:
        draw, rng = (
            warm_start.adapted(old.pooled[0], old, new),
            np.random.default_rng(new.options.seed),
        )
        return replace(new, draws=((refine(new, new.model, draw, rng, devices),),))

    def words(self, model: Model) -> str:
        return "a plain GP, 1 layer"


def first_draw(state: FitState) -> Draw:
    """One with no parts and no fields."""
    model = state.model
    nugget = state.options.fixed_nugget or (1.0 if model.noise == "known" else _FIRST_NUGGET)
    theta = np.full(model.lengthscales, FIRST_THETA)
    return replace(model.first_draw(), weights={}, spreads={}, theta=theta, nugget=np.array(nugget))


def mode(state: FitState, model: Model, rng: np.random.Generator, devices: Devices) -> Draw:
    """That of a model with one layer and no parts, for the state's rows."""
    inputs = model.sizes.inputs
    draw = replace(first_draw(state), theta=np.full(inputs, FIRST_THETA * inputs))
    for _ in range(_ROUNDS):
        draw = refine(state, model, draw, rng, devices)
    return draw


def refine(
    state: FitState,
    model: Model,
    draw: Draw,
    rng: np.random.Generator,
    devices: Devices,
    detail: int = 0,
) -> Draw:
    """Finds the neighbors in the space of a draw with no fields, and moves it toward its mode."""
    objective = Objective.near(replace(state, model=model), draw, rng, devices, is_rough=True)
    steps = coordinates.typical_steps(model, detail=detail, moves_spreads=False)
    return objective.maximize(draw, steps, _STEPS).draw


def polish(
    state: FitState, model: Model, draw: Draw, rng: np.random.Generator, devices: Devices
) -> Draw:
    """Like `refine` at the finest detail, where many rows fix some weights far better than others.

    Such a search needs steps that follow the Fisher information, and a long memory of them.
    """
    steps = coordinates.typical_steps(model, detail=LEVELS, moves_spreads=False)
    for _ in range(_POLISHES):
        objective = Objective.near(replace(state, model=model), draw, rng, devices, is_rough=True)
        draw = objective.maximize(draw, objective.natural_steps(draw, steps, rng), _FINE_STEPS).draw
    return draw
