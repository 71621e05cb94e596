"""The parts inside other people's models."""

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
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, SVI, Gibbs, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta
from scipy.stats import multivariate_normal

from jaxdgp import kernels, vecchia
from jaxdgp.distributions import VecchiaGP, VecchiaTransform
from jaxdgp.infer import EllipticalSlice, vecchia_sites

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
