"""Experiments whose rows depend on each other, so that the simulator must get each one whole.

Two such rows can have the same inputs and different outputs. So norms, kernels and figures see a
row by its coordinates: the input that rises along the series, or else the row's number; and its
experiment.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calframe._base.arrays import Array, Indices, Mask
from calframe._base.errors import InputError
from calframe._data.observations import distinct_rows
from calframe._data.variables import Space, Variable

ROW = "row"
# Chosen: with fewer rows than this to a curve, on average, the rows are scattered points.
_ROWS_PER_CURVE = 3


@dataclass(frozen=True, eq=False)
class DataRows:
    """Every row of the data, in the file's order.

    Attributes
    ----------
    x : (N, d) array
        NaN where an input is missing.
    places : (N,) array
        The number of each row in messages.
    measured, incomplete : (N,) boolean arrays
        Whether it has a measurement that is used, and one that lacks an input or its noise.
    name, labels, group
        The column that sets experiments apart, its values, and each row's place among them: 0 if
        there is no such column, and -1 in an experiment with no measurement.
    columns : mapping
        Those that a noise model asks for.
    total : int
        The number of rows before `where` left some out.
    """

    x: Array
    places: Indices
    measured: Mask
    incomplete: Mask
    name: str
    labels: tuple[str, ...]
    group: Indices
    columns: Mapping[str, Array]
    total: int

    @property
    def gaps(self) -> Mask:
        """The rows that lack an input, and come before a measurement of their experiment."""
        last = np.full(max(len(self.labels), 1) + 1, -1)
        np.maximum.at(last, self.group[self.measured], np.flatnonzero(self.measured))
        before = np.arange(len(self.x)) < last[self.group]
        return np.asarray(np.isnan(self.x).any(axis=1) & before)

    def arranged(self, ordered: bool) -> tuple[Array, Indices, Indices]:
        """The x and the experiment of the simulator's rows, and each row's place there, or -1."""
        rows = np.flatnonzero(~np.isnan(self.x).any(axis=1) & (self.group >= 0))
        places = np.full(len(self.x), -1)
        if ordered:
            both, places[rows] = distinct_rows(np.column_stack([self.group, self.x])[rows])
            return both[:, 1:], both[:, 0].astype(np.intp), places
        rows = rows[np.argsort(self.group[rows], kind="stable")]
        places[rows] = np.arange(len(rows))
        return self.x[rows], self.group[rows], places


@dataclass(frozen=True, eq=False)
class Series:
    """The rows that the simulator gets, one experiment after another.

    Attributes
    ----------
    inputs, axes : Space
        The user's inputs, and the coordinates.
    x, points : (N, d) and (N, c) arrays
        Each row in those two.
    group : (N,) array
        Its place among the `labels`, which are those of the column `name`.
    clock : int or None
        The column of `x` that rises along each series.
    along : int
        The same among the coordinates.
    ordered : bool
        Whether the rows are sorted and distinct, whatever they were in the file.
    """

    inputs: Space
    axes: Space
    x: Array
    points: Array
    group: Indices
    name: str
    labels: tuple[str, ...]
    clock: int | None
    along: int
    ordered: bool

    @classmethod
    def of(cls, inputs: Space, table: DataRows, ordered: bool) -> tuple["Series", Indices]:
        """The series of a `table`, and the place in them of each of its rows."""
        x, group, places = table.arranged(ordered)
        ordered = ordered or np.array_equal(x, table.arranged(True)[0])
        inputs = Space(
            [_holding(v, column) for v, column in zip(inputs.variables, x.T, strict=True)]
        )
        within = np.diff(group) == 0
        rising = [
            j
            for j in np.flatnonzero(inputs.continuous).tolist()
            if np.all(np.diff(x[:, j])[within] > 0)
        ]
        clock = min(rising, key=lambda j: inputs.variables[j].time is None, default=None)
        axes, points, along = [], x, 0
        if clock is not None:
            axes, points = [inputs.variables[clock]], x[:, [clock]]
        elif ordered and not group.any() and (curves := _along_curves(inputs, x)) is not None:
            axes, along = list(inputs.variables), curves
        else:
            points = row_numbers(group)
            axes = [Variable(f"{ROW}_" if table.name == ROW else ROW, 1, max(points.max(), 2))]
        if group.any():
            levels = tuple(map(float, range(len(table.labels))))
            kinds = {"labels": table.labels, "one_hot": len(levels) > 2}
            axes.append(Variable(table.name, 0, levels[-1], levels, **kinds))  # type: ignore[arg-type]
            points = np.column_stack([points, group])
        series = cls(
            inputs, Space(axes), x, points, group, table.name, table.labels, clock, along, ordered
        )
        return series, places

    @property
    def experiments(self) -> list[Array]:
        return np.split(self.x, np.flatnonzero(np.diff(self.group)) + 1)

    @property
    def row_space(self) -> Space:
        """One input that counts the rows from 0, for emulators and stored tables."""
        return Space([Variable(ROW, 0, max(len(self.x) - 1, 1))])

    @property
    def grid(self) -> dict[str, Array]:
        return {ROW: np.arange(float(len(self.x)))}

    def rows(self, points: Array) -> Indices:
        """The row at each of these coordinates."""
        if (rows := find_rows(self.points, points)).min(initial=0) < 0:
            raise InputError(
                f"The simulator's rows are a series, which has none at "
                f"{self.axes.format(points[rows.argmin()])}. Use a norm that needs only the rows, "
                "such as l2 or lp; or set rows: independent if that is true."
            )
        return rows

    def covering(self, points: Array) -> tuple[list[Array], Indices]:
        """The experiments that hold these points, and each point's place in them end to end."""
        rows, experiments = self.rows(points), self.experiments
        needed = np.unique(self.group[rows])
        places = np.cumsum(np.isin(self.group, needed)) - 1
        return [experiments[number] for number in needed], places[rows]

    @cached_property
    def curves(self) -> Indices:
        """For each row, the number of the curve that it lies on."""
        return distinct_rows(np.delete(self.points, self.along, axis=1))[1]

    @cached_property
    def spacing(self) -> Array:
        """Each row's share of its curve, by the trapezoidal rule; 1 if there is no clock."""
        weights, variable = np.ones(len(self.x)), self.axes.variables[self.along]
        for curve in np.unique(self.curves) if variable.name in self.inputs.names else ():
            if len(rows := np.flatnonzero(self.curves == curve)) > 1:
                gaps = np.diff(variable.warp(self.points[rows, self.along]))
                weights[rows] = np.convolve(gaps, [0.5, 0.5])
        return weights


def row_numbers(group: Indices) -> Array:
    """Each row's number (N, 1) in its experiment, from 1."""
    return (np.arange(len(group)) - np.searchsorted(group, group) + 1)[:, None].astype(float)


def find_rows(table: Array, wanted: Array) -> Indices:
    """For each row of `wanted`, the place of an equal row in `table`; -1 if there is none."""
    distinct, codes = distinct_rows(np.vstack([table, wanted]))
    places = np.full(len(distinct), -1)
    places[codes[: len(table)]] = np.arange(len(table))
    return places[codes[len(table) :]]


def _holding(variable: Variable, column: Array) -> Variable:
    """The `variable`, widened to the rows that have no measurement."""
    low, high = min(variable.low, float(column.min())), max(variable.high, float(column.max()))
    levels = variable.levels if np.isin(column, variable.levels).all() else ()
    return replace(variable, low=low, high=high, levels=levels, log=variable.log and low > 0)


def _along_curves(inputs: Space, x: Array) -> int | None:
    """The input along which the rows form a few curves, at settings of the others."""
    counts = [
        (len(distinct_rows(np.delete(x, j, 1))[0]), j) for j in np.flatnonzero(inputs.continuous)
    ]
    count, column = min(counts, default=(len(x), 0))
    return int(column) if _ROWS_PER_CURVE * count <= len(x) else None
