"""Inputs whose numbers stand for dates: counts on a file's clock, 20240131, or Excel's days."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._data.times import SECONDS, TimeAxis, time_axis, time_text
from calframe._tables.cells import as_text
from calframe._tables.clock import CountedTimes
from calframe._tables.coded_dates import compact_format, may_be_serial
from calframe._tables.times import ELAPSED, EXCEL, EXCEL_ZERO, parse_times

# The limits below are chosen. No record starts this many seconds after its origin: 300 years.
_ABSURD_START = 300 * SECONDS["year"]
# No record starts after this date, so a count that says so means something else.
_LATEST_START = np.datetime64("2050-01-01")
# A serial date within this many days of the origin is hardly a coincidence.
_NEAR_ORIGIN = 366
# Days that are too many for an age and too few for a modified Julian date: serials of 2000-2036.
_MANY_DAYS = 36_526, 50_000
# Fewer distinct numbers than this can look like dates by chance.
_FEWEST_DATES = 3
_DATE_NAME = re.compile(r"(?<![^\W\d_])(date(time)?|datum|fecha)(?![^\W\d_])", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Timing:
    """An input's `axis`, its `elapsed` times unless it stays as given, and any `warning`."""

    axis: TimeAxis | None
    elapsed: Array | None = None
    warning: tuple[str, str] | None = None


def timing(name: str, entry: object, column: Any, times: NDArray[Any] | None) -> Timing:
    """For an input with this `entry`, whose `column` may have been read as `times`."""
    keys = dict(entry) if isinstance(entry, Mapping) else {}
    if times is not None:
        return _of_times(name, keys, times)
    if keys.get("format") == ELAPSED:
        return Timing(time_axis(name, keys, None))
    if isinstance(column, CountedTimes):
        return _on_clock(name, keys, column)
    axis, values = time_axis(name, keys, None), np.asarray(column)
    if values.dtype.kind not in "fiu" or "levels" in keys:
        return Timing(axis)
    return _of_numbers(name, keys, axis, values.astype(float))


def new_elapsed(name: str, axis: TimeAxis, column: Any) -> Any:
    """The numbers of new points, as elapsed time if they are dates of the kind that was fitted."""
    if isinstance(column, CountedTimes):
        if axis.format == ELAPSED or axis.has_dates != (column.clock.zero is not None):
            return column.counts
        return _counted(name, axis, column)
    values = np.atleast_1d(column)
    if axis.format and values.dtype.kind in "fiu" and _certain(axis, values * 1.0) == axis.format:
        return axis.elapsed(_dates(values * 1.0, axis.format), name)
    return column


def is_date_name(name: str) -> bool:
    return bool(_DATE_NAME.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def _of_times(name: str, keys: Mapping[str, Any], times: NDArray[Any]) -> Timing:
    axis = time_axis(name, keys, times)
    assert axis is not None
    return Timing(axis, axis.elapsed(times, name))


def _on_clock(name: str, keys: Mapping[str, Any], column: CountedTimes) -> Timing:
    """The unit and the origin are the file's, unless the study gives others."""
    clock, origin = column.clock, keys.get("origin")
    unit = keys.get("unit") or next((u for u, s in SECONDS.items() if s == clock.seconds), None)
    if clock.zero is None and origin is not None:
        if f"since {origin}" not in clock.units:
            raise InputError(
                f"{name!r} counts {clock.units}, whose dates are not the real ones. Remove "
                f"inputs.{name}.origin, and the simulator gets the time since the file's."
            )
        origin = None
    elif clock.zero is not None and origin is None and clock.zero >= np.datetime64("0001-01-01"):
        origin = time_text(clock.zero)
    declared = keys.get("unit") or keys.get("origin")
    if not declared and (unit is None or (clock.zero is not None and origin is None)):
        # No axis can express the file's count, so it stays a plain number.
        return Timing(None, column.counts)
    axis = time_axis(name, {**keys, "unit": unit, "origin": origin}, clock.times(column.counts))
    assert axis is not None
    return Timing(axis, _counted(name, axis, column))


def _counted(name: str, axis: TimeAxis, column: CountedTimes) -> Array:
    clock = column.clock
    same_start = axis.origin is None if clock.zero is None else axis.start == clock.zero
    if same_start and SECONDS[axis.unit] == clock.seconds:
        return column.counts
    return axis.elapsed(clock.times(column.counts), name)


def _of_numbers(name: str, keys: Mapping[str, Any], axis: TimeAxis | None, values: Array) -> Timing:
    """Numbers become dates only if they cannot be elapsed time. A mere likeness is pointed out."""
    form = _certain(axis, values) if axis else None
    if not (likely := form or _likely(name, axis, values)):
        return Timing(axis)
    dates, first = _dates(values, likely), int(np.nanargmin(values))
    kind = "Excel's serial dates" if likely == EXCEL else "dates with no separators"
    example = f"{as_text(values[first])} for {time_text(dates[first])}"
    way_out = (
        f'Set inputs.{name}.format to "{likely}" if they are dates, '
        f"or to {ELAPSED} if they are not."
    )
    if not form:
        message = f"{name} looks like {kind} ({example}), but was taken as plain numbers."
        return Timing(axis, warning=("suspect_value", f"{message} {way_out}"))
    read = _of_times(name, {**keys, "format": form}, dates)
    message = f"{name} is too large for {axis}, and was read as {kind} ({example})."
    return Timing(read.axis, read.elapsed, ("file_layout", f"{message} {way_out}"))


def _certain(axis: TimeAxis, values: Array) -> str | None:
    """The format of numbers that are dates, and absurd as a count along the `axis`."""
    if form := compact_format(values):
        absurd = np.nanmin(values) * SECONDS[axis.unit] > _ABSURD_START
        return form if absurd and (axis.has_dates or axis.origin is None) else None
    if axis.has_dates and may_be_serial(values):
        start = axis.start + np.timedelta64(round(np.nanmin(values) * SECONDS[axis.unit]), "s")
        return EXCEL if start > _LATEST_START else None
    return None


def _likely(name: str, axis: TimeAxis | None, values: Array) -> str | None:
    """The format of numbers that may well be dates."""
    form = compact_format(values)
    if not (form or may_be_serial(values)):
        return None
    if len(np.unique(values[~np.isnan(values)])) < _FEWEST_DATES and not is_date_name(name):
        return None
    if form:
        return form
    if axis and axis.has_dates:
        origin = (axis.start - np.datetime64(EXCEL_ZERO)) / np.timedelta64(1, "D")
        return EXCEL if abs(np.nanmin(values) - origin) <= _NEAR_ORIGIN else None
    many_days = axis and axis.unit == "day" and _MANY_DAYS[0] <= np.nanmin(values) < _MANY_DAYS[1]
    return EXCEL if many_days or is_date_name(name) else None


def _dates(values: Array, form: str) -> NDArray[Any]:
    return parse_times(list(map(as_text, values.ravel().tolist())), form)
