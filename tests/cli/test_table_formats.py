"""No column goes missing, and other programs' exports are read right or refused with the cause."""

import bz2
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdgp._cli import columns, parser
from jaxdgp._cli.tables import Table

pytestmark = pytest.mark.filterwarnings("error")

RUNS = np.random.default_rng(3).uniform(1, 9, (12, 3)).round(3)
FRAME = pd.DataFrame(RUNS, columns=["span", "chord", "lift"])


@pytest.fixture(scope="module")
def understand(tmp_path_factory):
    """The inputs and then the responses, as `jaxdgp fit` takes them from a file's contents."""
    path = tmp_path_factory.mktemp("formats") / "runs"

    def understand(contents, *flags):
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        options = parser.parse(["fit", str(path), "-o", "model", *flags])
        training = columns.for_training(Table(str(path)), options)
        return pd.concat([training.x, training.y], axis=1).reset_index(drop=True)

    return understand


def assert_same(found, expected=FRAME):
    assert list(found) == list(expected)
    np.testing.assert_array_equal(found, expected)


def refusal(message):
    return pytest.raises(ValueError, match=re.escape(message))


def as_text(frame, separator=","):
    return frame.to_csv(index=False, sep=separator)


def stream(numbers, per_line, separator=" "):
    cells = [str(number) for number in np.ravel(numbers)]
    starts = range(0, len(cells), per_line)
    return "".join(separator.join(cells[k : k + per_line]) + "\n" for k in starts)


# Columns.

DISGUISES = [
    *("{}%", "{} %", "${}", "-${}", "{} €", "EUR {}", "{}MPa", "{} MPa", "{}K", "{}X", "{}°C"),
    *("[{}]", "({})", "[[{}]]", "<{}", "'{}", "np.float64({})", "tensor({})", "array([{}])"),
    *("{}+0.01i", "({}-2j)", "{} + 0.5im", "{} ± 0.1", "{}×10^3", "{}/7", "{} kg/m^3"),
    *("T={}.5", "about {}.5 N m"),
]


@pytest.mark.parametrize("name", ["chord", "lift"])
@pytest.mark.parametrize("disguise", DISGUISES)
def test_numbers_in_disguise_are_refused_with_their_cell(understand, disguise, name):
    wholes = np.arange(12) * 7 + 11
    for numbers in [wholes] if ".5" in disguise else [wholes, wholes + 0.25]:
        cells = [disguise.format(number) for number in numbers]
        for separator in ",;\t":
            with pytest.raises(ValueError, match=f"'{name}', line 2.*{re.escape(cells[0])}"):
                understand(as_text(FRAME.assign(**{name: cells}), separator))


def test_a_category_may_look_like_numbers_if_its_levels_repeat_or_it_is_marked(understand):
    table = FRAME.assign(chord=["10mm", "20mm"] * 6)
    assert_same(understand(as_text(table)), table)
    table = FRAME.assign(chord=[f"{size}mm" for size in range(10, 16)] * 2)
    with refusal("--categorical"):
        understand(as_text(table))
    assert_same(understand(as_text(table), "--categorical", "chord"), table)
    with refusal("'lift', line 2"):
        understand(as_text(FRAME.assign(lift=["10%", "20%"] * 6)))


@pytest.mark.parametrize("converged", [1, 5, 11])
def test_a_response_that_is_partly_words_stays_the_response(understand, converged):
    lift = ["diverged"] * (12 - converged) + list(RUNS[:converged, 2])
    with pytest.raises(ValueError, match=r"'lift', line 2.*'diverged'"):
        understand(as_text(FRAME.assign(lift=lift)))


@pytest.mark.parametrize(
    "label",
    ["out_{}.dat", "DP {}", "2024-03-1{} 08:15:00", "1{}.03.2024", "7f3a{}c9e", "took {} tries"],
)
def test_plain_text_is_passed_over(understand, label):
    cells = [label.format(k % 10) for k in range(12)]
    for separator in ",;\t":
        assert_same(understand(as_text(FRAME.assign(note=cells), separator)))
        labeled = pd.concat([pd.Series(cells, name="note"), FRAME], axis=1)
        assert_same(understand(as_text(labeled, separator)))


@pytest.mark.parametrize("levels", [["2D", "3D"], ["304L", "316L"], ["1st", "2nd"], ["v1.2", "v2"]])
def test_names_with_digits_are_still_levels(understand, levels):
    table = FRAME.assign(chord=levels * 6)
    assert_same(understand(as_text(table)), table)


@pytest.mark.parametrize("space", [" ", "\xa0", "\u2009", "\u202f", "'", "’"])
@pytest.mark.parametrize(("separator", "mark"), [(";", ","), ("\t", ","), (",", "."), (",", ",")])
def test_digits_in_groups_are_read(understand, space, separator, mark):
    table = (FRAME * [1000, -1e6, 200]).round(2)
    written = table.map(lambda number: f"{number:,.2f}".replace(",", space).replace(".", mark))
    assert_same(understand(as_text(written, separator)), table)


def test_a_cell_that_splits_in_two_does_not_shift_the_names(understand):
    with refusal("the header has 3 names, and line 2 has 4 cells"):
        understand("span chord lift\n" + "".join(f"{a} {b} {c} kN\n" for a, b, c in RUNS))


@pytest.mark.parametrize(
    "error", ["#NV", "#N/D", "#N/B", "#Н/Д", "#¡DIV/0!", "#¿NOMBRE?", "#ЗНАЧ!"]
)
def test_errors_in_other_languages_are_gaps(understand, error):
    assert np.isnan(understand(as_text(FRAME, ";") + f"1;2;{error}\n")["lift"][12])
    with refusal("'span', line 14"):
        understand(as_text(FRAME, ";") + f"{error};2;3\n")


@pytest.mark.parametrize("note", ["mesh 2 # finer", "mesh 2 # finer, again", "rig 4 # B # C"])
def test_a_hash_in_a_cell_starts_no_comment(understand, note):
    table = FRAME.copy()
    table.insert(1, "note", [""] * 5 + [note] + [""] * 6)
    assert_same(understand(as_text(table).rstrip() + " # checked, twice"))
    assert_same(understand(as_text(table.assign(note=note))))


@pytest.mark.parametrize(
    ("name", "numbers"),
    [
        ("eval_id", [*range(1, 7)] * 2),
        ("run", [1, 2, 4, 7, 1, 2, 3, 5, 1, 2, 3, 4]),
        ("case", [*range(1, 9), *range(1, 5)]),
        ("Name", [1, 2, 3, 5, 6, 7, 8, 9, 12, 13, 14, 15]),
    ],
)
def test_a_counter_may_skip_or_start_again(understand, name, numbers):
    assert_same(understand(as_text(pd.concat([pd.Series(numbers, name=name), FRAME], axis=1))))


@pytest.mark.parametrize(("name", "numbers"), [("design", [*range(1, 7)] * 2), ("step", range(12))])
def test_what_may_be_an_input_or_a_counter_must_be_named(understand, name, numbers):
    table = FRAME.assign(span=numbers).rename(columns={"span": name})
    with refusal(f"'{name}' may number the runs, or be an input"):
        understand(as_text(table))
    assert_same(understand(as_text(table), "--inputs", name, "chord"), table)


def test_a_factor_that_counts_is_kept_with_a_warning(understand):
    table = FRAME.assign(span=[*range(1, 7)] * 2)
    with pytest.warns(UserWarning, match="'span' seems to count"):
        assert_same(understand(as_text(table)), table)


def test_a_derivative_is_not_taken_for_the_response_and_a_ratio_is(understand):
    table = FRAME.assign(**{"dlift/dspan": RUNS[:, 1] ** 2})
    with refusal("'dlift/dspan' may hold derivatives"):
        understand(as_text(table))
    assert_same(understand(as_text(table), "--gradients", "dlift/*"))
    table = FRAME.rename(columns={"lift": "depth/diameter"})
    assert_same(understand(as_text(table)), table)


def test_zones_at_the_same_points_are_not_taken_for_noise(understand):
    zones = (f"ZONE I=12, F=POINT\n{stream(RUNS * [1, 1, time], 3)}" for time in (1, 2))
    with pytest.warns(UserWarning, match="as one table"), refusal("2 zones have other responses"):
        understand('VARIABLES = "span", "chord", "lift"\n' + "".join(zones))


def test_a_response_named_like_a_counter_is_not_passed_over(understand):
    table = FRAME.assign(NO=(RUNS[:, 2] * 1000).astype(int))
    with refusal("'NO' may number the runs, or be the response"):
        understand(as_text(table))
    assert_same(understand(as_text(table), "--target", "NO"), table)


def test_joined_studies_must_have_the_same_columns(understand):
    first = "%span chord lift\n" + stream(RUNS[:6], 3)
    assert_same(understand(first + "%span chord lift\n" + stream(RUNS[6:], 3)))
    with refusal("line 8 names the columns differently"):
        understand(first + "%chord span lift\n" + stream(RUNS[6:], 3))


# Tecplot.

VARIABLES = 'TITLE = "wing"\nVARIABLES = "span"\n"chord", "lift"\n'
ZONES = {
    "I=12, {old}={packing}": 0,
    'T="I=5, E=2" I=3 J=2 K=2\n ZONETYPE=Ordered DATAPACKING={packing}\n DT=(DOUBLE DOUBLE)': 0,
    "N=12, E=5, {old}=FE{packing}, ET=TRIANGLE": 15,
    "n=12 e=3 {old}=fe{packing} et=quadrilateral": 12,
    'Nodes=12, Elements=2, ZONETYPE=FEBrick\nDATAPACKING={packing}\nAUXDATA I="7"': 16,
}


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("packing", ["POINT", "BLOCK"])
@given(per_line=st.integers(1, 9), separator=st.sampled_from([" ", ", ", "\t"]))
def test_tecplot_zones_are_read_and_counted(understand, zone, packing, per_line, separator):
    top = f"{VARIABLES}ZONE {zone.format(old='F', packing=packing)}\n"
    elements = stream(np.arange(ZONES[zone]) % 12 + 1, 3)
    end = 'TEXT X=5, Y=9, T="a note"\nGEOMETRY X=0, Y=0, T=LINE\n1\n2\n0 0\n1 1\n'

    def contents(runs):
        numbers = runs.T if packing == "BLOCK" else runs
        return top + stream(numbers, per_line, separator) + elements + end

    assert_same(understand(contents(RUNS)))
    for runs in (RUNS[:-1], np.vstack([RUNS, RUNS[:1]])):
        with refusal("declares"):
            understand(contents(runs))


def test_several_zones_are_one_table_with_a_warning(understand):
    zones = f"ZONE I=5\n{stream(RUNS[:5], 3)}ZONE I=7 F=BLOCK\n{stream(RUNS[5:].T, 5)}"
    with pytest.warns(UserWarning, match="2 zones"):
        assert_same(understand(VARIABLES + zones))


def test_tecplot_repeats_a_number_with_a_star(understand):
    contents = f"{VARIABLES}ZONE I=12 F=BLOCK\n5*0.5 7*2\n{stream(RUNS.T[1:], 4)}"
    assert_same(understand(contents), FRAME.assign(span=[0.5] * 5 + [2] * 7))


@pytest.mark.parametrize(
    ("zone", "per_line", "message"),
    [
        ("ZONE I=12\n", 4, "packed in two ways"),
        ("ZONE I=12 F=BLOCK VARLOCATION=([3]=CELLCENTERED)\n", 3, "centers"),
        ("ZONE I=12 VARSHARELIST=([1]=1)\n", 2, "VARSHARELIST"),
        ("ZONE F=BLOCK\n", 3, "how many points"),
        ("", 2, "declares 3 columns, and there are 2"),
    ],
)
def test_tecplot_zones_that_cannot_be_runs_are_refused(understand, zone, per_line, message):
    with refusal(message):
        understand(VARIABLES + zone + stream(RUNS, per_line))


# COMSOL and Ansys.


def comsol(separator, names, rows=RUNS, **counts):
    settings = {"Model": "fin.mph", "Version": "COMSOL 6.2.0.290", **counts, "Length unit": "m"}
    between = "," if separator == "," else ":      "
    top = "".join(f"% {key}{between}{value}\n" for key, value in settings.items())
    return f"{top}% {names}\n{stream(rows, rows.shape[1], separator)}"


@pytest.mark.parametrize(
    ("separator", "names", "expected"),
    [
        (",", "W (m),V (V)", ["W (m)", "V (V)"]),
        (",", "x,y,u (m), Point: (1, 2)", ["x", "y", "u (m), Point: (1, 2)"]),
        ("   ", "x      T (K) @ t=0", ["x", "T (K) @ t=0"]),
        ("   ", "x   u (m), Point: 1 u (m), Point: 2", ["x", "u (m), Point: 1", "u (m), Point: 2"]),
        ("   ", "Inlet speed (m/s) Heat flux (W/(m*K)) Top load (N)", None),
    ],
)
def test_comsol_names_are_found(understand, separator, names, expected):
    expected = expected or ["Inlet speed", "Heat flux", "Top load"]
    rows = RUNS[:, : len(expected)]
    assert_same(understand(comsol(separator, names, rows)), pd.DataFrame(rows, columns=expected))


@pytest.mark.parametrize("separator", [",", "   "])
def test_comsol_counts_are_checked(understand, separator):
    names, counts = separator.join(FRAME), {"Dimension": 2, "Nodes": 12, "Expressions": 1}
    assert_same(understand(comsol(separator, names, **counts)))
    with refusal("line 4 declares 12 rows, and there are 9"):
        understand(comsol(separator, names, RUNS[:9], **counts))
    with refusal("line 5 declares 4 columns, and there are 3"):
        understand(comsol(separator, names, **counts | {"Expressions": 2}))
    with refusal("Spreadsheet"):
        understand(comsol(separator, "Coordinates", **counts))


@pytest.mark.parametrize("separator", [",", ", ", "\t", ";"])
def test_ansys_design_points_take_their_names_from_the_legend(understand, separator):
    legend = f"# P3 - span [m] P4 - chord [m]{separator}\n# P12 - lift [N]\n#\n"
    rows = [["Name", "P3", "P4", "P12"]] + [[f"DP {k}", *run] for k, run in enumerate(RUNS)]
    assert_same(understand(legend + stream(rows, 4, separator)))


# Excel, Parquet and packed files.


def workbook(change, frame=FRAME):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["Tunnel runs"], [], list(frame), *frame.to_numpy().tolist()]:
        book.active.append(row)
    change(book.active)
    book.save(file)
    return file.getvalue()


def test_a_merged_cell_holds_for_each_of_its_rows(understand):
    table = FRAME.assign(span=["foam"] * 4 + ["ply"] * 8, chord=[0.5] * 6 + [0.75] * 6)

    def merge(sheet):
        for cells in ("A1:C1", "A4:A7", "A8:A15", "B4:B9", "B10:B15"):
            sheet.merge_cells(cells)

    assert_same(understand(workbook(merge, table)), table)


def test_merged_cells_that_were_saved_as_text_are_no_remarks(understand):
    with refusal("'span': only line 2, 8 is filled"):
        understand(as_text(FRAME.assign(span=["foam", *[""] * 5, "ply", *[""] * 5])))
    with refusal("'span': only line 2, 6 is filled"):
        understand(as_text(FRAME.assign(span=["foam", *[""] * 3, "ply", *[""] * 7])))


def test_hidden_rows_and_columns_are_read_and_named(understand):
    def hide(sheet):
        sheet.row_dimensions[2].hidden = sheet.row_dimensions[6].hidden = True
        sheet.column_dimensions.group("B", "E", hidden=True)

    with pytest.warns(UserWarning) as said:
        assert_same(understand(workbook(hide)))
    rows, names = (str(each.message) for each in said)
    assert ": line 6 is hidden" in rows and ": column 'chord', 'lift' is hidden" in names


def with_results(contents, result):
    """The workbook with this result saved for each formula."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(contents)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % result, old.read(name)))
    return file.getvalue()


@pytest.mark.parametrize("first", [4, 15])
def test_formulas_need_their_results(understand, first):
    def write(sheet):
        for row in range(first, 16):
            sheet.cell(row, 3, "=2+5")

    contents = workbook(write)
    for uncalculated in (contents, with_results(contents, 0)):
        with pytest.raises(ValueError, match=f"'lift', line {first}.*never calculated"):
            understand(uncalculated)
    assert understand(with_results(contents, 7))["lift"][11] == 7
    assert_same(understand(contents, "--inputs", "span", "--target", "chord"), FRAME.iloc[:, :2])


def test_only_a_value_makes_a_sheet_large(understand):
    def color(sheet):
        sheet["XFD1000000"].font = openpyxl.styles.Font(bold=True)

    assert_same(understand(workbook(color)))
    with refusal("too large"):
        understand(workbook(lambda sheet: sheet.cell(10**6, 16_000, 1.5)))


def test_a_parquet_index_is_a_column_once(understand):
    for drop in (True, False):
        assert_same(understand(FRAME.set_index(["span", "chord"], drop=drop).to_parquet()))


@pytest.mark.parametrize("level", [1, 4, 9])
def test_bzip2_at_any_level(understand, level):
    assert_same(understand(bz2.compress(as_text(FRAME).encode(), level)))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["d [µm]", "A [m²]", "T [°C]"]),
        ("cp1252", ["Größe", "año", "tração créée"]),
        ("cp1251", ["длина", "ширина крыла", "сила"]),
        ("cp1251", ["a [мм]", "b [мм]", "y"]),
        ("cp1253", ["πάχος", "ταχύτητα", "θερμοκρασία"]),
        ("cp932", ["厚さ", "速度", "温度"]),
        ("gbk", ["壁厚", "流速", "出口温度"]),
        ("utf-8", ["τ₁", "€ £ ¥", "é è à"]),
        ("utf-16-be", ["α", "β", "T [°C]"]),
    ],
)
@pytest.mark.parametrize("copies", [1, 300])
def test_names_are_kept_in_the_encodings_that_spreadsheets_save(
    understand, encoding, names, copies
):
    frame = pd.concat([FRAME] * copies).set_axis(names, axis=1)
    assert_same(understand(as_text(frame).encode(encoding)), frame)
