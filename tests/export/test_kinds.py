"""Every kind of fit gives the same predictions in C, in NumPy and in an FMU."""

from pathlib import Path

import numpy as np
import problems
import pytest
from exported import in_an_fmu, in_c, in_numpy
from problems import LOW, SPAN, X

import jaxdgp
from jaxdgp._data.region import Region
from jaxdgp._export import routines
from jaxdgp._export.program import interpreter

pytestmark = pytest.mark.slow
FILES = Path(__file__).parents[1] / "files"
U, V = ((X - LOW) / SPAN).T
OLD = ("deep", "gradients", "three_outputs", "two_fidelities")


def curves():
    t = np.linspace(0, 1, 40)
    return problems.fit("map", X, np.sin(3 * U[:, None]) * t + V[:, None] ** 2 * np.cos(3 * t))


def lines():
    """One input at a time, but for one run off those lines."""
    x = np.r_[np.c_[U, 0 * U], np.c_[np.zeros(3), [0, 0.5, 1]], [[1, 1], [0, 0.7]]]
    return jaxdgp.fit(x, np.sin(3 * x[:, 0]) + x[:, 1], effort="quick")


KINDS = {
    **{
        name: lambda name=name: problems.fitted(name)
        for name in ("smooth", "auto", "deep", "dense")
    },
    "networks": lambda: jaxdgp.fit(X, problems.Y, candidates=["networks"]),
    "additive": lambda: jaxdgp.fit(X, np.abs(U - 0.5) + V**2, candidates=["additive"]),
    "curves": curves,
    "lines": lines,
    **{f"old {name}": lambda name=name: jaxdgp.load(FILES / f"485799a/{name}.npz") for name in OLD},
    "old blend": lambda: jaxdgp.load(FILES / "5c8f2e8/blend.npz"),
    "older": lambda: jaxdgp.load(FILES / "c4c7316/known_noise.npz"),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("error:.*test points")
def test_the_files_agree_with_predict(kind, tmp_path):
    posterior = KINDS[kind]()
    inputs = posterior._fit.runs.inputs
    region = Region.to_search(inputs, None, "bounds")
    x = region.at(np.random.default_rng(5).random((30, len(region.free))))
    prediction = posterior.predict(inputs.labeled(x))
    wanted = np.reshape([prediction.mean, prediction.std], (2, len(x), -1))
    for ending in ("c", "py", "fmu"):
        assert posterior.export(tmp_path / f"model.{ending}").faithful

    mean, std, alone, outside = in_c(tmp_path, x)
    assert (np.abs(np.array([mean, std]) - wanted) <= 1e-3 * wanted[1]).all() and not outside.any()
    simulated = in_an_fmu(tmp_path, x[:2], "CoSimulation")[:, : 2 * mean.shape[1]]
    for found in ([alone, std], in_numpy(tmp_path, x)[:2], np.hsplit(simulated, 2)):
        rows = len(found[0])
        assert (np.abs(np.array(found) - [mean[:rows], std[:rows]]) <= 1e-3 * std[:rows]).all()
    assert_a_page_agrees(posterior, x[:4])


def assert_a_page_agrees(posterior, x):
    """Its program makes the Cholesky factors for itself."""
    inputs = posterior._fit.runs.inputs
    program = routines.for_a_page(posterior._fit, lambda x, readings: readings)
    head = np.ones((1, len(inputs) + 2))
    factors = interpreter.run(program.routines["factors"], program.constants, head)[0]
    for noise in False, True:
        rows = np.array([[*own, noise, 1, *factors] for own in x])
        found = interpreter.run(program.routines["predict"], program.constants, rows)[:, 2:]
        own = posterior.predict(inputs.labeled(x), noise=noise)
        wanted = np.reshape([own.mean, own.std, *own.interval()], (4, len(x), -1))
        assert (np.abs(np.array(np.hsplit(found, 4)) - wanted) <= 1e-3 * wanted[1]).all()


def test_a_large_fit_gets_a_stand_in_and_says_how_far_that_strays(tmp_path):
    x = np.random.default_rng(0).random((1100, 2))
    posterior = problems.fit("map", x, np.sin(9 * x[:, 0]) * x[:, 1], m=None, nugget=1e-4)
    new = 0.1 + 0.8 * np.random.default_rng(1).random((20, 2))
    wanted = posterior.predict(new)
    with pytest.warns(UserWarning, match="stand-in that .* of the runs"):
        small = posterior.export(tmp_path / "model.py", megabytes=0.035)
    assert (tmp_path / "model.py").stat().st_size > 0.03e6  # It takes the room that it is allowed.
    assert not small.faithful and f"{small.mean_error:.2g}" in (tmp_path / "model.py").read_text()
    errors = np.abs(in_numpy(tmp_path, new)[0][:, 0] - wanted.mean) / wanted.std
    assert small.mean_error / 20 < errors.max() <= small.mean_error

    assert posterior.export(tmp_path / "model.py", megabytes=1, noise=False).faithful
    assert (tmp_path / "model.py").stat().st_size < 1e6
    np.testing.assert_allclose(in_numpy(tmp_path, new)[0][:, 0], wanted.mean, atol=1e-8)
    with pytest.raises(ValueError, match="Allow more megabytes"):
        posterior.export(tmp_path / "model.py", megabytes=1e-3)
