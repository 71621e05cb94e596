"""Inputs that are choices, through the fit and every question."""

import functools

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxdgp
from jaxdgp import analysis, design, metrics, plot
from jaxdgp._cli import main
from jaxdgp._data.reading import read_runs
from jaxdgp.functions import latin_hypercube
from jaxdgp.sklearn import DeepGPRegressor

pytestmark = pytest.mark.slow

OFFSETS = {"steel": 0.0, "cork": 2.0, "iron": 0.1, "balsa": 1.9}


def table(runs, seed):
    u = latin_hypercube(runs, 3, seed)
    material = np.array(list(OFFSETS))[(4 * u[:, 0]).astype(int)]
    return pd.DataFrame({"material": material, "size": u[:, 1], "coated": u[:, 2] > 0.5})


def simulator(x):
    x = pd.DataFrame(x, columns=["material", "size", "coated"])
    offset = x["material"].map(OFFSETS).to_numpy(float)
    return offset + 4 * (x["size"].to_numpy(float) - 0.3) ** 2 - x["coated"].to_numpy(float) / 2


X, X_NEW = table(60, 0), table(40, 1)


@functools.cache
def fitted():
    return jaxdgp.fit(X, simulator(X))


def test_levels_are_learned_kept_and_saved(tmp_path):
    fitted().save(tmp_path / "model")
    posterior = jaxdgp.load(tmp_path / "model")
    found = posterior.predict(X_NEW.iloc[:, ::-1])
    assert metrics.rmse(simulator(X_NEW), found.mean) < 0.01 and "a category" in repr(posterior)
    assert posterior.x[:, 0].tolist() == X["material"].tolist()
    np.testing.assert_array_equal(posterior.predict(X_NEW.to_numpy()).mean, found.mean)

    slopes = posterior.gradient(X_NEW)
    np.testing.assert_allclose(slopes, np.outer(8 * (X_NEW["size"] - 0.3), [0, 1, 0]), atol=0.1)
    mean, _ = jax.jit(posterior.as_function())(np.array([[1, 0.3, 0], [1.5, 0.3, 0]]))
    assert mean[0] == pytest.approx(OFFSETS["cork"], abs=0.01) and np.isnan(mean[1])


def test_every_way_to_write_a_category_gives_the_same_columns():
    y, expected = simulator(X), read_runs(X, simulator(X), None)
    numbered = X.assign(
        material=X["material"].map(dict(zip(sorted(OFFSETS), (2, 4, 6, 12), strict=True)))
    )
    for x, marked in (
        (X.astype({"material": "category"}), None),
        (pl.DataFrame(X.to_dict("list")).cast({"material": pl.Categorical}), None),
        (X.to_numpy().tolist(), None),
        (numbered, ["material"]),
        (numbered.to_numpy(float), [0]),
    ):
        runs = read_runs(x, y, None, categorical=marked)
        np.testing.assert_array_equal(
            runs.inputs.encode(runs.x), expected.inputs.encode(expected.x)
        )


@pytest.mark.parametrize("level", ["lead", 1, None])
def test_an_unseen_level_is_refused(level):
    x = X_NEW[:1].assign(material=[level])
    for call in (fitted().predict, lambda x: fitted().update(x, [1.0])):
        with pytest.raises(ValueError, match=r"column 'material', and no run .* 'balsa', 'cork'"):
            call(x)


def test_the_questions_take_levels():
    variances = np.array(
        [np.var(list(OFFSETS.values())), 16 * np.var((np.linspace(0, 1, 9999) - 0.3) ** 2), 1 / 16]
    )
    found = analysis.sobol(fitted(), {"size": (0, 1)})
    np.testing.assert_allclose(found.first, variances / variances.sum(), atol=0.01)

    curves = analysis.effects(fitted())
    effects = curves.to_frame().dropna().set_index("level")["mean"]
    assert effects["cork"] - effects["iron"] == pytest.approx(1.9, abs=0.01) and "balsa" in str(
        curves
    )
    assert [each.get_text() for each in plot.effects(curves)[0].get_xticklabels()] == sorted(
        OFFSETS
    )

    best = analysis.optimum(fitted(), {"material": ["cork", "iron"]})
    assert best.levels == ("iron", None, "True") and best.x[1] == pytest.approx(0.3, abs=0.01)
    chance = analysis.exceedance(fitted(), 1.2, {"size": 0.3, "coated": True}).probability
    assert chance == pytest.approx(0.5, abs=0.01)
    with pytest.raises(ValueError, match=r"is a category.*'steel'"):
        analysis.optimum(fitted(), {"material": (0, 1)})

    x = design.suggest(fitted(), 3, "maximize", {"size": (0, 1)})
    assert x[0, 0] in ("cork", "balsa") and len(fitted().update(x, simulator(x)).y) == 63


def test_the_regressor_takes_them():
    regressor = DeepGPRegressor().fit(X, simulator(X))
    np.testing.assert_array_equal(regressor.predict(X_NEW), fitted().predict(X_NEW).mean)


def test_a_campaign_in_the_shell(tmp_path, monkeypatch, capsys):
    def run(line, fill=None):
        assert main(line.split()) == 0
        if fill:
            runs = pd.read_csv(fill)
            runs.assign(response=simulator(runs.iloc[:, :3])).to_csv(fill, index=False)

    monkeypatch.chdir(tmp_path)
    run(f"design material={','.join(OFFSETS)} size=0:1 coated=False,True -n 60 -o a.csv", "a.csv")
    run("fit a.csv -o model.npz")
    run("suggest model.npz -n 2 --bounds material=cork -o b.csv", "b.csv")
    run("update model.npz b.csv")
    run("optimum model.npz --bounds material=cork,iron -o best.csv")
    run("report model.npz -o report.html")
    assert jaxdgp.load("model.npz").x[60:, 0].tolist() == ["cork", "cork"]
    assert pd.read_csv("best.csv").iloc[0, [0, 2]].tolist() == ["iron", True]
    assert "balsa, cork, iron, steel" in (tmp_path / "report.html").read_text()
