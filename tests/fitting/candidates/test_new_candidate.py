"""A candidate that is defined here, outside the package, needs no edit anywhere else."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from problems import X_NEW, X, growth

import jaxdgp
from jaxdgp import metrics
from jaxdgp._fitting.candidates.plain import Plain
from jaxdgp._model import parts
from jaxdgp._model.part import Block, Part


class Wave(Part):
    """A wave along the first input, of a known frequency that 60 runs cannot resolve."""

    name = "wave"

    def blocks(self, sizes):
        return {"wave": Block(shape=(2, sizes.outputs))}

    def offset(self, weights, at):
        angle = 300 * at.x[:, 0] / at.sides[0]
        return jnp.column_stack([jnp.sin(angle), jnp.cos(angle)]) @ weights["wave"]

    def follow_response(self, weights, ratio, shift):
        return {"wave": weights["wave"] * ratio}


class Wavy(Plain):
    name = "wavy"

    def supports(self, runs, options):
        return options.leaves_a_choice

    def cost(self, rows, inputs):
        return 2

    def model(self, plain, options, schedule):
        own = parts.Lengthscales(), parts.ConstantMean(), Wave()
        return replace(super().model(plain, options, schedule), parts=(*plain.parts, *own))

    def words(self, model):
        return "a GP with a wave"


def wavy(x):
    across = (x[:, 0] - X[:, 0].min()) / np.ptp(X[:, 0])
    return np.sin(300 * across + 1) + np.cos(3 * across + 1e-5 * x[:, 1])


def contest(y):
    return jaxdgp.fit(X, y, candidates=["smooth", "wavy"])


def test_it_wins_where_it_is_right_and_is_then_saved_updated_and_resumed(tmp_path):
    contest(wavy(X)).save(tmp_path / "model")
    posterior = jaxdgp.load(tmp_path / "model").update(X_NEW[:2], wavy(X_NEW[:2])).resume(10)
    assert "a GP with a wave" in repr(posterior)
    # Without the part, the wave's whole standard deviation of 0.7 would be missed.
    assert metrics.rmse(wavy(X_NEW), posterior.predict(X_NEW).mean) < 0.01


def test_it_loses_elsewhere():
    assert contest(growth(X)).candidates().set_index("candidate").weight["wavy"] == 0


def test_it_cannot_take_the_name_of_another():
    with pytest.raises(TypeError, match="already called 'deep'"):
        type("Impostor", (Plain,), {"name": "deep"})
