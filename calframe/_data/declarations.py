"""Checks the entries of `inputs` and `parameters`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np

from calframe._base.arrays import Array
from calframe._base.distributions import distribution
from calframe._base.errors import InputError
from calframe._base.options import build
from calframe._data.variables import Space, Variable

_OPEN_SIDE = " With an open side, give `initial` or a prior, to say where to look."
# Chosen: a prior with less than this inside the bounds is taken to have nothing there.
_LEAST_PRIOR_MASS = 1e-12


@dataclass(frozen=True, kw_only=True)
class _VariableKeys:
    bounds: tuple[float | None, float | None] | None = None
    levels: tuple[float, ...] | tuple[str, ...] | None = None
    scale: Literal["linear", "log"] = "linear"


@dataclass(frozen=True, kw_only=True)
class _InputKeys(_VariableKeys):
    unit: str | None = None
    origin: Any = None
    format: str | None = None
    noise_sd: Any = None


@dataclass(frozen=True, kw_only=True)
class _ParameterKeys(_VariableKeys):
    initial: float | str | None = None
    prior: Any = None
    value: float | str | None = None
    integer: bool = False
    periodic: bool = False
    per: str | None = None
    random: str | None = None


def parse_variable(section: str, name: str, given: object, seen: Array | None = None) -> Variable:
    """Check one entry of `inputs` or `parameters`; bounds default to the range of `seen`."""
    where = f"{section}.{name}"
    if not isinstance(name, str):
        raise InputError(f"The name {name!r} under {section} must be text. Put it in quotes.")
    keys = _keys(section, name, given)
    log, initial = keys.scale == "log", keys.initial
    if keys.periodic:
        _require_period(keys, where)
    if keys.levels is not None:
        return _fixed(_with_levels(section, name, keys), keys.value, where)
    for key, value in (("initial", initial), ("value", keys.value)):
        if value is not None and (isinstance(value, str) or math.isinf(value)):
            raise InputError(f"{where}.{key} must be a number, not {value!r}.")
    assert not isinstance(initial, str)
    low, high = _bounds(keys, where, seen, section == "parameters")
    if keys.value is not None:
        return _fixed(Variable(name, low, high, integer=keys.integer), keys.value, where)
    if low == high:
        return Variable(name, low, high, (low,), integer=keys.integer)
    if initial is not None and not (low <= initial <= high and (initial > 0 or not log)):
        raise InputError(
            f"{where}.initial is {initial:g}, outside [{low:g}, {high:g}]. "
            "Move it, or widen the bounds."
        )
    prior = None if keys.prior is None else _prior(keys.prior, f"{where}.prior", low, high)
    variable = Variable(
        name, low, high, log=log, initial=initial, prior=prior, integer=keys.integer
    )
    if keys.periodic:
        return replace(variable, period=(low, high))
    return variable.with_focus() if variable.is_open else variable


def _require_period(keys: _ParameterKeys, where: str) -> None:
    finite = keys.bounds and all(end is not None and math.isfinite(end) for end in keys.bounds)
    if not finite or keys.integer or keys.scale == "log":
        raise InputError(
            f"{where} is periodic, so it needs finite bounds that are one period apart, as "
            "[-3.14159, 3.14159] are, and takes neither `integer` nor scale: log."
        )


def _bounds(
    keys: _ParameterKeys, where: str, seen: Array | None, may_open: bool
) -> tuple[float, float]:
    log, given = keys.scale == "log", keys.bounds or (None, None)
    lowest = 0.0 if log else -math.inf
    low, high = lowest if given[0] is None else given[0], math.inf if given[1] is None else given[1]
    if low >= high:
        mend = (
            f"write [{high:g}, {low:g}]"
            if low > high
            else f"to fix it, use value: {low:g}, or levels: [{low:g}]"
        )
        raise InputError(f"{where}.bounds [{low:g}, {high:g}] must rise; {mend}.")
    if keys.value is not None:
        return low, high
    if seen is not None and (may_open or keys.bounds is None):
        low = float(np.nanmin(seen)) if low == -math.inf or given[0] is None else low
        high = float(np.nanmax(seen)) if high == math.inf else high
        if low > high:
            raise InputError(f"{where}.bounds leave out all of the runs. Widen them.")
        if low == high:
            return low, high
    placed = may_open and seen is None and (keys.initial is not None or keys.prior is not None)
    if not placed and keys.bounds is None and seen is None:
        more = "; or initial, a prior or value" if may_open else ""
        raise InputError(f"{where} needs bounds: [low, high], or levels{more}.")
    if not placed and not (math.isfinite(low) and math.isfinite(high)):
        more = _OPEN_SIDE if may_open else ""
        raise InputError(f"{where}.bounds must be finite, not [{low:g}, {high:g}].{more}")
    if log and (low < 0 or (low == 0 and not placed)):
        what = "lower bound" if keys.bounds else "least value"
        raise InputError(
            f"{where} has scale: log, so its {what} must be above 0, not {low:g}. "
            "Raise it, leave out such rows, or use the linear scale."
        )
    return _whole_bounds(low, high, log, where) if keys.integer else (low, high)


def _whole_bounds(low: float, high: float, log: bool, where: str) -> tuple[float, float]:
    if np.ceil(low) > np.floor(high):
        raise InputError(f"{where}.bounds [{low:g}, {high:g}] hold no integer. Widen them.")
    return max(float(np.ceil(low)), 1.0 if log else -math.inf), float(np.floor(high))


def _fixed(variable: Variable, value: float | str | None, where: str) -> Variable:
    """The `variable` held at `value`, if one is given."""
    if value is None:
        return variable
    if choices := variable.labels or variable.levels:
        if value not in choices:
            raise InputError(f"{where}.value is {value!r}; it must be one of {list(choices)}.")
        value = variable.levels[choices.index(value)]
    assert not isinstance(value, str)
    if not variable.low <= value <= variable.high or (variable.integer and value % 1):
        raise InputError(
            f"{where}.value is {value:g}, which its bounds or `integer` rule out. Correct it."
        )
    return replace(variable, low=value, high=value, levels=(value,), initial=None, one_hot=False)


def _keys(section: str, name: str, given: object) -> _ParameterKeys:
    if isinstance(given, Real) and section == "parameters":
        raise InputError(
            f"{section}.{name} is the bare number {given!r}. Write {{value: {given}}} to fix it, "
            f"{{initial: {given}}} to start there, or bounds: [low, high]."
        )
    if not isinstance(given, Mapping):
        given = {} if given is None else {"bounds": given}
    levels = given.get("levels")
    if isinstance(levels, list | tuple) and len({isinstance(v, str) for v in levels}) > 1:
        raise InputError(
            f"{section}.{name}.levels mixes text with other values: {list(levels)}. "
            "Put each level in quotes."
        )
    if section == "inputs":
        keys = build(_InputKeys, given, f"{section}.{name}", Path())
        return _ParameterKeys(bounds=keys.bounds, levels=keys.levels, scale=keys.scale)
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
    if keys.integer and (labels or np.any(np.mod(levels, 1))):
        raise InputError(f"{where} is an integer, but its levels are not. Correct one of them.")
    one_hot = len(labels if section == "inputs" else levels) > 2
    return Variable(
        name, levels[0], levels[-1], levels, False, initial, labels, one_hot, integer=keys.integer
    )


def _prior(given: object, where: str, low: float, high: float) -> Any:
    prior = distribution(given, where)
    if (
        not max(prior.cdf(high) - prior.cdf(low), prior.sf(low) - prior.sf(high))
        > _LEAST_PRIOR_MASS
    ):
        middle = ", ".join(f"{value:.4g}" for value in prior.ppf([0.025, 0.975]))
        raise InputError(
            f"{where} has no mass inside the bounds [{low:g}, {high:g}]: 95% of it lies in "
            f"[{middle}]. Move the prior, or widen the bounds."
        )
    return prior


def text_levels(section: str, entries: Sequence[tuple[str, object]]) -> dict[str, tuple[str, ...]]:
    """The text levels of those entries that have them."""
    levels: dict[str, Any] = {
        name: _keys(section, name, given).levels
        for name, given in entries
        if isinstance(given, Mapping) and "levels" in given
    }
    return {
        name: listed for name, listed in levels.items() if listed and isinstance(listed[0], str)
    }


def given_for(key: str, entries: Iterable[tuple[str, object]]) -> dict[str, Any]:
    """The value of this `key` in each of the `entries` that has one."""
    given = {name: entry.get(key) for name, entry in entries if isinstance(entry, Mapping)}
    return {name: value for name, value in given.items() if value is not None}


def stating(key: str, entries: Mapping[str, object]) -> list[str]:
    """The names of the `entries` that give this `key`. One that is no mapping gives bounds."""
    keys = {name: e if isinstance(e, Mapping) else {"bounds": e} for name, e in entries.items()}
    return [name for name, given in keys.items() if given.get(key) is not None]


def parse_parameters(given: object) -> Space:
    """The space Θ from the study's `parameters`, all of whose bounds are given."""
    return Space([parse_variable("parameters", *item) for item in named("parameters", given)])


def named(section: str, given: object) -> list[tuple[str, object]]:
    """The entries of `inputs` or `parameters`."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            f"{section} must map at least one name to its bounds, as in k: {{bounds: [0, 3]}}."
        )
    return list(given.items())


def time_formats(entries: Mapping[str, object]) -> dict[str, str | None]:
    """The `format`, if any, of each input that may hold dates or durations."""
    given = {name: entry if isinstance(entry, Mapping) else {} for name, entry in entries.items()}
    texts = text_levels("inputs", list(entries.items()))
    return {name: entry.get("format") for name, entry in given.items() if name not in texts}
