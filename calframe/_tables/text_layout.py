"""Find the header and the separator in the text of a table."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING

from calframe._base.errors import InputError
from calframe._tables.cells import is_missing, is_number
from calframe._tables.csv_writer import unguarded
from calframe._tables.names import TextLevels, check_matches, loose, match_names

if TYPE_CHECKING:
    from _csv import Reader

# Chosen, with room above the preambles and the rows of units that loggers write.
MAX_HEADER_ROW = 1000
MOST_UNIT_ROWS = 4

# In order of preference. Spaces come last because they also split a title into words.
# Two or more, ALIGNED, set apart cells that hold single spaces.
ALIGNED = "  "
SEPARATORS = ("\t", ";", ",", "|", " ", ALIGNED)
_GAP = re.compile(r"\s{2,}|\t|(?<=[)\]]) (?![(\[])")
# Spreadsheets write errors such as #N/A and #DIV/0!, which are cells and not comments.
COMMENT = re.compile(r"\s*#(?!(?i:N/[A-Z])\b|NV\b|[¡¿]?[A-Z/0]+[!?]|##+[,;\t])")


@dataclass(frozen=True)
class Row:
    """The stripped cells of a row, and the line of the file on which it starts, from 1."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Header:
    """A row of names. `end` is its last line; `columns` has the matches for each wanted name."""

    cells: list[str]
    end: int
    separator: str
    commented: bool
    columns: dict[str, list[int]]

    @property
    def matched(self) -> int:
        """How many of the wanted names it holds."""
        return sum(map(bool, self.columns.values()))


def best_header(
    lines: Sequence[str],
    names: Sequence[str],
    levels: Mapping[str, TextLevels],
    separators: Sequence[str] = SEPARATORS,
    last: int = MAX_HEADER_ROW,
) -> Header | None:
    """The row down to the `last` that holds the most of `names`, if any could be a header."""
    top = lines[:last]
    # numpy.savetxt writes the header as a comment, but a name can also start with "#".
    readings: list[Sequence[str]] = [uncommented(top)]
    if any("#" in name for name in names):
        readings.append(top)
    candidates = [
        header
        for separator in in_use(separators, top)
        for reading in readings
        for header in _candidates(top, reading, separator, names)
    ]
    most = max((header.matched for header in candidates), default=0)
    best = (header for header in candidates if header.matched == most)
    return max(best, key=lambda header: _rank(header, lines, levels), default=None)


def required(source: str, header: Header | None, names: Sequence[str]) -> Header:
    """`header`, if there is one."""
    if header is None:
        wanted = ", ".join(names) or "each of the columns"
        raise InputError(f"{source} has no header. Start it with a row naming {wanted}.")
    return header


def checked(source: str, header: Header | None, names: Sequence[str]) -> Header:
    """`header`, if it holds each of `names` exactly once."""
    header = required(source, header, names)
    check_matches(f"{source}, row {header.end}", header.columns, header.cells)
    return header


def in_use(separators: Sequence[str], lines: Sequence[str]) -> list[str]:
    """Those that occur in `lines`, and the first, which also stands for a single column."""
    text = "".join(lines)
    # Runs of tabs line columns up as runs of spaces do.
    if "\t" in text:
        text += " "
    return [separators[0], *(separator for separator in separators[1:] if separator in text)]


def uncommented(lines: Sequence[str]) -> list[str]:
    """The lines without any leading #."""
    return [re.sub(r"^\s*#+ *", "", line) if "#" in line else line for line in lines]


def csv_reader(lines: Sequence[str], separator: str, *, strict: bool) -> "Reader":
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    elif separator == ALIGNED:
        lines, separator = ["\t".join(_aligned_cells(line)) for line in lines], "\t"
    ended = (f"{line}\n" for line in lines)
    return csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=strict)


def _aligned_cells(line: str) -> Iterator[str]:
    for cell in _GAP.split(line.strip()):
        # A long number or a sign can fill the gap before it.
        numbers = " " in cell and not is_number(cell) and all(map(is_number, cell.split()))
        yield from cell.split() if numbers else [cell]


def split_rows(lines: Sequence[str], separator: str, *, strict: bool) -> Iterator[tuple[Row, int]]:
    """Each row with its last line, which differs from its first if a quoted cell has two."""
    reader = csv_reader(lines, separator, strict=strict)
    end = 0
    for cells in reader:
        yield Row(end + 1, [cell.strip() for cell in cells]), reader.line_num
        end = reader.line_num


def _candidates(
    top: Sequence[str], reading: Sequence[str], separator: str, names: Sequence[str]
) -> Iterator[Header]:
    """The rows that could be the header, down to the first numbers below a complete one."""
    keys = set(map(loose, names)) - {""}
    complete = False
    widths: set[int] = set()
    try:
        for row, end in split_rows(reading, separator, strict=False):
            cells = list(map(unguarded, row.cells))
            relevant = not keys.isdisjoint(map(loose, cells))
            columns = match_names(names, cells) if relevant else {name: [] for name in names}
            commented = bool(COMMENT.match(top[row.line - 1]))
            if any(columns.values()) or not all(is_number(c) or is_missing(c) for c in row.cells):
                if complete and not commented and any(map(is_number, row.cells)):
                    return
                if all(columns.values()):
                    # Split at spaces, a title may hold every name and be followed by a date.
                    complete = complete or " " not in separator
                    widths.add(len(row.cells))
                yield Header(cells, end, separator, commented, columns)
            elif any(row.cells) and not commented and (complete or len(row.cells) in widths):
                return
    except csv.Error:
        # The wrong separator can make one enormous cell; another separator will do better.
        return


def _rank(
    header: Header, lines: Sequence[str], levels: Mapping[str, TextLevels]
) -> tuple[int, ...]:
    """Tells the header from a title or note that mentions the same names."""
    below = (x for x in islice(lines, header.end, None) if x.strip() and not COMMENT.match(x))
    try:
        first = [*islice(below, 1 + MOST_UNIT_ROWS)]
        rows = [row.cells for row, _ in split_rows(first, header.separator, strict=False)]
    except csv.Error:
        rows = []
    # Rows below the first count too, because it may hold units.
    fits = [
        (len(row) - len(header.cells) in (0, 1) or _is_short(row, header))
        and (any(map(is_number, row)) or holds_level(row, header, levels))
        for row in rows
    ]
    return (
        not any(map(is_number, header.cells)),
        any(fits),
        not header.commented,
        " " not in header.separator,
        any(fits[:1]),
        # Of two complete headers the upper wins, so that no rows between them go unnoticed.
        -header.end,
        any(len(row) == len(header.cells) for row in rows),
        len(header.cells),
    )


def _is_short(row: Sequence[str], header: Header) -> bool:
    return " " not in header.separator and 1 < len(row) < len(header.cells)


def holds_level(cells: Sequence[str], header: Header, levels: Mapping[str, TextLevels]) -> bool:
    return any(
        listed.matches(cells[index].strip())
        for name, listed in levels.items()
        for index in header.columns[name]
        if index < len(cells)
    )
