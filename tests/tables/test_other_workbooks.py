"""The sizes and the error cells of xls, xlsb and ods."""

import struct
import zipfile

import numpy as np
import pytest
import xlwt
from numpy.testing import assert_array_equal

from calframe import InputError, read_columns

CODES = {"#DIV/0!": 7, "#N/A": 42}


def save_xls(path, cells):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for (row, column), value in cells.items():
        if value in CODES:
            sheet.row(row).set_cell_error(column, CODES[value])
        else:
            sheet.write(row, column, value)
    book.save(path)


def save_xlsb(path, cells):
    def record(kind, body=b""):
        start = [kind] if kind < 128 else [kind & 127 | 128, kind >> 7]
        return bytes([*start, len(body)]) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    sheet = record(129) + record(148, bytes(16)) + record(145)
    for (row, column), value in cells.items():
        sheet += record(0, struct.pack("<I", row) + bytes(13))
        place = struct.pack("<II", column, 0)
        if value in CODES:
            sheet += record(3, place + bytes([CODES[value]]))
        elif isinstance(value, str):
            sheet += record(6, place + text(value))
        else:
            sheet += record(5, place + struct.pack("<d", value))
    listed = record(156, bytes(8) + text("rId1") + text("Data"))
    link = '<Relationship Id="{}" Type="{}" Target="{}"/>'
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    with zipfile.ZipFile(path, "w") as archive:
        for name, kind, target in (
            ("_rels/.rels", "officeDocument", "xl/workbook.bin"),
            ("xl/_rels/workbook.bin.rels", "worksheet", "worksheets/sheet1.bin"),
        ):
            links = link.format("rId1", f"{kinds}/{kind}", target)
            archive.writestr(name, f"<Relationships>{links}</Relationships>")
        archive.writestr("xl/workbook.bin", listed + record(144) + record(157) + record(132))
        archive.writestr("xl/worksheets/sheet1.bin", sheet + record(146) + record(130))


def ods_cell(value, repeats=1):
    start = f'<table:table-cell table:number-columns-repeated="{repeats}" '
    if value is None:
        return start + "/>"
    if not isinstance(value, str):
        return start + f'office:value-type="float" office:value="{value}"/>'
    error = 'office:string-value="" calcext:value-type="error"' if value in CODES else ""
    return start + f'office:value-type="string" {error}><text:p>{value}</text:p></table:table-cell>'


def ods_row(cells, repeats=1):
    return f'<table:table-row table:number-rows-repeated="{repeats}">{cells}</table:table-row>'


def write_ods(path, rows):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        table = f'<table:table table:name="Data">{rows}</table:table>'
        archive.writestr("content.xml", f"<office:spreadsheet>{table}</office:spreadsheet>")


def save_ods(path, cells):
    rows = [[v for (r, _), v in cells.items() if r == row] for row in range(max(cells)[0] + 1)]
    # Spreadsheets fill the sheet out to its last column and row with empty cells.
    filled = [ods_row("".join(map(ods_cell, row)) + ods_cell(None, 16_000)) for row in rows]
    write_ods(path, "".join(filled) + ods_row(ods_cell(None, 16_384), 1_048_000))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "field.book"


@pytest.mark.parametrize("save", [save_xls, save_xlsb, save_ods])
def test_an_error_cell_is_refused_where_it_is_wanted(path, save):
    rows = [["x", "y", "z"], [1, "#N/A", 5], [2, 4, 6], [3, 6, "#DIV/0!"]]
    save(path, {(i, j): value for i, row in enumerate(rows) for j, value in enumerate(row)})
    assert_array_equal(read_columns(path, ["x", "y"]), [[1, np.nan], [2, 4], [3, 6]])
    with pytest.raises(InputError, match="row 4, column 'z': '#DIV/0!' is not a number"):
        read_columns(path, ["x", "z"])


@pytest.mark.parametrize(
    ("save", "corner"), [(save_xls, (65_535, 255)), (save_xlsb, (1_048_575, 16_383))]
)
def test_a_stray_cell_in_the_far_corner_is_refused(path, save, corner):
    save(path, {(0, 0): "x", (1, 0): 1, corner: 2})
    with pytest.raises(InputError, match="limit of 10,000,000 cells"):
        read_columns(path, ["x"])


@pytest.mark.parametrize(
    "rows",
    [
        ods_row(ods_cell(1, 16_384), 1_000_000),
        ods_row(ods_cell(None), 1_000_000) + ods_row(ods_cell(None, 16_000) + ods_cell(1)),
        ods_row(ods_cell("long " * 1000), 1_000_000),
        ods_row(ods_cell('<text:s text:c="2000000000"/>')),
    ],
    ids=["cells", "gaps", "texts", "spaces"],
)
def test_what_an_ods_repeats_is_counted_before_it_is_loaded(path, rows):
    write_ods(path, ods_row(ods_cell("x")) + rows)
    assert path.stat().st_size < 1024
    with pytest.raises(InputError, match="the limit of"):
        read_columns(path, ["x"])
