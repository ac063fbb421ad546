"""The cells of a workbook's sheets: xlsx by openpyxl, and xls, xlsb and ods by calamine."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import openpyxl

from calframe._base.errors import InputError
from calframe._tables.cells import Cell
from calframe._tables.decoding import check_expansion, optional, unpacked
from calframe._tables.sheet_scan import SheetScan, check_cells, scan_workbook

_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


class Sheets(Protocol):
    """`names` maps each sheet to whether it is visible."""

    names: dict[str, bool]

    def rows(self, name: str) -> Iterator[list[Cell]]: ...


@contextmanager
def reading_workbook(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # They concern styles and extensions, which a reader of values does not use.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(
            f"{path} cannot be read as a workbook ({error}). Save it again, or as CSV."
        ) from None


class XlsxSheets:
    def __init__(self, path: Path, raw: bytes) -> None:
        self._raw = raw
        self._has_formulas = self._not_calculated = False
        with reading_workbook(path), zipfile.ZipFile(io.BytesIO(raw)) as archive:
            for name in archive.namelist():
                if name.endswith((".xml", ".rels")):
                    self._inspect(name, unpacked(archive, name))
            self._values = self._load(data_only=True)
        self.names = {
            sheet.title: sheet.sheet_state == "visible" for sheet in self._values.worksheets
        }

    def _inspect(self, name: str, content: bytes) -> None:
        if b"<!ENTITY" in content:
            raise ValueError("it defines XML entities")
        if name.endswith("workbook.xml"):
            self._not_calculated = bool(_NOT_CALCULATED.search(content))
        elif not self._has_formulas:
            self._has_formulas = bool(_FORMULA.search(content))

    def _load(self, *, data_only: bool) -> Any:
        file = io.BytesIO(self._raw)
        return openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)

    @cached_property
    def _formulas(self) -> Any:
        return self._load(data_only=False)

    def rows(self, name: str) -> Iterator[list[Cell]]:
        values = self._values[name]
        # Some programs state a size that is too small, which would hide rows.
        values.reset_dimensions()
        if not self._has_formulas:
            for row in values.iter_rows(values_only=True):
                yield list(map(_cell, row)) if row else []
            return
        formulas = self._formulas[name]
        formulas.reset_dimensions()
        for row, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
            yield [self._result(*pair) for pair in zip(row, written, strict=True)]

    def _result(self, cell: Any, written: Any) -> Cell:
        """The cell's value, or its formula if that was never calculated."""
        # Libraries that write formulas store nothing or 0, and ask the spreadsheet to calculate.
        absent = cell.value is None and cell.data_type == "n"
        if written.data_type == "f" and (absent or (self._not_calculated and cell.value == 0)):
            return written.value if isinstance(written.value, str) else "={…}"
        return _cell(cell.value)


class OtherSheets:
    def __init__(self, path: Path, raw: bytes, most_cells: int) -> None:
        calamine = optional(
            "python_calamine", "spreadsheets", f"{path} is an xls, xlsb or ods workbook"
        )
        self._path, self._most_cells = path, most_cells
        with reading_workbook(path):
            self._scans = scan_workbook(path, raw, most_cells)
            self._book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        self.names = {
            sheet.name: sheet.visible == calamine.SheetVisibleEnum.Visible
            for sheet in self._book.sheets_metadata
            if sheet.typ == calamine.SheetTypeEnum.WorkSheet
        }

    def rows(self, name: str) -> Iterator[list[Cell]]:
        scan = self._scans.get(name, SheetScan())
        check_cells(f"{self._path}, sheet {name!r}", scan.height * scan.width, self._most_cells)
        check_expansion(self._path, scan.characters)
        grid = self._book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        for rows, columns, error in scan.errors:
            grid += [[] for _ in range(rows.stop - len(grid))]
            for row in grid[rows.start : rows.stop]:
                row += [""] * (columns.stop - len(row))
                row[columns.start : columns.stop] = [error] * len(columns)
        for row in grid:
            yield list(map(_cell, row))


def _cell(value: object) -> Cell:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return float(value)
    # Dates and times become text, so that they are refused as numbers but can be levels.
    return str(value).removesuffix(" 00:00:00").strip()
