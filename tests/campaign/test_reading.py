"""Outputs are found in a program's text whole, or not at all."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdgp._simulators.reading import Locator
from jaxdgp._simulators.simulator import FailedRun, _number


def read(text, label="y", unit=""):
    return _number(Locator(after=label).read(text, unit)[0], label)


@given(
    st.floats(allow_nan=False, allow_infinity=False),
    st.sampled_from(["{} = {}", "{}: {} kg", '"{}": {},', "{} [kW]: {}", "({} {})", "{} =\n\n {}"]),
)
def test_a_number_is_read_back_after_its_label(number, form):
    text = f"max c_L (x) = 7\n{form.format('c_L (x)', repr(number))}\nmaxc_L (x) = 8"
    assert read(text, "c_L (x)") == number
    assert Locator(key="a.1").read(json.dumps({"a": [0, number]}))[0] == number


@pytest.mark.parametrize(
    "text",
    [
        "y = 1\ny = 2\ny(f) = 3\ny(r) = 4",
        "y = 2\ny (front) = 3\ny[0] = 4",
        "y = 2\nmax y = 3\ny ratio = 4\ny 2: 5\ny_max = 6\ny2 = 7\ny-1 = 8\ny.z = 9",
        "y = 2\nx/y = 3\nx-y = 4\nx.y = 5",
        "y = 2\nComputing y\n3 steps remain\nDone with y.",
        "y = 2\nx y\n3",
        "The final y = 2.",
        "step 7: x = 1, y = 2, z = 3",
        "x=1,y=2,z=3",
        "x = 1 kg y = 2 m",
        "y(kg): 2",
        "step=1 y=9\nstep=2 converged y=2",
        "y=9\nIter 2 y=8\n12:00:01 INFO Final y=2",
        '{"y": 2, "wing y": 3}',
        "y = 2\nleft-wing y = 3\n(wing y = 4)\nwing\ty = 5\nstage 1 y = 6\nmax. y = 7",
        "y  9.0\ny+2.0",
        "y =\n  2 kg",
        "Total y\n2",
        "forces.y = 2",
        "y ........ 2",
        "y\t2\t0.1",
        "y = 2.0 at= 3.0e+03",
        "\x1b[1my\x1b[0m = \x1b[32m2\x1b[0m\r\n",
    ],
)
def test_a_label_matches_whole(text):
    assert read(text) == 2


def test_the_declared_unit_tells_two_labels_apart():
    assert read("y (kg): 2\ny (lb): 4.4", unit="kg") == read("y(K) = 2", unit="K") == 2
    assert read("y = 2 seconds", unit="s") == read("y (mean) = 2", unit="s") == 2
    for text in ("y (g) = 3000", "y = 3000 g"):
        with pytest.raises(FailedRun, match="in g, and the study has it in kg"):
            read(text, unit="kg")


@pytest.mark.parametrize(
    "text",
    [
        *("1,025.68", "1025,68", "1 025.68", "1.025,68", "1'025.68", "1\u202f025,68"),
        *("1.02568D+03", "0.102568Q4", "1.02568+003", "1.02568 E+03", "+1025.68."),
    ],
)
def test_a_number_is_read_whole(text):
    assert read(f"y = {text}\n") == 1025.68
    assert read(f"y = - {text.lstrip('+')} kg") == -1025.68


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("y(r) = 4", r"labels 'y\(r\)'"),
        ("left y = 1\nright y = 2", "labels 'left y', 'right y'"),
        ("y = 0\nx = 1 kg y = 3", "labels 'y', 'kg y'"),
        ("y 1\ny NA", "not a number"),
        ("y 1\ny*****", "not a number"),
        ("y:\n  - 2", "gave no y"),
        ("y = 3.6e-03,-5.9e-02", "not a number"),
        ("y (kg): 2\ny (lb): 4.4", "name one with after"),
        ("y = 1,025", "separate thousands"),
        ("y = 12 345.6", "one number or several"),
        ("y = 1.5,2.5", "not a number"),
        ("y = 1.5 x 10^3", "not a number"),
        ("y = 10k", "not a number"),
        ("y = 1e999", "not a number"),
        ("y = 1\ny =", "gave no y"),
        ("y = 1\ny =\n3 steps remain", "gave no y"),
        ("x y\n1 2", "gave no y"),
    ],
)
def test_what_may_be_another_number_is_not_read(text, cause):
    with pytest.raises(FailedRun, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("pattern", "text"),
    [
        (r"y = ([\d.]+)", "y = 1.5e-3"),
        (r"y = (\d+)", "y = 1.5"),
        (r"y = ([\d.]+)", "y = 1,025.68"),
        (r"y.*?([\d.]+)", "y = -1.5"),
        (r"y.*(\d+)", "y = 125"),
        (r"([\d.]+) kg", "1,025.68 kg"),
        (r"([\d.]+) kg", "12,5 kg"),
        (r"y=([\d.]+)", "y=1.025,68"),
        (r"y=([\d.]+)", "y=1.234-100"),
    ],
)
def test_a_pattern_may_not_cut_a_number(pattern, text):
    with pytest.raises(FailedRun, match="takes only"):
        Locator(pattern=pattern).read(text)


def test_a_pattern_may_take_a_field_of_a_table():
    assert Locator(pattern=r"^(\d+),").read("12,345,6")[0] == "12"
    assert Locator(pattern=r"^.{9}(.{10})").read("1.234E+00-2.345E+00")[0] == "-2.345E+00"
    assert Locator(pattern=r",(\S+)$").read("5,123.4")[0] == "123.4"
    assert Locator(pattern=r"run-(\d+)").read("run-5")[0] == "5"
