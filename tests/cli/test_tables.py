"""Tables as people save them give what a clean one does, or a message that names the cause."""

import gzip
import io
import re
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxdgp._cli import columns, parser
from jaxdgp._cli.tables import Reading, Table

NAMES = ["Höhe", "speed", "drag"]
VALUES = np.array([[1.5, -20.25, 3e-9], [2.0, 1234.0, 0.125], [0.1, 7.0, -4e12], [9.0, 0.0, 1 / 3]])
CLEAN = "Höhe,speed,drag\n" + "".join(",".join(map(repr, row)) + "\n" for row in VALUES.tolist())
BODY = CLEAN.split("\n", 1)[1]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table"

    def read(contents, **options):
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        table = Table(str(path), Reading(**options))
        table.keep_rows(table.filled_rows)
        names = [name for name in table.names if not table.is_counter(name)]
        return names if table.named else None, table.numbers(names)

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


@pytest.mark.parametrize(
    ("contents", "options", "expected"),
    [
        ("a\tb\n1,234\t5\n2,500\t6\n", {"decimal": "point"}, [[1234, 5], [2500, 6]]),
        ("a\tb\n1,234\t5\n2,500\t6\n", {"decimal": "comma"}, [[1.234, 5], [2.5, 6]]),
        ("a;b\n1.234,5;5\n2,5;6\n", {"decimal": "comma"}, [[1234.5, 5], [2.5, 6]]),
        ("0,5\n1,25\n", {"decimal": "comma"}, [[0.5], [1.25]]),
        ("0,5\n1,25\n", {"decimal": "point"}, [[0, 5], [1, 25]]),
        ("a,0.5\n1.5,2\n3.5,4\n", {"header": 1}, [[1.5, 2], [3.5, 4]]),
        ("a,b,0.0,0.1,0.2,0.3\n1.5,2,3,4,5,6\n", {}, [[1.5, 2, 3, 4, 5, 6]]),
    ],
)
def test_an_option_settles_what_can_be_read_in_two_ways(read, contents, options, expected):
    np.testing.assert_array_equal(read(contents, **options)[1], expected)


def workbook(**sheets):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
            writer.sheets[name]["A1"] = "Runs of 2024"
    return file.getvalue()


def test_workbooks_parquet_and_gzip_are_read_as_text_is(read):
    notes = pd.DataFrame({"note": ["from the rig"]})
    for contents, options in (
        (workbook(Notes=notes, Runs=FRAME), {}),
        (workbook(Old=2 * FRAME, New=FRAME), {"sheet": "new"}),
        (FRAME.to_parquet(), {}),
        (gzip.compress(CLEAN.encode()), {}),
    ):
        names, values = read(contents, **options)
        assert names == NAMES
        np.testing.assert_allclose(values, VALUES, rtol=1e-15)
    with pytest.raises(ValueError, match=r"'Old', 'New' .* --sheet"):
        read(workbook(Old=2 * FRAME, New=FRAME))


def test_a_missing_reader_is_named(read, monkeypatch):
    contents = workbook(Runs=FRAME)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match="pip install openpyxl"):
        read(contents)


def test_damaged_and_oversized_files_are_refused(read):
    huge = io.BytesIO()
    with zipfile.ZipFile(huge, "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(2**26))
    for contents, message in (
        (gzip.compress(CLEAN.encode())[:-9], "damaged compressed file"),
        (FRAME.to_parquet()[:-9], "damaged Parquet file"),
        (workbook(Runs=FRAME)[:900], "damaged workbook"),
        (gzip.compress(b"1,2\n" * 2**24), "too large"),
        (huge.getvalue(), "too large"),
        (b"MATLAB 5.0 MAT-file" + bytes(200), "binary file"),
    ):
        with pytest.raises(ValueError, match=message):
            read(contents)


# Headers as simulation tools write them: from names, units and a separator to lines.
STYLES = {
    "plain": lambda n, u, s: [s.join(n)],
    "units in brackets": lambda n, u, s: [s.join(n), s.join(f"[{each}]" for each in u)],
    "bare units": lambda n, u, s: [s.join(n), s.join(u)],
    "names with units": lambda n, u, s: [s.join(map("{} [{}]".format, n, u))],
    "Tecplot": lambda n, u, s: [
        'TITLE = "my runs"',
        "VARIABLES = " + ", ".join(f'"{each}"' for each in n),
        'ZONE T="a" I=12 F=POINT',
    ],
    "COMSOL": lambda n, u, s: [
        "% Model:    wing.mph",
        "% Table:    Table 1",
        "% " + (s + "   ").join(map("{} ({})".format, n, u)),
    ],
    "Dakota": lambda n, u, s: ["%" + s.join(n)],
    "Ansys": lambda n, u, s: [
        "# The parameters are:",
        "# " + s + s.join(f"P{k} - {each}" for k, each in enumerate(n)),
        s.join(f"P{k}" for k in range(len(n))),
    ],
}
FIRST_COLUMNS = {
    "run_id": str,
    "Case": "case_{:03}".format,
    "label": "#{}".format,
    "name": lambda k: f"#{k}" if k % 3 else f"extra{k}",
}


@settings(max_examples=300)
@given(
    style=st.sampled_from(list(STYLES)),
    separator=st.sampled_from([",", ";", "\t", " "]),
    first=st.sampled_from([None, *FIRST_COLUMNS]),
    units=st.lists(st.sampled_from(["-", "deg", "m", "kg/m^3", "kPa"]), min_size=5, max_size=5),
    status=st.booleans(),
    failure=st.sampled_from(["NaN", "#DIV/0!", "-nan(ind)", ""]),
    failed=st.integers(0, 11),
    compressed=st.booleans(),
)
def test_a_campaign_is_understood_in_every_style(
    tmp_path_factory, style, separator, first, units, status, failure, failed, compressed
):
    if style == "Ansys" and separator == " ":
        separator = ","
    numbers = np.random.default_rng(0).normal(size=(12, 2)).round(4)
    levels = np.resize(["SA", "k-eps", "LES"], 12)
    responses = np.where(np.arange(12) == failed, np.nan, numbers[:, 1])
    cells = {first: map(FIRST_COLUMNS[first], range(12))} if first else {}
    cells |= {"mach": numbers[:, 0], "model": levels, "drag": list(numbers[:, 1])}
    cells["drag"][failed] = failure or ("NA" if separator == " " else "")
    cells |= {"status": ["ok" if k != failed else "failed" for k in range(12)]} if status else {}
    lines = STYLES[style](list(cells), units[: len(cells)], separator)
    lines += [separator.join(map(str, row)) for row in zip(*cells.values(), strict=True)]
    path, text = tmp_path_factory.mktemp("styles") / "runs", "\n".join(lines).encode()
    path.write_bytes(gzip.compress(text) if compressed else text)

    table = Table(str(path))
    found = columns.for_training(table, parser.parse(["fit", str(path), "-o", "model"]))
    assert list(found.x) == [table.find("mach"), table.find("model")]
    assert list(found.y) == [table.find("drag")] and found.categories == [table.find("model")]
    assert found.x.to_numpy().tolist() == list(map(list, zip(numbers[:, 0], levels, strict=True)))
    np.testing.assert_array_equal(found.y.iloc[:, 0], responses)
    assert found.y.index[failed] == len(lines) - 11 + failed


def test_a_run_that_is_commented_out_stays_out(tmp_path):
    rows = [f"{'#' * (k == 2)}case_{k},{k}.5,{k * k}.25" for k in range(6)]
    (tmp_path / "runs").write_text("\n".join(["run,a,b", *rows]))
    table = Table(str(tmp_path / "runs"))
    assert (table.lines.tolist(), table.commented) == ([2, 3, 5, 6, 7], (4,))


LABELED = "a,0.51,1.2\nb,0.62,3.4\nc,0.73,4.1\nd,0.95,2.2\ne,0.34,7.3\n"


def without_totals(tmp_path, text):
    (tmp_path / "runs.csv").write_text("run,mach,drag\n" + text, "utf-8")
    table = Table(str(tmp_path / "runs.csv"), Reading())
    table.leave_out_totals()
    table.keep_rows(table.filled_rows)
    return table.numbers(["drag"])[:, 0].tolist()


@pytest.mark.parametrize(
    "text",
    [
        LABELED + "Total,3.15,18.2\n",
        LABELED + "TOTAL:,,99\n",
        LABELED + ",,\nИтого,3.15,18.2\nСреднее,0.63,3.64\n",
        LABELED + ",,18.2\n",
        LABELED + ",Total,18.2\n",
        LABELED + "Min,0.34,1.2\nMax,0.95,7.3\nAverage,0.63,3.64\n",
        "Summe,3.15,18.2\n" + LABELED,
        LABELED.replace("c,", "b Total,1.13,4.6\nc,") + "Grand Total,3.15,18.2\n",
    ],
)
def test_totals_are_left_out(tmp_path, text):
    with pytest.warns(UserWarning, match="sums up the others, and is left out"):
        assert without_totals(tmp_path, text) == [1.2, 3.4, 4.1, 2.2, 7.3]


def test_a_run_may_be_named_like_a_total(tmp_path):
    assert without_totals(tmp_path, LABELED + "max,1,9\n")[-1] == 9
    assert without_totals(tmp_path, re.sub("[a-e]", "static", LABELED) + "total,1,9\n")[-1] == 9
    with pytest.raises(ValueError, match="line 7 is labeled 'mean'"):
        without_totals(tmp_path, LABELED + "mean,0.5,3\n")


def test_variances_go_with_the_targets_that_they_name(tmp_path):
    (tmp_path / "runs.csv").write_text("var_drag,var_lift\n1,2\n3,4\n")
    table = Table(str(tmp_path / "runs.csv"), Reading())
    assert columns.variances(table, table.names, ["lift", "drag"]).tolist() == [[2, 1], [4, 3]]
