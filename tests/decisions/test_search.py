"""The search, fronts and rare events on known functions, with no fit."""

import numpy as np
import pytest
from scipy import stats

from jaxdgp._data.inputs import Inputs
from jaxdgp._data.outputs import Outputs
from jaxdgp._data.region import Region
from jaxdgp._data.space import Space
from jaxdgp._decisions import constraints, forecasts, fronts, rare_events
from jaxdgp._decisions.descent import Scores
from jaxdgp._decisions.domain import Domain
from jaxdgp._decisions.search import Search

CORNERS = np.array([[0.0, 0, 0], [1, 1, 10]])
OUTPUTS = Outputs.of(np.array([[1.0], [2.0]]), ("y",), flat=True)


def domain_of(*given):
    inputs = Inputs.of_space(Space.of(dict(zip("abn", CORNERS.T, strict=True)), integer="n"))
    region = Region.to_search(inputs, None, "bounds")
    return Domain.of(inputs, region, constraints.read(given, inputs, OUTPUTS))


@pytest.mark.parametrize(
    ("given", "best"),
    [
        ((), (0.8, 0.6, 5)),
        (("a + b <= 1",), (0.6, 0.4, 5)),
        (("a + b == 1.6", "n <= 3.5"), (0.9, 0.7, 3)),
        (("a^2 + b^2 <= 0.25",), (0.4, 0.3, 5)),
        (("n + 10 * a <= 7",), (0.3, 0.6, 4)),
        ((lambda v: (v["a"] <= 0.1) | (v["b"] >= 0.9),), (0.8, 0.9, 5)),
        (("(a - 0.1)^2 + (b - 0.6)^2 <= 1e-6",), (0.101, 0.6, 5)),
    ],
)
def test_the_constrained_minimum_is_found_and_keeps_to_the_rules(given, best):
    def bowl(x):
        return (x - [0.8, 0.6, 4.6]) ** 2 @ [[1], [1], [0.1]]

    domain = domain_of(*given)
    search = Search(domain, bowl, np.random.default_rng(0))
    place = search.best(lambda _, values: Scores.of(values[:, 0]))
    np.testing.assert_allclose(search.x[place], best, atol=2e-3)
    assert not domain.shortfalls(search.x).any() and not np.any(search.x[:, 2] % 1)


def test_an_empty_domain_names_what_is_in_the_way():
    with pytest.raises(ValueError, match=r"a=1, b=1, .*misses a \+ b >= 3, by 1\. Loosen"):
        domain_of("a + b >= 3", "n <= 20").sample(64, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("c <= 1", "names 'c', which is unknown"),
        ("1 < 2", "compares two numbers"),
        ("y == 1.5", "Give a range"),
        (lambda v: v["a"] - 1, "returns numbers"),
        (lambda v: 0 < v["a"] < 1, "Join comparisons with &"),
        (3, "Give text"),
    ],
)
def test_a_wrong_constraint_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        domain_of(given)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_limit_on_a_log_normal_holds_with_its_exact_chance(sign):
    limit, sigma = np.array([0.01, 0.7, 1.2, 40]), 1.3
    moves = -sign * np.expm1([[sigma], [-sigma]]) * np.ones(4)
    margin = sign * (limit - 1)
    found = margin / forecasts._equivalent_std(margin, moves)
    np.testing.assert_allclose(found, sign * np.log(limit) / sigma)


@pytest.mark.parametrize("objectives", [2, 3])
def test_the_expected_gain_in_volume_is_that_of_sampling(objectives):
    rng = np.random.default_rng(0)
    known, mean, std = rng.random((9, objectives)), np.full(objectives, 0.35), 0.2
    # A point of the space is gained if no known point dominates it, and the new one does.
    space = 1 - 2 * stats.qmc.Sobol(objectives, rng=0).random(2**17)
    is_open = ~(known[:, None] <= space).all(axis=2).any(axis=0)
    sampled = 2**objectives * np.mean(is_open * stats.norm.cdf(space, mean, std).prod(axis=1))
    found = fronts.Gain(known, np.ones(objectives))(mean[None], np.full((1, objectives), std))
    assert np.exp(found.item()) == pytest.approx(sampled, rel=0.02)


def test_a_front_is_what_nothing_dominates():
    values = np.random.default_rng(0).integers(0, 12, (200, 3))
    values[:, 2] += 24 - values[:, :2].sum(axis=1)
    is_beaten = ((values[:, None] <= values).all(2) & (values[:, None] < values).any(2)).any(0)
    expected = np.unique(values[~is_beaten], axis=0)
    np.testing.assert_array_equal(values[fronts.undominated(values)], expected)


@pytest.mark.parametrize(
    ("dimensions", "excess", "chance"),
    [
        (2, lambda s: s[:, 0] - 5.6, stats.norm.sf(5.6)),
        (20, lambda s: s.sum(axis=1) / 20**0.5 - 5.6, stats.norm.sf(5.6)),
        (6, lambda s: np.abs(s[:, :3]).max(axis=1) - 5, 6 * stats.norm.sf(5)),
        (3, lambda s: np.sum(s**2, axis=1) - 35, stats.chi2.sf(35, 3)),
    ],
)
def test_a_rare_event_is_resolved_in_all_its_ways(dimensions, excess, chance):
    rng = np.random.default_rng(0)
    proposal = rare_events.toward(lambda s: (1.0 * (excess(s) > 0), excess(s)), dimensions, rng)
    scores, weights = proposal.sample(2**15, rng)
    assert np.mean(weights * (excess(scores) > 0)) == pytest.approx(chance, rel=0.1)
