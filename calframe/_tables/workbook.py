"""Tables in the sheets of a workbook, laid out by the same rules as text."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from calframe._base.errors import InputError, unknown
from calframe._tables.cells import Cell, Cells, Column, as_text, is_number
from calframe._tables.decoding import check_expansion, set_option
from calframe._tables.names import TextLevels
from calframe._tables.reading import Reading
from calframe._tables.sheet_scan import check_cells
from calframe._tables.sheets import Sheets, reading_workbook
from calframe._tables.table_end import table_end
from calframe._tables.text_layout import MAX_HEADER_ROW, Header, checked, required
from calframe._tables.text_rows import data_columns
from calframe._tables.text_table import locate_header

# Chosen: about what a text file of the largest size holds.
MAX_CELLS = 10_000_000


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

    def __init__(self, path: Path, sheets: Sheets, reading: Reading) -> None:
        self._path, self._sheets, self._reading = path, sheets, reading
        self._choices = self._select(reading.sheet)

    def header(self, expected: Sequence[str]) -> list[str]:
        sheet = self._find(expected, {})
        return required(self._source(sheet.name), sheet.header, expected).cells

    def end(self, expected: Sequence[str]) -> int | None:
        sheet = self._find(expected, {})
        whole = sheet if sheet.whole else self._read(sheet.name, MAX_CELLS + 1)
        return table_end(whole.lines, sheet.header) if sheet.header else None

    def cells(self, names: Sequence[str], levels: Mapping[str, TextLevels]) -> Cells:
        sheet = self._find(names, levels)
        source = self._source(sheet.name)
        header = checked(source, sheet.header, names)
        if not sheet.whole:
            sheet = self._read(sheet.name, MAX_CELLS + 1)
        # Notes beside the table are in columns of their own, and shift nothing.
        width = max(map(len, sheet.grid))
        header = replace(header, cells=header.cells + [""] * (width - len(header.cells)))
        body = data_columns(source, sheet.lines, header, levels)
        columns: dict[str, Column] = {}
        for name, (index,) in header.columns.items():
            stored = (sheet.grid[int(row) - 1][index] for row in body.rows)
            columns[name] = [
                text if isinstance(cell, str) else cell
                for cell, text in zip(stored, body.columns[name], strict=True)
            ]
        return replace(body, columns=columns, point_in_doubt=True)

    def _source(self, sheet: str) -> str:
        return f"{self._path}, sheet {sheet!r}"

    def _select(self, sheet: str | int | None) -> list[str]:
        names = list(self._sheets.names)
        if not names:
            raise InputError(f"{self._path} has no sheet of cells. Name another file.")
        if sheet is None:
            return [name for name in names if self._sheets.names[name]] or names
        text = str(sheet).strip().casefold()
        by_name = [name for name in names if name.strip().casefold() == text]
        by_number = [name for number, name in enumerate(names, 1) if str(number) == text]
        if sheet in names:
            return [str(sheet)]
        if chosen := (by_name or by_number) if isinstance(sheet, str) else (by_number or by_name):
            return chosen
        raise InputError(f"{self._path}: {unknown('sheet', sheet, names)}")

    def _find(self, names: Sequence[str], levels: Mapping[str, TextLevels]) -> _Worksheet:
        """The top of the sheet with the best header."""
        sheets = []
        for name in self._choices:
            top = self._read(name, MAX_HEADER_ROW + 1)
            header = locate_header(top.lines, names, levels, ["\t"], self._reading.header_row)
            sheets.append(replace(top, header=header))

        def merit(sheet: _Worksheet) -> tuple[int, bool]:
            if sheet.header is None:
                return -1, False
            below = sheet.grid[sheet.header.end :]
            if sheet.header.matched:
                return sheet.header.matched, any(cell != "" for row in below for cell in row)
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
        with reading_workbook(self._path):
            for seen, row in enumerate(islice(self._sheets.rows(name), limit), 1):
                while row and row[-1] == "":
                    row.pop()
                if row:
                    filled[seen], width, height = row, max(width, len(row)), seen
                    size += sum(len(cell) for cell in row if isinstance(cell, str))
                    check_expansion(source, size)
                check_cells(source, max(height * width, seen), MAX_CELLS)
        grid = [filled.get(number, []) for number in range(1, height + 1)]
        for row in filled.values():
            row.extend([""] * (width - len(row)))
        lines = ["\t".join(map(_field, row)) for row in grid]
        # A line that is named may lie in a sheet, or a part of one, that is not read yet.
        lines = self._reading.blanked(
            source, lines, checked=seen < limit and len(self._choices) == 1
        )
        return _Worksheet(name, grid, lines, seen < limit)


def _field(cell: Cell) -> str:
    """The cell within one line, so that lines are numbered as the sheet's rows."""
    if not isinstance(cell, str):
        return as_text(cell)
    text = re.sub(r"[\t\r\n]+", " ", cell)
    return '"' + text.replace('"', '""') + '"' if text.lstrip("# ").startswith('"') else text
