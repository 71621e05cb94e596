"""A whole campaign in the shell, with awkward names, and its report in a browser."""

import base64
import io
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from playwright.sync_api import sync_playwright

import jaxdgp
from jaxdgp._cli import main
from jaxdgp._cli.tables import Table
from jaxdgp._common.csv_text import as_csv

SPEED, COST, DRAG = "=SUM(1,2)", "$a^ in $ <b>", "<script>alert(1)</script>"
QUICK = "--layers", "1", "--method", "map"


def fill_in(path):
    """What the user does: runs the simulator, and types its results into the last column."""
    table = pd.read_csv(path)
    speed, cost, _ = table.to_numpy().T
    table.iloc[:, -1] = np.sin(speed) + np.log10(cost) / 10
    table.to_csv(path, index=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("campaign")
    runs, model = str(folder / "runs.csv"), str(folder / "model.npz")
    bounds = f"{SPEED}=-3:3", f"{COST}=1:1000"
    assert main(["design", *bounds, "--log", COST, "-n", "50", "--target", DRAG, "-o", runs]) == 0
    assert main(["fit", runs, "-o", model]) == 1
    fill_in(runs)
    assert main(["fit", runs, "-o", model]) == 0
    return folder


@pytest.fixture
def command(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    return lambda *words: (main(words), *capsys.readouterr())


def test_the_design_has_a_run_in_each_slice_of_each_input(folder):
    speed, cost, _ = pd.read_csv(folder / "runs.csv").to_numpy().T
    for shares in ((speed + 3) / 6, np.log10(cost) / 3):
        np.testing.assert_array_equal(np.sort(np.floor(50 * shares)), np.arange(50))


def test_suggested_runs_are_filled_in_and_added(command):
    status, _, _ = command("suggest", "model.npz", "-n", "3", "-o", "next.csv")
    assert status == 0 and list(pd.read_csv("next.csv")) == [f"'{SPEED}", COST, DRAG]
    assert "is empty. Fill it in" in command("update", "model.npz", "next.csv")[2]
    fill_in("next.csv")
    assert "may hold results" in command("suggest", "model.npz", "-o", "next.csv")[2]
    status, out, _ = command("update", "model.npz", "next.csv", "-o", "more.npz")
    assert status == 0 and "53 runs" in out and "is very good" in out
    np.testing.assert_allclose(jaxdgp.load("more.npz").x[50:], pd.read_csv("next.csv").iloc[:, :2])
    assert "already has every run" in command("update", "more.npz", "next.csv")[2]


def test_a_table_with_no_header_gets_suggestions_in_its_own_order(command):
    speed, cost, drag = pd.read_csv("runs.csv").to_numpy().T
    np.savetxt("bare.dat", np.column_stack([drag, speed, cost, 0 * cost + 1e-4]))
    _, out, _ = command("fit", "bare.dat", "-o", "bare.npz", "--target=1", "--noise=4", *QUICK)
    assert "The fit of 1 is" in out
    table = pd.read_csv(io.StringIO(command("suggest", "bare.npz", "--bounds", "3=10")[1]))
    table.fillna({"column 1": 0.25, "noise_variance": 0.5}).to_csv("bare.csv", index=False)
    assert command("update", "bare.npz", "bare.csv")[0] == 0
    updated = jaxdgp.load("bare.npz")
    assert (updated.x[-1, 1], updated.y[-1], updated._state.runs.noise[-1]) == (10, 0.25, 0.5)


def test_the_questions_are_answered_in_the_tables_names(command):
    for _ in range(2):  # An earlier answer may be replaced.
        assert "counting from 1" in command("validate", "model.npz", "-o", "unseen.csv")[1]
    assert pd.read_csv("unseen.csv")["run"].tolist() == list(range(1, 51))

    _, out, _ = command("sensitivity", "model.npz", "-o", "indices.csv")
    assert out.index(SPEED) < out.index(COST)
    assert pd.read_csv("indices.csv")["input"].tolist() == [f"'{SPEED}", COST]

    fixed = "--bounds", f"{COST.upper()}=100"
    assert command("optimum", "model.npz", "--maximize", *fixed, "-o", "best.csv")[0] == 0
    best = pd.read_csv("best.csv").iloc[0, :3]
    np.testing.assert_allclose(best, [np.pi / 2, 100, 1.2], rtol=1e-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("optimum model.npz --bounds mass=1:2", "names 'mass'"),
        ("optimum model.npz --target lift", "names 'lift'"),
        ("suggest model.npz --goal limit", "needs a limit"),
        ("report model.npz -o model.npz", "would be lost"),
        ("design a=0:1 A=0:2", "named twice"),
        ("design a=0:1 --log a", "positive"),
        ("design a=0:1 -o runs.csv", "may hold results"),
        ("validate model.npz -o runs.csv", "may hold results"),
        ("suggest model.npz -n 0", "--runs is 0"),
    ],
)
def test_a_mistake_is_one_line(command, line, message):
    status, out, err = command(*line.split())
    assert (status, out, err.count("\n")) == (1, "", 1) and message in err


NAMES = st.text("=+-@#%!/';,|\" .1aé$", min_size=1, max_size=6).map(str.strip).filter(bool)


@given(st.lists(NAMES, min_size=1, max_size=3, unique=True))
def test_names_come_back_from_a_table_and_start_no_formula(tmp_path_factory, names):
    path = tmp_path_factory.mktemp("names") / "table.csv"
    names = [*names, "first", "last"]
    path.write_text(as_csv((name, np.array([0.5, 1.5, 2.25])) for name in names), "utf-8")
    assert Table(str(path)).names == names
    header = pd.read_csv(path, header=None, dtype=str).iloc[0]
    assert not any(part.lstrip(' "')[:1] in tuple("=+-@") for part in ";".join(header).split(";"))


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_report_stands_alone_fits_the_screen_and_keeps_names_as_text(command, folder):
    assert command("report", "model.npz", "-o", "report.html")[0] == 0
    address, asked = (folder / "report.html").as_uri(), []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page()
        page.on("request", lambda request: asked.append(request.url))
        page.goto(address)
        for width in (1200, 340):
            page.set_viewport_size({"width": width, "height": 700})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.locator(".verdict").bounding_box()["y"] < 350
        assert f"The fit of {DRAG} is very good" in page.inner_text(".verdict")
        assert page.locator("script").count() == 2 and page.locator("b").count() == 0
        pictures = page.evaluate("[...document.images].map(each => [each.naturalWidth, each.src])")
    assert [url for url in asked if not url.startswith("data:")] == [address]
    assert len(pictures) == 6 and all(width > 0 for width, _ in pictures)
    assert ">$a^ in $ &lt;b&gt;<" in base64.b64decode(pictures[2][1].split(",")[1]).decode()


def test_a_growing_table_adds_only_its_new_runs_and_a_typo_spoils_no_model(command, folder):
    table = pd.read_csv("runs.csv")
    table[:48].to_csv("fewer.csv", index=False)
    assert command("fit", "fewer.csv", "-o", "growing.npz", "--outliers", "keep", *QUICK)[0] == 0
    before = (folder / "growing.npz").read_bytes()

    mistyped = table.copy()
    mistyped.iloc[-1, -1] = 1e4
    mistyped.to_csv("mistyped.csv", index=False)
    status, _, err = command("update", "growing.npz", "mistyped.csv")
    assert status == 1 and "spoil" in err and (folder / "growing.npz").read_bytes() == before

    assert "already has 48" in command("update", "growing.npz", "runs.csv")[1]
    assert len(jaxdgp.load("growing.npz").y) == 50


@pytest.mark.parametrize("kind", ["xlsx", "parquet"])
def test_a_table_is_written_in_the_format_of_its_name_and_read_back(command, kind):
    read, name = {"xlsx": pd.read_excel, "parquet": pd.read_parquet}[kind], f"planned.{kind}"
    assert command("suggest", "model.npz", "-n", "3", "-o", name)[0] == 0
    table = read(name)
    assert list(table) == [SPEED, COST, DRAG] and table[DRAG].isna().all()
    assert command("predict", "model.npz", name, "-o", f"predicted.{kind}")[0] == 0
    expected = jaxdgp.load("model.npz").predict(table[[SPEED, COST]]).mean
    np.testing.assert_allclose(read(f"predicted.{kind}")["mean"], expected)


def test_a_format_that_cannot_be_written_is_refused(command):
    status, _, said = command("design", "a=0:1", "-o", "plan.xls")
    assert status == 1 and ".csv, .xlsx or .parquet" in said


def test_a_name_may_be_given_with_its_unit(command):
    assert command("suggest", "model.npz", "--bounds", f"{COST} [EUR]=30")[1].endswith(",30.0,\n")
