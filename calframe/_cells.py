"""Turn the cells of a table into numbers, refusing any that could be read two ways."""

import math
import re
from collections.abc import Callable, Sequence

from calframe._errors import InputError

_MISSING = {"", "na", "n/a", "nan", "-nan", "+nan", "#n/a", "<na>"}
_PLAIN = str.maketrans("−–Dd\u00a0\u202f\u2009’", "--ee   '")
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?", re.ASCII)
_INFINITY = re.compile(r"[+−-]?(inf|infinity|∞)", re.IGNORECASE)
_FAILURE = re.compile(r"#.+|fail.*|err(or)?|crash.*|missing|null|none|n\.[ad]\.?|\?+", re.I)
_STARTS_AS_NUMBER = re.compile(r"(?!1 ?/ ?[^\W\d]|10\^)[^\w(\[]*\d")
_SET_DECIMAL = (
    'Set data.decimal (simulator.decimal for a table of runs) to "." or ",", '
    "whichever is the decimal mark."
)


def is_missing(cell: str) -> bool:
    """Whether the cell says that there is no value."""
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    plain = cell.translate(_PLAIN)
    return bool(_NUMBER.fullmatch(plain) or _GROUPED.fullmatch(plain))


def could_be_unit(cell: str) -> bool:
    """Whether the cell is text other than a mistyped number or the record of a failure."""
    return not any(form.fullmatch(cell) for form in (_INFINITY, _FAILURE)) and not (
        _STARTS_AS_NUMBER.match(cell)
    )


def to_numbers(
    cells: Sequence[str], place: Callable[[int], str], *, decimal: str | None, semicolons: bool
) -> list[float]:
    """The value of each cell, NaN if it is missing.

    Parameters
    ----------
    cells : sequence of str
        Stripped cells, which share one decimal mark.
    place : callable
        Gives the file, row and column of the cell at an index, for messages.
    decimal : str or None
        The decimal mark. Only if it is given may the other mark group thousands.
    semicolons : bool
        Whether semicolons separate the cells. They come from places where 1.234 can mean 1234.
    """
    plain = [cell.translate(_PLAIN) for cell in cells]
    mark = decimal or _proven_mark(plain) or (None if semicolons else ".")
    values = []
    for index, (cell, text) in enumerate(zip(cells, plain, strict=True)):
        try:
            values.append(math.nan if is_missing(cell) else _number(text, mark, bool(decimal)))
        except ValueError as fault:
            shown = cell if len(cell) <= 40 else f"{cell[:40]}…"
            raise InputError(f"{place(index)}: {shown!r} {fault}") from None
    return values


def _proven_mark(cells: Sequence[str]) -> str | None:
    """The mark in the first number where it cannot be grouping thousands."""
    for cell in cells:
        for mark in ".,":
            if mark in cell and _NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell):
                return mark
    return None


def _number(text: str, mark: str | None, declared: bool) -> float:
    """The value, or a ValueError that completes a sentence about the cell."""
    grouped = _GROUPED.fullmatch(text)
    if grouped and grouped[1] != mark and (declared or grouped[1] in " '"):
        text = text.replace(grouped[1], "")
    elif grouped and (grouped[1] != mark or not (declared or _NUMBER.fullmatch(text))):
        raise ValueError(f"is ambiguous: {grouped[1]!r} may group thousands. {_SET_DECIMAL}")
    if _NUMBER.fullmatch(text):
        if any(other in text for other in ".," if other != (mark or other)):
            source = "the `decimal` option" if declared else "other numbers in the file"
            raise ValueError(
                f"does not use the decimal mark {mark!r} of {source}. Use one mark throughout."
            )
        value = float(text.replace(",", "."))
        if math.isfinite(value):
            return value
    elif not _INFINITY.fullmatch(text):
        raise ValueError("is not a number. Correct it, or write NA if the value is missing.")
    raise ValueError("is infinite. Correct it, or write NA if the value is missing.")
