"""The one loop that climbs, probes and samples, and the idle inputs by which tables share it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import optimize, stats

import jaxdgp
from jaxdgp._data.reading import read_runs
from jaxdgp._fitting.inference.objective import Objective
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.selection.contest import Contest
from jaxdgp._model import likelihood, padding
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress
from jaxdgp._sampler import coordinates, splitmix
from jaxdgp._sampler.dense import Task
from jaxdgp._sampler.lbfgs import Ascent
from jaxdgp._sampler.state import SweepState


def table(rows, inputs):
    x = np.random.default_rng(rows).random((rows, inputs))
    return x, np.exp(x[:, 0] * x[:, 1]) + np.sin(3 * x[:, -1])


def test_lbfgs_climbs_a_curved_valley_with_more_steps_than_it_remembers():
    def height(x):
        return -1e6 * jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def one_try(carry):
        ascent, x, count = carry
        slopes = jax.grad(height)(x)
        step = ascent.step(slopes)
        gain, fall = height(x + step) - height(x), slopes - jax.grad(height)(x + step)
        ascent, goes = ascent.told(step, slopes @ step, gain, fall)
        return ascent, x + goes * step, count + 1

    start = Ascent.fresh(10), jnp.zeros(10), 0
    ascent, x, count = lax.while_loop(lambda own: ~own[0].is_idle, one_try, start)
    theirs = optimize.minimize(
        optimize.rosen, np.zeros(10), jac=optimize.rosen_der, method="L-BFGS-B"
    )
    np.testing.assert_allclose(x, 1, atol=1e-4)
    assert len(ascent.steps) < ascent.taken and count < 1.5 * theirs.nfev


@pytest.mark.parametrize("name", ["smooth", "additive"])
@pytest.mark.parametrize("noise", [None, 0.01])
def test_idle_inputs_and_one_factor_give_the_gradient_of_the_plain_formula(name, noise, backend):
    x, y = table(30, 3)
    runs = read_runs(x, y, noise)
    contest = Contest(
        runs, Options(candidates=(name,), backend=backend), Devices(), Progress(False)
    )
    state, rng = contest.prepare(contest.able[0]), np.random.default_rng(0)
    model, draw = state.model, state.model.first_draw()
    assert padding.of_model(model, len(state.data.x)).sizes.inputs == 4
    objective = Objective.near(state, draw, rng, Devices())
    origin = objective._flat(draw)
    shifts = 0.2 * rng.normal(size=(2, len(origin)))
    rows = objective._walk(Task.PROBE, draw, origin, np.ones(len(origin)), 2, shifts)

    @jax.jit
    def log_posterior(flat):
        point, data = coordinates.unflatten(model, flat), jax.device_put(state.data)
        moved = coordinates.to_draw(SweepState(model, data, draw, (), {}), point)
        found = likelihood.evaluate(model, data, moved, objective.graph)
        return found.log_likelihood + coordinates.log_prior(model, point)

    rise = log_posterior(origin + shifts[1]) - log_posterior(origin + shifts[0])
    np.testing.assert_allclose(np.diff(rows[:, len(origin)]), rise, rtol=1e-9)
    here, steps = origin + shifts[0], 1e-5 * np.eye(len(origin))
    slopes = [(log_posterior(here + own) - log_posterior(here - own)) / 2e-5 for own in steps]
    np.testing.assert_allclose(rows[0, : len(origin)], slopes, rtol=1e-5, atol=1e-6)


def test_a_table_of_a_nearby_shape_compiles_nothing_and_seldom_waits(compilations, monkeypatch):
    jaxdgp.fit(*table(70, 7), candidates=["plain", "smooth", "additive"])
    compilations.clear()
    calls, run = [], Devices._run
    monkeypatch.setattr(Devices, "_run", lambda *own: calls.append(own[1]) or run(*own))
    jaxdgp.fit(*table(66, 6), candidates=["plain", "smooth", "additive"])
    assert not compilations and 0 < len(calls) < 300


def test_splitmix_keys_give_independent_normals_however_they_are_derived():
    @jax.jit
    def normals(words):
        key = splitmix.key(words)
        keys = [key, *jax.random.split(key), *(jax.random.fold_in(key, k) for k in range(2))]
        return jnp.stack([jax.random.normal(each, (20_000,)) for each in keys])

    found = np.vstack([normals(np.array([0, seed], np.uint32)) for seed in range(3)])
    assert len(np.unique(found)) == found.size
    assert stats.kstest(found.ravel(), "norm").pvalue > 0.001
    likeness = np.corrcoef([*found[:, 1:], *found[:, :-1]])
    assert np.abs(likeness - np.eye(len(likeness))).max() < 4.5 / 20_000**0.5
