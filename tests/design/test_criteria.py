"""Each criterion against brute force."""

import numpy as np
import oracles
import problems
import pytest
from problems import SPAN, X_NEW, Y_NEW, Y
from scipy import integrate, stats

from jaxdgp import Posterior, design


def with_all_draws(posterior):
    """Its leading model, in which the draws that predict are those of `predict_draws`."""
    return Posterior(posterior._state)


@pytest.mark.parametrize("maximize", [False, True])
def test_expected_improvement_is_the_integral(fits, maximize):
    posterior, sign = with_all_draws(fits("ess")), -1 if maximize else 1
    each = posterior.predict_draws(X_NEW, noise=False)
    z = np.linspace(-9, 9, 4001)[:, None, None]
    gain = np.maximum(sign * (101 - each.mean - each.std * z), 0)
    expected = integrate.trapezoid(gain * stats.norm.pdf(z), z, axis=0).mean(axis=0)
    found = design.expected_improvement(posterior, X_NEW, 101, maximize=maximize)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    default = design.expected_improvement(fits("ess"), X_NEW, maximize=maximize)
    best = Y.max() if maximize else Y.min()
    np.testing.assert_array_equal(
        default, design.expected_improvement(fits("ess"), X_NEW, best, maximize=maximize)
    )


@pytest.mark.parametrize("best", [50.0, -1e5])
def test_the_log_form_does_not_underflow(fits, best):
    prediction = fits("map").predict(X_NEW, noise=False)
    z = (best - prediction.mean) / prediction.std
    series = np.log(prediction.std) + stats.norm.logpdf(z) + np.log(z**-2 - 3 * z**-4)
    found = design.expected_improvement(fits("map"), X_NEW, best, log=True)
    assert found.max() < -750
    np.testing.assert_allclose(found, series, rtol=1e-8)


def test_entropy_is_that_of_a_coin(fits):
    posterior = with_all_draws(fits("ess"))
    each = posterior.predict_draws(X_NEW, noise=False)
    expected = stats.bernoulli(stats.norm.sf(101, each.mean, each.std)).entropy().mean(axis=0)
    assert expected.max() > 0.01
    np.testing.assert_allclose(design.entropy(posterior, X_NEW, 101), expected, atol=1e-12)


@pytest.mark.parametrize("m", [None, 25])
def test_alc_and_imse_are_the_variance_after_adding_the_run(fits, m):
    """Each reference point conditions on its ``m`` nearest rows, and then on the candidate too."""
    posterior, left = fits("dense").trim(burn=2), []
    assert posterior.draws == 1
    for number in range(posterior.draws):
        old, new, _, _, nugget, scale = problems.outer_layer(posterior, number, X_NEW, m)
        for point in new[8:, None]:
            near = old[np.argsort(np.linalg.norm(old - point, axis=1))[:m]]
            sets = [near, *(np.vstack([near, candidate]) for candidate in new[:8])]
            var = [oracles.condition(rows, rows[:, 0], point, 1.0, nugget)[1] for rows in sets]
            left.append(scale * np.ravel(var))
    # The latent layer's uncertainty moves a point a little, and so changes its variance.
    predicted = posterior.predict(X_NEW[8:], m=m, noise=False).var
    before, *after = predicted @ (left / np.array(left)[:, :1]) / len(left)
    arguments = posterior, X_NEW[:8], X_NEW[8:]
    np.testing.assert_allclose(design.imse(*arguments, m=m), after, rtol=1e-6)
    np.testing.assert_allclose(design.alc(*arguments, m=m), before - np.array(after), rtol=1e-4)


@pytest.mark.parametrize("name", ["auto", "smooth"])
def test_alc_and_imse_add_up_to_the_predicted_variance_also_outside_the_runs(fits, name):
    reference = X_NEW + 0.2 * problems.SPAN
    arguments = fits(name), X_NEW[:8], reference
    predicted = fits(name).predict(reference, noise=False).var.mean()
    np.testing.assert_allclose(design.alc(*arguments) + design.imse(*arguments), predicted)


def test_criteria_take_the_outputs_shape(fits):
    assert design.alc(fits("deep"), X_NEW).shape == (40, 2)
    assert design.entropy(fits("deep"), X_NEW, [100, 0]).shape == (40, 2)


def test_a_batch_starts_with_the_best_and_avoids_its_twins(fits):
    candidates = np.vstack([X_NEW, X_NEW, X_NEW + 1e-4 * SPAN])
    rows = design.batch(fits("map"), candidates, 5)
    assert rows[0] % 40 == design.alc(fits("map"), candidates).argmax() % 40
    assert len(set(rows % 40)) == 5
    with pytest.raises(ValueError, match="only 80"):
        design.batch(fits("map"), candidates, 81)


@pytest.mark.parametrize("name", ["map", "auto", "ess"])
def test_a_deterministic_run_is_never_proposed_again(fits, name):
    made = problems.X.astype(np.float32)  # as after a round trip through a file
    candidates = np.vstack([made, X_NEW[Y_NEW.argsort()[-3:]]])
    for criterion, options in (
        (design.expected_improvement, {}),
        (design.expected_improvement, {"log": True}),
        (design.entropy, {"limit": Y[0]}),
        (design.alc, {}),
    ):
        assert criterion(fits(name), candidates, **options).argmax() >= 60
        assert set(design.batch(fits(name), candidates, 3, criterion, **options)) == {60, 61, 62}
    with pytest.raises(ValueError, match=r"only 3 .* not yet run"):
        design.batch(fits(name), candidates, 4)


def test_a_noisy_run_may_be_replicated():
    noisy = Y + np.random.default_rng(1).normal(size=len(Y))
    for posterior in (problems.fit("map", y=noisy), problems.fit("map", y=noisy, noise=1.0)):
        assert len(design.batch(posterior, problems.X, 2, design.expected_improvement)) == 2


@pytest.mark.parametrize("maximize", [False, True])
def test_expected_improvement_of_a_logarithm_is_the_log_normal_integral(fits, maximize):
    posterior, sign = with_all_draws(fits("smooth").trim(thin=8)), -1 if maximize else 1
    x = problems.LOW + SPAN * np.array([[1.2, 1.2], [-0.2, -0.2], [0.5, 1.2]])
    each = posterior.predict_draws(x, noise=False)
    best = each.mean[0, 0]
    log_std = np.sqrt(np.log1p(each.var / each.mean**2))
    assert log_std.max() > 0.05
    z = np.linspace(-12, 12, 40001)[:, None, None]
    gain = np.maximum(sign * (best - each.mean * np.exp(log_std * z - log_std**2 / 2)), 0)
    expected = integrate.trapezoid(gain * stats.norm.pdf(z), z, axis=0).mean(axis=0)
    found = design.expected_improvement(posterior, x, best, maximize=maximize)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-12)
