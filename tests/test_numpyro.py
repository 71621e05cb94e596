"""The parts inside other people's models."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import oracles
import problems
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, SVI, Gibbs, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta
from numpyro.infer.util import log_density
from scipy.stats import multivariate_normal

from jaxdgp import kernels, vecchia
from jaxdgp.distributions import VecchiaGP, VecchiaTransform
from jaxdgp.infer import EllipticalSlice, vecchia_sites

pytestmark = pytest.mark.slow

KEY, RNG, N = jax.random.key(0), np.random.default_rng(0), 8
X = RNG.random((N, 2))
FULL, KERNEL = vecchia.find_neighbors(X, N), kernels.Matern52(0.5)
COUNTS = np.array([0, 7, 1, 3, 0, 12, 2, 4])


@pytest.fixture(autouse=True)
def numpyro_promotes_ranks():
    with jax.numpy_rank_promotion("allow"):
        yield


def run(kernel, *arguments, draws=500, **options):
    sampler = MCMC(kernel, num_warmup=300, num_samples=draws, progress_bar=False, **options)
    sampler.run(KEY, *arguments)
    return sampler.get_samples(group_by_chain=True)


def test_batches_broadcast_as_in_dense_algebra():
    xs, scale, loc = np.stack([X, 2 * X]), np.array([[1.0], [2.0], [3.0]]), RNG.normal(size=N)
    gp = jax.jit(lambda gp: gp)(VecchiaGP(KERNEL, xs, FULL, 0.1, scale, loc))
    values = gp.sample(KEY, (4000,))
    assert (gp.batch_shape, gp.event_shape, values.shape) == ((3, 2), (N,), (4000, 3, 2, N))
    for i, j in np.ndindex(3, 2):
        covariance = scale[i] * oracles.covariance(xs[j], 0.5, 0.1)
        normal = multivariate_normal(loc, covariance)
        np.testing.assert_allclose(
            gp.log_prob(values[:5])[:, i, j], normal.logpdf(values[:5, i, j])
        )
        assert gp.log_prob(loc + 1)[i, j] == pytest.approx(normal.logpdf(loc + 1))
        np.testing.assert_allclose(np.cov(values[:, i, j].T), covariance, atol=0.1 * scale[i, 0])


def test_the_transform_whitens_and_has_its_jacobian():
    gp = VecchiaGP(KERNEL, X, vecchia.find_neighbors(X, 3), 0.01, 2.0, 1.0)
    transform, z = jax.jit(lambda t: t)(VecchiaTransform(gp)), RNG.normal(size=(3, N))
    np.testing.assert_allclose(transform.inv(transform(z)), z, atol=1e-12)
    expected = np.linalg.slogdet(jax.jacrev(transform)(z[0]))[1]
    np.testing.assert_allclose(transform.log_abs_det_jacobian(z, transform(z)), [expected] * 3)
    moved = dist.TransformedDistribution(dist.Normal(jnp.zeros(N)).to_event(1), transform)
    np.testing.assert_allclose(moved.log_prob(z), gp.log_prob(z))


def test_moments_entropy_and_shapes_are_those_of_the_normal(monkeypatch):
    monkeypatch.setattr("jaxdgp.distributions._ROOT_ENTRIES", 3 * N)
    xs, scale, loc = np.stack([X, 2 * X]), np.array([[1.0], [2.0], [3.0]]), RNG.normal(size=N)
    gp = VecchiaGP(KERNEL, xs, FULL, 0.1, scale, loc)
    unit = np.stack([oracles.covariance(x, 0.5, 0.1) for x in xs])
    normal = dist.MultivariateNormal(loc, scale[..., None, None] * unit)
    for name in ("mean", "variance", "covariance_matrix", "precision_matrix"):
        expected = getattr(normal, name)
        np.testing.assert_allclose(getattr(gp, name), expected, atol=1e-11, strict=True)
    np.testing.assert_allclose(gp.entropy(), normal.entropy(), strict=True)
    np.testing.assert_array_equal(gp.mode, gp.mean)
    np.testing.assert_array_equal(gp.rsample(KEY), gp.sample(KEY))
    assert VecchiaGP.infer_shapes(x=xs.shape, scale=scale.shape) == ((3, 2), (N,))


OUT = np.arange(N) % 3 == 1
SOME = dataclasses.replace(FULL, index=np.where(OUT[:, None], -1, FULL.index))


def test_rows_left_out_add_nothing_to_the_density_or_the_jacobian():
    gp, values = VecchiaGP(KERNEL, X, SOME, 0.1, 3.0), RNG.normal(size=(2, N))
    normal = multivariate_normal(cov=3 * oracles.covariance(X[~OUT], 0.5, 0.1))
    np.testing.assert_allclose(gp.log_prob(values), normal.logpdf(values[:, ~OUT]))
    np.testing.assert_allclose(gp.log_prob(values[0]), normal.logpdf(values[0, ~OUT]))
    np.testing.assert_allclose(gp.entropy(), normal.entropy())
    transform, z = VecchiaTransform(gp), values[0]
    found = transform.log_abs_det_jacobian(z, transform(z))
    np.testing.assert_allclose(found, np.linalg.slogdet(normal.cov)[1] / 2)
    np.testing.assert_allclose(found, np.linalg.slogdet(jax.jacfwd(transform)(z))[1])


def test_transforms_are_equal_if_their_parts_are():
    first, other = (VecchiaTransform(VecchiaGP(KERNEL, X, FULL, g)) for g in (0.1, 0.2))
    assert first == jax.tree.map(lambda leaf: leaf, first) != other
    equal = jax.jit(lambda a, b: a.eq(b))
    assert equal(first, first) and not equal(first, other)


@pytest.mark.parametrize("scale", [1.0, np.array([1.0, 2.0])])
def test_a_site_inside_scan(scale):
    thetas, values = jnp.array([0.3, 0.6, 0.9]), RNG.normal(size=(3, 2, N))

    def step(carry, theta):
        with numpyro.plate("nodes", 2):
            numpyro.sample("f", VecchiaGP(kernels.Matern52(theta), X, FULL, 0.1, scale))
        return carry, None

    found = log_density(lambda: scan(step, None, thetas), (), {}, {"f": jnp.asarray(values)})[0]
    gps = [VecchiaGP(kernels.Matern52(theta), X, FULL, 0.1, scale) for theta in thetas]
    assert found == pytest.approx(sum(gps[t].log_prob(values[t]).sum() for t in range(3)))


def test_two_stacked_make_a_deep_gp_for_predictive_and_svi():
    def model(y=None):
        with numpyro.plate("nodes", 2):
            w = numpyro.sample("w", VecchiaGP(KERNEL, X, FULL, 1e-3, 0.1, X.T))
        numpyro.sample("y", VecchiaGP(KERNEL, w.T, FULL, 1e-2), obs=y)

    prior = Predictive(model, num_samples=3)(KEY)
    assert (prior["w"].shape, prior["y"].shape) == ((3, 2, N), (3, N))
    guide = AutoDelta(model, init_loc_fn=numpyro.infer.init_to_mean)
    svi = SVI(model, guide, optax.adam(0.005), Trace_ELBO())
    losses = svi.run(KEY, 300, np.sign(X[:, 0] - 0.5) * 3, progress_bar=False).losses
    assert losses[-1] < losses[0] - 5


def test_nuts_recovers_a_lengthscale():
    x = np.random.default_rng(1).random((300, 2))
    y = np.linalg.cholesky(oracles.covariance(x, 0.09, 1e-4)) @ np.random.default_rng(2).normal(
        size=300
    )
    neighbors = vecchia.find_neighbors(x, 15)

    def model():
        theta = numpyro.sample("theta", dist.LogNormal(0, 2))
        numpyro.sample("y", VecchiaGP(kernels.Matern52(theta), x, neighbors, 1e-4), obs=y)

    theta = run(NUTS(model), draws=300)["theta"]
    assert abs(theta.mean() - 0.09) < 3 * theta.std() < 0.03


def poisson(level=None):
    level = numpyro.sample("level", dist.Normal(0.5, 1)) if level is None else level
    f = numpyro.sample("f", VecchiaGP(KERNEL, X, FULL, 0.05, loc=level))
    numpyro.deterministic("rate", jnp.exp(f))
    numpyro.sample("counts", dist.Poisson(jnp.exp(f)).to_event(1), obs=COUNTS)


def assert_same_means(first, second):
    errors = [each.var(axis=(0, 1)) / effective_sample_size(each) for each in (first, second)]
    assert np.all(
        np.abs(first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))) < 4 * np.sqrt(sum(errors))
    )
    assert np.sqrt(sum(errors)).max() < 0.06


@pytest.mark.parametrize("chain_method", ["sequential", "vectorized"])
def test_slice_sampling_agrees_with_nuts(chain_method):
    sliced = run(EllipticalSlice(poisson), 0.7, draws=6000, num_chains=2, chain_method=chain_method)
    np.testing.assert_allclose(sliced["rate"], np.exp(sliced["f"]))
    assert_same_means(sliced["f"], run(NUTS(poisson), 0.7, draws=2000)["f"])


@pytest.mark.parametrize("form", ["sample_shape", "plate", "event", "mask", "scale", "left out"])
def test_slice_sampling_draws_each_copy_of_a_site_from_its_own_posterior(form):
    gp = VecchiaGP(KERNEL, X, SOME if form == "left out" else FULL, 0.3)

    def model():
        if form in ("sample_shape", "left out"):
            f = numpyro.sample("f", gp, sample_shape=(2,))
        elif form == "event":
            f = numpyro.sample("f", gp.expand((2,)).to_event(1))
        else:
            mask = jnp.array([True, False]) if form == "mask" else True
            weight = numpyro.handlers.scale(scale=2.0 if form == "scale" else 1.0)
            with numpyro.plate("copies", 2), numpyro.handlers.mask(mask=mask), weight:
                f = numpyro.sample("f", gp)
        numpyro.sample("y", dist.Normal(f, 1.2), obs=jnp.array([[1.0], [-1.0]]))

    prior = np.stack([np.linalg.inv(oracles.covariance(X, 0.5, 0.3))] * 2)
    prior *= {"mask": np.array([1, 0])[:, None, None], "scale": 2}.get(form, 1)
    if form == "left out":
        prior[:] = 0
        prior[np.ix_([0, 1], ~OUT, ~OUT)] = np.linalg.inv(oracles.covariance(X[~OUT], 0.5, 0.3))
    covariance = np.linalg.inv(prior + np.eye(N) / 1.2**2)
    mean = covariance.sum(axis=2) * np.array([[1.0], [-1.0]]) / 1.2**2
    draws = np.asarray(run(EllipticalSlice(model), draws=10000)["f"])
    errors = (draws - mean) / np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    for moment in (errors, errors**2 - 1):
        bound = 4 * moment.std(axis=(0, 1)) / np.sqrt(effective_sample_size(moment))
        assert np.all(np.abs(moment.mean(axis=(0, 1))) < bound) and bound.max() < 0.5


def test_slice_sampling_takes_turns_with_nuts():
    gibbs = Gibbs([(EllipticalSlice(poisson), vecchia_sites), (NUTS(poisson), None)])
    both, alone = (
        run(gibbs, draws=6000, num_chains=2, chain_method=jax.vmap),
        run(NUTS(poisson), draws=2000),
    )
    for name in ("f", "level"):
        assert_same_means(both[name], alone[name])
    with pytest.raises(ValueError, match=r"level.*Gibbs"):
        run(EllipticalSlice(poisson))


def test_nuts_recovers_a_simulators_input(fits):
    surrogate, truth = fits("auto").trim(thin=5).as_function(m=20), 0.47
    others = np.array([0.2, 0.45, 0.7])

    def points(unknown):
        return problems.LOW + problems.SPAN * jnp.column_stack([jnp.full(3, unknown), others])

    observed = problems.front(np.array(points(truth)))

    def model():
        mean, var = surrogate(points(numpyro.sample("unknown", dist.Uniform(0.2, 0.8))))
        numpyro.sample("seen", dist.Normal(mean, jnp.sqrt(var + 0.2**2)), obs=observed)

    unknown = run(NUTS(model), draws=200)["unknown"]
    assert abs(unknown.mean() - truth) < 3 * unknown.std() < 0.02


def test_a_network_before_the_kernel_trains():
    x = np.linspace(0, 1, 80)[:, None]
    y, neighbors = np.sin(12 * x[:, 0] ** 4), vecchia.find_neighbors(x, 10)
    network, optimizer = eqx.nn.MLP(1, 1, 16, 1, jnp.tanh, key=KEY), optax.adam(0.02)

    @eqx.filter_jit
    def step(network, state):
        def loss(network):
            return -vecchia.log_prob(KERNEL, jax.vmap(network)(3 * x - 2), y, neighbors, 1e-4)

        value, gradient = eqx.filter_value_and_grad(loss)(network)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(network, updates), state, value

    state = optimizer.init(eqx.filter(network, eqx.is_array))
    for _ in range(600):
        network, state, value = step(network, state)
    thetas = np.geomspace(1e-3, 1, 20)
    stationary = max(vecchia.log_prob(kernels.Matern52(t), x, y, neighbors, 1e-4) for t in thetas)
    assert -value > stationary + 20
