"""Finds rows that were pasted twice. As replicates, they would say that there is little noise.

Real replicates can agree to the last digit too, so single repeats are kept. Only a block of rows
that repeats an earlier block, row for row, counts as pasted.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import pdtrc

from calframe._base.arrays import Array, Indices, Mask
from calframe._base.text import listed_rows
from calframe._data.observations import distinct_rows
from calframe._data.readings import Measurements, Readings

# The limits here are chosen. Repeats are no accident if chance gives them this seldom.
_BY_CHANCE = 1e-5
# A block has at least this many different rows.
_SHORTEST_BLOCK = 3
# With no other replicates to go by, two measurements are taken to tie with this probability, or
# with the second if they have more than the usual digits.
_TIE, _FINE_TIE, _USUAL_DIGITS = 0.1, 1e-3, 5
# Repeats matter if they narrow the intervals by this factor.
_MATTERS = 1.2


def without_duplicates(given: Measurements) -> Measurements:
    """With the rows that `data.duplicates` says to count once counted once, and the warnings."""
    if given.duplicates == "keep" or all(readings.noise.exact for readings in given.readings):
        return given
    rows, setting, record = _records(given)
    repeats = np.ones(len(rows), dtype=bool)
    repeats[np.unique(record, return_index=True)[1]] = False
    if not repeats.any():
        return given
    if given.duplicates == "drop":
        places = given.table.places[rows[repeats]]
        said = f"{len(places)} rows that repeat others were counted once ({listed_rows(places)})."
        return replace(_without(given, rows[repeats]), choices=[*given.choices, said])
    y = np.concatenate([readings.y for readings in given.readings])
    pasted = _pasted(setting, record, _FINE_TIE if _has_many_digits(y) else _TIE)
    if pasted.any():
        given = _noted(
            _without(given, rows[pasted]),
            f"{pasted.sum()} rows repeat a block of earlier ones to the last digit "
            f"({listed_rows(given.table.places[rows[pasted]])}), as if pasted twice, so each was "
            "counted once. Remove them; or if they are real, set data.duplicates=keep.",
        )
    kept = repeats & ~pasted
    narrowing = math.sqrt(np.sum(~pasted) / np.sum(~repeats))
    if narrowing > _MATTERS and any(map(_ties_too_often, given.readings)):
        given = _noted(
            given,
            f"{kept.sum()} rows repeat others to the last digit "
            f"({listed_rows(given.table.places[rows[kept]])}), more often than rounding explains. "
            f"They were kept as replicates; if they are copies, the intervals are at least "
            f"{narrowing:.2g} times too narrow. Set data.duplicates=drop, or keep.",
        )
    return given


def _records(given: Measurements) -> tuple[Indices, Indices, Indices]:
    """The measured rows in the data's order, and numbers for their settings and whole contents."""
    count, width = len(given.table.places), len(given.inputs.names)
    x, y = np.zeros((count, width)), np.full((count, len(given.readings)), np.inf)
    for j, readings in enumerate(given.readings):
        x[readings.rows], y[readings.rows, j] = readings.x, readings.y
        if readings.censored is not None:  # limits are bound to repeat, so each counts as its own
            limits = readings.rows[readings.censored != 0]
            y[limits, j] = np.finfo(float).max / (2 + limits)
    rows = np.flatnonzero(np.isfinite(y).any(axis=1))
    return rows, distinct_rows(x[rows])[1], distinct_rows(np.hstack([x, y])[rows])[1]


def _has_many_digits(y: Array) -> bool:
    sample = y[:: len(y) // 100 + 1]
    return not np.allclose(sample, [float(f"{v:.{_USUAL_DIGITS}g}") for v in sample], 1e-12, 0)


def _pasted(setting: Indices, record: Indices, usual_tie: float) -> Mask:
    """The rows of the blocks that repeat an earlier one more exactly than chance would."""
    pasted = np.zeros(len(record), dtype=bool)
    for block in _repeated_blocks(record):
        if (length := len(np.unique(record[block]))) >= _SHORTEST_BLOCK:
            others = ~pasted
            others[block] = False
            tie = _tie_rate(setting[others], record[others], usual_tie)
            pasted[block] = len(record) * tie**length < _BY_CHANCE
    return pasted


def _repeated_blocks(record: Indices) -> list[slice]:
    """The runs of rows that are the same as an earlier run, each as long as it can be."""
    numbers, blocks, start = record.tolist(), [], 0
    # Where each sequence of the shortest length first stood.
    first: dict[tuple[int, ...], int] = {}
    while start <= len(numbers) - _SHORTEST_BLOCK:
        origin, end = first.setdefault((*numbers[start : start + _SHORTEST_BLOCK],), start), start
        while (
            origin < start and end < len(numbers) and numbers[end] == numbers[origin + end - start]
        ):
            end += 1
        blocks += [slice(start, end)] if end > start else []
        start = max(end, start + 1)
    return blocks


def _tie_rate(setting: Indices, record: Indices, usual: float) -> float:
    """How often two rows at one setting are the same. The `usual` rate counts as one pair."""
    pairs, ties = (np.sum(n * (n - 1) / 2) for n in map(np.bincount, (setting, record)))
    return float((ties + usual) / (pairs + 1))


def _ties_too_often(readings: Readings) -> bool:
    if readings.censored is not None:
        readings = readings.take(readings.censored == 0)
    x, y = readings.x, readings.y
    together = np.append(False, (x[1:] == x[:-1]).all(axis=1))
    gaps = np.abs(np.diff(y, prepend=y[0]))
    repeats = together & (gaps == 0)
    # Counts may well repeat.
    if readings.noise.exact or not repeats.any() or not np.ptp(y) or not np.any(y % 1):
        return False
    if not (differing := together & ~repeats).any():
        return True
    # Sorted neighbours tie by chance about as often as the resolution goes into their usual gap.
    setting = np.cumsum(~together)
    counts, spans = np.bincount(setting, differing), np.bincount(setting, gaps * differing)
    pooled = np.median(gaps[differing])
    usual = np.where(counts > 0, np.minimum(spans / np.maximum(counts, 1), pooled), pooled)
    expected = np.sum(np.minimum(_resolution(y) / usual[setting], 1)[together])
    return bool(repeats.sum() > 1.5 * expected and pdtrc(repeats.sum() - 1, expected) < _BY_CHANCE)


def _resolution(y: Array) -> float:
    """The largest common step between values, or the least. Some may be read more finely."""
    steps = np.diff(np.unique(y))
    steps = steps[steps > 1e-9 * steps.max()]
    # Steps that agree to a tenth count as one.
    sizes, counts = np.unique(np.round(np.log(steps / steps.max()), 1), return_counts=True)
    common = sizes[counts >= max(_SHORTEST_BLOCK, len(steps) / 5)]
    return float(steps.max() * np.exp(common.max()) if len(common) else steps.min())


def _without(given: Measurements, rows: Indices) -> Measurements:
    readings = [each.take(~np.isin(each.rows, rows)) for each in given.readings]
    return replace(given, readings=readings)


def _noted(given: Measurements, message: str) -> Measurements:
    return replace(given, notes=[*given.notes, ("duplicate_rows", f"{given.source}: {message}")])
