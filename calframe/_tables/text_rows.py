"""Find the rows of values under the header of a table of text."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

from calframe._base.errors import InputError
from calframe._tables.cells import Cells, could_be_unit, is_missing, is_number
from calframe._tables.csv_writer import unguarded
from calframe._tables.decoding import set_option
from calframe._tables.names import TextLevels, shortened
from calframe._tables.summaries import summary_rows
from calframe._tables.table_end import advice_to_end
from calframe._tables.text_layout import (
    ALIGNED,
    COMMENT,
    MOST_UNIT_ROWS,
    Header,
    Row,
    csv_reader,
    holds_level,
    split_rows,
)

# Chosen: the rows that are looked at to tell units from values, and for decimal commas.
_LOOK_AHEAD, _COMMA_ROWS = 20, 1000
# A column's width and type, as the row under a header may give them.
COLUMN_FORMAT = re.compile(r"\d{1,3}[sSdDnN]|[AaIiFfEeGg]\d+(\.\d+)?|%[-\d.]*[sdfeg]")
_DECIMAL_COMMA = re.compile(r"^ *[-+]?\d+,(\d\d?|\d{4,}) *$", re.MULTILINE)
_COUNTING = re.compile(
    r"(?i)(no|nr|n|i|id|#)\b.*|.*(index|idx|num|count|row|line|cycle|step|iter|sample|scan|point"
    r"|record|run|test|trial|frame|shot|obs|seq|day|hour).*"
)


def data_columns(
    source: str, lines: Sequence[str], header: Header, levels: Mapping[str, TextLevels]
) -> Cells:
    """The cells of each wanted column, in the rows of values under `header`."""
    width, notes, lines = len(header.cells), list[str](), _without_repeats(lines, header)
    regular = _regular_rows(lines, header, levels)
    numbers, flat = regular or _any_rows(source, lines, header, levels, notes)
    for index in reversed(summaries := summary_rows(flat, width, header, levels)):
        del flat[index * width : (index + 1) * width]
    if left_out := [numbers.pop(index) for index in reversed(summaries)][::-1]:
        word = "rows" if len(left_out) > 1 else "row"
        rows = f"{word} {shortened(', '.join(map(str, left_out)))}"
        notes.append(
            f"{source}, {rows}: what sums up other rows is no measurement, and was left out. "
            f"{set_option('skip_rows')} to such rows, or give them another label to keep them."
        )
    columns = {}
    for name, (index,) in header.columns.items():
        cells = list(map(str.strip, flat[index::width]))
        columns[name] = list(map(unguarded, cells)) if "'" in "".join(cells) else cells
    # Any column's decimal commas make a point between digits doubtful.
    doubt = header.separator == ";" or bool(
        _DECIMAL_COMMA.search("\n".join(flat[: _COMMA_ROWS * width]))
    )
    return Cells(
        source, numbers, columns, doubt, notes, advice=partial(advice_to_end, lines, header)
    )


def _without_repeats(lines: Sequence[str], header: Header) -> Sequence[str]:
    """Where files were joined, the header stands again, with its titles and its units."""
    original = header.end - 1
    if lines[original] not in lines[header.end :]:
        return lines
    kept = list(lines)

    def label(line: str) -> str:
        first = re.split(r"[\t;,|]|\s\s|: ", line.strip())[0]
        return "" if is_number(first.split(" ")[0]) else first

    for at in [i for i in range(header.end, len(lines)) if lines[i] == lines[original]]:
        kept[at] = ""
        for up in range(1, original + 1):
            if (
                lines[at - up].strip()
                and not label(lines[original - up]) == label(lines[at - up]) != ""
            ):
                break
            kept[at - up] = ""
        for down in range(1, min(MOST_UNIT_ROWS, len(lines) - at - 1) + 1):
            units = next(split_rows([lines[at + down]], header.separator, strict=False))[0].cells
            if lines[at + down] != lines[original + down] or any(map(is_number, units)):
                break
            kept[at + down] = ""
    return kept


def _unit_rows(
    top: Sequence[Sequence[str]], header: Header, levels: Mapping[str, TextLevels]
) -> int:
    """How many of the first rows give units, formats or the like."""
    for count in range(min(MOST_UNIT_ROWS, len(top))):
        cells = [cell.strip() for cell in top[count]]
        formats = len(cells) > 1 and all(map(COLUMN_FORMAT.fullmatch, cells))
        formats = formats and not holds_level(cells, header, levels) and len(top) > count + 1
        formats = formats and not all(map(COLUMN_FORMAT.fullmatch, top[count + 1]))
        # A second such row may say nothing of the wanted columns.
        more = count and any(cells) and not any(map(str.isdigit, "".join(cells)))
        more = more and not holds_level(cells, header, levels) and all(map(could_be_unit, cells))
        if not (
            formats
            or _starts_with_units(top[count:], header, levels)
            or (more and not all(map(is_missing, cells)))
        ):
            return count
    return min(MOST_UNIT_ROWS, len(top))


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
    reader = csv_reader(body, header.separator, strict=True)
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
    if skipped := _unit_rows(top, header, levels):
        return (numbers[skipped:], flat[skipped * width :]) if numbers[skipped:] else None
    return numbers, flat


def _any_rows(
    source: str,
    lines: Sequence[str],
    header: Header,
    levels: Mapping[str, TextLevels],
    notes: list[str],
) -> tuple[list[int], list[str]]:
    """The line of each row of values, and all their cells, as many to a row as in the header."""
    rows = _without_comments(source, lines, list(_body(source, lines, header)), header, levels)
    rows = rows[_unit_rows([row.cells for row in rows[:_LOOK_AHEAD]], header, levels) :]
    if not rows:
        raise InputError(f"{source} has no rows of data below its header in row {header.end}.")
    if has_row_names(lines, rows, header):
        if not lines[rows[0].line - 1].lstrip().startswith('"'):
            notes.append(
                f"{source}: each row has one cell more than the header, and the first counts the "
                "rows, so it was taken for R's row names. If it is the last that has no name, "
                "every column is misread. Add the missing name to the header."
            )
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    width = len(header.cells)
    named = max(index for index, cell in enumerate(header.cells) if cell) + 1
    if " " not in header.separator:
        named = min(named, _usual_width(rows, header, levels))
    for row in rows:
        if len(row.cells) < named or any(row.cells[width:]):
            raise InputError(
                f"{source}, row {row.line} has {len(row.cells)} cells, but the header has {width}. "
                "Write NA for a missing value, quote a cell that holds the separator, "
                f"and start a line of notes with #.{advice_to_end(lines, header)}"
            )
    padding = [""] * width
    return [row.line for row in rows], [c for row in rows for c in (row.cells + padding)[:width]]


def _usual_width(rows: list[Row], header: Header, levels: Mapping[str, TextLevels]) -> int:
    """Loggers leave off the last cells of most rows if those are empty. Fewer is a fault."""
    usual, count = Counter(len(row.cells) for row in rows).most_common(1)[0]
    # A column that is only looked at has no levels listed.
    wanted = [i for name, (i,) in header.columns.items() if name not in levels or levels[name]]
    reached = max(wanted, default=0) < max(len(row.cells) for row in rows)
    return usual if usual > 1 and 2 * count > len(rows) > 1 and reached else len(header.cells)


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
                cells = line.split(None if " " in header.separator else header.separator)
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
    if holds_level([cell if cell.strip("-") else "\0" for cell in first], header, levels):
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
    if header.separator in (",", ALIGNED) or _COUNTING.fullmatch(header.cells[0]):
        return False
    # R writes one separator between cells, and no date with a space in it.
    if any(ALIGNED in lines[row.line - 1].strip() or ":" in row.cells[-1] for row in rows):
        return False
    return labels == [str(i + 1) for i in range(len(rows))]
