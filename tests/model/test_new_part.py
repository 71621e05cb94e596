"""A part that is defined here, outside the package, needs no edit anywhere else."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import problems
import pytest
from problems import LOW, SPAN, X_NEW, X

import jaxdgp
from jaxdgp import _workflow
from jaxdgp._data.reading import read_runs
from jaxdgp._fitting.options import Options
from jaxdgp._model.part import Block, Part
from jaxdgp._model.parts import ConstantMean


class Ripple(Part):
    """A wave along the first input, of a known frequency that 60 runs cannot resolve."""

    name = "ripple"

    def blocks(self, sizes):
        return {"ripple": Block(shape=(2, sizes.outputs))}

    def offset(self, weights, at):
        angle = 300 * at.x[:, 0] / at.sides[0]
        return jnp.column_stack([jnp.sin(angle), jnp.cos(angle)]) @ weights["ripple"]

    def follow_response(self, weights, ratio, shift):
        return {"ripple": weights["ripple"] * ratio}


def rippled(x):
    across = (x[:, 0] - X[:, 0].min()) / np.ptp(X[:, 0])
    return np.sin(300 * across + 1) + np.cos(3 * (x[:, 1] - LOW[1]) / SPAN[1])


def test_it_is_fitted_sampled_saved_and_updated(tmp_path):
    options = Options(layers=1, sweeps=40, chains=1, extra_parts=(Ripple(),))
    jaxdgp.Posterior(_workflow.fit(read_runs(X, rippled(X), None), options)).save(
        tmp_path / "model"
    )
    posterior = jaxdgp.load(tmp_path / "model").update(X_NEW[:2], rippled(X_NEW[:2]))
    assert np.ptp([draw.weights["ripple"][0, 0] for draw in posterior._state.pooled]) > 0
    # Without the part, the wave's whole standard deviation of 0.7 would be missed.
    assert jaxdgp.metrics.rmse(rippled(X_NEW), posterior.predict(X_NEW).mean) < 0.01


def test_a_subclass_cannot_take_its_parents_place_in_saved_files():
    with pytest.raises(TypeError, match="a name of its own"):
        type("Faster", (Ripple,), {})


def test_a_part_that_a_file_could_not_bring_back_is_refused():
    @dataclasses.dataclass(frozen=True)
    class Wave(Part):
        name = "tuned_wave"
        frequency: float = 10.0

    model = problems.fitted("map")._state.model
    with pytest.raises(ValueError, match="holds values"):
        dataclasses.replace(model, parts=(Wave(200.0),))
    with pytest.raises(TypeError, match="already called 'level'"):
        type("Other", (Part,), {"name": "level"})
    with pytest.raises(ValueError, match="blocks of one name"):
        dataclasses.replace(model, parts=(ConstantMean(), ConstantMean())).first_draw()
