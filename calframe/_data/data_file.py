"""Reads the rows that a study wants from a file, with dates, durations and labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe._base.arrays import Array, Indices
from calframe._data.censoring import holds_signs, without_signs
from calframe._data.selection import select
from calframe._tables.cells import (
    Cells,
    Column,
    as_labels,
    as_text,
    is_missing,
    is_number,
    to_numbers,
)
from calframe._tables.clock import CountedTimes
from calframe._tables.names import TextLevels
from calframe._tables.reader import open_table, within_memory
from calframe._tables.reading import Reading
from calframe._tables.stack import stacked_cells
from calframe._tables.times import TimeFault, holds_times, parse_times


@dataclass(frozen=True, eq=False)
class FileColumns:
    """The `columns` by name, each row's `labels` by column, and its place from 1 among the `total`.

    A column is an array, or `CountedTimes` for an input that the file declares to count time.
    `sides` are those of the limits, in each column that may hold any.
    """

    columns: dict[str, Any]
    labels: dict[str, list[str]]
    places: Indices
    total: int
    notes: Sequence[str]
    sides: dict[str, Array]
    source: str


def read_rows(
    path: Path | Sequence[Path],
    names: Sequence[str],
    reading: Reading,
    *,
    levels: Mapping[str, Sequence[str]],
    formats: Mapping[str, str | None],
    labels: Sequence[str] = (),
    where: Mapping[str, Any] | None = None,
    limited: Sequence[str] = (),
) -> FileColumns:
    """As `read_columns`, for the rows `where`. A list of files is stacked.

    The columns in `formats` may hold times, and those that are `limited` cells such as <0.5.
    """
    decimal = reading.decimal
    listed = {name: TextLevels(name, texts) for name, texts in levels.items()}
    others = [name for name in (*(where or ()), *labels) if name not in names]
    plain = {name: TextLevels(name, ()) for name in others}
    if isinstance(path, Path):
        with within_memory(path):
            cells = open_table(path, reading).cells([*names, *plain], listed | plain)
        source = str(path)
    else:
        cells = stacked_cells(path, reading, [*names, *plain], listed | plain)
        source, path = cells.source, path[0]

    def typed(name: str) -> NDArray[Any]:
        texts = _texts(cells, name)
        if name in cells.clocks and _names_a_time((where or {})[name]):
            return cells.clocks[name].times(np.asarray(cells.columns[name]))
        if name not in levels and (times := _times(cells, name, formats.get(name))) is not None:
            return times
        if name in levels or not all(is_number(text) or is_missing(text) for text in texts):
            return np.array(texts)
        return to_numbers(replace(cells, columns={name: cells.columns[name]}), {}, decimal)[name]

    total = len(cells.rows)
    kept = np.flatnonzero(select(where, typed, source) if where else np.ones(len(cells.rows)))
    if where:
        columns = {name: _taken(column, kept) for name, column in cells.columns.items()}
        cells = replace(cells, rows=[cells.rows[i] for i in kept.tolist()], columns=columns)
    times = {
        name: _times(cells, name, form) for name, form in formats.items() if name not in levels
    }
    values = {name: column for name, column in times.items() if column is not None}
    numeric = {name: cells.columns[name] for name in names if name not in values}
    sides = {name: np.zeros(len(kept)) for name in limited}
    with within_memory(path):
        for name in limited:
            if not isinstance(column := numeric[name], np.ndarray) and holds_signs(column):
                numeric[name], sides[name] = without_signs(column)
        values |= to_numbers(replace(cells, columns=numeric), listed, decimal)
    counted = {
        name: CountedTimes(values[name], clock)
        for name, clock in cells.clocks.items()
        if name in formats
    }
    texts = {name: as_labels(cells.columns[name]) for name in labels}
    return FileColumns(values | counted, texts, kept + 1, total, cells.notes, sides, source)


def _names_a_time(wanted: Any) -> bool:
    """Whether a condition of `where` is in dates or durations, and not in numbers."""
    if isinstance(wanted, Mapping):
        wanted = list(wanted.values())
    return any(holds_times([str(value)]) for value in np.ravel(wanted))


def _taken(column: Column, rows: Indices) -> Column:
    return column[rows] if isinstance(column, np.ndarray) else [column[i] for i in rows]


def _texts(cells: Cells, name: str) -> list[str]:
    return list(map(as_text, cells.columns[name]))


def _times(cells: Cells, name: str, form: str | None) -> NDArray[Any] | None:
    if name in cells.clocks or not holds_times(map(as_text, cells.columns[name]), form):
        return None
    try:
        return parse_times(_texts(cells, name), form)
    except TimeFault as fault:
        raise cells.fault(name, fault.index, str(fault)) from None
