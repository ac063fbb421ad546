"""Rewrites a header whose names are not separated as the values below it are.

numpy.savetxt, for one, writes whatever header it is given behind a #.
"""

import re
from collections.abc import Iterator, Sequence

from calframe._tables.cells import is_missing, is_number
from calframe._tables.text_layout import COMMENT, MAX_HEADER_ROW
from calframe._tables.times import holds_times

# Chosen: the rows of values that must agree on a separator and a width.
_ROWS_COMPARED = 5
_MARKS = ("\t", ";", ",", "|")
_LEAD = re.compile(r"^\s*#+\s*(?:(?i:col(?:umn)?s?|fields|header|variables)\s*[:=]\s*)?")
_NAME_WITH_UNIT = re.compile(r"[^\s(\[]+(?: ?(?:\([^)]*\)|\[[^\]]*\]))?")


def with_matching_header(lines: list[str]) -> list[str]:
    """`lines`, with the names above the first values separated as those are."""
    first = next((i for i, line in enumerate(lines[:MAX_HEADER_ROW]) if _layout(line)), None)
    if first is None:
        return lines
    rows = lines[first : first + _ROWS_COMPARED]
    layouts = {_layout(row) for row in rows if row.strip() and not COMMENT.match(row)}
    above = [i for i in range(first) if lines[i].strip()]
    if len(layouts) > 1 or not above or not (layout := layouts.pop()):
        return lines
    separator, width = layout
    if not all(COMMENT.match(lines[i]) for i in above):
        # Among lines that are not comments, a header with the rows' separator is the likelier.
        if any(len(_split(lines[i], separator)) > 1 for i in above if not COMMENT.match(lines[i])):
            return lines
        above = above[-1:]
    mended, below_header = list(lines), False
    for i in above:
        if _fits(lines[i], separator, width):
            below_header = True
        # Below names that fit, a line with spaces in it is a remark.
        elif not below_header or " " not in _LEAD.sub("", lines[i]).strip():
            mended[i] = _mended(lines[i], separator, width)
    return mended


def _split(line: str, separator: str) -> list[str]:
    return line.split() if separator == " " else [cell.strip() for cell in line.split(separator)]


def _layout(line: str) -> tuple[str, int] | None:
    """The separator and the width of a row of values; None for any other line."""
    if COMMENT.match(line) or '"' in line or is_number(line.strip()):
        return None
    separator = next((mark for mark in _MARKS if mark in line), " ")
    cells = _split(line, separator)
    values = sum(is_number(cell) or is_missing(cell) or holds_times([cell]) for cell in cells)
    if any(map(is_number, cells)) and 2 * values > len(cells) > 1:
        return separator, len(cells)
    return None


def _fits(line: str, separator: str, width: int) -> bool:
    """Whether the line has a name for each column as it stands."""
    names = _split(re.sub(r"^\s*#+ *", "", line), separator)
    stray_marks = separator == " " and any(mark in line for mark in _MARKS[1:])
    return len(names) == width and not stray_marks and not any(map(is_number, names))


def _mended(line: str, separator: str, width: int) -> str:
    if '"' in line:
        return line
    commented = bool(COMMENT.match(line))
    text = _LEAD.sub("", line) if commented else line
    for names in _readings(text, separator, commented):
        if len(names) == width and all(names) and not any(map(is_number, names)):
            cells = [f'"{name}"' if separator in name else name for name in names]
            return f"# {separator.join(cells)}" if commented else separator.join(cells)
    return line


def _readings(text: str, separator: str, commented: bool) -> Iterator[Sequence[str]]:
    """The ways to split a line into names, the likeliest first."""
    if marks := [mark for mark in (separator, *_MARKS) if mark != " " and mark in text]:
        yield _split(text.removeprefix(marks[0]), marks[0])
    elif commented:
        # Without the #, words above the numbers could as well be a title.
        yield re.split(r"\s{2,}", text.strip())
        yield _NAME_WITH_UNIT.findall(text)
