"""Tables as people save them give what a clean one does, or a message that names the cause."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxdgp._cli.tables import Table

NAMES = ["Höhe", "speed", "drag"]
VALUES = np.array([[1.5, -20.25, 3e-9], [2.0, 1234.0, 0.125], [0.1, 7.0, -4e12], [9.0, 0.0, 1 / 3]])
CLEAN = "Höhe,speed,drag\n" + "".join(",".join(map(repr, row)) + "\n" for row in VALUES.tolist())
BODY = CLEAN.split("\n", 1)[1]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table"

    def read(contents):
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        table = Table(str(path))
        return table.names if table.named else None, table.numbers(table.names)

    return read


@settings(max_examples=150)
@given(
    separator=st.sampled_from([",", ", ", ";", "\t", " ", "   "]),
    decimal_comma=st.booleans(),
    header=st.booleans(),
    above=st.sampled_from(["", "Drag in 2024\n\n", "# from the rig\n#\n", "\n\n"]),
    between=st.sampled_from(["", "\n", "# a note, 3\n"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    exponent=st.sampled_from("eED"),
)
def test_dialects(read, separator, decimal_comma, header, above, between, end, encoding, exponent):
    mark = "," if decimal_comma and "," not in separator else "."
    rows = [
        [repr(v).replace("e", exponent).replace(".", mark) for v in row] for row in VALUES.tolist()
    ]
    lines = [separator.join(row) + "\n" for row in [NAMES] * header + rows]
    names, values = read((above + between.join(lines)).replace("\n", end).encode(encoding))
    np.testing.assert_array_equal(values, VALUES)
    assert not header or names == NAMES


FRAME = pd.DataFrame(VALUES, columns=NAMES)
SAME = {
    "pandas index": FRAME.to_csv(),
    "shuffled index": FRAME.set_axis([7, 2, 9, 4]).to_csv(),
    "index saved twice": FRAME.reset_index(names="Unnamed: 0").to_csv(),
    "named index": FRAME.to_csv(index_label="index"),
    "R row names": FRAME.to_csv(sep=" ", index_label=False, quoting=2),
    "padded title": "Drag runs,,\n,,\n" + CLEAN + ",,\n",
    "units": CLEAN.replace("\n", "\n[m],[m/s],[-]\n", 1),
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator below the header": "Höhe,speed,drag\n" + BODY.replace("\n", ",\n"),
    "commented header": "# " + CLEAN.replace(",", " "),
    "all quoted": FRAME.to_csv(index=False, quoting=1, decimal=","),
}


@pytest.mark.parametrize("name", SAME)
def test_decorations(read, name):
    names, values = read(SAME[name])
    assert names == NAMES
    np.testing.assert_array_equal(values, VALUES)


def test_numbers_that_name_columns_are_not_a_run(read):
    np.testing.assert_array_equal(read("0,1,2\n" + BODY)[1], VALUES)


def test_one_column_with_decimal_commas(read):
    np.testing.assert_array_equal(read("x\n0,5\n2\n1,25\n")[1], [[0.5], [2], [1.25]])


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "no rows"),
        ("a,b\n", "no rows of numbers"),
        (b"PK\3\4", "Save it as CSV"),
        (CLEAN.replace("1.5", "NA"), "'Höhe', line 2"),
        (BODY.replace("1.5", "oops"), "line 1: 'oops'"),
        (CLEAN.replace(",7.0", ","), "'speed', line 4"),
        (CLEAN.replace(",7.0", ""), "line 4 has 2 cells"),
        (CLEAN.replace("speed", "drag"), "two columns are named 'drag'"),
        ("a\tb\n1,234\t5\n2,500\t6\n", "'1,234' is ambiguous"),
        ("a;b\n1.234,5;5\n2,5;6\n", "thousands"),
        ("0,5\n1,25\n", "two whole numbers or one decimal"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, contents, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(contents)


def test_the_real_files_read_as_they_are(shared):
    for path in (shared / "data").glob("*_test.*"):
        table, csv = Table(str(path)), path.suffix == ".csv"
        expected = np.loadtxt(path, delimiter="," if csv else None, skiprows=int(csv))
        np.testing.assert_array_equal(table.numbers(table.names), expected)
    assert Table(str(shared / "data/mcycle.csv")).names == ["times", "accel"]


def test_a_first_run_that_is_mostly_empty_is_not_taken_for_a_title(read):
    with pytest.raises(ValueError, match="'speed', line 2"):
        read(CLEAN.replace("\n", "\n0.5,,\n", 1))
