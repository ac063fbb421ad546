"""Writes CSV that reads back exactly and that no spreadsheet runs as a formula."""

import math
import re
from collections.abc import Iterable, Sequence
from numbers import Integral

# Text that only looks guarded gets an apostrophe too, so that removing one always undoes it.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@])")
# Quotes keep a leading # from starting a comment, and any separator from splitting the cell.
_NEEDS_QUOTES = re.compile(r'^\s*#|[,;|"\t\r\n]')


def csv_text(header: Sequence[str], rows: Iterable[Sequence[float | str | None]]) -> str:
    """A table as CSV with commas, decimal points and newlines.

    Parameters
    ----------
    header : sequence of str
        The names of the columns.
    rows : iterable of sequences
        Numbers keep every digit. NaN and None are empty cells. Text that starts as a formula does
        gets a leading apostrophe, which `read_columns` and `read_header` take off again.
    """
    lines = [_line(header)]
    for row in rows:
        if len(row) != len(header):
            raise ValueError(f"Row {len(lines)} has {len(row)} cells for {len(header)} columns.")
        lines.append(_line(row))
    return "".join(lines)


def unguarded(cell: str) -> str:
    """The text that `csv_text` was given for this cell."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _line(cells: Sequence[float | str | None]) -> str:
    # A lone empty cell is quoted, or other programs would take it for a blank line.
    return (",".join(map(_cell, cells)) or '""') + "\n"


def _cell(value: float | str | None) -> str:
    if isinstance(value, str):
        text = f"'{value}" if _FORMULA.match(value) else value
        return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
    if isinstance(value, Integral):
        return str(int(value))
    return "" if value is None or math.isnan(value) else repr(float(value))
