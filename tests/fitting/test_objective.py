"""A likelihood that scores a sample of the blocks reads only their rows, and is the same for it."""

from dataclasses import replace

import jax
import numpy as np

from jaxdgp._data.reading import read_runs
from jaxdgp._fitting.inference import objective
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.selection.contest import Contest
from jaxdgp._model import likelihood
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress
from jaxdgp._sampler import dense
from jaxdgp.vecchia._blocks import find_blocks


def test_the_rows_in_use_have_the_likelihood_of_the_whole_table():
    rng = np.random.default_rng(0)
    x = rng.random((700, 2))[rng.integers(700, size=900)]  # Some runs are repeats.
    y = np.exp(3 * x[:, 0]) + 0.1 * rng.normal(size=len(x))
    options = Options(candidates=("smooth",))
    contest = Contest(read_runs(x, y, None), options, Devices(), Progress(False))
    state = contest.prepare(contest.able[0])
    graph = find_blocks(state.data.x, np.flatnonzero(state.used), m=12, b=4, rng=rng, every=16)
    draw = state.model.first_draw()
    weights = {name: rng.normal(size=own.shape) for name, own in draw.weights.items()}
    evaluate = jax.jit(likelihood.evaluate, static_argnums=0)

    few, their_graph = objective._rows_in_use(state.data, graph)
    assert len(few.x) < state.rows / 2
    whole = evaluate(state.model, state.data, replace(draw, weights=weights), graph)
    part = evaluate(state.model, few, replace(draw, weights=weights), their_graph)
    assert np.isfinite(whole.log_likelihood)
    np.testing.assert_allclose(part.log_likelihood, whole.log_likelihood, rtol=1e-10)


def test_a_thin_root_whitens_a_posterior_with_a_few_stiff_directions():
    rng = np.random.default_rng(0)
    stiff = rng.normal(size=(5, 60)) * np.geomspace(1, 100, 5)[:, None]
    hessian = np.eye(60) + stiff.T @ stiff
    root = objective._thin_root(lambda directions: directions @ hessian, 60, 8)
    matrix = np.column_stack([dense.change(root, each) for each in np.eye(60)])
    np.testing.assert_allclose(matrix.T @ hessian @ matrix, np.eye(60), atol=1e-3)
