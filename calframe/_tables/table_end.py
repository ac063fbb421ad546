"""Finds where a table ends because another begins."""

import csv
from collections.abc import Sequence
from itertools import pairwise

from calframe._tables.cells import could_be_unit, is_missing, is_number
from calframe._tables.decoding import set_option
from calframe._tables.text_layout import MOST_UNIT_ROWS, Header, Row, split_rows, uncommented


def table_end(lines: Sequence[str], header: Header) -> int | None:
    """The last line of values under the `header`, if other names and their numbers follow."""
    try:
        split = split_rows(uncommented(lines[header.end :]), header.separator, strict=False)
        rows = [row for row, _ in split if any(row.cells)]
    except csv.Error:
        return None
    is_comment = [lines[header.end + row.line - 1].lstrip().startswith("#") for row in rows]
    values = [
        i for i, row in enumerate(rows) if not is_comment[i] and any(map(is_number, row.cells))
    ]
    # A title such as "Part 2" has a number too.
    widths = {len(header.cells), len(header.cells) + 1}
    last = None
    for before, after in pairwise(values):
        if len(rows[before].cells) in widths and not _is_title(rows[before]):
            last = rows[before].line
        between = range(max(before + 1, after - 1 - MOST_UNIT_ROWS), after)
        if last is None or any(rows[i].cells == header.cells for i in between):
            continue
        for i in between:
            resized = len(rows[after].cells) != len(header.cells)
            set_apart = rows[i].line > last + 1 and not is_comment[i]
            if (resized or set_apart) and _names(rows[i], rows[after]):
                return header.end + last
    return None


def advice_to_end(lines: Sequence[str], header: Header) -> str:
    """What to add to an error if there is a second table."""
    if (last := table_end(lines, header)) is None:
        return ""
    return (
        f" Another table seems to begin below row {last}. "
        f"{set_option('last_row')} to {last} to end this one there."
    )


def _is_title(row: Row) -> bool:
    return row.cells[0].casefold().rstrip(":") in ("part", "table", "section", "block")


def _names(row: Row, below: Row) -> bool:
    """Whether the `row` has a name over each number `below` it, and those are several."""
    over = [n for n, cell in zip(row.cells, below.cells, strict=False) if is_number(cell)]
    named = all(could_be_unit(name) and not is_missing(name) for name in over)
    return len(row.cells) == len(below.cells) and named and len(set(over)) > 1
