"""Whatever meets a model in another unit is refused, and another spelling of its unit is not."""

from pathlib import Path

import pytest
from problems import X, Y

from jaxdgp._cli import main
from jaxdgp._cli.tables import Table
from jaxdgp._common import units

ROWS = "".join(f"{a},{b},{y}\n" for (a, b), y in zip(X, Y, strict=True))
QUICK = "--layers 1 --method map"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("units")
    (folder / "runs.csv").write_text("a,b,sag\nmm,m/s,°C\n" + ROWS, "utf-8")
    assert main(f"fit {folder}/runs.csv -o {folder}/model.npz {QUICK}".split()) == 0
    return folder / "model.npz"


@pytest.mark.parametrize(
    ("command", "table"),
    [
        ("predict {} t.csv", "a [in],b\n0.5,0.5\n"),
        ("score {} t.csv", "a,b,sag\nmm,m/s,[in]\n" + ROWS),
        ("update {} t.csv -o new.npz", "a,b,sag [in]\n0.5,0.5,1\n"),
        ("suggest {} --pending t.csv", "a (in),b\n0.5,0.5\n"),
        ("distribution {} --samples t.csv", "a [in]\n0.1\n0.5\n0.7\n"),
        ("optimum {} --bounds a[in]=0:1", ""),
        ("fit t.csv -o new.npz --lower {}", "a,b,sag\nin,m/s,K\n" + ROWS),
        ("calibrate {} t.csv", "a [in],sag\n0.5,1\n"),
        ("calibrate {} t.csv", "a,sag [in]\n0.5,1\n"),
        ("calibrate {} t.csv", "a,sag,sd_sag [in]\n0.5,1,0.1\n"),
        ("history-match {} t.csv", "a,output,value [in],sd\n0.5,sag,1,0.1\n"),
        ("history-match {} t.csv", "a,output,value,sd [in]\n0.5,sag,1,0.1\n"),
        ("history-match {} t.csv", "a,output,value,sd\n0.5,sag [in],1,0.1\n"),
        ("history-match {} t.csv", "a,output,value,sd,Unit\n0.5,sag,1,0.1,in\n"),
    ],
    ids=lambda text: text[:32],
)
def test_another_unit_is_refused(model, command, table, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("t.csv").write_text(table)
    assert main(command.format(model).split()) == 1
    assert "in [in], and the model has it in" in capsys.readouterr().err


def test_another_spelling_is_taken(model, tmp_path, capsys):
    (tmp_path / "t.csv").write_text("a [millimeters],b [m s^-1],sag (deg C)\n" + ROWS)
    assert main(f"score {model} {tmp_path}/t.csv".split()) == 0
    assert not capsys.readouterr().err


def test_units_are_compared_by_their_factors():
    alike = "m/s²=m*s**-2,µm=um,N·m=Nm,N-m=m N,W/(m K)=W/mK,1/s=s-1,-=1,°=deg,kg/m^3=kg m⁻³,℃=degC"
    unlike = "mm=m,ms=m s,mN=Nm,MPa=mPa,°C=K,°C=C,%=-,m2=m3,kg=1000 kg,m/s=m s,rad=deg,mK=m K"
    assert not [pair for pair in alike.split(",") if units.differ(*pair.split("="))]
    assert not [pair for pair in unlike.split(",") if not units.differ(*pair.split("="))]
    assert not units.differ(units.root("m²/s²"), "m/s") and not units.root("m/s²")


def test_joined_studies_in_other_units_are_refused(tmp_path):
    (tmp_path / "t.txt").write_text("% a (mm) y (K)\n1 2\n3 4\n% a (in) y (K)\n5 6\n7 9\n")
    with pytest.raises(ValueError, match="line 4 gives other units"):
        Table(str(tmp_path / "t.txt"))
