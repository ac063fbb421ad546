"""Inputs and parameters: their bounds or levels, and their map to the unit cube."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, Literal

import numpy as np

from calframe._errors import InputError
from calframe._kernels import Array
from calframe._options import build


@dataclass(frozen=True, kw_only=True)
class _InputKeys:
    bounds: tuple[float, float] | None = None
    levels: tuple[float, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class _ParameterKeys(_InputKeys):
    scale: Literal["linear", "log"] = "linear"
    initial: float | None = None


@dataclass(frozen=True)
class Variable:
    """One checked input or parameter. `levels` is empty if it is continuous."""

    name: str
    low: float
    high: float
    levels: tuple[float, ...] = ()
    log: bool = False
    initial: float | None = None


def parse_variable(section: str, name: str, given: object, seen: Array | None = None) -> Variable:
    """Check one entry of `inputs` or `parameters`; bounds default to the range of `seen`."""
    where = f"{section}.{name}"
    if not isinstance(name, str):
        raise InputError(f"The name {name!r} under {section} must be text. Put it in quotes.")
    if not isinstance(given, Mapping):
        given = {} if given is None else {"bounds": given}
    keys = build(_InputKeys if section == "inputs" else _ParameterKeys, given, where, Path())
    log, initial = getattr(keys, "scale", None) == "log", getattr(keys, "initial", None)
    if keys.levels is not None:
        levels = tuple(sorted(set(keys.levels)))
        if keys.bounds is not None or log:
            raise InputError(f"{where} has levels, so it takes neither bounds nor scale: log.")
        if not levels or len(levels) < len(keys.levels) or not np.isfinite(levels).all():
            raise InputError(f"{where}.levels must list distinct finite numbers.")
        if initial is not None and initial not in levels:
            raise InputError(f"{where}.initial is {initial:g}; it must be one of {list(levels)}.")
        return Variable(name, levels[0], levels[-1], levels, initial=initial)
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
        way_out = (
            f"write [{high:g}, {low:g}]" if low > high else f"to fix it, use levels: [{low:g}]"
        )
        raise InputError(f"{where}.bounds [{low:g}, {high:g}] must rise; {way_out}.")
    if log and low <= 0:
        raise InputError(f"{where} has scale: log, so its lower bound must be above 0.")
    if initial is not None and not low <= initial <= high:
        raise InputError(
            f"{where}.initial is {initial:g}, outside [{low:g}, {high:g}]. "
            "Move it, or widen the bounds."
        )
    return Variable(name, low, high, log=log, initial=initial)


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
        self.lower = np.array([v.low for v in variables])
        self.upper = np.array([v.high for v in variables])
        self.continuous = np.array([not v.levels for v in variables], dtype=bool)
        self.free = tuple(v for v in variables if not v.levels)
        self._log = np.array([v.log for v in self.free], dtype=bool)
        self._low, self._high = self.lower[self.continuous], self.upper[self.continuous]
        self._start = self._warp(self._low)
        self._span = self._warp(self._high) - self._start

    def _warp(self, values: Array) -> Array:
        return np.log(values, where=self._log, out=np.array(values, dtype=float))

    def combinations(self) -> list[tuple[float, ...]]:
        """Every choice of levels; one empty choice if there are none."""
        return list(product(*(v.levels for v in self.variables if v.levels)))

    def from_unit(self, unit: Array, levels: Sequence[float] | Array = ()) -> Array:
        """Values (..., all variables) from unit coordinates (..., continuous) and levels."""
        free = self._start + unit * self._span
        np.exp(free, where=self._log, out=free)
        values = np.empty((*unit.shape[:-1], len(self.names)))
        inside = np.minimum(np.maximum(free, self._low), self._high)
        values[..., self.continuous] = np.where(unit >= 1, self._high, inside)
        values[..., ~self.continuous] = levels
        return values

    def to_unit(self, values: Array) -> Array:
        """The unit coordinates of the continuous variables."""
        return (self._warp(values[..., self.continuous]) - self._start) / self._span

    def fill(self, unit: Array) -> Array:
        """Values from a sample (n, all variables) of the cube, levels taking equal shares."""
        levels = [
            np.take(v.levels, (unit[:, j] * len(v.levels)).astype(int), mode="clip")
            for j, v in enumerate(self.variables)
            if v.levels
        ]
        return self.from_unit(unit[:, self.continuous], np.reshape(levels, (-1, len(unit))).T)

    def extents(self) -> dict[str, Any]:
        """Each variable's bounds or levels, as a study gives them."""
        return {
            v.name: {"levels": v.levels} if v.levels else (v.low, v.high) for v in self.variables
        }

    def label(self, values: Array) -> dict[str, float]:
        """`values` by name."""
        return dict(zip(self.names, values.tolist(), strict=False))

    def format(self, values: Array) -> str:
        """`values` as text for a message."""
        return ", ".join(f"{name}={value:.8g}" for name, value in self.label(values).items())
