"""The options that say how a file is to be read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from calframe._base.errors import InputError
from calframe._tables.cells import Cell, Cells, Column

_LARGEST_SINGLE = float(np.finfo(np.float32).max)


@dataclass(frozen=True, kw_only=True)
class Reading:
    """See `calframe.read_columns`."""

    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: int | str | None = None
    header_row: int | None = None
    skip_rows: Any = None
    last_row: int | None = None
    missing: Any = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'`decimal` must be "." or ",", not {self.decimal!r}.')
        for key in ("header_row", "skip_rows", "last_row"):
            rows = _listed(getattr(self, key))
            if not all(
                row is None or (isinstance(row, int | np.integer) and row > 0) for row in rows
            ):
                raise InputError(f"`{key}` counts the file's lines from 1, so {rows} cannot be.")
        if self.last_row and self.last_row <= (self.header_row or 1):
            raise InputError(
                f"`last_row` is {self.last_row}, which is not below the header. Raise it."
            )
        if not all(isinstance(code, str | int | float) for code in _listed(self.missing)):
            raise InputError(f"`missing` must list numbers or texts, not {self.missing!r}.")

    @classmethod
    def of(cls, options: Any) -> "Reading":
        """From an object that has some of these among its attributes."""
        return cls(**{name: vars(options).get(name) for name in cls.__dataclass_fields__})

    def also_missing(self, codes: Sequence[float]) -> "Reading":
        return replace(self, missing=[*_listed(self.missing), *codes])

    def given(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if value is not None}

    def blanked(self, source: str, lines: list[str], *, checked: bool = True) -> list[str]:
        """`lines`, with those that are skipped or above the header made empty, to the last row."""
        skipped, top = _listed(self.skip_rows), self.header_row or 1
        if checked and (beyond := [row for row in (*skipped, top) if row > max(len(lines), 1)]):
            raise InputError(f"{source} has no line {beyond[0]}. Correct header_row or skip_rows.")
        lines = lines[: self.last_row]
        if top == 1 and not skipped:
            return lines
        gone = {*skipped, *range(top)}
        return ["" if row in gone else line for row, line in enumerate(lines, 1)]

    def without_missing(self, cells: Cells) -> Cells:
        """`cells`, with those emptied that `missing` lists."""
        if not (given := _listed(self.missing)):
            return cells
        texts = {str(code).strip().casefold() for code in given}
        numbers = {value for text in texts if (value := _value(text)) is not None}
        numbers |= {float(np.float32(code)) for code in numbers if abs(code) < _LARGEST_SINGLE}

        def emptied(column: Column) -> Column:
            if isinstance(column, np.ndarray):
                return np.where(np.isin(column, list(numbers)), np.nan, column)
            gone = {c for c in set(column) if str(c).casefold() in texts or _value(c) in numbers}
            return ["" if cell in gone else cell for cell in column] if gone else column

        return replace(cells, columns={k: emptied(column) for k, column in cells.columns.items()})


def _listed(value: Any) -> Sequence[Any]:
    return [] if value is None else list(value) if np.ndim(value) else [value]


def _value(cell: Cell) -> float | None:
    try:
        return float(cell.replace(",", ".").replace("−", "-") if isinstance(cell, str) else cell)
    except ValueError:
        return None
