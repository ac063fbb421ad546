"""Checks the measurements that `calibrate` is given."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from calframe._base.arrays import Array, Indices, Mask
from calframe._base.errors import InputError, unknown
from calframe._data.noise import Noise, row_noise
from calframe._data.variables import Space, named, parse_variable, text_levels

NOISE_WORDS = ("estimate", "replicates")


@dataclass(frozen=True, kw_only=True, eq=False)
class Data:
    """Measurements as given, and their origin for messages."""

    x: Any
    y: Any
    noise_sd: Any
    responses: tuple[str, ...] = ()
    noise_power: float = 0.0
    weight: Any = None
    source: str = "The data"


@dataclass(frozen=True, eq=False)
class Readings:
    """One response's complete rows, sorted."""

    name: str
    x: Array
    y: Array
    noise: Noise

    def take(self, rows: Indices | Mask) -> "Readings":
        return Readings(self.name, self.x[rows], self.y[rows], self.noise.take(rows))


@dataclass(frozen=True, eq=False)
class Measurements:
    """The checked data.

    `dropped` has the places (from 1) of rows with a missing value. `replicated` names the responses
    whose noise is to be learnt from their replicates.
    """

    inputs: Space
    readings: list[Readings]
    weights: list[float] | None
    dropped: list[int]
    source: str
    replicated: list[str]


def is_table(x: Any) -> bool:
    return isinstance(x, Mapping) or hasattr(x, "columns")


def numbers(values: Any, what: str) -> Array:
    """`values` as float64, with NaN where a data frame has none."""
    try:
        if hasattr(values, "to_numpy") and hasattr(values, "isna"):
            values = values.astype(float)
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must hold only numbers: {error}. Text needs `levels: [...]` under inputs."
        ) from None


def _column(table: Any, name: str, levels: Sequence[str] = ()) -> Array:
    labels = {str(label): label for label in table}
    if name not in labels:
        raise unknown("column of x:", name, labels)
    if [str(label) for label in table].count(name) > 1:
        raise InputError(f"Two columns of x are named {name!r}. Rename or remove one.")
    return _coded(table[labels[name]], name, levels)


def _coded(column: Any, name: str, levels: Sequence[str]) -> Array:
    if not levels:
        return numbers(column, f"The column {name!r}")
    if isinstance(column, np.ndarray) and column.dtype == float:
        return column  # places in the list already
    column = [column] if isinstance(column, str) else column
    gaps = list(column.isna()) if hasattr(column, "isna") else [c is None or c != c for c in column]
    codes = []
    for row, (cell, gap) in enumerate(zip(column, gaps, strict=True), 1):
        if not gap and cell not in levels:
            raise InputError(f"Row {row} of {name!r}: {unknown('level', cell, levels)}")
        codes.append(math.nan if gap else levels.index(cell))
    return np.array(codes, dtype=float)


def as_matrix(x: Any, names: Sequence[str], levels: Mapping[str, Sequence[str]]) -> Array:
    """The inputs `names` as (n, d) numbers, from a table or from an array in that order."""
    if names and not is_table(x) and set(names) <= set(_labels(x)):
        x = dict(x)  # one row of a data frame
    if is_table(x):
        columns = [np.atleast_1d(_column(x, name, levels.get(name, ()))) for name in names]
        return numbers(columns, "x").T
    cells = np.asarray(x, dtype=object) if levels and np.asarray(x).dtype.kind in "OU" else None
    if cells is not None and cells.size % len(names) == 0:
        pairs = zip(cells.reshape(-1, len(names)).T, names, strict=True)
        return np.column_stack([_coded(c, name, levels.get(name, ())) for c, name in pairs])
    points = numbers(x, "x")
    return points.reshape(-1, 1) if points.ndim < 2 else points


def _labels(given: Any) -> list[Any]:
    """The columns of a data frame, or the index of a series."""
    return list(given.keys()) if hasattr(given, "to_numpy") and hasattr(given, "keys") else []


def by_response(given: Any, responses: Sequence[str], key: str) -> list[Any]:
    """One value for each response, from a mapping by name, a list of them, or one for all."""
    labels = _labels(given) if len(responses) > 1 else []
    if labels and all(isinstance(label, str) for label in labels):
        given = {label: given[label] for label in labels}
    if isinstance(given, Mapping):
        for name in given:
            if name not in responses:
                raise unknown(f"response in {key}:", name, responses)
        if absent := [name for name in responses if name not in given]:
            raise InputError(f"{key} has no entry for {absent[0]!r}. Give one for each response.")
        return [given[name] for name in responses]
    k = len(responses)
    if k > 1 and isinstance(given, list | tuple) and len(given) == k and np.ndim(given[0]) == 0:
        return list(given)
    if k > 1 and getattr(given, "shape", ())[-1:] == (k,):
        return list(np.asarray(given).T)
    return [given] * k


def _responses(data: Data, no_inputs: bool) -> tuple[tuple[str, ...], Array]:
    y, names = data.y, data.responses
    listed = [y] if isinstance(y, str) else y if isinstance(y, list | tuple) else []
    if listed and all(isinstance(name, str) for name in listed):
        if not is_table(data.x):
            raise InputError(f"y names the column {listed[0]!r}, so x must be a data frame.")
        own, values = listed, np.column_stack([_column(data.x, name) for name in listed])
    elif is_table(y) or (no_inputs and _labels(y) and isinstance(_labels(y)[0], str)):
        y = y if is_table(y) else dict(y)
        own = [str(name) for name in y]
        own = list(names) if names and set(names) <= set(own) else own
        values = np.column_stack([_column(y, name) for name in own])
    else:
        values = numbers(y, "y")
        if values.ndim < 2:
            one_row = no_inputs and len(names) != 1
            values = values.reshape(1, -1) if one_row else values.reshape(-1, 1)
        k = values.shape[1]
        own = [str(getattr(y, "name", None) or "y")] if k == 1 else [f"y{j + 1}" for j in range(k)]
    names = names or tuple(own)
    if values.ndim != 2 or len(names) != values.shape[1]:
        raise InputError(
            f"y has shape {values.shape} for the responses {list(names)}. "
            "Give a column for each response."
        )
    if len(set(names)) < len(names):
        raise InputError(f"The responses {list(names)} repeat a name. List each once.")
    return names, values


def _inputs(data: Data, inputs: Any, taken: list[Any], rows: int) -> tuple[dict[str, Any], Array]:
    if isinstance(inputs, list | tuple):
        inputs = dict.fromkeys(inputs)
    if is_table(data.x) and inputs is None:
        used = [name for name in taken if isinstance(name, str)]
        inputs = {str(name): None for name in data.x if str(name) not in used}
    if data.x is None and inputs:
        raise InputError(f"inputs names {list(inputs)}, but x is None. Give their values.")
    if data.x is None or (is_table(data.x) and not inputs):
        return {}, np.empty((rows, 0))
    entries = named("inputs", inputs) if inputs else []
    points = as_matrix(data.x, [name for name, _ in entries], text_levels("inputs", entries))
    if points.ndim != 2 or len(points) != rows:
        raise InputError(
            f"x has shape {points.shape} and y {np.shape(data.y)}; expected (n, d) and (n,): "
            "one row per measurement. For k responses, y is (n, k)."
        )
    width = points.shape[1]
    inputs = inputs or dict.fromkeys(["x"] if width == 1 else [f"x{j + 1}" for j in range(width)])
    if len(inputs) != width:
        raise InputError(f"x has {width} columns, but inputs names {len(inputs)}. Match them.")
    return dict(inputs), points


def _noise(data: Data, given: Any, y: Array) -> Array | str:
    if isinstance(given, str):
        if is_table(data.x) and given != "estimate" and (given != "replicates" or given in data.x):
            given = _column(data.x, given)
        elif given not in NOISE_WORDS:
            raise InputError(
                f"noise_sd must be 'estimate', 'replicates', a number or one per row, "
                f"not {given!r}."
            )
        elif data.noise_power:
            raise InputError("noise_power scales a known noise_sd. Give noise_sd as a number.")
        else:
            return given
    sd = numbers(given, "noise_sd")
    sd = sd[:, 0] if sd.shape == (len(y), 1) else sd
    if sd.shape not in ((), y.shape):
        raise InputError(f"noise_sd has shape {sd.shape}; expected a number or {y.shape}.")
    with np.errstate(all="ignore"):
        return sd * np.abs(y) ** data.noise_power


def _complete(whole: Array, where: str) -> Mask:
    """Which rows of (x, y, noise_sd) have every value. Other faults are errors."""
    complete = np.asarray(~np.isnan(whole).any(axis=1))
    exact = complete & (whole[:, -1] == 0)
    faults = {
        "a value is infinite. Correct or remove it": np.isinf(whole).any(axis=1),
        "noise_sd is negative. Give a standard deviation": whole[:, -1] < 0,
        "noise_sd is 0, but positive in other rows. Give it a small positive value": (
            exact & (exact.sum() < complete.sum())
        ),
    }
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(f"{where}, data row {rows.argmax() + 1}: {fault}.")
    if not complete.any():
        raise InputError(f"{where} has no complete row. Add measurements.")
    return complete


def _check_inside(inputs: Space, x: Array, used: Mask, source: str) -> None:
    for variable, column in zip(inputs.variables, x.T, strict=True):
        if variable.levels:
            bad, allowed = ~np.isin(column, variable.levels), f"levels {list(variable.levels)}"
        else:
            slack = 1e-9 * (variable.high - variable.low)
            below = 1e-9 * variable.low if variable.log else slack
            bad = (column < variable.low - below) | (column > variable.high + slack)
            allowed = f"bounds [{variable.low:g}, {variable.high:g}]"
        if (bad & used).any():
            row = (bad & used).argmax()
            raise InputError(
                f"{source}, data row {row + 1}: {variable.name} is {column[row]:.12g}, outside "
                f"its {allowed}. Widen them, or remove the row."
            )


def _weights(given: Any, responses: Sequence[str]) -> list[float] | None:
    if given is None:
        return None
    if len(responses) == 1:
        raise InputError("weight balances several responses, and there is one. Remove it.")
    weights = numbers(by_response(given, responses, "weight"), "weight")
    if weights.ndim != 1 or not np.all((weights > 0) & np.isfinite(weights)):
        raise InputError(f"weight must give each response a positive number, not {given!r}.")
    return weights.tolist()


def measurements(data: Data, inputs: Any) -> Measurements:
    """Check shapes and values, and leave out what has a missing value."""
    if not isinstance(data.noise_power, Real) or not math.isfinite(data.noise_power):
        raise InputError(f"noise_power must be a number, such as 1, not {data.noise_power!r}.")
    responses, y = _responses(data, data.x is None)
    noises = by_response(data.noise_sd, responses, "noise_sd")
    columns = [data.y] if isinstance(data.y, str) else data.y if isinstance(data.y, list) else []
    entries, x = _inputs(data, inputs, [*columns, *noises], len(y))
    noises = [_noise(data, given, column) for given, column in zip(noises, y.T, strict=True)]
    wholes = [
        np.column_stack([x, column, np.ones(len(y)) if isinstance(sd, str) else sd])
        for column, sd in zip(y.T, noises, strict=True)
    ]
    places = [data.source + f", response {name!r}" * (len(responses) > 1) for name in responses]
    complete = np.array([_complete(*pair) for pair in zip(wholes, places, strict=True)])
    used = complete.any(axis=0)
    seen = zip(entries.items(), x[used].T, strict=True)
    space = Space([parse_variable("inputs", *entry, column) for entry, column in seen])
    _check_inside(space, x, used, data.source)
    readings, replicated = [], []
    for name, whole, rows, sd in zip(responses, wholes, complete, noises, strict=True):
        kept = whole[rows][np.lexsort(whole[rows].T[::-1])]
        points = np.clip(kept[:, :-2], space.lower, space.upper)
        noise = row_noise(None if isinstance(sd, str) else kept[:, -1], len(kept))
        readings.append(Readings(name, points, kept[:, -2], noise))
        replicated += [name] if isinstance(sd, str) and sd == "replicates" else []
    dropped = (np.flatnonzero(~complete.all(axis=0)) + 1).tolist()
    weights = _weights(data.weight, responses)
    return Measurements(space, readings, weights, dropped, data.source, replicated)
