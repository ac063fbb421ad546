"""One input or parameter: its bounds or levels, its scale and its prior."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._data.times import TimeAxis

# Bounds are generous if they span this many times the size of the value.
GENEROUS = 1e3
# A focus lies far from zero at this many of its spreads. Chosen.
FAR_FROM_ZERO = 10
# The search goes no further than this many spreads from a focus, or factors on a log scale.
_FURTHEST = 1e11
# Bounds on a log scale are generous beyond this many decades, about the digits of a float64.
_MOST_DECADES = 15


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
    A `period` is the declared range of one that wraps around; its bounds may be any other as long.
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
    period: tuple[float, float] | None = None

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

    def wrapped(self, values: Any) -> Any:
        """`values` moved by whole periods into the declared range, if it has a `period`."""
        if self.period is None:
            return values
        low, high = self.period
        inside = (low <= values) & (values <= high)
        return np.where(inside, values, low + (values - low) % (high - low))

    def centred_on(self, value: float) -> "Variable":
        """With its bounds half a `period` to each side of `value`."""
        half = (self.high - self.low) / 2
        return replace(self, low=value - half, high=value + half, initial=value)

    def spaced(self, count: int, among: Any = None) -> Array:
        """Values even on its scale, across its bounds or the range of those it lies `among`."""
        low, high = (self.low, self.high) if among is None else (np.min(among), np.max(among))
        return (np.geomspace if self.log else np.linspace)(low, high, count)

    def prior_quantiles(self, shares: Any) -> Array:
        """Those of its prior, cut to the bounds."""
        low, high = self.prior.cdf(self.low), self.prior.cdf(self.high)
        return np.clip(self.prior.ppf(low + (high - low) * np.asarray(shares)), self.low, self.high)

    def quantiles(self, shares: Array, *, prior: bool) -> Array:
        """Those of its `prior` if it has one, or else of an even spread on its scale."""
        if prior and self.prior is not None:
            values = self.prior_quantiles(np.clip(shares, 1e-9, 1 - 1e-9))
        else:
            # Each integer gets the whole share that rounds to it.
            margin = 0.5 if self.integer else 0.0
            low, high = self.warp(np.array([self.low - margin, self.high + margin]))
            values = low + shares * (high - low)
            values = np.exp(values) if self.log else values
        return np.clip(np.round(values) if self.integer else values, self.low, self.high)

    def sized(self, size: float) -> "Variable":
        """With a focus on values of about this size."""
        size = max(size, 1.0) if self.integer else size
        focus = Focus(math.log(size), 2.0) if self.log else Focus(0.0, 10 * size)
        return replace(self, focus=focus)

    def with_focus(self) -> "Variable":
        """With the focus that its `initial` value or prior suggests, if its bounds call for one."""
        if self.levels or self.focus or self.period:
            return self
        if self.initial is None and self.prior is None:
            return self
        focused = self.sized(abs(self.initial or 0.0) or 1.0)
        if self.prior is not None:
            low, middle, high = self.warp(self.prior_quantiles([0.1, 0.5, 0.9]))
            start = middle if self.initial is None else self.warp(self.initial)
            if (spread := max(high - low, abs(start - middle))) > 0:
                focused = replace(self, focus=Focus(float(middle), float(spread)))
        elif self.initial == 0 and not self.is_open:
            return self
        assert focused.focus is not None
        most = _MOST_DECADES * math.log(10) if self.log else GENEROUS * focused.focus.spread / 10
        return (
            focused if self.is_open or self.warp(self.high) - self.warp(self.low) > most else self
        )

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
