"""Inputs and parameters: their bounds or levels, and their map to the unit cube."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, product
from typing import Any

import numpy as np

from calframe._base.arrays import Array, Mask
from calframe._base.expressions import Constraint
from calframe._base.text import format_theta
from calframe._data.times import TimeAxis

# Bounds are generous if they span this many times the size of the value.
GENEROUS = 1e3
# The search goes no further than this many spreads from a focus, or factors on a log scale.
_FURTHEST = 1e11


@dataclass(frozen=True)
class Focus:
    """Where a parameter with open or generous bounds is looked for, on its own scale.

    Unit coordinates are even within `spread` of the `centre`, and crowd the decades beyond into a
    finite length. So they hardly depend on the bounds. Scans cover three spreads each way.
    """

    centre: float
    spread: float


@dataclass(frozen=True)
class Variable:
    """One checked input or parameter.

    `levels` is empty if it is continuous. Text levels are `labels`, and their places the `levels`.
    `one_hot` says that kernels give each level an axis of its own, since they have no order.
    An `integer` with no levels counts as continuous, and the simulator is interpolated.
    """

    name: str
    low: float
    high: float
    levels: tuple[float, ...] = ()
    log: bool = False
    initial: float | None = None
    labels: tuple[str, ...] = ()
    one_hot: bool = False
    prior: Any = field(default=None, compare=False)
    integer: bool = False
    focus: Focus | None = None
    time: TimeAxis | None = None

    @property
    def is_open(self) -> bool:
        return math.isinf(self.high - self.low) or (self.log and self.low == 0)

    def show(self, value: float) -> float | str:
        """`value` as the user knows it: the text of a text level, or a whole number."""
        if self.labels:
            return self.labels[round(value)]
        return round(value) if self.integer else value

    def warp(self, values: Any) -> Any:
        """`values` on its own scale."""
        return np.log(values) if self.log else values

    def spaced(self, count: int, among: Any = None) -> Array:
        """Values even on its scale, across its bounds or the range of those it lies `among`."""
        low, high = (self.low, self.high) if among is None else (np.min(among), np.max(among))
        return (np.geomspace if self.log else np.linspace)(low, high, count)

    def prior_quantiles(self, shares: Any) -> Array:
        """Those of its prior, cut to the bounds."""
        low, high = self.prior.cdf(self.low), self.prior.cdf(self.high)
        return np.clip(self.prior.ppf(low + (high - low) * np.asarray(shares)), self.low, self.high)

    def sized(self, size: float) -> "Variable":
        """With a focus on values of about this size."""
        size = max(size, 1.0) if self.integer else size
        focus = Focus(math.log(size), 2.0) if self.log else Focus(0.0, 10 * size)
        return replace(self, focus=focus)

    def with_focus(self) -> "Variable":
        """With the focus that its `initial` value or prior suggests, if its bounds call for one."""
        if self.levels or self.focus or (self.initial is None and self.prior is None):
            return self
        own = self.sized(abs(self.initial or 0.0) or 1.0)
        if self.prior is not None:
            low, middle, high = self.warp(self.prior_quantiles([0.1, 0.5, 0.9]))
            start = middle if self.initial is None else self.warp(self.initial)
            if (spread := max(high - low, abs(start - middle))) > 0:
                own = replace(self, focus=Focus(float(middle), float(spread)))
        elif self.initial == 0 and not self.is_open:
            return self
        assert own.focus is not None
        most = 15 * math.log(10) if self.log else GENEROUS * own.focus.spread / 10
        return own if self.is_open or self.warp(self.high) - self.warp(self.low) > most else self

    def within(self, reach: float) -> tuple[float, float]:
        """Its bounds, narrowed to this distance from the focus on its own scale."""
        if self.focus is None:
            return self.low, self.high
        ends = self.focus.centre + np.array([-reach, reach])
        low, high = np.clip(np.exp(ends) if self.log else ends, self.low, self.high).tolist()
        return (math.floor(low), math.ceil(high)) if self.integer else (low, high)

    @property
    def limits(self) -> tuple[float, float]:
        """The finite range that a search may enter."""
        spread = self.focus.spread if self.focus else 0.0
        return self.within(math.log(_FURTHEST) + 3 * spread if self.log else _FURTHEST * spread)

    @property
    def scanned(self) -> tuple[float, float]:
        """The range that a scan covers."""
        return self.within(3 * self.focus.spread if self.focus else 0.0)

    def among(self, values: Iterable[float]) -> "Variable":
        """An integer that takes only these values, each of which is then tried."""
        levels = tuple(sorted(map(float, values)))
        initial = self.initial if self.initial in levels else None
        return replace(self, levels=levels, initial=initial, focus=None)


class Space:
    """Variables together. The continuous ones map to a unit cube; the rest are enumerated."""

    def __init__(
        self, variables: Sequence[Variable], constraints: Sequence[Constraint] = ()
    ) -> None:
        self.variables, self.constraints = tuple(variables), tuple(constraints)
        self.names = tuple(v.name for v in variables)
        self.texts = {v.name: v.labels for v in variables if v.labels}
        self.lower, self.upper = np.array([v.limits for v in variables], float).reshape(-1, 2).T
        self.continuous = np.array([not v.levels for v in variables], dtype=bool)
        self.free = tuple(v for v in variables if not v.levels)
        self._log = np.array([v.log for v in self.free], dtype=bool)
        self._focused = np.flatnonzero([v.focus is not None for v in self.free])
        foci = [(v.focus.centre, v.focus.spread) for v in self.free if v.focus]
        self._centres, self._spreads = np.reshape(foci, (-1, 2)).T
        self._low, self._high = self.lower[self.continuous], self.upper[self.continuous]
        self._start = self._warp(self._low)
        self.span = self._warp(self._high) - self._start
        self._plain = bool(self.continuous.all() and not self._log.any() and not foci)
        # For each column of `features`, the variable it comes from.
        widths = [len(v.levels) if v.one_hot else 1 for v in variables]
        self.sources = np.repeat(np.arange(len(widths)), widths)

    def _warp(self, values: Array) -> Array:
        own = np.log(values, where=self._log, out=np.array(values, dtype=float))
        if len(self._focused):
            near = (own[..., self._focused] - self._centres) / self._spreads
            own[..., self._focused] = np.arctan(np.arcsinh(near) / 3)
        return own

    @cached_property
    def scanned(self) -> Array:
        """The box (2, continuous variables) of unit coordinates that a scan covers."""
        return np.clip(self.to_unit(np.array([v.scanned for v in self.variables], float).T), 0, 1)

    def changed(self, change: Callable[[Variable], Variable]) -> "Space":
        """With each variable changed, under the same constraints."""
        return Space([change(v) for v in self.variables], self.constraints)

    def slack(self, values: Array) -> Array:
        """How far `values` (..., all variables) lie inside each constraint (..., constraints)."""
        columns = dict(zip(self.names, np.moveaxis(values, -1, 0), strict=True))
        return np.stack([own.slack(columns) for own in self.constraints], axis=-1)

    def allows(self, values: Array) -> Mask:
        """Whether `values` (..., all variables) meet the constraints."""
        if not self.constraints:
            return np.ones(values.shape[:-1], dtype=bool)
        slack, strict = self.slack(values), [own.strict for own in self.constraints]
        return np.asarray(np.where(strict, slack > 0, slack >= 0).all(axis=-1))

    def rounded(self, values: Array) -> Array:
        """`values` (..., all variables), with the integers whole."""
        return np.where([v.integer for v in self.variables], np.round(values), values)

    def warp(self, values: Array) -> Array:
        """`values` (..., all variables), with the logarithm of those on that scale."""
        logs = np.array([v.log for v in self.variables], dtype=bool)
        return np.log(values, where=logs, out=np.array(values, dtype=float))

    def combinations(self) -> list[tuple[float, ...]]:
        """Every choice of levels; one empty choice if there are none."""
        return list(product(*(v.levels for v in self.variables if v.levels)))

    def from_unit(self, unit: Array, levels: Sequence[float] | Array = ()) -> Array:
        """Values (..., all variables) from unit coordinates (..., continuous) and levels."""
        free = self._start + unit * self.span
        if len(self._focused):
            near = np.sinh(3 * np.tan(free[..., self._focused]))
            free[..., self._focused] = self._centres + self._spreads * near
        if not self._plain:
            np.exp(free, where=self._log, out=free)
        free = np.where(unit >= 1, self._high, np.minimum(np.maximum(free, self._low), self._high))
        if self._plain:
            return free
        if len(self._focused):
            free = np.where(unit <= 0, self._low, free)
        values = np.empty((*unit.shape[:-1], len(self.names)))
        values[..., self.continuous] = free
        values[..., ~self.continuous] = levels
        return values

    def to_unit(self, values: Array) -> Array:
        """The unit coordinates of the continuous variables."""
        return (self._warp(values[..., self.continuous]) - self._start) / self.span

    def stretch(self, values: Array) -> Array:
        """The derivative of each continuous variable by its unit coordinate, at `values`."""
        own = values[..., self.continuous]
        slopes = self.span * np.where(self._log, own, 1.0)
        if len(self._focused):
            z = 3 * np.tan(self._warp(own)[..., self._focused])
            slopes[..., self._focused] *= self._spreads * np.cosh(z) * (3 + z**2 / 3)
        return slopes

    def features(self, values: Array) -> Array:
        """`values` (m, all variables) as kernels see them: logarithms taken, levels one-hot."""
        if self._plain or not self.variables:
            return values
        columns = []
        for v, column in zip(self.variables, values.T[:, :, None], strict=True):
            one_hot = (column == np.array(v.levels)).astype(float)
            columns.append(one_hot if v.one_hot else np.log(column) if v.log else column)
        return np.hstack(columns)

    def fill(self, unit: Array) -> Array:
        """Values from a sample (n, all variables) of the cube, levels taking equal shares."""
        levels = [
            np.take(v.levels, (unit[:, j] * len(v.levels)).astype(int), mode="clip")
            for j, v in enumerate(self.variables)
            if v.levels
        ]
        return self.from_unit(unit[:, self.continuous], np.reshape(levels, (-1, len(unit))).T)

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

    def parse(self, shown: Mapping[str, Any]) -> Array:
        """The values that `show` gave."""
        pairs = [(v, shown[v.name]) for v in self.variables]
        return np.array([v.labels.index(s) if v.labels else s for v, s in pairs], dtype=float)

    def format(self, values: Array) -> str:
        """`values` as text for a message."""
        return format_theta(self.show(self.label(values)), 8)
