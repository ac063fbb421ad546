"""Turn the cells of a table into numbers, refusing any that could be read two ways."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np
from numpy.typing import NDArray

from calframe._base.errors import InputError
from calframe._tables.clock import Clock
from calframe._tables.decoding import set_option
from calframe._tables.names import TextLevels, shortened

# Stripped text, or a number that the file stores as one and so has no decimal mark.
Cell = str | float
Column = Sequence[Cell] | NDArray[np.float64]

_MISSING = {"", "na", "n/a", "nan", "-nan", "+nan", "#n/a", "<na>"}
_PLAIN = str.maketrans("−–Dd\u00a0\u202f\u2009’０１２３４５６７８９．－＋", "--ee   '0123456789.-+")
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?", re.ASCII)
_INFINITY = re.compile(r"[+−-]?(inf|infinity|∞)", re.IGNORECASE)
_FAILURE = re.compile(
    r"[#=].+|fail.*|err(or)?|crash.*|missing|null|none|true|false|n\.[ad]\.?|\?+", re.I
)
_STARTS_AS_NUMBER = re.compile(r"(?!1 ?/ ?[^\W\d]|10\^)[^\w(\[]*\d")
_SET_DECIMAL = f'{set_option("decimal")} to the decimal mark, "." or ",".'
_CORRECT = "Correct it, or write NA if the value is missing."
_AS_NAN = {"NaN", *_MISSING, *map(str.upper, _MISSING)}


class CellError(InputError):
    """A cell of the `column` that cannot be read."""

    column = ""


@dataclass(frozen=True)
class Cells:
    """The wanted columns of a table of any format, before they are taken as numbers.

    Attributes
    ----------
    source : str
        The file, and the sheet if there is one.
    rows : sequence of int
        The number by which the user finds each row.
    columns : mapping
        Each wanted name's cells.
    point_in_doubt : bool
        Whether 1.234 can mean 1234, as between semicolons or in a spreadsheet's text cell.
    notes : sequence of str
        What the reader left out, or took one way of two.
    clocks : mapping
        For each column that the file declares to count time, what it counts.
    advice : callable
        Gives what an error about a cell should add, such as that a second table follows.
    """

    source: str
    rows: Sequence[int | str]
    columns: Mapping[str, Column]
    point_in_doubt: bool = False
    notes: Sequence[str] = ()
    clocks: Mapping[str, Clock] = field(default_factory=dict)
    advice: Callable[[], str] = str

    def fault(self, name: str, index: int, problem: str) -> InputError:
        """The error for one cell."""
        place = f"{self.source}, row {self.rows[index]}, column {name!r}"
        error = CellError(f"{place}: {problem}{self.advice()}")
        error.column = name
        return error


def is_missing(cell: str) -> bool:
    """Whether the cell says that there is no value."""
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    if _NUMBER.fullmatch(cell):
        return True
    plain = cell.translate(_PLAIN)
    return bool(_NUMBER.fullmatch(plain) or _GROUPED.fullmatch(plain))


def could_be_unit(cell: str) -> bool:
    """Whether the cell is text other than a mistyped number or the record of a failure."""
    return not any(form.fullmatch(cell) for form in (_INFINITY, _FAILURE)) and not (
        _STARTS_AS_NUMBER.match(cell)
    )


def as_text(cell: Cell) -> str:
    """The cell as a spreadsheet would show it."""
    if isinstance(cell, str):
        return cell
    return "" if math.isnan(cell) else repr(float(cell)).removesuffix(".0")


def as_labels(column: Column) -> list[str]:
    """Each cell as text, with "" for a missing value."""
    return ["" if is_missing(text) else text for text in map(as_text, column)]


def to_numbers(
    cells: Cells, levels: Mapping[str, TextLevels], decimal: str | None
) -> dict[str, NDArray[np.float64]]:
    """Each column's values, NaN where one is missing.

    Parameters
    ----------
    cells : Cells
        Columns that share one decimal mark.
    levels : mapping
        The columns of text, whose values are places in their lists.
    decimal : str or None
        The decimal mark. Only if it is given may the other mark group thousands.
    """
    numeric = {name: column for name, column in cells.columns.items() if name not in levels}
    mark = decimal or _implied_mark(numeric.values(), cells.point_in_doubt)
    values = {name: _places(cells, name, levels[name]) for name in cells.columns if name in levels}
    for name, column in numeric.items():
        plain = _plain_numbers(column, mark)
        values[name] = _any_numbers(cells, name, mark, bool(decimal)) if plain is None else plain
        if (infinite := np.isinf(values[name])).any():
            index = int(infinite.argmax())
            shown = shortened(as_text(column[index]))
            raise cells.fault(name, index, f"{shown!r} is infinite. {_CORRECT}")
    return values


def _places(cells: Cells, name: str, levels: TextLevels) -> NDArray[np.float64]:
    texts = list(map(as_text, cells.columns[name]))
    places: dict[str, float] = {}
    for text in dict.fromkeys(texts):
        matches = levels.matches(text)
        if len(matches) > 1 or not (matches or is_missing(text)):
            raise cells.fault(name, texts.index(text), levels.fault(text))
        places[text] = matches[0] if matches else math.nan
    return np.array([places[text] for text in texts], dtype=np.float64)


def _implied_mark(columns: Iterable[Column], point_in_doubt: bool) -> str | None:
    """The mark in the first number where it cannot be grouping thousands."""
    texts = [column for column in columns if not isinstance(column, np.ndarray)]
    if not point_in_doubt and not any("," in "".join(map(str, column)) for column in texts):
        return "."
    for row in zip(*texts, strict=True):
        for cell in row:
            if isinstance(cell, str) and ("." in cell or "," in cell):
                plain = cell.translate(_PLAIN)
                if _NUMBER.fullmatch(plain) and not _GROUPED.fullmatch(plain):
                    return "." if "." in plain else ","
    return None if point_in_doubt else "."


def _plain_numbers(column: Column, mark: str | None) -> NDArray[np.float64] | None:
    """The fast way to the values of `_any_numbers`; None unless every cell is ordinary."""
    if isinstance(column, np.ndarray):
        return column
    if set(map(type, column)) != {str}:
        return None
    texts = cast(Sequence[str], column)
    # In these characters `float` accepts just what `_NUMBER` does.
    ordinary = re.compile(rf"[0-9eE+\-{mark or ''}]*").fullmatch
    if not (ordinary("".join(texts)) and all(texts)):
        if not ordinary("".join(text for text in texts if text not in _AS_NAN)):
            return None
        texts = ["nan" if text in _AS_NAN else text for text in texts]
    if mark == ",":
        texts = [text.replace(",", ".") for text in texts]
    try:
        return np.fromiter(map(float, texts), np.float64, len(texts))
    except ValueError:
        return None


def _any_numbers(cells: Cells, name: str, mark: str | None, declared: bool) -> NDArray[np.float64]:
    values = []
    for index, cell in enumerate(cells.columns[name]):
        if not isinstance(cell, str):
            values.append(cell)
        elif is_missing(cell):
            values.append(math.nan)
        else:
            try:
                values.append(_number(cell.translate(_PLAIN), mark, declared))
            except ValueError as fault:
                raise cells.fault(name, index, f"{shortened(cell)!r} {fault}") from None
    return np.array(values, dtype=np.float64)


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
        return float(text.replace(",", "."))
    if _INFINITY.fullmatch(text):
        return math.inf
    if text.startswith("="):
        raise ValueError("is a formula with no result. Recalculate and save it in a spreadsheet.")
    if text.startswith(tuple("<>≤≥")):
        raise ValueError(
            "is a limit. Only a response can have one, written with its number, as in <0.5."
        )
    raise ValueError(f"is not a number. {_CORRECT}")
