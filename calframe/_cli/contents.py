"""Every column of a table as numbers, levels or times, before any has a role."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._cli.column_kinds import MAX_LEVELS, distinct_levels, holds_numbers, why_unfit
from calframe._data.censoring import holds_signs, without_signs
from calframe._data.numbered_times import is_date_name
from calframe._data.placeholders import coded_rows
from calframe._data.times import TimeAxis, time_axis
from calframe._tables.array_tables import ColumnError
from calframe._tables.cells import CellError, Cells, as_labels, is_number, to_numbers
from calframe._tables.clock import Clock
from calframe._tables.coded_dates import compact_format, may_be_serial
from calframe._tables.names import INDEX, TextLevels, check_matches, match_names
from calframe._tables.reader import Table
from calframe._tables.times import EXCEL, TimeFault, holds_times, parse_times


@dataclass
class Contents:
    """The columns of a `table`.

    Attributes
    ----------
    response : str or None
        The one that the user named, in the file's spelling.
    left_out : dict
        Why a column can have no role.
    levels, times : dict
        The levels of the columns of text, and the axes of those of dates or durations.
    values : dict
        All that are not left out, as numbers.
    faults : dict
        The error of each column with a bad cell. Its `values` are only fit to guess its role by.
    """

    table: Table
    source: str
    decimal: str | None
    header: list[str]
    response: str | None
    left_out: dict[str, str] = field(default_factory=dict)
    levels: dict[str, list[str]] = field(default_factory=dict)
    times: dict[str, TimeAxis] = field(default_factory=dict)
    values: dict[str, Array] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """Those that are not left out, in the file's order."""
        return [name for name in self.header if name not in self.left_out]

    @property
    def numeric(self) -> list[str]:
        return [name for name in self.names if name not in self.levels and name not in self.times]

    def read(self, names: Sequence[str]) -> dict[str, Array]:
        """These columns as a study would read them, alone. A bad cell is an error."""
        listed = {
            name: TextLevels(name, self.levels[name]) for name in names if name in self.levels
        }
        cells = _at_their_limits(self.table.cells(names, listed), listed)
        columns = {name: cells.columns[name] for name in names if name not in self.times}
        values = self.values | to_numbers(replace(cells, columns=columns), listed, self.decimal)
        return {name: values[name] for name in names}

    def missing_codes(self) -> list[float]:
        """Numbers such as -9999 that stand apart wherever they occur. 999 could be a setting."""
        codes, real = set(), set()
        for column in (self.values[name] for name in self.numeric):
            coded = coded_rows(column)
            codes |= set(column[coded & (column < 0)].tolist())
            if len(np.unique(column)) > MAX_LEVELS:
                real |= set(column[~coded & (column < 0)].tolist())
        return sorted(codes - real)


def read_contents(table: Table, source: str, response: str | None, decimal: str | None) -> Contents:
    """Only a fault of the table as a whole is an error here."""
    cells = [name.strip() for name in table.header([response] if response else [])]
    if cells and not cells[0] and INDEX not in cells:
        cells[0] = INDEX
    header = list(filter(None, cells))
    if response:
        matches = match_names([response], header)
        check_matches(source, matches, header)
        response = header[matches[response][0]]
    contents = Contents(table, source, decimal, header, response)
    contents.left_out |= {
        n: "two columns have this name" for n, k in Counter(header).items() if k > 1
    }
    if not contents.names:
        raise InputError(f"{source} has no column with a name of its own. Name the columns.")
    try:
        unread = _unread(table, contents.names)
    except ColumnError:
        _leave_out_other_tables(contents)
        unread = _unread(table, contents.names)
    _sort_columns(contents, unread)
    _add_numbers(contents)
    return contents


def _unread(table: Table, names: Sequence[str]) -> Cells:
    return table.cells(names, {name: TextLevels(name, ()) for name in names})


def _leave_out_other_tables(contents: Contents) -> None:
    """Of a file's arrays, keep those as long as the response, or else as most of them are."""
    lengths = {}
    for name in contents.names:
        try:
            lengths[name] = len(_unread(contents.table, [name]).rows)
        except ColumnError:
            if name == contents.response or contents.names == [name]:
                raise
            contents.left_out[name] = "it does not hold one number or text per row"
    counts = Counter(lengths.values())
    usual = lengths.get(contents.response or "") or max(counts, key=lambda n: (counts[n] > 1, n))
    for name, length in lengths.items():
        if length != usual:
            contents.left_out[name] = f"it has {length} rows, not {usual}"


def _sort_columns(contents: Contents, cells: Cells) -> None:
    """Find the columns of times and of levels, and those that are of no use."""
    labels = {name: as_labels(column) for name, column in cells.columns.items()}
    filled = {name: list(filter(None, texts)) for name, texts in labels.items()}
    fullest = max(map(len, filled.values()))
    for name in contents.names:
        if name == contents.response:
            continue
        try:
            timed = _as_time(name, labels[name], cells.clocks.get(name))
        except TimeFault as fault:
            contents.left_out[name] = f"it looks like a time, but {fault}"
            continue
        if timed:
            contents.times[name], contents.values[name] = timed
        elif reason := why_unfit(name, filled[name], contents.header, fullest):
            contents.left_out[name] = reason
        elif not holds_numbers(filled[name]):
            contents.levels[name] = distinct_levels(filled[name])


def _add_numbers(contents: Contents) -> None:
    listed = {name: TextLevels(name, texts) for name, texts in contents.levels.items()}
    if not contents.names:
        return
    cells = _at_their_limits(contents.table.cells(contents.names, listed), listed)
    columns = {name: cells.columns[name] for name in contents.names if name not in contents.times}
    while True:
        try:
            contents.values |= to_numbers(replace(cells, columns=columns), listed, contents.decimal)
            return
        except CellError as error:
            contents.faults[error.column] = str(error)
            contents.values[error.column] = _rough_numbers(as_labels(columns.pop(error.column)))


def _at_their_limits(cells: Cells, levels: Mapping[str, TextLevels]) -> Cells:
    """With the number of each cell such as <0.5, which a response may hold."""
    limited = {
        name: without_signs(column)[0]
        for name, column in cells.columns.items()
        if name not in levels and not isinstance(column, np.ndarray) and holds_signs(column)
    }
    return replace(cells, columns={**cells.columns, **limited})


def _rough_numbers(texts: Sequence[str]) -> Array:
    """NaN for what is no number. The last comma or point is taken for the decimal mark."""
    values = np.full(len(texts), math.nan)
    for row, text in enumerate(texts):
        if is_number(text):
            with suppress(ValueError):
                values[row] = float(re.sub(r"[., '](?=.*[.,])|[ ']", "", text).replace(",", "."))
    return np.where(np.isfinite(values), values, math.nan)


def _as_time(name: str, texts: list[str], clock: Clock | None) -> tuple[TimeAxis, Array] | None:
    """The axis and the elapsed times, if the column holds dates or durations."""
    filled = set(texts) - {""}
    if clock:
        if clock.zero is None or not filled:
            return None
        return _in_whole_units(name, clock.times(_rough_numbers(texts)), None)
    several = len(filled) > MAX_LEVELS / 2
    if holds_times(texts):
        return _in_whole_units(name, parse_times(texts, None), None) if several else None
    if not (several or is_date_name(name)) or not all(map(is_number, filled)):
        return None
    values = _rough_numbers(texts)
    form = compact_format(values) or (
        EXCEL if is_date_name(name) and may_be_serial(values) else None
    )
    return _in_whole_units(name, parse_times(texts, form), form) if form else None


def _in_whole_units(name: str, times: NDArray[Any], form: str | None) -> tuple[TimeAxis, Array]:
    """The axis with the largest unit that counts the times in whole numbers, and those numbers."""
    for unit in ("day", "hour", "minute", "second"):
        axis = time_axis(name, {"unit": unit, "format": form}, times)
        if axis and not np.nansum(axis.elapsed(times, name) % 1):
            break
    assert axis is not None
    return axis, axis.elapsed(times, name)
