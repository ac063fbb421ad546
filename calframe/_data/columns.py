"""Arrays, data frames and mappings as columns of numbers."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe._base.arrays import Array
from calframe._base.errors import InputError, unknown
from calframe._base.outputs import plain_array, refuse_units
from calframe._data.numbered_times import new_elapsed
from calframe._data.variables import Space
from calframe._tables.cells import as_text
from calframe._tables.clock import CountedTimes
from calframe._tables.names import TextLevels
from calframe._tables.times import TimeFault, holds_times, parse_times


def is_table(x: Any) -> bool:
    return isinstance(x, Mapping) or hasattr(x, "columns")


def numbers(values: Any, what: str) -> Array:
    """`values` as float64, with NaN where a data frame has none or a mask hides one."""
    try:
        kind = np.asarray(values := plain_array(values, what)).dtype.kind
        if kind in "cmM":
            held = "complex numbers" if kind == "c" else "dates or durations"
            way_out = (
                "their magnitude, or both parts as two responses" if kind == "c" else "numbers"
            )
            raise InputError(f"{what} holds {held}. Give {way_out}.")
        if hasattr(values, "to_numpy") and hasattr(values, "isna"):
            values = values.astype(float)
        return np.array(values, dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must hold only numbers: {error}. Text needs `levels: [...]` under inputs."
        ) from None


def cells_of(table: Any, name: str) -> Any:
    """The column `name`, as the `table` holds it."""
    labels = {str(label): label for label in table}
    if name not in labels:
        raise unknown("column of x:", name, labels)
    if [str(label) for label in table].count(name) > 1:
        raise InputError(f"Two columns of x are named {name!r}. Rename or remove one.")
    refuse_units(column := table[labels[name]], f"The column {name!r}")
    return column


def column_of(table: Any, name: str, levels: Sequence[str] = ()) -> Array:
    return _coded(cells_of(table, name), name, levels)


def texts_of(column: Any) -> list[str]:
    """Each cell as text, with whole numbers as such, and "" for a missing one."""
    cells = np.atleast_1d(np.asarray(plain_array(column))).tolist()
    texts = ["" if c is None else as_text(c) if isinstance(c, float) else str(c) for c in cells]
    return ["" if text in ("<NA>", "NaT") else text.strip() for text in texts]


def as_times(column: Any, form: str | None) -> NDArray[Any] | None:
    """The `column` as NumPy's dates or durations; None if it has no `form` and holds neither."""
    if isinstance(column, CountedTimes):
        return None
    values = np.atleast_1d(np.asarray(plain_array(column)))
    if values.dtype.kind in "mM":
        return values.astype(f"{values.dtype.kind}8[us]")
    if values.ndim > 1 or not (form or values.dtype.kind in "OU"):
        return None
    texts = texts_of(values)
    return parse_times(texts, form) if holds_times(texts, form) else None


def timed(
    x: Any, names: Sequence[str], formats: Mapping[str, str | None], elapsed: bool = False
) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """The columns `names` of `x`, and the times in those of `formats` that hold any.

    With `elapsed`, numbers are the time elapsed, even under a format.
    """
    if is_table(x):
        columns = {name: cells_of(x, name) for name in names}
    else:
        try:
            columns = dict(
                zip(
                    names,
                    np.reshape(np.asarray(plain_array(x, "x")), (-1, len(names))).T,
                    strict=True,
                )
            )
        except InputError:
            raise
        except ValueError:  # the shape is refused later
            return {}, {}
    times = {}
    for name, form in formats.items():
        try:
            counted = elapsed and np.asarray(plain_array(columns[name])).dtype.kind in "fiu"
            times[name] = None if counted else as_times(columns[name], form)
        except TimeFault as fault:
            raise InputError(f"Row {fault.index + 1} of {name!r}: {fault}") from None
    return columns, {name: column for name, column in times.items() if column is not None}


def _coded(column: Any, name: str, levels: Sequence[str]) -> Array:
    if not levels:
        return numbers(column, f"The column {name!r}")
    if isinstance(column, np.ndarray) and column.dtype == float:
        return column  # places in the list already
    column = [column] if isinstance(column, str) else column
    gaps = list(column.isna()) if hasattr(column, "isna") else [c is None or c != c for c in column]
    codes, listed = [], TextLevels(name, levels)
    for row, (cell, gap) in enumerate(zip(column, gaps, strict=True), 1):
        if not gap and len(matches := listed.matches(str(cell))) != 1:
            raise InputError(f"Row {row} of {name!r}: {listed.fault(str(cell))}")
        codes.append(math.nan if gap else matches[0])
    return np.array(codes, dtype=float)


def as_matrix(x: Any, names: Sequence[str], levels: Mapping[str, Sequence[str]]) -> Array:
    """The inputs `names` as (n, d) numbers, from a table or from an array in that order."""
    refuse_units(x, "x")
    if names and not is_table(x) and set(names) <= set(labels_of(x)):
        x = dict(x)  # one row of a data frame
    if is_table(x):
        columns = [np.atleast_1d(column_of(x, name, levels.get(name, ()))) for name in names]
        return numbers(columns, "x").T
    cells = np.asarray(x, dtype=object) if levels and np.asarray(x).dtype.kind in "OU" else None
    if cells is not None and cells.size % len(names) == 0:
        pairs = zip(cells.reshape(-1, len(names)).T, names, strict=True)
        return np.column_stack([_coded(c, name, levels.get(name, ())) for c, name in pairs])
    points = numbers(x, "x")
    return points.reshape(-1, 1) if points.ndim < 2 else points


def as_inputs(x: Any, inputs: Space) -> Array:
    """New points (m, d), with dates and durations as the time elapsed."""
    if axes := {v.name: v.time for v in inputs.variables if v.time}:
        columns, times = timed(x, inputs.names, {k: axis.format for k, axis in axes.items()}, True)
        elapsed = {
            name: axis.elapsed(times[name], name)
            if name in times
            else new_elapsed(name, axis, columns[name])
            for name, axis in axes.items()
            if name in columns
        }
        if any(values is not columns[name] for name, values in elapsed.items()):
            x = columns | elapsed
    return as_matrix(x, inputs.names, inputs.texts)


def labels_of(given: Any) -> list[Any]:
    """The columns of a data frame, or the index of a series."""
    return list(given.keys()) if hasattr(given, "to_numpy") and hasattr(given, "keys") else []


def by_response(given: Any, responses: Sequence[str], key: str) -> list[Any]:
    """One value for each response, from a mapping by name, a list of them, or one for all."""
    refuse_units(given, key)
    labels = labels_of(given) if len(responses) > 1 else []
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
