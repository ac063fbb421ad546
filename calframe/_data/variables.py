"""Inputs and parameters: their bounds or levels, and their map to the unit cube."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress, product
from pathlib import Path
from typing import Any, Literal

import numpy as np

from calframe._base.arrays import Array, Mask
from calframe._base.distributions import distribution
from calframe._base.errors import InputError
from calframe._base.options import build
from calframe._base.text import format_theta


@dataclass(frozen=True, kw_only=True)
class _InputKeys:
    bounds: tuple[float, float] | None = None
    levels: tuple[float, ...] | tuple[str, ...] | None = None
    scale: Literal["linear", "log"] = "linear"


@dataclass(frozen=True, kw_only=True)
class _ParameterKeys(_InputKeys):
    initial: float | str | None = None
    prior: Any = None


@dataclass(frozen=True)
class Variable:
    """One checked input or parameter.

    `levels` is empty if it is continuous. Text levels are `labels`, and their places the `levels`.
    `one_hot` says that kernels give each level an axis of its own, since they have no order.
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

    def show(self, value: float) -> float | str:
        """`value` as the user knows it: the text of a text level."""
        return self.labels[round(value)] if self.labels else value

    def warp(self, values: Any) -> Any:
        """`values` on its own scale."""
        return np.log(values) if self.log else values

    def spaced(self, count: int, among: Any = None) -> Array:
        """Values even on its scale, across its bounds or the range of those it lies `among`."""
        low, high = (self.low, self.high) if among is None else (np.min(among), np.max(among))
        return (np.geomspace if self.log else np.linspace)(low, high, count)


def parse_variable(section: str, name: str, given: object, seen: Array | None = None) -> Variable:
    """Check one entry of `inputs` or `parameters`; bounds default to the range of `seen`."""
    where = f"{section}.{name}"
    if not isinstance(name, str):
        raise InputError(f"The name {name!r} under {section} must be text. Put it in quotes.")
    keys = _keys(section, name, given)
    log, initial = keys.scale == "log", keys.initial
    if keys.levels is not None:
        return _with_levels(section, name, keys)
    if isinstance(initial, str):
        raise InputError(f"{where}.initial must be a number, not {initial!r}.")
    if keys.bounds is not None:
        low, high = keys.bounds
    elif seen is not None:
        low, high = float(np.nanmin(seen)), float(np.nanmax(seen))
        if low == high:
            return Variable(name, low, high, (low,))
    else:
        raise InputError(f"{where} needs bounds: [low, high], or levels.")
    if not (math.isfinite(low) and math.isfinite(high)):
        raise InputError(f"{where}.bounds must be finite, not [{low:g}, {high:g}].")
    if low >= high:
        mend = f"write [{high:g}, {low:g}]" if low > high else f"to fix it, use levels: [{low:g}]"
        raise InputError(f"{where}.bounds [{low:g}, {high:g}] must rise; {mend}.")
    if log and low <= 0:
        what = "lower bound" if keys.bounds else "least value"
        raise InputError(
            f"{where} has scale: log, so its {what} must be above 0, not {low:g}. "
            "Raise it, leave out such rows, or use the linear scale."
        )
    if initial is not None and not low <= initial <= high:
        raise InputError(
            f"{where}.initial is {initial:g}, outside [{low:g}, {high:g}]. "
            "Move it, or widen the bounds."
        )
    prior = None if keys.prior is None else _prior(keys.prior, f"{where}.prior", low, high)
    return Variable(name, low, high, log=log, initial=initial, prior=prior)


def _keys(section: str, name: str, given: object) -> _ParameterKeys:
    if not isinstance(given, Mapping):
        given = {} if given is None else {"bounds": given}
    levels = given.get("levels")
    if isinstance(levels, list | tuple) and len({isinstance(v, str) for v in levels}) > 1:
        raise InputError(
            f"{section}.{name}.levels mixes text with other values: {list(levels)}. "
            "Put each level in quotes."
        )
    if section == "inputs":
        build(_InputKeys, given, f"{section}.{name}", Path())  # refuses the keys that it lacks
    return build(_ParameterKeys, given, f"{section}.{name}", Path())


def _with_levels(section: str, name: str, keys: Any) -> Variable:
    where, given, initial = f"{section}.{name}", keys.levels, keys.initial
    if keys.bounds is not None or keys.scale == "log":
        raise InputError(f"{where} has levels, so it takes neither bounds nor scale: log.")
    if keys.prior is not None:
        raise InputError(f"{where} has levels, which are equally likely. Remove its prior.")
    labels = given if given and isinstance(given[0], str) else ()
    levels = tuple(map(float, range(len(labels)))) or tuple(sorted(given))
    if not levels or len(set(given)) < len(given) or not np.isfinite(levels).all():
        raise InputError(f"{where}.levels must list distinct finite numbers, or distinct texts.")
    if initial is not None and initial not in given:
        raise InputError(f"{where}.initial is {initial!r}; it must be one of {list(given)}.")
    if initial is not None and labels:
        initial = float(labels.index(initial))
    one_hot = len(labels if section == "inputs" else levels) > 2
    return Variable(name, levels[0], levels[-1], levels, False, initial, labels, one_hot)


def _prior(given: object, where: str, low: float, high: float) -> Any:
    prior = distribution(given, where)
    if not max(prior.cdf(high) - prior.cdf(low), prior.sf(low) - prior.sf(high)) > 1e-12:
        middle = ", ".join(f"{value:.4g}" for value in prior.ppf([0.025, 0.975]))
        raise InputError(
            f"{where} has no mass inside the bounds [{low:g}, {high:g}]: 95% of it lies in "
            f"[{middle}]. Move the prior, or widen the bounds."
        )
    return prior


def text_levels(section: str, entries: Sequence[tuple[str, object]]) -> dict[str, tuple[str, ...]]:
    """The text levels of those entries that have them."""
    levels: dict[str, Any] = {name: _keys(section, name, given).levels for name, given in entries}
    return {name: found for name, found in levels.items() if found and isinstance(found[0], str)}


def parse_parameters(given: object) -> "Space":
    """The space Θ from the study's `parameters`, all of whose bounds are given."""
    return Space([parse_variable("parameters", *item) for item in named("parameters", given)])


def named(section: str, given: object) -> list[tuple[str, object]]:
    """The entries of `inputs` or `parameters`."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            f"{section} must map at least one name to its bounds, as in k: {{bounds: [0, 3]}}."
        )
    return list(given.items())


class Space:
    """Variables together. The continuous ones map to a unit cube; the rest are enumerated."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = tuple(variables)
        self.names = tuple(v.name for v in variables)
        self.texts = {v.name: v.labels for v in variables if v.labels}
        self.lower = np.array([v.low for v in variables])
        self.upper = np.array([v.high for v in variables])
        self.continuous = np.array([not v.levels for v in variables], dtype=bool)
        self.free = tuple(v for v in variables if not v.levels)
        self._log = np.array([v.log for v in self.free], dtype=bool)
        self._low, self._high = self.lower[self.continuous], self.upper[self.continuous]
        self._start = self._warp(self._low)
        self.span = self._warp(self._high) - self._start
        self._plain = bool(self.continuous.all() and not self._log.any())
        # For each column of `features`, the variable it comes from.
        widths = [len(v.levels) if v.one_hot else 1 for v in variables]
        self.sources = np.repeat(np.arange(len(widths)), widths)

    def _warp(self, values: Array) -> Array:
        return np.log(values, where=self._log, out=np.array(values, dtype=float))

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
        if not self._plain:
            np.exp(free, where=self._log, out=free)
        free = np.where(unit >= 1, self._high, np.minimum(np.maximum(free, self._low), self._high))
        if self._plain:
            return free
        values = np.empty((*unit.shape[:-1], len(self.names)))
        values[..., self.continuous] = free
        values[..., ~self.continuous] = levels
        return values

    def to_unit(self, values: Array) -> Array:
        """The unit coordinates of the continuous variables."""
        return (self._warp(values[..., self.continuous]) - self._start) / self.span

    def stretch(self, values: Array) -> Array:
        """The derivative of each continuous variable by its unit coordinate, at `values`."""
        return self.span * np.where(self._log, values[..., self.continuous], 1.0)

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
