"""Guess the header of a table when none of its names is known."""

import csv
import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from calframe._tables.cells import could_be_unit, is_missing, is_number
from calframe._tables.csv_writer import unguarded
from calframe._tables.text_layout import (
    COMMENT,
    MAX_HEADER_ROW,
    SEPARATORS,
    Header,
    Row,
    in_use,
    split_rows,
    uncommented,
)
from calframe._tables.text_rows import COLUMN_FORMAT, has_row_names

# Chosen: enough rows of values to judge the lowest header by.
_ROWS_BELOW = 50
_SYMBOL = (
    r"(?:[pnuµμmcdhkMG]?(?:m|s|g|N|Pa|J|W|V|A|K|Hz|[Ll]|mol|bar|Ω|[Oo]hm|eV|rad)|°?[CF]|deg ?[CF]?"
    r"|[Dd]eg ?[CF]|TS|RN|sec|min|hr?|in|ft|lbf?|[pk]si|rpm|ppm|(?:wt|at|vol)\.? ?%|[%°1])"
    r"(?:\^?-?\d|[²³])?"
)
_UNIT = re.compile(rf"[(\[].*[)\]]|[-–—]+|{_SYMBOL}(?:[ */·.]{_SYMBOL})*")
_REMARK = re.compile(
    r"(?i)^(made|created|generated|exported|written|saved|recorded|synthetic|see|note)\s"
    r"|\s(by|with|from|the|are|is|was)\s"
)


def guess_header(lines: Sequence[str], separators: Sequence[str] = SEPARATORS) -> Header | None:
    """The row of text above the columns of numbers, under the separator that explains most rows."""
    top = lines[: MAX_HEADER_ROW + _ROWS_BELOW]
    guesses = [guess for separator in in_use(separators, top) if (guess := _guess(top, separator))]
    return max(guesses, key=lambda guess: guess[0])[1] if guesses else None


def _guess(top: Sequence[str], separator: str) -> tuple[tuple[float, ...], Header] | None:
    try:
        split = list(split_rows(uncommented(top), separator, strict=False))
        split = [p for p in split if any(p[0].cells)]
    except csv.Error:
        return None
    rows, ends = [row for row, _ in split], {row.line: end for row, end in split}
    comments = {row.line for row in rows if _is_comment(top[row.line - 1], row)}
    plain = [row for row in rows if row.line not in comments]
    numbered = [row for row in plain if any(map(is_number, row.cells))]
    if not plain:
        return None
    width = Counter(len(row.cells) for row in (numbered or plain)[::-1]).most_common(1)[0][0]
    body = [row for row in numbered or plain if len(row.cells) == width]
    numeric = [j for j in range(width) if _mostly_numbers([row.cells[j] for row in body])]
    if numbered:
        best = _above_numbers(top, rows, body, numeric, comments, separator)
    else:
        # Text alone, a header with no rows yet, or numbers split at the wrong separator.
        words = re.split(r"[\s,;|]+", " ".join(body[0].cells))
        best = None if any(map(is_number, words)) else body[0]
    if best is None or best.line > MAX_HEADER_ROW:
        return None
    # A preamble has numbers too, but behind labels.
    body = [row for row in body if not _labelled(row, numeric)] or body
    first = next((row.line for row in body if row.line > best.line), 0)
    strays = sum(best.line < row.line < first and len(row.cells) != width for row in plain)
    score = (
        sum(row.line > best.line for row in body) - strays if numbered else -math.inf,
        width > 1 and separator in "\t;",
        " " not in separator or (bool(numbered) and not any(c.endswith(",") for c in best.cells)),
        width > 1,
        len(best.cells) == width,
        len(numeric) / width,
        best.line,
    )
    cells = list(map(unguarded, best.cells))
    return score, Header(cells, ends[best.line], separator, best.line in comments, columns={})


def _is_comment(line: str, row: Row) -> bool:
    """Rows may carry labels such as #1."""
    return bool(COMMENT.match(line)) and not (
        re.match(r"\s*#\d", line) and any(map(is_number, row.cells[1:]))
    )


def _is_remark(row: Row) -> bool:
    """Whether a comment is a sentence or a "key: value", which may have a word for each column."""
    return row.cells[0].endswith(":") or bool(_REMARK.search(" ".join(row.cells)))


def _labelled(row: Row, numeric: Sequence[int]) -> bool:
    return 0 in numeric and not (is_number(row.cells[0]) or is_missing(row.cells[0]))


def _mostly_numbers(cells: Sequence[str]) -> bool:
    given = [cell for cell in cells if not is_missing(cell)]
    return bool(given) and 2 * sum(map(is_number, given)) >= len(given)


def _above_numbers(
    top: Sequence[str],
    rows: Sequence[Row],
    body: Sequence[Row],
    numeric: Sequence[int],
    comments: set[int],
    separator: str,
) -> Row | None:
    """Of the rows that put names over the most columns of numbers, the one next to them."""
    width = len(body[0].cells)

    def names_over_numbers(row: Row) -> int:
        cells = row.cells
        if len(cells) == width - 1:
            below = [other for other in body if other.line > row.line][:5]
            short = Header(cells=cells, end=0, separator=separator, commented=False, columns={})
            if has_row_names(top, below, short):
                cells = ["", *cells]
            elif any(other.cells[-1] for other in below):
                return 0
        elif len(cells) < width or (any(cells[width:]) and (" " in separator or width < 2)):
            return 0
        over = [cells[j] for j in numeric if j < len(cells)]
        names = [cell for cell in over if not is_missing(cell) and not is_number(cell)]
        # Names such as "error" also mark failed runs, but those follow the first row.
        return len(names) if row.line < body[0].line or any(map(could_be_unit, names)) else 0

    units = _unit_lines(rows, body[0].line, comments)
    above = [row for row in rows if row.line < body[-1].line and row.line not in units]
    scores = {row.line: names_over_numbers(row) for row in above}
    most = max(scores.values(), default=0)
    if not most:
        return None
    best, *rivals = [row for row in above if scores[row.line] == most]
    values = [row.line for row in body if not scores.get(row.line)]
    starts = {row.line for row in rows}
    for rival in rivals:
        if rival.line in comments and (best.line not in comments or _is_remark(rival)):
            continue
        between = sum(best.line < line < rival.line for line in values)
        after_gap = rival.line - 1 not in starts and rival.line not in comments
        if between and not (after_gap and between <= sum(line > rival.line for line in values)):
            break
        best = rival
    return best


def _unit_lines(rows: Sequence[Row], first_value: int, comments: set[int]) -> set[int]:
    """The lines that hold units. The values start on the line `first_value`."""
    units = {lower.line for upper, lower in pairwise(rows) if _is_units(lower, upper, comments)}
    # Loggers put further rows, of formats or of statistics, between the units and the numbers.
    for upper, lower in pairwise(rows):
        if lower.line >= first_value:
            break
        further = upper.line in units and lower.line == upper.line + 1
        alike = len(lower.cells) == len(upper.cells) and not any(map(is_number, lower.cells))
        formats = len(lower.cells) > 1 and all(map(COLUMN_FORMAT.fullmatch, lower.cells))
        repeats = len(set(lower.cells)) < len(lower.cells)
        if (further and alike and repeats) or (formats and upper.line not in comments):
            units.add(lower.line)
    return units


def _is_units(row: Row, above: Row, comments: set[int]) -> bool:
    cells, names = list(filter(None, row.cells)), list(filter(None, above.cells))
    return (
        row.line == above.line + 1
        and len(row.cells) == len(above.cells)
        and len(names) >= max(len(cells) - 1, min(2, len(row.cells)))
        and (row.line in comments or above.line not in comments)
        and not any(is_number(cell) and cell != "1" for cell in cells)
        and not all(map(is_number, names))
        and 2 * sum(bool(_UNIT.fullmatch(cell)) and cell != "1" for cell in cells) > len(cells)
    )
