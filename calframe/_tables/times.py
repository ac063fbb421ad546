"""Dates, times and durations from text. Day and month are never guessed."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe._tables.cells import is_missing
from calframe._tables.names import shortened

_CLOCK = re.compile(r"(?:([+-]?\d+) days?,? +\+?)?(-?)(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
# As NumPy writes a duration.
_COUNTED = re.compile(r"(-?\d+) (week|day|hour|minute|(?:milli|micro|nano)?second)s?")
_LOOKS = re.compile(
    r"\d{1,4}([-./])\d\d?\1\d{1,4}(?!\d)|-?\d+:\d\d|"
    r"\d\d?[- ][A-Za-z]{3,9}[- ]\d|[A-Za-z]{3,9} \d\d?,? \d"
)
_DATES = [
    *(order.replace(" ", mark) for order in ("%d %m %Y", "%m %d %Y", "%Y %m %d") for mark in "./-"),
    *("%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y"),
]
_TIMES = ["", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p"]
Time = datetime | timedelta
# Formats besides strptime's: Excel's count of days, and numbers that are the elapsed time itself.
EXCEL, ELAPSED = "excel", "elapsed"
# Excel counts a 29 February 1900, so this zero holds from the serial of the day after that.
EXCEL_ZERO, _FIRST_SERIAL = datetime(1899, 12, 30), 61


class TimeFault(Exception):
    """What is wrong with the text at `index`."""

    def __init__(self, index: int, text: str, problem: str) -> None:
        super().__init__(f"{shortened(text)!r} {problem}")
        self.index = index


def _is_absent(text: str) -> bool:
    return is_missing(text) or text == "NaT"


def holds_times(texts: Iterable[str], form: str | None = None) -> bool:
    """Whether the `form` says so, or the first text that is not missing looks like a time."""
    if form and form != ELAPSED:
        return True
    first = next((text.strip() for text in texts if not _is_absent(text)), "")
    return bool(_LOOKS.match(first) or _COUNTED.fullmatch(first))


def _standard(text: str) -> Time | None:
    """The time, if it is written in a way that has one reading."""
    with suppress(ValueError, OverflowError):
        if clock := _CLOCK.fullmatch(text):
            hours, minutes, seconds = (float(part.replace(",", ".")) for part in clock.groups()[2:])
            rest = timedelta(hours=hours, minutes=minutes, seconds=seconds)
            return timedelta(int(clock[1] or 0)) + (-rest if clock[2] else rest)
        if counted := _COUNTED.fullmatch(text):
            unit, count = counted[2].replace("nano", "micro"), int(counted[1])
            return timedelta(**{f"{unit}s": count / (1000 if "nano" in text else 1)})
        if re.match(r"\d{4}-\d\d-\d\d", text):
            return datetime.fromisoformat(text)
    return None


def _by_format(text: str, forms: list[str]) -> Time | None:
    """The time under the first of the `forms` that fits, which then moves to the front."""
    for form in forms:
        with suppress(ValueError, OverflowError, re.error):
            if form == EXCEL and (days := float(text.replace(",", "."))) >= _FIRST_SERIAL:
                return EXCEL_ZERO + timedelta(milliseconds=round(days * 86_400_000))
            time = datetime.strptime(text, form)
            forms.insert(0, forms.pop(forms.index(form)))
            return time if re.search("%[YymbBdjcx]", form) else time - datetime(1900, 1, 1)
    return None


def _read(texts: Sequence[str], forms: list[str]) -> list[Time]:
    """The times, up to the first text that is none."""
    times = []
    for text in texts:
        if (time := _by_format(text, forms)) is None and (time := _standard(text)) is None:
            break
        times.append(time)
    return times


def parse_times(cells: Sequence[str], form: str | None) -> NDArray[Any]:
    """The `cells` as datetime64 or timedelta64, with NaT where one is missing.

    `form` is `EXCEL` or has strptime's codes. ISO dates and H:MM:SS are read with or without it.
    """
    form = None if form == ELAPSED else form
    cells = [" ".join(cell.split()) for cell in cells]
    texts = [text for text in dict.fromkeys(cells) if not _is_absent(text)]
    readings = {form or "": _read(texts, [form] if form else [])}
    if form is None and len(readings[""]) < len(texts):
        readings = {date: _read(texts, [date + time for time in _TIMES]) for date in _DATES}
    (best, times), *others = sorted(readings.items(), key=lambda item: -len(item[1]))

    def fault(place: int, problem: str) -> TimeFault:
        return TimeFault(cells.index(texts[place]), texts[place], problem)

    if len(times) < len(texts):
        wanted = f"the format {form!r}" if form else "a date or a duration with one reading"
        raise fault(
            len(times),
            f"does not fit {wanted}. Correct it, or give the input a `format`, such as "
            '"%d.%m.%y %H:%M", "%M:%S" or excel.',
        )
    for rival, rival_times in others:
        if len(rival_times) == len(times) and rival_times != times:
            place = next(i for i, time in enumerate(rival_times) if time != times[i])
            raise fault(
                place,
                "could have the day or the month first, and no other row tells. Give the input "
                f"a `format` that starts {best!r} or {rival!r}.",
            )
    kinds = [(type(time), isinstance(time, datetime) and time.tzinfo is None) for time in times]
    if odd := [place for place, kind in enumerate(kinds) if kind != kinds[0]]:
        raise fault(
            odd[0],
            f"is of another kind than {texts[0]!r}. Do not mix dates and durations, or times with "
            "and without a zone.",
        )
    by_text = dict(zip(texts, map(_in_utc, times), strict=True))
    kind = "m8[us]" if times and isinstance(times[0], timedelta) else "M8[us]"
    return np.array([by_text.get(cell) for cell in cells], dtype=kind)


def _in_utc(time: Time) -> Time:
    if isinstance(time, datetime) and time.tzinfo is not None:
        return time.astimezone(UTC).replace(tzinfo=None)
    return time
