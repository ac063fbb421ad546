"""Tables in the sheets of an xlsx workbook, laid out by the same rules as text."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from calframe._base.errors import InputError, unknown
from calframe._tables.cells import Cell, Cells, Column, as_text, is_number
from calframe._tables.decoding import SHRINK, check_expansion, set_option, unpacked
from calframe._tables.names import TextLevels
from calframe._tables.text_layout import MAX_HEADER_ROW, Header, checked, data_columns, required
from calframe._tables.text_table import locate_header

MAX_CELLS = 10_000_000

_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


@dataclass(frozen=True)
class _Worksheet:
    """A sheet's cells, and the same as lines of tab-separated text."""

    name: str
    grid: list[list[Cell]]
    lines: list[str]
    whole: bool
    header: Header | None = None


class Workbook:
    """The sheet that was asked for, or else the only visible one that holds the columns."""

    def __init__(self, path: Path, raw: bytes, sheet: str | int | None) -> None:
        self._path, self._raw = path, raw
        self._has_formulas = self._not_calculated = False
        with self._reading(), zipfile.ZipFile(io.BytesIO(raw)) as archive:
            for name in archive.namelist():
                if name.endswith((".xml", ".rels")):
                    self._inspect(name, unpacked(archive, name))
            self._values = self._load(data_only=True)
        self._choices = self._select(sheet)

    def header(self, known: Sequence[str]) -> list[str]:
        sheet = self._find(known, {})
        return required(self._source(sheet.name), sheet.header, known).cells

    def cells(self, names: Sequence[str], levels: Mapping[str, TextLevels]) -> Cells:
        sheet = self._find(names, levels)
        source = self._source(sheet.name)
        header = checked(source, sheet.header, names)
        if not sheet.whole:
            sheet = self._read(sheet.name, MAX_CELLS + 1)
        # Notes beside the table are in columns of their own, and shift nothing.
        width = max(map(len, sheet.grid))
        header = replace(header, cells=header.cells + [""] * (width - len(header.cells)))
        rows, texts = data_columns(source, sheet.lines, header, levels)
        columns: dict[str, Column] = {}
        for name, (index,) in header.columns.items():
            stored = (sheet.grid[row - 1][index] for row in rows)
            columns[name] = [
                text if isinstance(cell, str) else cell
                for cell, text in zip(stored, texts[name], strict=True)
            ]
        return Cells(source, rows, columns, point_in_doubt=True)

    def _source(self, sheet: str) -> str:
        return f"{self._path}, sheet {sheet!r}"

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                # They concern styles and extensions, which a reader of values does not use.
                warnings.filterwarnings("ignore", module="openpyxl")
                yield
        except InputError:
            raise
        except Exception as error:  # openpyxl lets through whatever its parsers raise
            raise InputError(
                f"{self._path} cannot be read as a workbook ({error}). Save it again, or as CSV."
            ) from None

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

    def _select(self, sheet: str | int | None) -> list[str]:
        sheets = self._values.worksheets
        names = [one.title for one in sheets]
        if not names:
            raise InputError(f"{self._path} has no sheet of cells. Name another file.")
        if sheet is None:
            return [one.title for one in sheets if one.sheet_state == "visible"] or names
        text = str(sheet).strip().casefold()
        by_name = [name for name in names if name.strip().casefold() == text]
        by_number = [name for number, name in enumerate(names, 1) if str(number) == text]
        if sheet in names:
            return [str(sheet)]
        if found := (by_name or by_number) if isinstance(sheet, str) else (by_number or by_name):
            return found
        raise InputError(f"{self._path}: {unknown('sheet', sheet, names)}")

    def _find(self, names: Sequence[str], levels: Mapping[str, TextLevels]) -> _Worksheet:
        """The top of the sheet with the best header."""
        sheets = []
        for name in self._choices:
            top = self._read(name, MAX_HEADER_ROW + 1)
            sheets.append(replace(top, header=locate_header(top.lines, names, levels, ["\t"])))

        def merit(sheet: _Worksheet) -> tuple[int, bool]:
            if sheet.header is None:
                return -1, False
            below = sheet.grid[sheet.header.end :]
            if sheet.header.found:
                return sheet.header.found, any(cell != "" for row in below for cell in row)
            return 0, any(is_number(as_text(cell)) for row in below for cell in row)

        most = max(map(merit, sheets))
        best = [sheet for sheet in sheets if merit(sheet) == most]
        # If names are missing everywhere, saying so helps more than a choice of sheets.
        if len(best) > 1 and most[0] in (0, len(set(names))):
            listing = ", ".join(repr(sheet.name) for sheet in best)
            raise InputError(
                f"{self._path} has a table in each of the sheets {listing}. "
                f"{set_option('sheet')} to one of them."
            )
        return best[0]

    def _read(self, name: str, limit: int) -> _Worksheet:
        """At most `limit` rows, less any blank ones at the end, which formatting leaves behind."""
        filled: dict[int, list[Cell]] = {}
        source, width, height, size, seen = self._source(name), 0, 0, 0, 0
        with self._reading():
            for seen, row in enumerate(islice(self._rows(name), limit), 1):
                while row and row[-1] == "":
                    row.pop()
                if row:
                    filled[seen], width, height = row, max(width, len(row)), seen
                    size += sum(len(cell) for cell in row if isinstance(cell, str))
                    check_expansion(source, size)
                if height * width > MAX_CELLS or seen > MAX_CELLS:
                    raise InputError(
                        f"{source} spans more than the limit of {MAX_CELLS:,} cells. {SHRINK}"
                    )
        grid = [filled.get(number, []) for number in range(1, height + 1)]
        for row in filled.values():
            row.extend([""] * (width - len(row)))
        return _Worksheet(name, grid, ["\t".join(map(_field, row)) for row in grid], seen < limit)

    def _rows(self, name: str) -> Iterator[list[Cell]]:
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


def _cell(value: object) -> Cell:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return float(value)
    # Dates and times become text, so that they are refused as numbers but can be levels.
    return str(value).removesuffix(" 00:00:00").strip()


def _field(cell: Cell) -> str:
    """The cell within one line, so that lines are numbered as the sheet's rows."""
    if not isinstance(cell, str):
        return as_text(cell)
    text = re.sub(r"[\t\r\n]+", " ", cell)
    return '"' + text.replace('"', '""') + '"' if text.lstrip("# ").startswith('"') else text
