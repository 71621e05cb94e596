"""One awkward fit, from the shell to exported files and to the report in a browser."""

import ctypes
import runpy
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import fmpy
import numpy as np
import pandas as pd
import pytest
from exported import compiled, in_an_fmu, in_c, in_numpy
from playwright.sync_api import sync_playwright

import jaxdgp
from jaxdgp import functions
from jaxdgp._cli import main
from jaxdgp._report import curves

SPEED, METAL = 'a*/ int b; /* ??/ "\\ [m/s]', "</script><b>%s%n$name"
LIFT, DRAG = '"""+exit(3)+"""&<\u202e', "outside"
LEVELS = "'); x('", "iron", "µ*/"
X = np.array([[0.3, 1], [0.7, 2], [1.5, 0], [0.5, 7]])
needs_a_browser = pytest.mark.skipif(
    not shutil.which("chromium"), reason="Chromium is not installed"
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("handover")
    speed, metal = functions.latin_hypercube(60, 1)[:, 0], np.arange(60) % 3
    table = pd.DataFrame({SPEED: speed, METAL: np.array(LEVELS)[metal]})
    table[f"{LIFT} [N]"] = np.where(speed > 0.85, np.nan, np.sin(5 * speed) + metal / 3)
    table[DRAG] = np.where(speed > 0.85, np.nan, np.maximum(speed - 0.3, 0) * (1 + metal))
    table.to_csv(folder / "runs.csv", index=False)
    model, quick = str(folder / "model.npz"), ("--layers", "1", "--method", "map")
    assert main(["fit", str(folder / "runs.csv"), "--target", "3", "4", "-o", model, *quick]) == 0
    for ending in ("c", "py", "fmu"):
        assert main(["export", model, "-o", str(folder / f"model.{ending}")]) == 0
    return folder


@pytest.fixture(scope="module")
def posterior(folder):
    return jaxdgp.load(folder / "model.npz")


def predicted(posterior, x):
    rows = np.array([[speed, LEVELS[int(code)]] for speed, code in x], object)
    return posterior.predict(rows), posterior.failure_probability(rows)


@pytest.mark.filterwarnings("ignore:.*far outside")
def test_all_three_keep_hostile_names_as_text_and_tell_a_point_outside(folder, posterior):
    wanted, failure = predicted(posterior, X[:3])
    mean, std, _, outside = in_c(folder, X)
    assert outside.tolist() == [0, 0, 1, 1] and np.isnan(mean[3]).all()
    simulated = in_an_fmu(folder, X[:3], "ModelExchange")
    for found in (
        np.hstack([mean, std])[:3],
        np.hstack(in_numpy(folder, X[:3])[:2]),
        simulated[:, :4],
    ):
        np.testing.assert_allclose(
            found, np.hstack([wanted.mean, wanted.std]), rtol=1e-3, atol=1e-7
        )
    np.testing.assert_allclose(simulated[:, 4:].T, [outside[:3], failure], atol=1e-9)


def test_the_fmu_has_names_units_ranges_and_levels(folder, posterior):
    speed, metal, lift, *others = fmpy.read_model_description(folder / "model.fmu").modelVariables
    assert (speed.name, speed.unit, float(speed.max)) == (SPEED, "m/s", posterior.x[:, 0].max())
    assert (metal.name, lift.unit) == (METAL, "N")
    assert tuple(item.name for item in metal.declaredType.items) == LEVELS
    assert [each.name for each in others[-2:]] == ["outside_", "failure_probability"]


def test_the_python_file_takes_names_and_refuses_what_it_cannot_predict(folder, posterior):
    module = runpy.run_path(str(folder / "model.py"))
    mean, _ = module["predict"]({METAL: "iron", SPEED: 0.3})
    np.testing.assert_allclose(mean, predicted(posterior, X[:1])[0].mean[0], atol=1e-7)
    with pytest.warns(UserWarning, match="1 of the 3 points lie outside"):
        module["predict"](X[:3])
    for x, words in ((X, "unknown level"), ([1, 2, 3], "must be 2 long"), ([np.nan, 1], "finite")):
        with pytest.raises(ValueError, match=words):
            module["predict"](x)


def test_each_file_says_what_it_is(folder):
    for name in ("model.c", "model.h", "model_interface.f90", "model.py"):
        top = " ".join(
            word for word in (folder / name).read_text()[:2500].split() if word not in "*#!"
        )
        assert all(
            words in top for words in ("is very good", "test points", "information of the runs")
        )


def test_the_c_is_safe_in_threads_and_its_check_notices_damage(folder, tmp_path):
    library = ctypes.CDLL(*compiled(folder, "model.c", flags=("-shared", "-fPIC")))
    assert list(ThreadPoolExecutor(4).map(lambda _: library.model_check(), range(200))) == [0] * 200
    assert (ctypes.c_char_p * 2).in_dll(library, "model_input_names")[:] == [
        SPEED.encode(),
        METAL.encode(),
    ]
    assert b"alloc" not in subprocess.check_output(["nm", "-u", folder / "program"])
    shutil.copy(folder / "model.h", tmp_path)
    (tmp_path / "model.c").write_text(
        (folder / "model.c").read_text().replace("power *= 1 +", "power *= 1.001 +")
    )
    assert subprocess.run(compiled(tmp_path, "model.c", flags=("-DMODEL_MAIN",))).returncode == 1


FORTRAN = """
program main
  use model_interface
  implicit none
  double precision :: x(model_inputs), mean(model_outputs), std(model_outputs), alone(model_outputs)
  x = [0.3d0, 1d0]
  call model_predict(x, mean, std)
  call model_predict(x, alone)
  print *, mean, std, alone, model_failure_probability(x), model_outside(x), model_check()
end program
"""


@pytest.mark.skipif(not shutil.which("gfortran"), reason="gfortran is not installed")
def test_fortran_calls_the_c(folder, posterior):
    (folder / "main.f90").write_text(FORTRAN)
    strict = "-std=f2018", "-Wall", "-Werror"
    subprocess.run(["gcc", "-c", "model.c"], cwd=folder, check=True)
    command = ["gfortran", *strict, "model_interface.f90", "main.f90", "model.o", "-o", "fortran"]
    subprocess.run(command, cwd=folder, check=True)
    found = np.array(subprocess.check_output(folder / "fortran").split(), float)
    wanted, failure = predicted(posterior, X[:1])
    expected = [*wanted.mean[0], *wanted.std[0], *wanted.mean[0], *failure, 0, 0]
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-7)


def test_an_export_replaces_only_an_export(folder, posterior, monkeypatch):
    (folder / "mine.h").write_text("int mine;")
    for name, words in (
        ("mine.c", "mine.h exists"),
        ("a.f90", ".c, .py or .fmu"),
        ('a".c', "header"),
        ("json.py", "one would hide the other"),
        ("numpy.py", "one would hide the other"),
    ):
        with pytest.raises(ValueError, match=words):
            posterior.export(folder / name)
    monkeypatch.setenv("CC", "no-such-compiler")
    shutil.copy(folder / "model.fmu", folder / "3 bare.fmu")
    with pytest.warns(UserWarning, match="only its sources"):
        assert "test points" in str(posterior.export(folder / "3 bare.fmu"))


@pytest.fixture(scope="module")
def browser(folder):
    asked = ["--ask", f"optimum --target {DRAG} --maximize"]
    assert (
        main(["report", str(folder / "model.npz"), "-o", str(folder / "report.html"), *asked]) == 0
    )
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


def shown(page):
    """The point, and for each output its mean and the ends of its interval."""
    point = [float(page.input_value("#input-0")), LEVELS.index(page.input_value("#input-1"))]
    rows = [row.split("\t")[1:] for row in page.locator("#numbers tr").all_inner_texts()[1:]]
    return point, np.array([[mean, *ends.split(" to ")] for mean, ends, _ in rows], float)


@needs_a_browser
@pytest.mark.filterwarnings("ignore:.*far outside")
def test_the_explorer_follows_the_mouse_and_the_keyboard(browser, folder, posterior):
    page, faults, seen = browser.new_page(), [], []
    page.on("pageerror", lambda error: faults.append(error))
    page.goto((folder / "report.html").as_uri())
    page.check("#noisy")
    slider = page.locator("[type=range]")
    for act in (
        lambda: slider.click(position={"x": 40, "y": 5}),
        lambda: slider.press("ArrowRight"),
        lambda: page.select_option("#input-1", index=0),
        lambda: page.fill("#input-0", "0.6125"),
        lambda: slider.press("End"),
    ):
        act()
        point, numbers = shown(page)
        wanted, _ = predicted(posterior, [point])
        apart = np.abs(numbers - np.vstack([wanted.mean, *wanted.interval()]).T)
        assert point not in seen and (apart <= 0.1 * wanted.std.T + 1e-9).all()
        seen.append(point)
    assert "outside the runs" in page.inner_text("#remarks") and "fails" in page.inner_text(
        "#remarks"
    )
    page.wait_for_selector("#explorer[aria-busy=false]")
    assert page.locator(".fails").count() and not page.locator("b").count() and not faults
    assert page.inner_text(".head >> nth=0") == SPEED


@needs_a_browser
def test_the_report_reads_without_scripts(browser, folder):
    page = browser.new_context(java_script_enabled=False).new_page()
    page.goto((folder / "report.html").as_uri())
    text = page.inner_text("main")
    for words in (
        "The best design",
        "9 of the runs gave no result",
        "(RMSE), in N",
        "95% interval",
    ):
        assert words in text
    assert not page.is_visible("#controls")


def test_a_fit_that_is_too_large_for_a_page_still_gets_its_report(folder, posterior, monkeypatch):
    monkeypatch.setattr("jaxdgp._export.routines._MOST_BYTES", 100)
    posterior.report(folder / "plain.html")
    page = (folder / "plain.html").read_text()
    assert "has no sliders. The fit is too large" in page and "95% interval" in page


def test_a_report_refuses_what_is_no_answer(folder, posterior):
    with pytest.raises(ValueError, match="of type str"):
        posterior.report(folder / "other.html", "optimum")
    with pytest.raises(SystemExit):
        main(["report", "model.npz", "-o", "other.html", "--ask", "fit runs.csv"])


def test_curves_are_found_by_the_last_number_of_their_names():
    titles = (
        "mass",
        *(f"a_0to5_pt{t}" for t in (9.5, 11, 2, 85)),
        *(f"u(x={t})" for t in (-2, -1, 0, 1e-5)),
    )
    assert curves.find(titles) == [
        ("a_0to5_pt…", [2, 9.5, 11, 85], [3, 1, 2, 4]),
        ("u(x=…)", [-2, -1, 0, 1e-5], [5, 6, 7, 8]),
    ]
