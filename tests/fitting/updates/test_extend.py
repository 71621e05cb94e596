"""Resuming, trimming, seeding and updating."""

import numpy as np
import problems
import pytest
from problems import X_NEW, Y_NEW, X, Y
from scipy import stats

from jaxdgp import metrics
from jaxdgp.functions import latin_hypercube


@pytest.mark.parametrize(("name", "burn"), [("auto", 30), ("ess", 200), ("deep", 20)])
def test_resuming_is_one_longer_run(fits, name, burn):
    sweeps = problems.SETTINGS[name]["sweeps"]
    longer = problems.fit(name, sweeps=sweeps + 26, burn=burn)
    resumed = fits(name).resume(7).resume(19)
    assert resumed.draws == longer.draws > fits(name).draws
    np.testing.assert_array_equal(resumed.predict(X_NEW).var, longer.predict(X_NEW).var)


def test_resuming_can_find_the_neighbors_again(fits):
    old = fits("ess")._state.chains[0].graphs[-1]
    assert fits("ess").resume(20)._state.chains[0].graphs[-1] is old
    new = fits("ess").resume(20, recondition=True)._state.chains[0].graphs[-1]
    assert not np.array_equal(new.order, old.order)


def test_trimming_keeps_those_draws_of_each_chain(fits):
    every = fits("auto").warp(X_NEW).reshape(2, 10, -1)
    np.testing.assert_array_equal(
        fits("auto").trim(4, 2).warp(X_NEW).reshape(2, 3, -1), every[:, 4::2]
    )
    with pytest.raises(ValueError, match="10 draws"):
        fits("auto").trim(10)


@pytest.mark.parametrize("name", problems.SETTINGS)
def test_an_update_learns_the_new_runs(fits, name):
    """Short chains vary, so the middle one of five counts."""
    y, ratios = problems.responses(name, X_NEW[:4]), []
    for old in (fits(name), *(problems.fit(name, seed=seed) for seed in range(1, 5))):
        updated = old.update(X_NEW[:4], y)
        before, after = (each.predict(X_NEW[:4], noise=False) for each in (old, updated))
        assert (len(old.x), len(updated.x)) == (60, 64)
        assert updated._state.done <= old._state.done / 5
        errors = metrics.rmse(y, after.mean) / metrics.rmse(y, before.mean)
        ratios.append([errors, after.var.sum() / before.var.sum()])
    assert np.all(np.median(ratios, axis=0) < 1), ratios


@pytest.mark.slow
def test_single_additions_compile_only_when_the_rows_outgrow_their_array(compilations):
    x, y = np.vstack([X, X_NEW]), np.append(Y, Y_NEW)
    posterior, compiled_at = problems.fit("auto", x[:58], y[:58]).update(x[58:59], y[58]), []
    for row in range(59, 84):
        compilations.clear()
        posterior = posterior.update(x[row : row + 1], y[row])
        compiled_at += [row + 1] * bool(compilations)
    assert set(compiled_at) <= {65, 66}  # into the array of 96 rows, and then within it
    assert metrics.rmse(y[84:], posterior.predict(x[84:]).mean) < 0.1 * Y_NEW.std()


def test_a_seeded_fit_starts_where_the_small_one_ended():
    leads = []
    for seed in range(7):  # One chain's lead can be anything from 0 to 80.
        small = problems.fit("ess", X[:40], Y[:40], seed=seed)
        short = {"sweeps": 3, "burn": 0, "thin": 1, "seed": seed}
        seeded, cold = problems.fit("ess", start=small, **short), problems.fit("ess", **short)
        leads.append(seeded._state.pooled[0].log_likelihood - cold._state.pooled[-1].log_likelihood)
    assert np.median(leads) > 10
    with pytest.raises(ValueError, match="method='ess'"):
        problems.fit("auto", start=small)


def test_a_seed_may_have_other_rows(fits):
    posterior = problems.fit("auto", X_NEW, Y_NEW, start=fits("auto"), sweeps=12)
    assert metrics.rmse(Y, posterior.predict(X).mean) < 0.1 * Y.std()


def scores(posterior, x, y):
    found = posterior.predict(x)
    return metrics.crps(y, found.mean, found.std), metrics.coverage(y, found.mean, found.std)


def test_single_updates_are_about_as_good_as_a_fresh_fit():
    """One pair of such short chains can differ twofold either way, so it takes eight designs.

    Their mean ratio has a standard error of 13%. Updates that learned nothing would give about 3.
    """
    designs = [problems.LOW + problems.SPAN * latin_hypercube(60, 2, seed=k) for k in range(8)]
    x_new, found = problems.LOW + problems.SPAN * latin_hypercube(400, 2, seed=8), []
    for seed, x in enumerate(designs):
        y = problems.front(x)
        posterior = problems.fit("auto", x[:41], y[:41], seed=seed)  # too many to be fitted afresh
        for row in range(41, 60):
            posterior = posterior.update(x[row : row + 1], y[row])
        both = posterior, problems.fit("auto", x, y, seed=seed)
        found.append([scores(each, x_new, problems.front(x_new)) for each in both])
    (crps, coverage), (fresh_crps, _) = np.transpose(found, (1, 2, 0))
    assert stats.gmean(crps / fresh_crps) < 1.5
    assert coverage.mean() >= 0.9


@pytest.mark.parametrize("name", ["map", "auto"])
def test_runs_far_outside_the_range_give_a_fresh_fit(fits, name):
    inner = X[:, 0] < np.quantile(X[:, 0], 0.6)
    first = problems.fit(name, X[inner], Y[inner])
    expected = fits(name).predict(X_NEW).mean
    for later in (first.update(X[~inner], Y[~inner]), problems.fit(name, start=first)):
        np.testing.assert_allclose(later.predict(X_NEW).mean, expected, atol=0.05 * Y.std())
        assert scores(later, X_NEW, Y_NEW)[1] >= 0.85


def test_a_start_is_calibrated_on_old_rows_too_unless_that_is_turned_off():
    first = problems.fit("auto")
    again = problems.fit("auto", start=first)
    assert 1 != again._state.inflation != first._state.inflation
    assert problems.fit("auto", start=first, calibrate=False)._state.inflation == 1
