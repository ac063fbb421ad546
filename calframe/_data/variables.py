"""Inputs or parameters together, with their names and constraints."""

from collections.abc import Callable, Mapping, Sequence
from itertools import compress, product
from typing import Any

import numpy as np

from calframe._base.arrays import Array, Mask
from calframe._base.expressions import Constraint
from calframe._base.text import format_theta
from calframe._data.parameter_map import ParameterMap

# Released pickles look for these two here.
from calframe._data.variable import Focus as Focus
from calframe._data.variable import Variable as Variable


class Space(ParameterMap):
    """Variables together. The continuous ones map to a unit cube; the rest are enumerated."""

    def __init__(
        self, variables: Sequence[Variable], constraints: Sequence[Constraint] = ()
    ) -> None:
        super().__init__(variables)
        self.constraints, self.names = tuple(constraints), tuple(v.name for v in variables)
        self.texts = {v.name: v.labels for v in variables if v.labels}
        # For each column of `features`, the variable it comes from.
        widths = [len(v.levels) if v.one_hot else 1 for v in variables]
        self.sources = np.repeat(np.arange(len(widths)), widths)

    def changed(self, change: Callable[[Variable], Variable]) -> "Space":
        """With each variable changed, under the same constraints."""
        return Space([change(v) for v in self.variables], self.constraints)

    def wrapped(self, values: Array) -> Array:
        """`values` (..., all variables), with those that have a period in their declared range."""
        if not any(v.period for v in self.free):
            return values
        pairs = zip(self.variables, np.moveaxis(values, -1, 0), strict=True)
        return np.stack([v.wrapped(column) for v, column in pairs], axis=-1)

    def slack(self, values: Array) -> Array:
        """How far `values` (..., all variables) lie inside each constraint (..., constraints)."""
        columns = dict(zip(self.names, np.moveaxis(self.wrapped(values), -1, 0), strict=True))
        return np.stack([constraint.slack(columns) for constraint in self.constraints], axis=-1)

    def allows(self, values: Array) -> Mask:
        """Whether `values` (..., all variables) meet the constraints."""
        if not self.constraints:
            return np.ones(values.shape[:-1], dtype=bool)
        slack, strict = self.slack(values), [constraint.strict for constraint in self.constraints]
        return np.asarray(np.where(strict, slack > 0, slack >= 0).all(axis=-1))

    def warp(self, values: Array) -> Array:
        """`values` (..., all variables), with the logarithm of those on that scale."""
        logs = np.array([v.log for v in self.variables], dtype=bool)
        return np.log(values, where=logs, out=np.array(values, dtype=float))

    def combinations(self) -> list[tuple[float, ...]]:
        """Every choice of levels; one empty choice if there are none."""
        return list(product(*(v.levels for v in self.variables if v.levels)))

    def features(self, values: Array) -> Array:
        """`values` (m, all variables) as kernels see them: logarithms taken, levels one-hot."""
        if self._plain or not self.variables:
            return values
        columns = []
        for v, column in zip(self.variables, values.T[:, :, None], strict=True):
            one_hot = (column == np.array(v.levels)).astype(float)
            columns.append(one_hot if v.one_hot else np.log(column) if v.log else column)
        return np.hstack(columns)

    def centre(self, points: Array) -> Array:
        """The mean of each continuous variable over `points`, and the mode of the others."""
        middle = self.from_unit(self.to_unit(points).mean(axis=0), points[0, ~self.continuous])
        return self.with_modes(middle, points)

    def with_modes(self, values: Array, points: Array) -> Array:
        """`values`, with each variable that has levels at its commonest among `points`."""
        values = values.copy()
        for j in np.flatnonzero(~self.continuous):
            levels, counts = np.unique(points[:, j], return_counts=True)
            values[j] = levels[counts.argmax()]
        return values

    def without(self, dropped: Mask) -> "Space":
        """The space of the other variables."""
        return Space(list(compress(self.variables, ~dropped)))

    def extents(self) -> dict[str, Any]:
        """Each variable's bounds or levels, as a study gives them."""
        bounds = {v.name: {"bounds": (v.low, v.high), "scale": "log"} for v in self.free if v.log}
        return {
            v.name: {"levels": v.labels or v.levels} if v.levels else (v.low, v.high)
            for v in self.variables
        } | bounds

    def label(self, values: Array) -> dict[str, float]:
        """`values` by name."""
        return dict(zip(self.names, values.tolist(), strict=False))

    def show(self, labelled: Mapping[str, float]) -> dict[str, float | str]:
        """Values by name as the user knows them, with text levels as text."""
        known = dict(zip(self.names, self.variables, strict=True))
        return {k: known[k].show(v) if k in known else v for k, v in labelled.items()}

    def vector(self, labelled: Mapping[str, float]) -> Array:
        """The values that `label` named."""
        return np.array([labelled[name] for name in self.names], dtype=float)

    def parse(self, shown: Mapping[str, Any]) -> Array:
        """The values that `show` gave."""
        pairs = [(v, shown[v.name]) for v in self.variables]
        return np.array([v.labels.index(s) if v.labels else s for v, s in pairs], dtype=float)

    def format(self, values: Array) -> str:
        """`values` as text for a message."""
        return format_theta(self.show(self.label(values)), 8)
