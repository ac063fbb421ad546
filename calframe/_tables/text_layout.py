"""Find the header, the separator and the data rows in the text of a table."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING

from calframe._base.errors import InputError
from calframe._tables.cells import could_be_unit, is_missing, is_number
from calframe._tables.csv_writer import unguarded
from calframe._tables.names import TextLevels, check_matches, loose, match_names

if TYPE_CHECKING:
    from _csv import Reader

MAX_HEADER_ROW = 1000
_LOOK_AHEAD = 20

# In order of preference. Spaces come last because they also split a title into words.
SEPARATORS = ("\t", ";", ",", "|", " ")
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
    def found(self) -> int:
        """How many of the wanted names it holds."""
        return sum(map(bool, self.columns.values()))


def best_header(
    lines: Sequence[str],
    names: Sequence[str],
    levels: Mapping[str, TextLevels],
    separators: Sequence[str] = SEPARATORS,
) -> Header | None:
    """The row that holds the most of `names`, if any row could be a header."""
    top = lines[:MAX_HEADER_ROW]
    # numpy.savetxt writes the header as a comment, but a name can also start with "#".
    readings = [uncommented(top), *[top] * any("#" in name for name in names)]
    candidates = [
        header
        for separator in in_use(separators, top)
        for reading in readings
        for header in _candidates(top, reading, separator, names)
    ]
    most = max((header.found for header in candidates), default=0)
    best = (header for header in candidates if header.found == most)
    return max(best, key=lambda header: _rank(header, lines, levels), default=None)


def required(source: str, header: Header | None, names: Sequence[str]) -> Header:
    """`header`, if there is one."""
    if header is None:
        wanted = ", ".join(names) or "the columns"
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
    text += " " * ("\t" in text)
    return [separators[0], *(separator for separator in separators[1:] if separator in text)]


def uncommented(lines: Sequence[str]) -> list[str]:
    """The lines without any leading #."""
    return [re.sub(r"^\s*#+ *", "", line) if "#" in line else line for line in lines]


def data_columns(
    source: str, lines: Sequence[str], header: Header, levels: Mapping[str, TextLevels]
) -> tuple[Sequence[int], dict[str, list[str]]]:
    """The line of each row of values under `header`, and the cells of each wanted column."""
    width = len(header.cells)
    numbers, flat = _regular_rows(lines, header, levels) or _any_rows(source, lines, header, levels)
    columns = {}
    for name, (index,) in header.columns.items():
        cells = list(map(str.strip, flat[index::width]))
        columns[name] = list(map(unguarded, cells)) if "'" in "".join(cells) else cells
    return numbers, columns


def _regular_rows(
    lines: Sequence[str], header: Header, levels: Mapping[str, TextLevels]
) -> tuple[list[int], list[str]] | None:
    """The fast way to `_any_rows`; None unless each row is one line as wide as the header."""
    body, width = lines[header.end :], len(header.cells)
    comments = {line for line in body if "#" in line and COMMENT.match(line)}
    if comments:
        if levels or not all(line.startswith("# ") for line in comments):
            return None
        body = ["" if line in comments else line for line in body]
    numbers: list[int] = []
    flat: list[str] = []
    reader = _csv_reader(body, header.separator, strict=True)
    try:
        # One list for all cells: a list per row would keep the garbage collector busy.
        for number, row in enumerate(reader, header.end + 1):
            if row and (row[0].strip() or "".join(row).strip()):
                if len(row) != width:
                    return None
                numbers.append(number)
                flat += row
    except csv.Error:
        return None
    if len(numbers) < 2 or number != len(lines):
        return None
    top = [flat[i * width : (i + 1) * width] for i in range(min(len(numbers), _LOOK_AHEAD))]
    skipped = _starts_with_units(top, header, levels)
    return (numbers[1:], flat[width:]) if skipped else (numbers, flat)


def _any_rows(
    source: str, lines: Sequence[str], header: Header, levels: Mapping[str, TextLevels]
) -> tuple[list[int], list[str]]:
    """The line of each row of values, and all their cells, as many to a row as in the header."""
    rows = _without_comments(source, lines, list(_body(source, lines, header)), header, levels)
    if rows and _starts_with_units([row.cells for row in rows[:_LOOK_AHEAD]], header, levels):
        rows = rows[1:]
    if not rows:
        raise InputError(f"{source} has no rows of data below its header in row {header.end}.")
    if has_row_names(lines, rows, header):
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    width = len(header.cells)
    named = max(index for index, cell in enumerate(header.cells) if cell) + 1
    for row in rows:
        if len(row.cells) < named or any(row.cells[width:]):
            raise InputError(
                f"{source}, row {row.line} has {len(row.cells)} cells, but the header has {width}. "
                "Write NA for a missing value, quote a cell that holds the separator, "
                "and start a line of notes with #."
            )
    padding = [""] * width
    return [row.line for row in rows], [c for row in rows for c in (row.cells + padding)[:width]]


def _csv_reader(lines: Sequence[str], separator: str, *, strict: bool) -> "Reader":
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    ended = (f"{line}\n" for line in lines)
    return csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=strict)


def split_rows(lines: Sequence[str], separator: str, *, strict: bool) -> Iterator[tuple[Row, int]]:
    """Each row with its last line, which differs from its first if a quoted cell has two."""
    reader = _csv_reader(lines, separator, strict=strict)
    end = 0
    for cells in reader:
        yield Row(end + 1, [cell.strip() for cell in cells]), reader.line_num
        end = reader.line_num


def _candidates(
    top: Sequence[str], reading: Sequence[str], separator: str, names: Sequence[str]
) -> Iterator[Header]:
    """The rows that could be the header, down to the first numbers below a complete one."""
    keys = set(map(loose, names))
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
                    complete = complete or separator != " "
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
        two = [*islice(below, 2)]
        rows = [row.cells for row, _ in split_rows(two, header.separator, strict=False)]
    except csv.Error:
        rows = []
    # The second row counts too, because the first may hold units.
    fits = [
        len(row) - len(header.cells) in (0, 1)
        and (any(map(is_number, row)) or _holds_level(row, header, levels))
        for row in rows
    ]
    return (
        not any(map(is_number, header.cells)),
        any(fits),
        not header.commented,
        header.separator != " ",
        any(fits[:1]),
        # Of two complete headers the upper wins, so that no rows between them go unnoticed.
        -header.end,
        len(header.cells),
    )


def _holds_level(cells: Sequence[str], header: Header, levels: Mapping[str, TextLevels]) -> bool:
    return any(
        listed.matches(cells[index].strip())
        for name, listed in levels.items()
        for index in header.columns[name]
        if index < len(cells)
    )


def _body(source: str, lines: Sequence[str], header: Header) -> Iterator[Row]:
    body, in_cell = [], False
    for line in lines[header.end :]:
        # A quotation mark in a comment must not open a cell.
        body.append(line.replace('"', "") if COMMENT.match(line) and not in_cell else line)
        if body[-1].count('"') % 2:
            in_cell = not in_cell and f'{header.separator}"' in header.separator + line
    last = header.end
    try:
        for row, end in split_rows(body, header.separator, strict=True):
            # Two stray quotation marks, such as ditto marks, would swallow the rows between.
            for line in body[row.line : end]:
                cells = line.split(None if header.separator == " " else header.separator)
                full = len(cells) >= len(header.cells) and any(is_number(c.strip()) for c in cells)
                if full and not _is_wrapped_text(row, end, header):
                    raise csv.Error("a quoted cell runs into the next row")
            if any(row.cells):
                yield Row(header.end + row.line, row.cells)
            last = header.end + end
    except csv.Error as error:
        raise InputError(
            f"{source}, row {last + 1} cannot be split into cells ({error}). "
            "Check its quotation marks."
        ) from None


def _is_wrapped_text(row: Row, end: int, header: Header) -> bool:
    """Whether each line break in the row lies between words of a cell that holds no number."""
    wrapped = [cell for cell in row.cells if "\n" in cell]
    parts = re.split(rf"[\n{re.escape(header.separator)}]", "\n".join(wrapped))
    return (
        len(row.cells) == len(header.cells)
        and sum(cell.count("\n") for cell in wrapped) == end - row.line
        and not any(is_number(part.strip()) for part in parts)
        and not any(cell.count(header.separator) >= len(header.cells) - 1 for cell in wrapped)
    )


def _without_comments(
    source: str,
    lines: Sequence[str],
    rows: list[Row],
    header: Header,
    levels: Mapping[str, TextLevels],
) -> list[Row]:
    first = next((name for name, matches in header.columns.items() if matches == [0]), None)
    plain, doubtful = [], []
    for row in rows:
        if not COMMENT.match(lines[row.line - 1]):
            plain.append(row)
            continue
        full = len(row.cells) == len(header.cells)
        labelled = full and re.match(r"#\w", row.cells[0]) and any(map(is_number, row.cells))
        if first is not None and first in levels:
            # A label that is no level is kept so that it is refused.
            if labelled or (full and levels[first].matches(row.cells[0])):
                plain.append(row)
        elif labelled and first is None:
            doubtful.append(row)
    if plain and doubtful:
        raise InputError(
            f"{source}, row {doubtful[0].line}, column 1: {doubtful[0].cells[0]!r} may be a label "
            "or start a comment. Remove the # to keep the row, or put a space after it to skip it."
        )
    return plain or doubtful


def _starts_with_units(
    rows: Sequence[Sequence[str]], header: Header, levels: Mapping[str, TextLevels]
) -> bool:
    first = [cell.strip() for cell in rows[0]]
    if any(map(is_number, first)):
        return False
    wanted = {name: first[i] for name, (i,) in header.columns.items() if i < len(first)}
    over_numbers = [cell for name, cell in wanted.items() if name not in levels]
    if not all(map(could_be_unit, over_numbers)):
        return False
    # A blank or a dash is also what a row of units has over text.
    if _holds_level([cell if cell.strip("-") else "\0" for cell in first], header, levels):
        return False
    if not all(map(is_missing, over_numbers)):
        return True
    # Over text alone a unit looks like a misspelt level, so another column has to tell.
    return bool(levels) and any(
        could_be_unit(cell) and not is_missing(cell) and is_number(below.strip())
        for row in rows[1:_LOOK_AHEAD]
        for index, (cell, below) in enumerate(zip(first, row, strict=False))
        if not any(header.columns[name] == [index] and levels[name] for name in levels)
    )


def has_row_names(lines: Sequence[str], rows: Sequence[Row], header: Header) -> bool:
    """R's write.table starts each row with a name for which the header has no cell."""
    if any(len(row.cells) != len(header.cells) + 1 for row in rows):
        return False
    if not any(row.cells[-1] for row in rows):
        return False
    labels = [row.cells[0] for row in rows]
    if all(re.match(r'\s*"[^"]*"[^"]+$', lines[row.line - 1]) for row in rows):
        return len(set(labels)) == len(labels)
    # Between commas, the extra cell could as well come from an unquoted decimal comma.
    return header.separator != "," and labels == [str(i + 1) for i in range(len(rows))]
