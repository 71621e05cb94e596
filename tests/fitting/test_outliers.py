"""Runs that the others contradict are set aside, and real features are not."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxdgp
from jaxdgp import analysis, design
from jaxdgp._data.reading import read_runs
from jaxdgp._fitting.outliers import screened
from jaxdgp.functions import latin_hypercube

pytestmark = pytest.mark.filterwarnings("ignore:Runs that the others contradict")
U, TEST = latin_hypercube(40, 2, seed=3), latin_hypercube(500, 2, seed=4)


def smooth(u):
    return (
        3 + 2 * (u[:, 0] - 0.7) ** 2 + (u[:, 1] - 0.35) ** 2 + 0.15 * np.sin(5 * u[:, 0] + u[:, 1])
    )


def aside(x, y, noise=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return screened(read_runs(x, y, noise, **options)).set_aside.tolist()


def spoiled(y, rows, factors):
    y = y.copy()
    y[rows] *= factors
    return y


def error(posterior):
    return np.abs(posterior.predict_mean(TEST) - smooth(TEST)).mean()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("factors", [(0.8, 1.15), (1000, 0.001), (-1, 10)])
def test_believable_and_wild_values_are_found(seed, factors):
    rows = np.sort(np.random.default_rng(seed).choice(40, 2, replace=False))
    u = latin_hypercube(40, 2, seed=seed)
    assert aside(u, spoiled(smooth(u), rows, factors)) == rows.tolist()


def test_a_mistake_at_the_small_end_of_a_wide_output_is_found():
    y = np.exp(9 * U[:, 0] + np.sin(3 * U[:, 1]))
    row = np.argsort(y)[8]
    assert aside(U, y) == []
    y[row] /= 2
    assert aside(U, y) == [row]


def test_a_wide_output_keeps_a_run_that_touches_zero():
    y = np.exp(9 * U[:, 0] + np.sin(3 * U[:, 1]))
    y[np.argsort(y)[1]] = 1e-4
    assert aside(U, y) == []


def test_a_clean_run_at_the_edge_of_its_block_is_kept():
    u = latin_hypercube(5000, 3, seed=1)
    y = np.abs(u[:, 0] - 0.3) * (1 + u[:, 1]) + np.maximum(u[:, 1] - 0.6, 0) * np.exp(u[:, 2])
    y[7] += 1
    assert aside(u, y) == [7]


def test_they_are_found_in_a_large_noisy_table():
    u, rng = latin_hypercube(3000, 3), np.random.default_rng(0)
    rows = np.sort(rng.choice(3000, 30, replace=False))
    y = smooth(u) + 0.01 * rng.normal(size=3000)
    assert (
        aside(u, y) == [] and aside(u, spoiled(y, rows, rng.uniform(1.2, 5, 30))) == rows.tolist()
    )


REAL = {
    "jump": lambda u: smooth(u) + 2 * (u.sum(axis=1) > 1.2),
    "heavy tail": lambda u: np.exp(9 * u[:, 0] * u[:, 1]),
    "corner peak": lambda u: (1 + 6 * u.sum(axis=1)) ** -3,
    "kink": lambda u: np.abs(u[:, 0] - u[:, 1]),
    "floor": lambda u: np.maximum(u.sum(axis=1) - 1.2, 0),
}


@pytest.mark.parametrize("name", REAL)
def test_real_features_are_seldom_set_aside(name):
    tables = [latin_hypercube(40, 2, seed=seed) for seed in range(10)]
    assert sum(len(aside(u, REAL[name](u))) for u in tables) <= 2


def test_a_run_with_large_known_noise_or_a_level_of_its_own_is_not_contradicted():
    y, is_odd = spoiled(smooth(U), 5, 2), np.arange(40) == 5
    assert aside(U, y, np.full(40, 1e-6)) == [5] and aside(U, y, np.where(is_odd, 4, 1e-6)) == []
    assert aside(pd.DataFrame(U).assign(kind=np.where(is_odd, "new", "old")), y) == []


def test_one_wild_output_among_many_sets_its_run_aside():
    y = smooth(U)[:, None] + np.outer(U[:, 0], np.linspace(0, 1, 50))
    y[9, 31] *= 100
    assert aside(U, y) == [9]


@pytest.mark.filterwarnings("ignore:Runs with no response")
def test_rows_keep_their_places_through_failures_updates_and_files(tmp_path):
    y = spoiled(smooth(U), [2, 5], [np.nan, 0.7])
    with pytest.warns(UserWarning, match="set aside: row 5 "):
        jaxdgp.fit(U, y, missing="drop", method="map").save(tmp_path / "model")
    posterior = jaxdgp.load(tmp_path / "model")
    with pytest.warns(UserWarning, match="set aside: row 41 "):
        posterior = posterior.update(TEST[:3], spoiled(smooth(TEST[:3]), 1, 1000))
    verdict = posterior.validate()
    assert verdict.set_aside.tolist() == [5, 41] and "set aside" in str(verdict)
    posterior.report(tmp_path / "page.html")
    assert re.search(r"set aside</h2>.*>6<.*>42<", (tmp_path / "page.html").read_text(), re.DOTALL)
    frame, every = verdict.to_frame(), np.append(y, smooth(TEST[:3]))
    np.testing.assert_array_equal(frame["observed"], every[frame["run"]])
    assert (
        error(posterior)
        < 0.005
        < error(jaxdgp.fit(U, y, missing="drop", method="map", outliers="keep"))
    )


def test_a_lone_best_run_is_named_and_a_run_beside_it_brings_it_back():
    def well(u):
        return smooth(u) - 2 * np.exp(-np.sum((u - U[7]) ** 2, axis=1) / 0.03**2)

    posterior = jaxdgp.fit(U, well(U), effort="quick")
    assert posterior.validate().set_aside.tolist() == [7]
    assert "set aside" in " ".join(analysis.optimum(posterior).notes)
    assert "set aside" not in " ".join(analysis.optimum(posterior, maximize=True).notes)
    beside = design.suggest(posterior, 2, "minimize")
    assert 0 < np.abs(beside[0] - U[7]).max() < 0.011 < np.abs(beside[1] - U[7]).max()
    posterior = posterior.update(beside[:1], well(beside[:1]))
    assert not len(posterior.validate().set_aside) and analysis.optimum(posterior).mean < 2.5
