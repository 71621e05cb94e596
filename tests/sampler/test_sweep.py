"""Geweke's joint-distribution test of the whole sweep.

Draw the unknowns from their prior, and responses given them. If a sweep leaves the posterior
invariant, the unknowns still follow their prior after it, and after any number of rounds of new
responses and sweeps. Independent chains, each compared with its own start, give the error.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax

from jaxdgp._data.pooling import Features, Sites
from jaxdgp._data.reading import read_runs
from jaxdgp._fitting.candidate import Work
from jaxdgp._fitting.inference import driver
from jaxdgp._fitting.inference.objective import Objective
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.selection.contest import Contest
from jaxdgp._model import likelihood, outer
from jaxdgp._model.parts import CategoryEmbedding, NetworkMean
from jaxdgp._runtime.devices import Devices, tree_stack
from jaxdgp._runtime.progress import Progress
from jaxdgp._sampler import coordinates, moves, splitmix, sweep
from jaxdgp._sampler.state import Chain, Point, SweepState
from jaxdgp.mcmc import _metropolis

pytestmark = pytest.mark.slow

CHAINS, ROUNDS, LIMIT = 400, 8, 4.2  # The limit is in standard errors, for some 20 statistics.
PRIORS = {
    "theta": (4, 4),
    "latent_theta": (4, 4),
    "nugget": (4, 20),
    "amplitude": dist.LogNormal(-0.7, 0.4),
    "scale": (4, 4),
}
MODELS = {
    "published": {"method": "ess", "layers": 3},
    "deep": {"layers": 3, "nodes": 3, "nugget": "varying", "m": "auto"},
    **{
        name: {"candidates": [name], "m": "auto", "priors": {"nugget": (4, 20), "scale": (4, 4)}}
        for name in ("smooth", "additive", "censored")
    },
    "sliced warp": {"method": "ess", "mean": "warp", "amplitude": 0.5, "nugget": 0.05},
}


def small_fit(options):
    rng = np.random.default_rng(0)
    x = rng.random((6, 2))[[0, 0, 0, 1, 1, 2, 3, 4, 5]]
    options = Options(**{"m": 2, "priors": PRIORS, "chains": 1} | options)
    y = x.sum(axis=1) + 0.1 * rng.normal(size=len(x))
    is_censored = options.candidates == ("censored",)
    y = np.maximum(y, np.median(y)) if is_censored else y
    contest = Contest(read_runs(x, y, None), options, Devices(), Progress(False))
    prepared = contest.prepare(contest.able[0])
    if prepared.model.fields:
        return prepared.candidate.launch(prepared, Work(Devices(), Progress(False)))
    # Every part that a chain moves is on at once. Any fixed mass is valid, and this is the prior's.
    # The two inputs stand in for the indicators of a category's two levels.
    parts = NetworkMean(), CategoryEmbedding(), *prepared.model.parts
    sizes = prepared.model.sizes._replace(levels=(2,))
    model = replace(prepared.model, parts=parts, sizes=sizes)
    features = Features(prepared.data.x[:, :1], prepared.data.x[:, 1:] / 1e4)
    data = replace(prepared.data, features=features)
    if is_censored:  # Its chains hold the sites still, and those are runs with more noise.
        zeros = np.zeros(len(data.x))
        data = replace(data, sites=Sites(zeros, nugget=0.5 * (data.count == 1), unseen=zeros))
    moving = coordinates.flatten(coordinates.typical_steps(model, parts_off=["skew"])) > 0
    root = np.diag(0.4 * moving * coordinates.flatten(coordinates.prior_stds(model)))
    steps = {"hamiltonian": np.log(0.3)}
    chain = Chain(draw=model.first_draw(), graphs=(), steps=steps, mass=None, root=root)
    return driver.launch(replace(prepared, model=model, data=data), [chain], Devices())


def distribution(prior):
    return getattr(dist, prior.family)(*prior.parameters)


def from_prior(key, model, chain, data):
    keys = iter(jax.random.split(key, 40))

    def sample(prior, like):
        return distribution(prior).sample(next(keys), jnp.shape(like))

    draw = chain.draw
    for k, field in enumerate(draw.fields):
        draw = draw.with_field(k, theta=sample(model.field_priors(k)[0], field.theta))
    within = SweepState.of(model, replace(chain, draw=draw), data)
    point = coordinates.to_point(within)
    inferred = (
        coordinates.spread_priors(model).items() if model.hamiltonian or not model.fields else ()
    )
    return coordinates.to_draw(
        within,
        Point(
            {
                name: (name != "skew") * jax.random.normal(next(keys), z.shape)
                for name, z in point.blocks.items()
            },
            point.spreads | {n: jnp.log(sample(prior, point.spreads[n])) for n, prior in inferred},
            jnp.log(sample(model.priors.theta, point.theta)) if model.fields else point.theta,
            jnp.log(sample(model.priors.nugget, point.nugget)),
        ),
    )


def simulate(key, model, chain, data):
    keys = jax.random.split(key, 3)
    draw = replace(chain.draw, scale=distribution(model.priors.scale).sample(keys[0], (1,)))
    z = jax.random.normal(keys[1], data.y.shape)
    y = likelihood.simulated(model, data, draw, chain.graphs[-1], z[:, None])[:, 0]
    noise = outer.run_nuggets(model, draw, [f.values for f in draw.fields], len(y))
    extra = jax.random.normal(keys[2], (len(y), 2)) * (
        jnp.arange(2)[None] < data.count[:, None] - 1
    )
    return replace(data, y=y, scatter=(draw.scale[0] * noise * (extra**2).sum(axis=1))[:, None])


def statistics(model, chain, data):
    within = SweepState.of(model, chain, data)
    point = coordinates.to_point(within)
    found = {"theta": point.theta.mean(), "nugget": point.nugget}
    found |= {f"{name} squares": (z[:6] ** 2).mean() for name, z in point.blocks.items()}
    found |= {f"{name} spread": log.mean() for name, log in point.spreads.items()}
    found |= {f"theta {k}": jnp.log(f.theta).mean() for k, f in enumerate(chain.draw.fields)}
    # This ties the unknowns to the responses, and drifts if a move ignores the likelihood.
    return found | {"likelihood": jnp.arcsinh(within.draw.log_likelihood)}


def largest_drift(state):
    model, (first,) = state.model, state.chains
    state = replace(state, data=jax.device_put(state.data))
    if first.mass is not None:  # Any fixed mass is valid. This one centers by half.
        halves = jax.tree.map(lambda w: np.full_like(w, 0.5), first.mass.centering)
        for k in range(model.fields):
            halves[f"field{k}"] *= np.array(state.data.count)[:, None] > 0
        scales = jax.tree.map(lambda scale: 0.5 * (scale > 0), first.mass.scales)
        first = replace(first, mass=first.mass._replace(centering=halves, scales=scales))

    first = jax.device_put(first)

    @jax.jit
    def observe(chain, key):
        data = simulate(jax.random.fold_in(key, 0), model, chain, state.data)
        return data, statistics(model, chain, data)

    def round_(chain, key):
        data, before = observe(chain, key)
        own = splitmix.key(jax.random.key_data(jax.random.fold_in(key, 1)))
        draw, _ = sweep.advance(model, chain, own, data, (0, 1), 0.0)
        return replace(chain, draw=draw), before | {"moved": draw.theta[0] != chain.draw.theta[0]}

    @jax.jit
    def start(key):
        return replace(first, draw=from_prior(key, model, first, state.data))

    def on_the_host(number, keys):
        chain, rng, rounds = jax.device_get(start(keys[0])), np.random.default_rng(number), []
        for key in keys[1:]:
            data, before = jax.device_get(observe(chain, key))
            objective = Objective(model, data, chain.graphs[-1], Devices())
            (after,) = objective.advance(chain, [rng], [0.0], [0])
            rounds.append(before | {"moved": abs(after.draw.nugget / chain.draw.nugget - 1) > 1e-9})
            chain = after
        return tree_stack(rounds)

    keys = jax.random.split(jax.random.key(0), (CHAINS, ROUNDS + 2))
    if not model.fields:
        traces = tree_stack([on_the_host(*each) for each in enumerate(keys)])
    else:
        traces = lax.map(lambda keys: lax.scan(round_, start(keys[0]), keys[1:])[1], keys)
    traces = jax.tree.map(np.array, traces)
    assert traces.pop("moved").mean() > 0.3
    changes = {name: trace[:, -1] - trace[:, 0] for name, trace in traces.items()}
    moving = {name: change for name, change in changes.items() if change.std() > 1e-9}
    assert len(moving) >= 6
    return max((abs(c.mean()) / c.std() * CHAINS**0.5, name) for name, c in moving.items())


@pytest.mark.parametrize("name", MODELS)
def test_the_sweep_keeps_the_joint_distribution(name, monkeypatch):
    monkeypatch.setattr(moves, "LEAPFROGS", 8)
    drift, statistic = largest_drift(small_fit(MODELS[name]))
    assert drift < LIMIT, statistic


def test_the_test_fails_without_the_hastings_factor(monkeypatch):
    monkeypatch.setattr(_metropolis, "_log_hastings", lambda old, new: 0.0)
    assert largest_drift(small_fit(MODELS["published"]))[0] > LIMIT
