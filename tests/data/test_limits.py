"""Ranges that a response cannot leave."""

import jax
import numpy as np
import pandas as pd
import problems
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import X_NEW, Y
from scipy import stats

import jaxdgp
from jaxdgp import analysis
from jaxdgp._data import limits

SHARE = np.clip((Y - 96) / 10, 0, 1)


def answers(posterior):
    found = posterior.predict(X_NEW)
    yield from (found.mean, *found.interval(0.999), posterior.sample(X_NEW, 20))
    yield from (posterior.quantile(X_NEW, [0.001, 0.999]), posterior.predict_draws(X_NEW).mean)
    yield posterior.predict_mean(X_NEW)
    yield jax.jit(posterior.as_function())(X_NEW)[0]


@given(st.floats(-3, 4), st.floats(0.05, 3))
def test_the_moments_are_those_of_a_clipped_normal(mean, std):
    values = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000, mean, std).clip(0, 1)
    center, var = limits.moments(np.array([mean]), np.array([std**2]), np.array([[0.0], [1.0]]))
    assert center == pytest.approx(np.median(values), abs=1e-4)
    assert var == pytest.approx(np.mean((values - center) ** 2), abs=2e-4)


def test_nothing_leaves_declared_limits_even_after_saving_and_an_update(tmp_path):
    problems.fit("map", y=SHARE, limits=(0, 1)).save(tmp_path / "model")
    posterior = jaxdgp.load(tmp_path / "model").update(X_NEW[:1], [0.5 * SHARE.max()])
    assert all(np.min(each) >= 0 and np.max(each) <= 1 for each in answers(posterior))
    with pytest.raises(ValueError, match=r"1\.5 in some runs, which is outside its limits"):
        posterior.update(X_NEW[1:2], [1.5])


def test_a_floor_is_noticed_and_said_and_can_be_denied():
    y = np.maximum(Y - 100, 0)
    with pytest.warns(UserWarning, match="a floor of 0"):
        posterior = problems.fit("map", y=y)
    assert min(np.min(each) for each in answers(posterior)) == 0
    assert "floor of 0" in " ".join(repr(posterior.validate()).split())
    assert problems.fit("map", y=y, limits=(None, None)).predict(X_NEW).interval()[0].min() < 0


def test_no_chance_lies_beyond_a_declared_limit():
    posterior = problems.fit("map", y=SHARE, limits=(0, 1))
    assert analysis.exceedance(posterior, 0, below=True).probability == 0
    assert analysis.exceedance(posterior, -0.1).probability == 1


@pytest.mark.filterwarnings("ignore:Many runs give exactly")
@pytest.mark.parametrize("options", [{"method": "map"}, {"effort": "quick"}])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_chance_of_sitting_on_a_limit_is_computed(options, sign):
    u = jaxdgp.functions.latin_hypercube(60, 2)
    y = pd.DataFrame({"cost": 2 - u.sum(axis=1), "spill": sign * np.maximum(u[:, 0] - 0.4, 0)})
    posterior, box = jaxdgp.fit(u, y, **options), [(0, 1), (0, 1)]
    leaves = analysis.exceedance(posterior, 0, box, output="spill", below=sign < 0)
    assert leaves.probability == pytest.approx(0.6, abs=0.03)
    best = analysis.optimum(posterior, output="cost", constraints=f"{sign} * spill <= 0")
    assert 0.25 < best.x[0] <= 0.4
    beyond = analysis.exceedance(posterior, -sign * 0.01, box, output="spill", below=sign > 0)
    assert 0 < beyond.probability < 0.01 < beyond.interval[1] and "declare it" in str(beyond)


def test_the_ends_of_a_rounded_response_are_no_limits():
    assert np.isnan(limits.noticed(np.arange(60.0)[:, None] // 12)).all()


def test_each_output_has_limits_of_its_own():
    y = pd.DataFrame({"share": SHARE, "load": Y - 100})
    low, _ = problems.fit("map", y=y, limits={"share": (0, 1)}).predict(X_NEW).interval()
    assert np.min(low, axis=0)[0] == 0 > np.min(low, axis=0)[1]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ((1, 0), "Give .low, high."),
        (0, "Give .low, high."),
        ({"z": (0, 1)}, "'z'"),
        ((0, 1), "outside"),
    ],
)
def test_bad_limits_are_refused(given, words):
    with pytest.raises(ValueError, match=words):
        problems.fit("map", limits=given)
