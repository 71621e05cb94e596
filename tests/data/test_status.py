"""A column that says which runs finished is obeyed, or the table is refused."""

import numpy as np
import pandas as pd
import pytest

import jaxdgp
from jaxdgp._cli import main
from jaxdgp.functions import latin_hypercube

X = pd.DataFrame(latin_hypercube(20, 2), columns=["a", "b"])
Y, IS_BAD = (X["a"] + X["b"] ** 2).rename("drag"), np.isin(np.arange(20), [3, 11])
COLUMNS = [
    ("state", "COMPLETE", "PRUNED"),
    ("Status", "ok", "not converged"),
    ("converged", "True", "False"),
    ("solver_converged", "1", "0"),
    ("exit code", "0", "139"),
    ("crashed", "no", "yes"),
]


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def fit(name, good, bad, *flags):
        table = X.join(Y).assign(**{name: np.where(IS_BAD, bad, good)})
        table.to_csv("runs.csv", index=False)
        status = main(["fit", "runs.csv", "-o", "m.npz", "--method", "map", *flags])
        return status, "".join(capsys.readouterr())

    return fit


@pytest.mark.parametrize("column", COLUMNS)
def test_the_shell_obeys_it(fit, column):
    status, said = fit(*column, "--target", "drag")
    assert status == 0 and "it says which runs finished" in said
    runs = jaxdgp.load("m.npz")._fit.runs
    assert runs.failed == (3, 11) and runs.inputs.names == ("a", "b")
    assert main(["update", "m.npz", "runs.csv"]) == 1  # It has them all, and none is made good.


def test_the_shell_refuses_what_is_unclear(fit):
    assert fit("state", "COMPLETE", "FAIL")[0] == 0
    status, said = fit("converged", 1, 0)
    assert status == 1 and "Name the response with --target" in said
    for column in (("status", 1, 0), ("status", "ok", "warning")):
        status, said = fit(*column, "--target", "drag")
        assert status == 1 and "not clear what" in said
    assert fit("state", "solid", "liquid", "--target", "drag")[0] == 0


@pytest.mark.filterwarnings("ignore:Runs with no response")
@pytest.mark.parametrize(("name", "good", "bad"), COLUMNS)
def test_python_refuses_the_responses_of_unfinished_runs(name, good, bad):
    column = {name: np.where(IS_BAD, bad, good)}
    for x, y in ((X.assign(**column), Y), (X, Y.to_frame().assign(**column))):
        with pytest.raises(ValueError, match=r"did not finish: row 3, 11 .*missing='drop'"):
            jaxdgp.fit(x, y)
    assert len(jaxdgp.fit(X.assign(**column), Y, categorical=[name], method="map").y) == 20
