"""One fit with every kind of input, output and answer, as its readers meet it in two browsers."""

import io
import re
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
from browsers import Chromium, Firefox
from matplotlib.image import imread

import jaxdgp
from jaxdgp import analysis
from jaxdgp.functions import latin_hypercube

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(far outside|The fit)")]

ALLOYS = [f"aluminum <b>{6000 + 7 * k}</b> T6 drawn" for k in range(13)]
CURVE = [f"db_{at}" for at in (10, 100, 1000, 10000)]
LIMITS = ["held", "mode != 'stall'", "min(db_*) >= 7.5", "drag <= 2.25", "rpm <= 2500"]
BAYS, GAP, COOLING, RPM, ALLOY = (f"#input-{j}" for j in range(5))
FAILED, MISTYPED = 3, 7  # rows


@pytest.fixture(scope="module")
def posterior():
    u = latin_hypercube(80, 5).T
    x = pd.DataFrame({"bays": (3 + 8 * u[0]).astype(int), "gap": 10 ** (3 * u[1] - 2)})
    x["cooling"] = np.where(u[2] < 0.5, "fan", "none")
    x["rpm"] = np.where(u[2] < 0.5, 1000 + 2000 * u[3], np.nan)
    x["alloy"] = np.array(ALLOYS)[(13 * u[4]).astype(int)]
    lift = 5 + x.bays + np.log(x.gap) + x.rpm.fillna(0) / 1000
    drag = 1 + (x.bays - 6) ** 2 / 10 + x.gap / 3
    y = pd.DataFrame({"lift": 1000 * lift, "drag": drag})
    y["drag"] *= np.exp(0.03 * np.random.default_rng(0).normal(size=len(y)))
    y[CURVE] = np.outer(lift, [0.8, 1, 1, 0.9])
    y["held"], y["mode"] = (lift < 15).astype(object), np.where(drag < 2.5, "calm", "stall")
    y.loc[MISTYPED, "lift"] *= 100
    y.loc[FAILED] = np.nan
    declared = {"integer": "bays", "log": "gap", "only_if": {"rpm": "cooling == 'fan'"}}
    with warnings.catch_warnings(action="ignore"):
        return jaxdgp.fit(x, y, missing="drop", effort="quick", **declared)


@pytest.fixture(scope="module")
def best(posterior):
    return analysis.optimum(posterior, maximize=True, output="lift / drag", constraints=LIMITS)


@pytest.fixture(scope="module")
def front(posterior):
    return analysis.pareto(posterior, maximize="lift", minimize="drag")


@pytest.fixture(scope="module")
def path(posterior, best, front, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    posterior.report(path, best, front)
    return path


@pytest.fixture(scope="module", params=[Chromium, Firefox])
def browser(request, tmp_path_factory):
    with request.param.started(tmp_path_factory.mktemp("browser")) as found:
        yield found


@pytest.fixture
def page(browser, path):
    browser.open(path)
    return browser


def numbers(text):
    return np.array(re.findall(r"-?\d[\d.]*(?:e[-+]\d+)?", text), float)


def explored(page):
    """The design in the boxes, and by its name each output's row."""
    page.settle()
    bays, gap, cooling, rpm, alloy = page.each(".head > [id]", "e.value")
    x = np.array([[float(bays), float(gap), cooling, float(rpm), alloy]], object)
    return x, {name: " ".join(cells) for name, *cells in page.rows("#numbers")}


def assert_predicted(page, posterior, noise=False):
    """Numbers are shown to a tenth of their standard deviation, or finer."""
    x, rows = explored(page)
    wanted = posterior.predict(x, noise=noise)
    for k, name in enumerate(["lift", "drag", *CURVE]):
        own = np.array([wanted.mean, *wanted.interval(), wanted.std])[:, 0, k]
        np.testing.assert_allclose(numbers(rows[name]), own, rtol=1e-6, atol=0.1 * own[3])
    chances = posterior.chances(x, "held")[True], posterior.chances(x, "mode")["stall"]
    for name, chance in zip(["held", "mode=stall"], chances, strict=True):
        assert numbers(rows[name]) == pytest.approx([100 * chance[0]], abs=0.051)


def points(page, selector):
    return numbers(page.each(selector, "e.getAttribute('d')")[0][:-2]).reshape(-1, 2)


def test_the_answer_leads_and_one_click_shows_it(page, best):
    assert page.each("#answer-0 li") == LIMITS and not page.each("[id^=answer] pre, b")
    assert page.rows("#answer-0")[-1][0] == str(best.best_run + 1)
    page.type(BAYS, "10")
    assert "misses" in page.each("#remarks")[0] and "drag <= 2.25" in page.each("#remarks")[0]
    page.click("#answer-0 > button")
    x, rows = explored(page)
    assert x[0, [0, 2, 4]].tolist() == best.x[[0, 2, 4]].tolist()
    wanted = [best.mean, *best.interval]
    np.testing.assert_allclose(numbers(rows["lift / drag"])[:3], wanted, atol=0.1 * best.std)
    assert page.each("#picked", "e.value") == ["lift / drag"] and page.each("path.misses")
    assert "misses" not in page.each("#remarks")[0]
    assert page.each("#curves text.limit") == ["limit 7.5"]
    page.press("#picked", "Home", "ArrowDown")
    page.settle()
    assert page.each(".card text.limit") == ["limit 2.25"] * 5


def test_the_front_is_whole_and_has_the_explorers_numbers(page, front):
    rows = page.rows("#answer-1 > .table")
    assert len(rows) == len(front.x) > 9 and not re.search(r"\de[-+]|±", str(rows))
    for k in np.flatnonzero(front.std.all(axis=1))[[0, -1]]:
        page.click(f"#answer-1 > .table tbody tr:nth-child({k + 1}) button")
        shown = explored(page)[1]
        for j, name in enumerate(front.outputs):
            wanted = [front.mean[k, j], *(end[k, j] for end in front.interval)]
            for found in numbers(" ".join(rows[k][2 * j : 2 * j + 2])), numbers(shown[name])[:3]:
                np.testing.assert_allclose(found, wanted, rtol=0, atol=0.1 * front.std[k, j])


def test_boxes_take_only_what_an_input_can_be(page, posterior):
    for box, typed, taken in (
        (BAYS, "6.6", "7"),
        (BAYS, "", "7"),
        (GAP, "0.9", "0.9"),
        (GAP, "-1", "0.9"),
        (GAP, "0.5x", "0.9"),
    ):
        page.type(box, typed)
        assert page.each(box, "e.value") == [taken]
        assert_predicted(page, posterior)
    page.press(BAYS, "ArrowUp")
    page.press(GAP, "ArrowDown")
    x = explored(page)[0]
    assert x[0, 0] == 8 and 0.8 < x[0, 1] < 0.9
    page.click("#noisy")
    assert_predicted(page, posterior, noise=True)


def test_an_input_rests_where_it_does_not_apply(page, posterior):
    for key, rests in ("End", True), ("Home", False):
        page.press(COOLING, key)
        assert page.each(RPM, "e.disabled") == [rests]
        assert ("only if cooling == 'fan'" in page.each("#controls", "e.innerText")[0]) == rests
        assert_predicted(page, posterior)


def test_a_chart_holds_its_curve_and_names_its_levels(page):
    card = ".card:nth-child(2)"
    page.type(GAP, "0.316")  # It is the middle of the logarithm's range.
    assert page.each(f"{card} [type=range]", "e.value / e.max") == pytest.approx([0.5], abs=0.02)
    page.press("#picked", "Home", "ArrowDown")
    page.press(".card:nth-child(1) [type=range]", "End")
    page.type(GAP, "25")  # The drag is then far past that of any run.
    drag = numbers(explored(page)[1]["drag"])[0]
    line, (dot,) = points(page, f"{card} .line"), points(page, f"{card} .here")
    low, high, bottom, _, top = map(float, page.each(f"{card} text:not(.limit)"))
    assert low < high == 25 and bottom < drag <= top and dot.tolist() == line[-1].tolist()
    assert (np.diff(line[-4:, 1]) < 0).all()
    assert set(ALLOYS) <= set(page.each(".card:nth-child(5) text"))


def test_a_design_survives_a_link_and_a_reload(page):
    page.type(GAP, "0.123")
    page.press(ALLOY, "End")
    page.until(
        f"JSON.parse(new URL(location).searchParams.get('design'))?.x[4] === {len(ALLOYS) - 1}"
    )
    before = explored(page)
    page.click("nav a[href='#making']")
    page.reload()
    after = explored(page)
    assert after[0].tolist() == before[0].tolist() and after[0][0, 1] == 0.123
    assert after[1] == before[1]


def test_runs_that_are_not_fitted_are_listed(page):
    assert [row[0] for row in page.rows("#failed")] == [str(FAILED + 1)]
    assert str(MISTYPED + 1) in [row[0] for row in page.rows("#aside")]


def test_a_second_outputs_title_stays_where_it_was(page):
    page.click("#output-0 summary")
    page.center(title := "#output-1 summary")
    before = page.box(title)
    page.click(title)
    assert page.each("#output-1", "e.open") == [True]
    assert page.box(title) == pytest.approx(before, abs=1)


def test_nothing_is_cut_off_at_any_width(page, path):
    for width in 1100, 760, 600, 360:
        page.open(path, width)
        page.each("details", "e.open = true")
        assert page.js("document.documentElement.scrollWidth") <= page.js("innerWidth") == width
        assert not any(page.each(".table, .card", "e.scrollWidth > e.clientWidth + 1"))
    page.press(slider := ".card:nth-child(2) [type=range]", "End")
    curve, slider = page.box("#curves svg"), page.box(slider)
    assert 0 <= curve[1] < curve[3] <= slider[1] < slider[3] <= page.js("innerHeight") + 1


def test_labels_stand_out_in_the_dark(page, path):
    page.open(path, dark=True)
    for selector in "#answer-1 img", ".card text":
        page.center(selector)
        left, top, right, bottom = page.box(selector)
        gray = imread(io.BytesIO(page.screenshot()))[top:bottom, left:right, :3].min(axis=2)
        assert np.quantile(gray, 0.25) < 0.3 and gray.max() > 0.55


def test_paper_has_every_cell_and_every_closed_block(page, path):
    if not shutil.which("pdftotext"):
        pytest.skip("pdftotext is not installed")
    (pdf := path.with_suffix(".pdf")).write_bytes(page.printed())
    printed = subprocess.check_output(["pdftotext", "-raw", pdf, "-"], text=True)
    cells = page.each("td:not(:has(button, meter)), summary, .card text")
    figures = {own for cell in cells for own in cell.split() if re.fullmatch(r"[-\d.e%]+", own)}
    assert len(figures) > 200 and not figures - set(printed.split())
    assert "a GP classifier" in printed  # It is in the last closed block.
