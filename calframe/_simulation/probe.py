"""Finds out in a few calls if a simulator is random, and if its rows depend on each other."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from calframe._base.arrays import Array, Indices
from calframe._base.errors import InputError
from calframe._data.observations import distinct_rows
from calframe._data.readings import Measurements
from calframe._simulation.caller import Caller

RowsKey = Literal["auto", "independent", "series"]
# Outputs agree within this share of their spread, as a solver's tolerance allows; but never by more
# than this share of the residuals.
_OF_SPREAD, _OF_RESIDUALS = 2e-3, 0.1
_REPEATS = 6


@dataclass(frozen=True)
class Behaviour:
    """What is known of a simulator, and `why`. For `ordered`, see `Series`.

    `scatter` is the standard deviation of the first random response, and `checked` says that
    independent rows were tried. `either` says that sorted rows work too, and give other outputs.
    """

    series: bool
    why: str
    ordered: bool = False
    scatter: float = 0.0
    checked: bool = False
    either: bool = False


def declared(rows: RowsKey, given: Measurements) -> Behaviour:
    """What the study says, before any call."""
    if rows == "series" and not given.inputs.names:
        raise InputError("rows: series needs inputs, and this study has none. Remove it.")
    if rows != "auto":
        return Behaviour(rows == "series", "as the study says")
    if given.table.labels:
        return Behaviour(True, f"one for each {given.table.name}")
    return Behaviour(False, "assumed: finding out would spend runs")


def tolerance(values: Array, residuals: Array | float = np.inf) -> Array:
    """How far each response's `values` (n, k) may move and count as the same."""
    allowed = np.minimum(_OF_SPREAD * np.ptp(values, axis=0), _OF_RESIDUALS * residuals)
    return np.asarray(allowed + 1e-6 * np.abs(values).max(axis=0))


class _Probe:
    """The calls at one θ."""

    def __init__(self, caller: Caller, given: Measurements, theta: Array) -> None:
        self.caller, self.given, self.theta = caller, given, theta
        self.scatter = 0.0

    def call(self, x: Array) -> Array:
        return self.caller.trial(x, self.theta)

    def whole(self, ordered: bool) -> Array:
        """The outputs at the measured rows, from whole experiments."""
        x, group, places = self.given.table.arranged(ordered)
        outputs = [
            self.call(experiment) for experiment in np.split(x, np.flatnonzero(np.diff(group)) + 1)
        ]
        return np.vstack(outputs)[places[self.given.table.measured]]

    def allowed(self, values: Array) -> Array:
        """The `tolerance` of values at the measured rows."""
        rows = np.cumsum(self.given.table.measured) - 1
        gaps = [
            readings.y - values[rows[readings.rows], j]
            for j, readings in enumerate(self.given.readings)
        ]
        with np.errstate(over="ignore"):
            return tolerance(values, np.array([np.sqrt(np.mean(gap**2)) for gap in gaps]))

    def is_random(self, first: Array, second: Array, allowed: Array) -> bool:
        if not (moved := np.abs(second - first).max(axis=0) > allowed).any():
            return False
        self.scatter = float(np.sqrt(np.mean((second - first)[:, moved.argmax()] ** 2) / 2))
        return True

    def of_series(self, known: Behaviour, free: bool) -> Behaviour | None:
        """In which order to pass the rows. If `free`, they are sorted unless that matters."""
        table, values = self.given.table, self.whole(False)
        works, ordered = bool(np.isfinite(values).all()), False
        (_, _, places), (x, _, rows) = table.arranged(True), table.arranged(False)
        places = places[np.argsort(rows)[-len(x) :]]
        unsorted = not np.array_equal(places, np.arange(len(x)))
        # Dropping repeats from rising rows keeps their order.
        free |= bool(np.all(np.diff(places) >= 0))
        if unsorted and (free or not works) and np.isfinite(other := self.whole(True)).all():
            ordered = not works or bool(np.all(np.abs(other - values) <= self.allowed(other)))
            values, works = other if ordered else values, True
        if not works:
            return None
        self.is_random(values, self.whole(ordered), self.allowed(values))
        either = unsorted and free and not ordered and bool(np.isfinite(other).all())
        return replace(known, series=True, ordered=ordered, scatter=self.scatter, either=either)

    def of_rows(self, known: Behaviour, asks: bool) -> Behaviour | None:
        """Whether the measured rows have the same outputs without the others, if it `asks`."""
        table, inputs = self.given.table, self.given.inputs
        x, rows = distinct_rows(np.clip(table.x[table.measured], inputs.lower, inputs.upper))
        if not np.isfinite(values := self.call(x)).all():
            if not asks or np.array_equal(x, table.arranged(False)[0]):
                return None
            return self.of_series(Behaviour(True, "found: it takes only the whole series"), True)
        allowed, n = self.allowed(values[rows]), len(x)
        # Most rows but the first and last, with gaps; and a few from the middle.
        most = np.flatnonzero(np.arange(n) % 4 != 3)[1 : -1 if n > 5 else None]
        subsets = [most, np.arange(n // 2, n, max(n // 7, 1))[:3]][: (n > 1) + (n > 5)] * asks
        moved = (
            not np.all(np.abs(self.call(x[subset]) - values[subset]) <= allowed)
            for subset in subsets
        )
        differs, why = any(moved), "found by trying some rows alone" if asks else known.why
        if (differs or not subsets) and self.is_random(values, self.call(x), allowed):
            differs = self._means_differ(x, subsets)
        if not differs:
            return Behaviour(False, why, scatter=self.scatter, checked=bool(subsets))
        return self.of_series(
            Behaviour(True, "found: a row's output changes with the others"), True
        )

    def _means_differ(self, x: Array, subsets: list[Indices]) -> bool:
        whole = np.array([self.call(x) for _ in range(_REPEATS * bool(subsets))])
        for rows in subsets:
            among, alone = whole[:, rows], np.array([self.call(x[rows]) for _ in range(_REPEATS)])
            variance = (among.var(axis=0, ddof=1) + alone.var(axis=0, ddof=1)) / _REPEATS
            gaps = np.abs(among.mean(axis=0) - alone.mean(axis=0))
            if not np.all(gaps <= 5 * np.sqrt(variance + variance.mean(axis=0))):
                return True
        return False


def examine(caller: Caller, given: Measurements, rows: RowsKey, thetas: Array) -> Behaviour:
    """The behaviour at the first of the `thetas` that works, and at one more if no memory shows."""
    known, seen = declared(rows, given), None
    for theta in thetas:
        probe, asks = _Probe(caller, given, theta), rows == "auto"
        if caller.meter.limit - caller.meter.calls < 2 * 4 * max(len(given.table.labels), 1):
            break
        probed = probe.of_series(known, asks) if known.series else probe.of_rows(known, asks)
        if probed is not None and (seen or not probed.checked):
            return replace(probed, scatter=probed.scatter or (seen.scatter if seen else 0.0))
        seen = seen or probed
    return seen or (
        known if known.series or rows != "auto" else Behaviour(False, "assumed", checked=True)
    )
