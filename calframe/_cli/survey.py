"""Work out from a table's names and values what each column is to a calibration."""

import re
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from calframe._base.errors import InputError
from calframe._data.times import TimeAxis, time_axis
from calframe._tables.cells import as_text, could_be_unit, is_missing, is_number, to_numbers
from calframe._tables.names import TextLevels, check_matches, level_key, match_names
from calframe._tables.reader import Table
from calframe._tables.times import TimeFault, holds_times, parse_times

MAX_LEVELS = 12

_NOISE = {"sd", "std", "stdev", "stddev", "stderr", "sem", "uncertainty", "deviation"}
# These also name quantities: sigma is a stress, and Se an element.
_PERHAPS_NOISE = {"sigma", "σ", "se", "err", "error", "noise"}
_FILLERS = {"standard", "dev", "of", "measurement"}
_COUNTERS = {
    *("row", "index", "idx", "no", "nr", "num", "number", "run", "sample", "specimen", "test"),
    *("trial", "obs", "observation", "case", "shot", "serial", "experiment", "unnamed"),
    *("rep", "replicate", "repeat", "repetition", "record", "scan", "line", "seq", "sequence"),
}
_NOTES = {"note", "notes", "comment", "comments", "remark", "remarks", "description"}
_AXES = {"x", "t", "time", "step", "cycle", "cycles", "hour", "hours", "day", "days", "week"}


@dataclass(frozen=True)
class Survey:
    """The roles of the columns.

    Attributes
    ----------
    levels : mapping
        The levels of those inputs that hold text.
    times : mapping
        The axes of those that hold dates or durations.
    left_out : mapping
        Why each other column has no role.
    values : mapping
        The values of each column with a role, in all rows.
    """

    response: str
    noise: str | None
    inputs: list[str]
    levels: Mapping[str, list[str]]
    times: Mapping[str, TimeAxis]
    left_out: Mapping[str, str]
    values: Mapping[str, NDArray[np.float64]]


def survey(table: Table, source: str, response: str | None, decimal: str | None) -> Survey:
    """Give each column a role, taking the last measured one as `response` if none is named."""
    header = [name.strip() for name in table.header([response] if response else []) if name.strip()]
    if response:
        matches = match_names([response], header)
        check_matches(source, matches, header)
        response = header[matches[response][0]]
    left_out = {n: "two columns have this name" for n, k in Counter(header).items() if k > 1}
    names = [name for name in header if name not in left_out]
    if not names:
        raise InputError(f"{source} has no column with a name of its own. Name the columns.")
    raw = table.cells(names, {name: TextLevels(name, ()) for name in names}).columns
    texts = {n: [t for t in map(as_text, raw[n]) if not is_missing(t)] for n in names}
    fullest = max(map(len, texts.values()))
    levels: dict[str, list[str]] = {}
    axes, elapsed = {}, {}
    for name in names:
        if name == response:
            continue
        if holds_times(texts[name]) and len(_distinct(texts[name])) > MAX_LEVELS / 2:
            try:
                axes[name], elapsed[name] = _as_time(name, list(map(as_text, raw[name])))
            except TimeFault as fault:
                left_out[name] = f"it looks like a time, but {fault}"
        elif reason := _unfit(name, texts[name], fullest):
            left_out[name] = reason
        elif not _holds_numbers(texts[name]):
            levels[name] = _distinct(texts[name])

    def read(wanted: Sequence[str]) -> dict[str, NDArray[np.float64]]:
        listed = {name: TextLevels(name, levels[name]) for name in wanted if name in levels}
        if not wanted:
            return {}
        cells = table.cells(wanted, listed)
        numeric = {name: own for name, own in cells.columns.items() if name not in axes}
        found = to_numbers(replace(cells, columns=numeric), listed, decimal) | elapsed
        return {name: found[name] for name in wanted}

    values = read([name for name in names if name not in left_out])
    numeric = [name for name in names if name in values and name not in (*levels, *axes)]
    noises = [n for n in numeric if n != response and _is_noise(n, values[n], header)]
    measured = [name for name in numeric if name not in noises and _varies(values[name])]
    if not response and len(measured) + len(levels) + len(axes) < 2:
        # As in a table of strain and sigma.
        measured += [n for n in noises[-1:] if _PERHAPS_NOISE.intersection(_words(n))]
    response = response or next(reversed(measured), None)
    if response is None:
        raise InputError(f"{source} has no varying column of numbers to take as the response.")
    noise = _pick_noise([name for name in noises if name != response], response, values, left_out)
    inputs = [name for name in names if name not in (response, noise, *left_out)]
    inputs = _pick_inputs(inputs, values, ~np.isnan(values[response]), levels, left_out, axes)
    if not inputs:
        reasons = "".join(f" {name!r} is left out: {why}." for name, why in left_out.items())
        raise InputError(
            f"{source} has no column to take as an input besides the response {response!r}."
            f"{reasons} Add the conditions under which it was measured."
        )
    levels = {name: levels[name] for name in inputs if name in levels}
    # The study reads only these columns, and they have to settle the decimal mark by themselves.
    values = read([*inputs, response, *filter(None, [noise])])
    in_order = {name: left_out[name] for name in header if name in left_out}
    return Survey(
        response,
        noise,
        inputs,
        levels,
        {name: axes[name] for name in inputs if name in axes},
        in_order,
        values,
    )


def _as_time(name: str, texts: list[str]) -> tuple[TimeAxis, NDArray[np.float64]]:
    """The axis with the largest unit that counts the times in whole numbers, and those numbers."""
    times = parse_times(texts, None)
    for unit in ("day", "hour", "minute", "second"):
        axis = time_axis(name, {"unit": unit}, times)
        if axis and not np.nansum(axis.elapsed(times, name) % 1):
            break
    assert axis is not None
    return axis, axis.elapsed(times, name)


def _words(name: str) -> list[str]:
    """The words of a name, without a unit in brackets."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", re.sub(r"(?<=\s)[(\[].*[)\]]$", "", name))
    return re.findall(r"[^\W_]+", spaced.casefold())


def _distinct(texts: Sequence[str]) -> list[str]:
    first: dict[str, str] = {}
    for text in dict.fromkeys(texts):
        first.setdefault(level_key(text), text)
    return list(first.values())


def _holds_numbers(texts: Sequence[str]) -> bool:
    """A stray text does not make a column text: it has to be refused as a typing error."""
    counts = Counter(texts)
    words = {text: count for text, count in counts.items() if not is_number(text)}
    grades = len(counts) <= MAX_LEVELS and all(
        count > 1 and (could_be_unit(text) or text[0].isdigit()) for text, count in words.items()
    )
    return not words or (2 * sum(words.values()) < len(texts) and not grades)


def _unfit(name: str, texts: Sequence[str], fullest: int) -> str | None:
    """Why the name and the cells that are not missing rule the column out."""
    words = _words(name)
    if not texts or 2 * len(texts) < fullest:
        return "mostly empty" if texts else "empty"
    if words[-1:] == ["id"] and not any("." in text or "," in text for text in texts):
        return "an identifier"
    counter = name in ("#", "n", "i", "№") or (words and _COUNTERS.issuperset(set(words) - {"0"}))
    if counter and all(text.isdecimal() for text in texts):
        counts = [float(text) for text in texts]
        # The letters also stand for a speed or a current, unless they count from the start.
        if name not in ("n", "i") or _counts_rows(np.array(counts)):
            return "a row number or an identifier"
    if _holds_numbers(texts):
        return None
    distinct = len(_distinct(texts))
    if distinct == 1:
        return "constant"
    if distinct > min(MAX_LEVELS, 2 * len(texts) / 3) or _NOTES.intersection(words):
        return "free text, dates or labels"
    return None


def _varies(values: NDArray[np.float64]) -> bool:
    return len(np.unique(values[~np.isnan(values)])) > 1


def _counts_rows(values: NDArray[np.float64]) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _subject(name: str) -> set[str]:
    """The words that say whose noise a column is."""
    return set(_words(name)) - _NOISE - _PERHAPS_NOISE - _FILLERS


def _is_noise(name: str, values: NDArray[np.float64], header: Sequence[str]) -> bool:
    words, subject = _words(name), _subject(name)
    if (values < 0).any():
        return False
    if _NOISE.intersection(words):
        return "deviation" not in words or "standard" in words or "std" in words
    of_a_column = not subject or any(subject <= set(_words(n)) for n in header if n != name)
    return bool(_PERHAPS_NOISE.intersection(words)) and of_a_column


def _pick_noise(
    noises: Sequence[str],
    response: str,
    values: Mapping[str, NDArray[np.float64]],
    left_out: dict[str, str],
) -> str | None:
    """The response's standard deviation. The other candidates are added to `left_out`."""
    chosen = None
    for name in sorted(noises, key=lambda name: -len(_subject(name))):
        if chosen or not _subject(name) <= set(_words(response)):
            left_out[name] = "a standard deviation, but not taken as the response's"
        elif (values[name] == 0).any() and (values[name] > 0).any():
            left_out[name] = "a standard deviation, but 0 in some rows"
        else:
            chosen = name
    return chosen


def _pick_inputs(
    names: Sequence[str],
    values: Mapping[str, NDArray[np.float64]],
    measured: NDArray[np.bool_],
    levels: Mapping[str, list[str]],
    left_out: dict[str, str],
    times: Container[str],
) -> list[str]:
    """The columns that vary and are more than a count. The others are added to `left_out`."""
    left_out.update({name: "constant" for name in names if not _varies(values[name][measured])})
    inputs = [name for name in names if name not in left_out]
    for name in inputs[:1]:
        # Under any other name 1, 2, 3, ... numbers the rows only if it is long and comes first.
        alone = all(other in levels for other in inputs[1:])
        counts = len(measured) >= 10 and _counts_rows(values[name]) and name not in levels
        if counts and not alone and name not in times and _AXES.isdisjoint(_words(name)):
            left_out[name] = "it counts the rows"
    kept = [name for name in inputs if name not in left_out and name not in levels]
    # A time is the likeliest to be what the others follow.
    kept.sort(key=lambda name: name not in times and _AXES.isdisjoint(_words(name)))
    for first, second in combinations(kept, 2):
        pair = np.array([values[first], values[second]])
        pair = pair[:, measured & np.isfinite(pair).all(axis=0)]
        distinct = len(np.unique(pair[0])) > 3 and np.ptp(pair[1]) > 0
        if (
            distinct
            and not {first, second} & set(left_out)
            and abs(np.corrcoef(pair)[0, 1]) > 0.99999
        ):
            left_out[second] = (
                f"it is proportional to {first}, so their effects cannot be told apart"
            )
    return [name for name in inputs if name not in left_out]
