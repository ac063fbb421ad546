"""Dates and durations as elapsed time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe._base.arrays import Array
from calframe._base.errors import InputError, unknown
from calframe._tables.times import TimeFault, parse_times

SECONDS = {"millisecond": 1e-3, "second": 1, "minute": 60, "hour": 3600, "day": 86400}
SECONDS |= {"week": 7 * 86400, "year": 365.25 * 86400}
_SHORT = {"ms": "millisecond", "s": "second", "min": "minute", "h": "hour", "d": "day"}
_MICROSECOND = np.timedelta64(1, "us")


@dataclass(frozen=True)
class TimeAxis:
    """An input that counts `unit`s from an `origin`: a date, a duration, or None for zero."""

    unit: str
    origin: str | None
    format: str | None

    @property
    def start(self) -> Any:
        return 0 * _MICROSECOND if self.origin is None else parse_times([self.origin], None)[0]

    @property
    def has_dates(self) -> bool:
        return bool(self.start.dtype.kind == "M")

    def elapsed(self, times: NDArray[Any], name: str) -> Array:
        """Dates or durations as numbers. With a date for its origin, durations count from it."""
        if times.dtype.kind == "M" and not self.has_dates:
            raise InputError(
                f"{name!r} holds dates, but its origin is not one. Give durations or numbers, or "
                f"set inputs.{name}.origin to a date."
            )
        since = times if times.dtype.kind == "m" and self.has_dates else times - self.start
        return np.asarray(since / _MICROSECOND / (1e6 * SECONDS[self.unit]))

    def date(self, value: float) -> str:
        """The date at which that much time has elapsed."""
        return time_text(self.start + round(value * SECONDS[self.unit] * 1e3) * 1000 * _MICROSECOND)

    def __str__(self) -> str:
        return f"{self.unit}s" if self.origin is None else f"{self.unit}s since {self.origin}"


def time_text(time: Any) -> str:
    moment = time.astype(f"{time.dtype.kind}8[us]").item()
    return str(moment).removesuffix(" 00:00:00")


def time_axis(name: str, entry: object, times: NDArray[Any] | None) -> TimeAxis | None:
    """The axis of an input with this `entry` and these `times`; None for plain numbers."""
    keys = entry if isinstance(entry, Mapping) else {}
    unit, origin, where = keys.get("unit"), keys.get("origin"), f"inputs.{name}"
    if times is None and unit is None and origin is None:
        return None
    if origin is not None:
        try:
            origin = time_text(parse_times([str(origin)], keys.get("format"))[0])
        except TimeFault as fault:
            raise InputError(f"{where}.origin: {fault}") from None
    elif times is not None and times.dtype.kind == "M" and not np.isnat(times).all():
        origin = time_text(times[~np.isnat(times)].min())
    word = _SHORT.get(str(unit), str(unit or "day").removesuffix("s"))
    if word not in SECONDS:
        raise unknown(f"{where}.unit", unit, SECONDS)
    axis = TimeAxis(word, origin, keys.get("format"))
    if unit is None and (times is None or np.nansum(axis.elapsed(times, name) % 1)):
        raise InputError(
            f"{name!r} holds times that are not whole days, and the simulator needs them as "
            f"numbers. Set {where}.unit to one of {', '.join(SECONDS)}."
        )
    return axis
