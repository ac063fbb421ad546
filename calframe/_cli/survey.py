"""Work out from a table's names and values what each column is to a calibration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from calframe._base.arrays import Array, Mask
from calframe._base.errors import InputError
from calframe._cli.column_kinds import (
    AXES,
    PERHAPS_NOISE,
    counts_rows,
    is_noise,
    subject_of,
    varies,
    words_of,
)
from calframe._cli.contents import Contents
from calframe._data.placeholders import placeholders
from calframe._data.times import TimeAxis
from calframe._tables.names import INDEX

# The limits below are chosen. In fewer rows than this, 1, 2, 3, ... may well be settings.
_FEWEST_COUNTED = 10
# Fewer distinct values than this lie on a line by chance.
_FEWEST_ON_A_LINE = 4
# The correlations from which two inputs are one, and an input may be the response again.
_PROPORTIONAL, _COPIED = 0.99999, 0.9999
# And those from which a column with a like name is the response rescaled, or its logarithm.
_EXACT, _LOGARITHM = 1 - 1e-12, 1 - 1e-7
# Values with this many significant digits were measured or computed, and not set.
_MEASURED_DIGITS = 4
# No more digits than this are compared, since single precision keeps no more.
_MOST_DIGITS = 6


@dataclass(frozen=True)
class Survey:
    """The roles of the columns.

    Attributes
    ----------
    levels : mapping
        The levels of those inputs that hold text.
    times : mapping
        The axes of those that hold dates or durations.
    columns : mapping
        The file's column for an input that had to be given a name.
    left_out : mapping
        Why each other column has no role.
    values : mapping
        The values of each column with a role, in all rows.
    notices : sequence of str
        What the user should hear of at once.
    """

    response: str
    noise: str | None
    inputs: list[str]
    levels: Mapping[str, list[str]]
    times: Mapping[str, TimeAxis]
    columns: Mapping[str, str]
    left_out: Mapping[str, str]
    values: Mapping[str, Array]
    notices: Sequence[str]


def survey(contents: Contents) -> Survey:
    """Give each column a role. Those that get none are added to `contents.left_out`."""
    noises = [
        name
        for name in contents.numeric
        if name != contents.response and is_noise(name, contents.values[name], contents.header)
    ]
    response = contents.response or _pick_response(contents, noises)
    noise = _pick_noise(contents, [name for name in noises if name != response], response)
    inputs = _pick_inputs(contents, response, noise)
    # A bad cell costs a further input its place. In the first one it is an error.
    faulty = [
        name for name in inputs[1:] if name in contents.faults and not _is_axis(contents, name)
    ]
    contents.left_out |= dict.fromkeys(faulty, "it has a cell that cannot be read as a number")
    inputs = [name for name in inputs if name not in faulty]
    # The study reads only these columns, and they have to settle the decimal mark by themselves.
    values = contents.read([*inputs, response, *filter(None, [noise])])
    notices = [f"{name!r} is left out of the inputs. {contents.faults[name]}" for name in faulty]
    rows = np.arange(1, len(values[response]) + 1)
    notices += [message for _, message in placeholders(contents.source, values, rows)]
    called = {name: _index_name(contents) if name == INDEX else name for name in values}
    return Survey(
        response=called[response],
        noise=noise,
        inputs=[called[name] for name in inputs],
        levels={called[name]: contents.levels[name] for name in inputs if name in contents.levels},
        times={called[name]: contents.times[name] for name in inputs if name in contents.times},
        columns={new: name for name, new in called.items() if new != name},
        left_out={
            name: contents.left_out[name]
            for name in contents.header
            if name in contents.left_out and (name, contents.left_out[name]) != (INDEX, "empty")
        },
        values={called[name]: column for name, column in values.items()},
        notices=notices,
    )


def _index_name(contents: Contents) -> str:
    name = "index"
    if axis := contents.times.get(INDEX):
        name = "date" if axis.has_dates else "time"
    while name in contents.header:
        name += "_"
    return name


def _pick_response(contents: Contents, noises: Sequence[str]) -> str:
    """The last column of varying numbers that is not noise."""
    measured = [n for n in contents.numeric if n not in noises and varies(contents.values[n])]
    if len(measured) + len(contents.levels) + len(contents.times) < 2:
        # As in a table of strain and sigma.
        measured += [
            name
            for name in noises[-1:]
            if PERHAPS_NOISE.intersection(words_of(name)) and varies(contents.values[name])
        ]
    if not measured:
        raise InputError(
            f"{contents.source} has no varying column of numbers to take as the response."
        )
    return measured[-1]


def _pick_noise(contents: Contents, noises: Sequence[str], response: str) -> str | None:
    """The response's standard deviation."""
    chosen, y = None, contents.values[response]
    for name in sorted(noises, key=lambda name: -len(subject_of(name))):
        sd = contents.values[name][~np.isnan(contents.values[name])]
        if chosen or not subject_of(name) <= set(words_of(response)):
            contents.left_out[name] = "a standard deviation, but not taken as the response's"
        elif not sd.all():
            where = "some rows" if sd.any() else "every row"
            contents.left_out[name] = f"a standard deviation, but 0 in {where}"
        elif not np.any(sd % 1) and sd.min(initial=np.inf) > np.nanmax(np.abs(y), initial=0):
            contents.left_out[name] = "whole numbers above the response, which may be codes"
        else:
            chosen = name
    return chosen


def _pick_inputs(contents: Contents, response: str, noise: str | None) -> list[str]:
    """The columns that vary, and are more than a count or another column again."""
    left_out, measured = contents.left_out, ~np.isnan(contents.values[response])

    def remaining() -> list[str]:
        return [name for name in contents.names if name not in (response, noise)]

    left_out |= {n: "constant" for n in remaining() if not varies(contents.values[n][measured])}
    if _starts_with_counter(contents, remaining()):
        left_out[remaining()[0]] = "it counts the rows"
    numbers = [name for name in remaining() if name not in contents.levels]
    # A time is the likeliest to be what the others follow.
    numbers.sort(key=lambda name: not _is_axis(contents, name))
    for first, second in combinations(numbers, 2):
        if {first, second}.isdisjoint(left_out):
            pair = _pair(contents.values[first], contents.values[second], measured)
            if _correlation(pair) > _PROPORTIONAL:
                left_out[second] = (
                    f"it is proportional to {first}, so their effects cannot be told apart"
                )
    for name in reversed(numbers):
        if name not in left_out and _is_copy(contents, name, response, len(remaining()) == 1):
            left_out[name] = f"it is a copy of the response {response!r}, perhaps in other units"
    if not remaining():
        reasons = "".join(f" {name!r} is left out: {why}." for name, why in left_out.items())
        raise InputError(
            f"{contents.source} has no column to take as an input besides the response "
            f"{response!r}.{reasons} Add the conditions under which it was measured."
        )
    return remaining()


def _is_axis(contents: Contents, name: str) -> bool:
    return name in contents.times or not AXES.isdisjoint(words_of(name))


def _starts_with_counter(contents: Contents, inputs: Sequence[str]) -> bool:
    """Under any other name 1, 2, 3, ... numbers the rows only if it is long and comes first."""
    if all(name in contents.levels for name in inputs[1:]):
        return False
    first, values = inputs[0], contents.values[inputs[0]]
    plain = first not in contents.levels and not _is_axis(contents, first)
    return plain and len(values) >= _FEWEST_COUNTED and counts_rows(values)


def _pair(first: Array, second: Array, rows: Mask) -> Array:
    """The two columns (2, n) in those `rows` that have both."""
    pair = np.array([first, second])
    return pair[:, rows & np.isfinite(pair).all(axis=0)]


def _correlation(pair: Array) -> float:
    if len(np.unique(pair[0])) < _FEWEST_ON_A_LINE or not np.ptp(pair[1]):
        return 0.0
    return float(abs(np.asarray(np.corrcoef(pair))[0, 1]))


def _is_copy(contents: Contents, name: str, response: str, alone: bool) -> bool:
    """Whether the column is the response again, and not the input of a response with no noise."""
    column, y = contents.values[name], contents.values[response]
    pair = _pair(column, y, np.ones(len(y), bool))
    if name in contents.times or len(np.unique(pair[0])) < _FEWEST_ON_A_LINE:
        return False
    steps = np.diff(np.unique(pair[0]))
    if np.allclose(steps, steps[0], atol=0):
        return False
    related = bool(set(words_of(name)) & set(words_of(response)))
    if related:
        logarithms = [np.array([np.log(a), b]) for a, b in (pair, pair[::-1]) if a.min() > 0]
        if _correlation(pair) > _EXACT or any(_correlation(p) > _LOGARITHM for p in logarithms):
            return True
    elif _is_axis(contents, name):
        return False
    return np.array_equal(*pair) or ((related or not alone) and _is_converted(pair))


def _is_converted(pair: Array) -> bool:
    """Whether the first has the many digits of a measurement, and is linear in the second."""
    first, second = pair
    if _correlation(pair) <= _COPIED:
        return False
    digit = _last_digit(first)
    uses_digit = np.round(first / digit) % 10 != 0
    if np.abs(first).max() < 10 ** (_MEASURED_DIGITS - 1) * digit or uses_digit.mean() < 1 / 2:
        return False
    slope, offset = np.polyfit(first - first.mean(), second, 1)
    misses = np.abs(second - offset - slope * (first - first.mean()))
    return bool(misses.max() <= abs(slope) * digit + _last_digit(second))


def _last_digit(values: Array) -> float:
    """The power of ten to which the values were rounded."""
    first = int(np.floor(np.log10(np.abs(values).max())))
    for power in range(first, first - _MOST_DIGITS, -1):
        if np.allclose(values, np.round(values, -power), rtol=1e-12, atol=0):
            break
    return 10.0**power
