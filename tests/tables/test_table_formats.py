"""Workbooks, Parquet files and NumPy archives follow the rules of text tables."""

import datetime
import io
import subprocess
import sys
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pyarrow import parquet

from calframe import InputError, read_columns, read_header
from calframe._tables import decoding
from calframe._tables import workbook as workbook_module

NAN = float("nan")
XY = ["x", "y"]


@pytest.fixture
def path(tmp_path):
    """The suffix is wrong for every format here."""
    return tmp_path / "field.csv"


def save_book(path, hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)


def edit_archive(path, *replacements):
    with zipfile.ZipFile(path) as archive:
        # openpyxl writes an empty value in another way if lxml is installed.
        members = {n: archive.read(n).replace(b"<v></v>", b"<v />") for n in archive.namelist()}
    for old, new in replacements:
        assert any(old in content for content in members.values()), old
        members = {name: content.replace(old, new) for name, content in members.items()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def save_npz(path, **arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def test_a_sheet_as_people_lay_it_out(path):
    rows = [
        ["Drop test of x and y"],
        ["Date", datetime.date(2024, 1, 2)],
        [],
        [None, "Metal", " X ", "Y\n", "Checked"],
        [None, None, "m", "s"],
        [None, "steel", 1.234, "2,5", True, None, '5" pipe'],
        ["# recalibrated"],
        [None, 7075, -3, "#N/A", False],
        [None, "Steel", None, 1e-20],
    ]
    save_book(path, Notes=[["Measured by Bob"]], Data=rows)
    table = read_columns(path, ["x", "y", "metal"], levels={"metal": ["7075", "steel"]})
    assert_array_equal(table, [[1.234, 2.5, 1], [-3, NAN, 0], [NAN, 1e-20, 1]])
    assert read_header(path) == read_header(path, XY) == ["Metal", "X", "Y", "Checked"]


def test_a_long_sheet_is_read_whole_whatever_size_it_states(path):
    save_book(path, Data=[XY, *([i, i / 4] for i in range(1100)), [1100, 275, "last"]])
    edit_archive(path, (b'ref="A1:C1102"', b'ref="A1:A2"'))
    assert_array_equal(read_columns(path, XY), np.arange(1101)[:, None] / [1, 4])


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("#DIV/0!", "'#DIV/0!' is not a number"),
        ("=A2*2", "'=A2\\*2' is a formula with no result"),
        (datetime.date(2024, 5, 1), "'2024-05-01' is not a number"),
        (True, "'TRUE' is not a number"),
        ("1.234", "'1.234' is ambiguous.*data.decimal"),
    ],
)
def test_a_faulty_cell_of_a_sheet_is_no_unit_and_no_number(path, cell, message):
    save_book(path, Data=[["y"], [cell], [2]])
    with pytest.raises(InputError, match=f"sheet 'Data', row 2, column 'y': {message}"):
        read_columns(path, ["y"])


def test_a_formula_is_read_as_its_stored_result(path):
    save_book(path, Data=[[*XY, "unused"], [1, "=A2*2", "=A2"], [2, "=B2*0"], [3, '=""']])
    edit_archive(
        path,
        (b"<f>A2*2</f><v />", b"<f>A2*2</f><v>2</v>"),
        (b"<f>B2*0</f><v />", b"<f>B2*0</f><v>0</v>"),
        (b'<c r="B4">', b'<c r="B4" t="str">'),
    )
    # A stored 0 is a stand-in as long as the workbook asks to be calculated.
    with pytest.raises(InputError, match=r"row 3, column 'y'.*formula with no result"):
        read_columns(path, XY)
    edit_archive(path, (b'fullCalcOnLoad="1"', b""))
    assert_array_equal(read_columns(path, XY), [[1, 2], [2, 0], [3, NAN]])


def test_booleans_and_dates_can_be_levels(path):
    save_book(path, Data=[XY, [True, datetime.date(2024, 5, 1)], [False, None]])
    table = read_columns(path, XY, levels={"x": ["false", "true"], "y": ["2024-05-01"]})
    assert_array_equal(table, [[1, 0], [0, NAN]])


def test_the_sheet_option_settles_which_table_is_meant(path):
    tables = {name: [XY, [value, 0]] for value, name in enumerate(["Old", "2024", "Secret"])}
    save_book(path, hidden=["Secret"], **tables, Other=[["x", "z"], [5, 6]])
    with pytest.raises(InputError, match=r"sheets 'Old', '2024'\. Set data\.sheet"):
        read_columns(path, XY)
    with pytest.raises(InputError, match=r"sheets 'Old', '2024', 'Other'\."):
        read_header(path)
    for sheet, value in [("Old", 0), ("old", 0), (1, 0), ("2", 1), (2024, 1), ("Secret", 2)]:
        assert read_columns(path, XY, sheet=sheet).tolist() == [[value, 0]]
    assert read_columns(path, ["x", "z"]).tolist() == [[5, 6]]
    for sheet, message in [("Olde", "Did you mean 'Old'"), (0, "Unknown sheet 0")]:
        with pytest.raises(InputError, match=message):
            read_columns(path, XY, sheet=sheet)


def test_rows_below_a_long_gap_are_read(path):
    save_book(path, Data=[XY, [1, 2], *[[]] * 1500, [3, 4]])
    assert read_columns(path, XY).tolist() == [[1, 2], [3, 4]]


def test_a_sheet_that_spans_too_much_is_refused(path, monkeypatch):
    monkeypatch.setattr(workbook_module, "MAX_CELLS", 1000)
    save_book(path, Data=[XY, [1, 2]])
    edit_archive(path, (b'<row r="2"', b'<row r="2000000000"'))
    with pytest.raises(InputError, match="limit of 1,000 cells"):
        read_columns(path, XY)


def test_parquet_columns_of_every_plain_type(path):
    columns = {
        "X": pa.array([1, None, -3], pa.int8()),
        "y": pa.array([0.5, NAN, None], pa.float32()),
        "price": [Decimal("1.234"), Decimal("0.100"), None],
        "text": ["2.5", " 1e3", "NA"],
        "metal": pa.array(["Al", None, "steel"]).dictionary_encode(),
        "ok": [True, False, None],
        "day": [datetime.date(2024, 5, 1)] * 3,
        "curve": [["a"], [], ["b", "c"]],
    }
    parquet.write_table(pa.table(columns), path, row_group_size=2)
    names = ["x", "y", "price", "text", "metal", "ok"]
    table = read_columns(path, names, levels={"metal": ["steel", "Al"], "ok": ["false", "true"]})
    expected = [[1, 0.5, 1.234, 2.5, 1, 1], [NAN, NAN, 0.1, 1000, NAN, 0], [-3, *[NAN] * 3, 0, NAN]]
    assert_array_equal(table, expected)
    assert read_header(path) == list(columns)
    for name, message in [("day", "row 1, column 'day'.*not a number"), ("curve", "holds list")]:
        with pytest.raises(InputError, match=message):
            read_columns(path, [name])


def test_delta_encoded_text_in_parquet(path):
    encoding = {"m": "DELTA_BYTE_ARRAY"}
    table = pa.table({"m": ["b", "a"] * 50})
    parquet.write_table(table, path, use_dictionary=False, column_encoding=encoding)
    assert read_columns(path, ["m"], levels={"m": ["a", "b"]}).tolist() == [[1], [0]] * 50


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_npz_arrays_by_name_and_by_field(path):
    runs = np.array([(1, b"Al"), (2, b"steel")], dtype=[("durée θ", ">i4"), ("metal", "S5")])
    save_npz(path, Y=[[0.5], [NAN]], runs=runs, settings=np.array({"a": 1}), grid=np.eye(3))
    table = read_columns(path, ["durée θ", "y", "metal"], levels={"metal": ["steel", "Al"]})
    assert_array_equal(table, [[1, 0.5, 1], [2, NAN, 0]])
    with path.open("wb") as file:
        np.save(file, runs)
    assert read_header(path) == ["durée θ", "metal"]


class Trap:
    def __reduce__(self):
        return pytest.fail, ("A pickle was loaded.",)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.array([Trap(), Trap()]), "column 'y' holds pickled"),
        (np.eye(2), r"column 'y' holds an array of shape \(2, 2\)"),
        ([1, 2, 3], "column 'y' has 3 rows, but 'x' has 2"),
        ([1, 2j], "column 'y' holds values of type complex"),
        ([1, -np.inf], "row 2, column 'y': '-inf' is infinite"),
        (["1", "high"], "row 2, column 'y': 'high' is not a number"),
    ],
)
def test_faulty_npz_arrays_are_refused(path, y, message):
    save_npz(path, x=[1, 2], y=y)
    with pytest.raises(InputError, match=message):
        read_columns(path, XY)


WRITERS = {
    "xlsx": lambda path, x: save_book(path, Data=[["x"], *([v] for v in x.tolist())]),
    "parquet": lambda path, x: parquet.write_table(pa.table({"x": x}), path),
    "npz": lambda path, x: save_npz(path, x=x),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
@pytest.mark.parametrize("x", [np.zeros(5000), np.full(50, "a" * 1000)], ids=["numbers", "text"])
def test_a_small_file_that_expands_too_far_is_refused(path, monkeypatch, write, x):
    write(path, x)
    monkeypatch.setattr(decoding, "MAX_BYTES", 38_000)
    assert path.stat().st_size < 38_000
    with pytest.raises(InputError, match="expands beyond the limit"):
        read_columns(path, ["x"])


def test_an_array_that_claims_to_be_enormous_is_refused(path):
    file = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(file, claim)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("x.npy", file.getvalue())
    with pytest.raises(InputError, match="expands beyond the limit"):
        read_columns(path, ["x"])


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_file_cut_short_is_refused(path, write):
    write(path, np.arange(5.0))
    whole = path.read_bytes()
    for length in (8, len(whole) // 2, len(whole) - 30):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"field\.csv"):
            read_columns(path, ["x"])


def test_text_under_another_suffix_is_read_without_the_heavy_libraries(tmp_path):
    (tmp_path / "a.xlsx").write_text("PAR1,y\n1,2\n")
    code = (
        "import sys, calframe; assert calframe.read_columns('a.xlsx', ['PAR1']) == 1;"
        "assert not {'openpyxl', 'pyarrow', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
