"""Find the header, the separator and the data rows in the text of a table."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from calframe._cells import could_be_unit, is_missing, is_number
from calframe._errors import InputError, unknown

MAX_HEADER_ROW = 1000

# In order of preference. Spaces come last because they also split a title into words.
_SEPARATORS = ("\t", ";", ",", "|", " ")
# Spreadsheets write errors such as #N/A and #DIV/0!, which are cells and not comments.
_COMMENT = re.compile(r"\s*#(?!(?i:N/[A-Z])\b|NV\b|[¡¿]?[A-Z/0]+[!?]|##+[,;\t])")


@dataclass(frozen=True)
class Row:
    """The stripped cells of a row, and the line of the file on which it starts, from 1."""

    line: int
    cells: list[str]


@dataclass(frozen=True, kw_only=True)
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


def find_header(path: Path, lines: Sequence[str], names: Sequence[str]) -> Header:
    """The row that holds each of `names` exactly once."""
    candidates = [
        header for separator in _SEPARATORS for header in _candidates(lines, separator, names)
    ]
    if not candidates:
        raise InputError(f"{path} has no header. Start it with a row naming {', '.join(names)}.")
    most = max(header.found for header in candidates)
    header = max((h for h in candidates if h.found == most), key=lambda h: _rank(h, lines))
    for name, matches in header.columns.items():
        if not matches:
            raise _missing_column(path, name, header)
        if len(matches) > 1:
            raise InputError(
                f"{path}, row {header.end}: columns {matches[0] + 1} and {matches[1] + 1} are "
                f"both named {name!r}. Rename or remove one."
            )
    return header


def data_rows(path: Path, lines: Sequence[str], header: Header) -> list[Row]:
    """The rows of values under `header`, with cells that line up with its own."""
    rows = _without_comments(path, lines, list(_body(path, lines, header)), header)
    if rows and _is_units(rows[0], header):
        rows = rows[1:]
    if not rows:
        raise InputError(f"{path} has no rows of data below its header in row {header.end}.")
    if _has_row_names(lines, rows, header):
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    width = len(header.cells)
    named = max(index for index, cell in enumerate(header.cells) if cell) + 1
    for row in rows:
        if len(row.cells) < named or any(row.cells[width:]):
            raise InputError(
                f"{path}, row {row.line} has {len(row.cells)} cells, but the header has {width}. "
                "Write NA for a missing value, quote a cell that holds the separator, "
                "and start a line of notes with #."
            )
    return rows


def _reader(lines: Sequence[str], separator: str, *, strict: bool) -> Iterator[tuple[Row, int]]:
    """Each row with its last line, which differs from its first if a quoted cell has two."""
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(
        (f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=strict
    )
    end = 0
    for cells in reader:
        yield Row(end + 1, [cell.strip() for cell in cells]), reader.line_num
        end = reader.line_num


def _candidates(lines: Sequence[str], separator: str, names: Sequence[str]) -> Iterator[Header]:
    """The rows that could be the header, down to the first numbers below a complete one."""
    top = lines[:MAX_HEADER_ROW]
    # numpy.savetxt writes the header as a comment, but "#" alone can also name a column.
    bare = [re.sub(r"^\s*#+ *", "", line) for line in top]
    keys = set(map(_loose, names))
    complete = False
    widths: set[int] = set()
    try:
        for row, end in _reader(bare, separator, strict=False):
            relevant = not keys.isdisjoint(map(_loose, row.cells))
            columns = {n: _matches(n, row.cells, names) if relevant else [] for n in names}
            commented = bool(_COMMENT.match(top[row.line - 1]))
            if any(columns.values()) or not all(is_number(c) or is_missing(c) for c in row.cells):
                if complete and not commented and any(map(is_number, row.cells)):
                    return
                if all(columns.values()):
                    # Split at spaces, a title may hold every name and be followed by a date.
                    complete = complete or separator != " "
                    widths.add(len(row.cells))
                yield Header(
                    cells=row.cells,
                    end=end,
                    separator=separator,
                    commented=commented,
                    columns=columns,
                )
            elif any(row.cells) and not commented and (complete or len(row.cells) in widths):
                return
    except csv.Error:
        # The wrong separator can make one enormous cell; another separator will do better.
        return


def _rank(header: Header, lines: Sequence[str]) -> tuple[int, ...]:
    """Tells the header from a title or note that mentions the same names."""
    below = (x for x in islice(lines, header.end, None) if x.strip() and not _COMMENT.match(x))
    try:
        rows = [
            row.cells for row, _ in _reader([*islice(below, 2)], header.separator, strict=False)
        ]
    except csv.Error:
        rows = []
    # The second row counts too, because the first may hold units.
    fits = [len(row) - len(header.cells) in (0, 1) and any(map(is_number, row)) for row in rows]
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


def _loose(name: str) -> str:
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name)).casefold()


def _matches(name: str, cells: Sequence[str], names: Sequence[str]) -> list[int]:
    """Exact matches win, and each column serves one name, so that `t` and `T` stay apart."""
    exact = [index for index, cell in enumerate(cells) if cell == name]
    key = _loose(name)
    if exact or any(_loose(other) == key for other in names if other not in (name, *cells)):
        return exact
    return [i for i, cell in enumerate(cells) if cell and cell not in names and _loose(cell) == key]


def _missing_column(path: Path, name: str, header: Header) -> InputError:
    message = f"{path}, row {header.end}: {unknown('column', name, filter(None, header.cells))}"
    if not "".join([name, *header.cells]).isascii():
        message += (
            " If these names look garbled, set data.encoding (simulator.encoding for a table of "
            "runs) to the file's code page, such as cp1251."
        )
    return InputError(message)


def _body(path: Path, lines: Sequence[str], header: Header) -> Iterator[Row]:
    # A quotation mark in a comment must not open a cell.
    body = [x.replace('"', "") if _COMMENT.match(x) else x for x in lines[header.end :]]
    last = header.end
    try:
        for row, end in _reader(body, header.separator, strict=True):
            # Two stray quotation marks, such as ditto marks, would swallow the rows between.
            for line in body[row.line : end]:
                cells = line.split(None if header.separator == " " else header.separator)
                if len(cells) >= len(header.cells) and any(is_number(c.strip()) for c in cells):
                    raise csv.Error("a quoted cell runs into the next row")
            if any(row.cells):
                yield Row(header.end + row.line, row.cells)
            last = header.end + end
    except csv.Error as error:
        raise InputError(
            f"{path}, row {last + 1} cannot be split into cells ({error}). "
            "Check its quotation marks."
        ) from None


def _without_comments(
    path: Path, lines: Sequence[str], rows: list[Row], header: Header
) -> list[Row]:
    plain, doubtful = [], []
    for row in rows:
        if not _COMMENT.match(lines[row.line - 1]):
            plain.append(row)
        elif (
            re.match(r"#\w", row.cells[0])
            and [0] not in header.columns.values()
            and len(row.cells) == len(header.cells)
            and any(map(is_number, row.cells))
        ):
            doubtful.append(row)
    if plain and doubtful:
        raise InputError(
            f"{path}, row {doubtful[0].line}, column 1: {doubtful[0].cells[0]!r} may be a label "
            "or start a comment. Remove the # to keep the row, or put a space after it to skip it."
        )
    return plain or doubtful


def _is_units(row: Row, header: Header) -> bool:
    wanted = [row.cells[i] for (i,) in header.columns.values() if i < len(row.cells)]
    return (
        not all(map(is_missing, wanted))
        and all(map(could_be_unit, wanted))
        and not any(map(is_number, row.cells))
    )


def _has_row_names(lines: Sequence[str], rows: Sequence[Row], header: Header) -> bool:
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
