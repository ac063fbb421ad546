"""Properties of the reader on seeded random tables."""

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pyarrow import parquet

from calframe import InputError, read_columns, read_header
from calframe._tables import cells as _cells
from calframe._tables import text_rows
from calframe._tables.csv_writer import csv_text

PIECES = [*"abAB_=+-@#'\",;|$[{<é θ", "NA", "\n"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def random_texts(rng, count):
    """Awkward texts that differ by their last letter."""
    starts = ["".join(rng.choice(PIECES, size=rng.integers(4))) for _ in range(count)]
    return [f"{start}{letter}".strip() for start, letter in zip(starts, "pqruvwz", strict=False)]


def random_table(rng):
    """Names, levels of one column, rows as a user has them, and what they must be read as."""
    height, width = rng.integers(2, 6), rng.integers(2, 5)
    values = rng.normal(size=(height, width)) * 10.0 ** rng.integers(-300, 300, (height, width))
    values[1:, 1:][rng.random((height - 1, width - 1)) < 0.2] = np.nan
    names, labels, text = random_texts(rng, width), random_texts(rng, 3), rng.integers(width)
    values[:, text] = rng.integers(3, size=height)
    rows = values.tolist()
    for row in rows:
        row[text] = labels[int(row[text])]
    return names, {names[text]: labels}, rows, values


@pytest.mark.parametrize("seed", range(2))
def test_the_csv_we_write_reads_back_exactly(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "out.csv"
    for _ in range(50):
        names, levels, rows, values = random_table(rng)
        path.write_text(text := csv_text(names, rows), "utf-8")
        assert_array_equal(read_columns(path, names, levels=levels), values, text)
        assert read_header(path, names) == names, text


def test_every_format_gives_the_same_values(tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(12):
        names, levels, rows, values = random_table(rng)
        columns = dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
        parquet.write_table(pa.table(columns), tmp_path / "a.parquet")
        np.savez(tmp_path / "a.npz", **columns)
        book = openpyxl.Workbook()
        for i, row in enumerate([names, *rows], 1):
            for j, value in enumerate(row, 1):
                cell = book.active.cell(i, j, value if value == value else None)
                cell.data_type = "s" if isinstance(value, str) else "n"
        book.save(tmp_path / "a.xlsx")
        for suffix in ("parquet", "npz", "xlsx"):
            table = read_columns(tmp_path / f"a.{suffix}", names[::-1], levels=levels)
            # openpyxl writes 16 digits.
            rtol = 1e-15 * (suffix == "xlsx")
            np.testing.assert_allclose(table[:, ::-1], values, rtol, err_msg=f"{names} {levels}")


ODD_CELLS = [
    *("", "NA", "nan", "-nan", "Na", "1,5", "1,234", "1.234", "1.234,5", "1 000", "1_0", "1e999"),
    *("inf", "1D3", "−2", "e", "-", ".", "1e", "٣", "0x1", '"2"', '"', "# 1", "#1", "m", "'-1"),
]


@pytest.mark.parametrize("seed", range(2))
def test_the_fast_path_changes_no_value_and_no_refusal(tmp_path, monkeypatch, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "field.csv"

    def outcome(decimal):
        try:
            return read_columns(path, ["x", "y"], decimal=decimal).tobytes()
        except InputError as error:
            return str(error)

    accepted = 0
    for _ in range(80):
        separator, mark = pick(rng, [",.", ";,", ";.", "\t.", "\t,", " ."])
        cells = [f"{v:.{rng.integers(5)}f}".replace(".", mark) for v in rng.normal(size=12) * 9]
        for place in rng.integers(12, size=rng.integers(3)):
            cells[place] = pick(rng, ODD_CELLS)
        rows = [["x", "y", "z"], *np.reshape(cells, (4, 3))]
        path.write_text(text := "\n".join(map(separator.join, rows)), "utf-8")
        decimal = pick(rng, [None, None, mark])
        fast = outcome(decimal)
        with monkeypatch.context() as patch:
            patch.setattr(text_rows, "_regular_rows", lambda *_: None)
            patch.setattr(_cells, "_plain_numbers", lambda *_: None)
            assert outcome(decimal) == fast, text
        accepted += isinstance(fast, bytes)
    assert 25 < accepted < 75


def test_a_damaged_binary_file_is_read_or_refused(tmp_path):
    rng, x = np.random.default_rng(0), np.arange(4.0)
    parquet.write_table(pa.table({"x": x}), tmp_path / "a.parquet")
    np.savez(tmp_path / "a.npz", x=x)
    book = openpyxl.Workbook()
    for value in ["x", *x]:
        book.active.append([value])
    book.save(tmp_path / "a.xlsx")
    for path in sorted(tmp_path.iterdir()):
        whole = path.read_bytes()
        for _ in range(20):
            damaged = bytearray(whole)
            damaged[rng.integers(len(whole))] = rng.integers(256)
            path.write_bytes(damaged)
            try:
                table = read_columns(path, ["x"])
            except InputError:
                continue
            # Only the archives carry checksums.
            assert path.suffix == ".parquet" or table[:, 0].tolist() == [0, 1, 2, 3]
