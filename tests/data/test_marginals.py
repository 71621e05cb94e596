"""A distribution is read right from SciPy's old and new classes and NumPyro, or refused."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import problems
import pytest
from scipy import stats

from jaxdgp import analysis
from jaxdgp._data import marginals
from jaxdgp.functions import latin_hypercube

SHARES = np.array([1e-9, 1e-3, 0.31, 0.77, 1 - 1e-9])


@functools.cache
def fitted(shape="rising"):
    a, b = 10 * latin_hypercube(40, 2).T
    y = a + b / 100 if shape == "rising" else 10 - (a - 5) ** 2 + b / 100
    return problems.fit("map", pd.DataFrame({"a": a, "b": b}), y)


@pytest.mark.parametrize(
    ("make", "same"),
    [
        (lambda: stats.Uniform(a=300, b=400), stats.uniform(300, 100)),
        (lambda: stats.truncate(stats.Normal(), -1, 2), stats.truncnorm(-1, 2)),
        (lambda: stats.make_distribution(stats.poisson)(mu=3.0), stats.poisson(3)),
        (lambda: dist.Normal(300.0, 1e-3), stats.norm(300, 1e-3)),
        (lambda: dist.Weibull(5.0, 3.0), stats.weibull_min(3, scale=5)),
        (lambda: dist.Gamma(5.0, 2.0), stats.gamma(5, scale=0.5)),
        (lambda: dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
        (lambda: dist.NegativeBinomial2(3.0, 2.0), stats.nbinom(2, 0.4)),
        (lambda: dist.DiscreteUniform(2, 5), stats.randint(2, 6)),
    ],
)
def test_each_library_gives_the_same_quantiles_also_in_single_precision(make, same):
    with jax.enable_x64(False):
        found = marginals.read(make(), "x")
        np.testing.assert_allclose(found(SHARES), same.ppf(SHARES), rtol=1e-7)
    assert found.is_discrete == found.is_whole == hasattr(same, "pmf")


@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.VonMises(0.0, 1.0),
        lambda: dist.Normal(np.ones(2)),
        lambda: dist.TransformedDistribution(
            dist.Gamma(2.0), dist.transforms.AffineTransform(3.0, 2.0)
        ),
        lambda: stats.norm([3, 4]),
        lambda: stats.norm(3, -1),
        lambda: stats.Uniform,
    ],
)
def test_what_cannot_be_used_is_refused_by_name(make):
    with pytest.raises(ValueError, match="inputs for 'a' is"):
        analysis.exceedance(fitted(), 5, {"a": make()})


def listed(values, chances):
    return stats.rv_discrete(values=(values, chances))


@pytest.mark.parametrize(
    ("shape", "given", "limit", "chance"),
    [
        ("rising", listed([2, 9], [1 - 5e-4, 5e-4]), 5, 5e-4),
        ("rising", listed([1, 8], [1 - 1e-7, 1e-7])(loc=1), 8.5, 1e-7),
        ("rising", listed([2, 3, 4.4], [0.5, 0.5 - 1e-4, 1e-4]), 4.25, 1e-4),
        ("rising", stats.poisson(1e-5, loc=2), 2.5, 1e-5),
        ("peaked", listed([1, 5, 9], [0.5, 1e-6, 0.5 - 1e-6]), 5, 1e-6),
    ],
)
def test_a_rare_value_counts(shape, given, limit, chance):
    found = analysis.exceedance(fitted(shape), limit, {"a": given}, noise=False)
    assert found.probability == pytest.approx(chance, rel=0.1)


def test_what_needs_an_order_or_a_density_refuses_a_distribution_without():
    hidden = {"a": listed([1, 5.5, 9], [0.5, 1e-6, 0.5 - 1e-6])}
    with pytest.raises(ValueError, match="'a', which has a rare value"):
        analysis.exceedance(fitted(), 5, hidden, correlation={("a", "b"): 0.5})
    with pytest.raises(ValueError, match=r"'a' .* has a discrete prior"):
        analysis.calibrate(fitted(), 5.0, sd=0.1, inputs=hidden)
