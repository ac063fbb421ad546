"""Finds the responses among the data as given, and the limits among their cells."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from calframe._base.arrays import Array, Indices
from calframe._base.errors import InputError
from calframe._base.outputs import plain_array
from calframe._data.censoring import holds_signs, joined_sides, without_signs
from calframe._data.columns import (
    by_response,
    cells_of,
    is_table,
    labels_of,
    numbers,
    texts_of,
)
from calframe._data.given import Data
from calframe._data.readings import Readings


def response_columns(data: Data, no_inputs: bool) -> tuple[tuple[str, ...], Array, Array]:
    """The responses' names, their values (n, k), and the sides of the limits among those."""
    y, names = data.y, data.responses
    listed = [y] if isinstance(y, str) else y if isinstance(y, list | tuple) else []
    table, implied = None, []
    if listed and all(isinstance(name, str) for name in listed) and not holds_signs(listed):
        if not is_table(data.x):
            raise InputError(f"y names the column {listed[0]!r}, so x must be a data frame.")
        table, implied = data.x, list(listed)
    elif is_table(y) or (no_inputs and labels_of(y) and isinstance(labels_of(y)[0], str)):
        table = y if is_table(y) else dict(y)
        implied = [str(name) for name in table]
        implied = list(names) if names and set(names) <= set(implied) else implied
    if table is not None:
        pairs = [_with_limits(cells_of(table, name), f"The column {name!r}") for name in implied]
        values, sides = (np.column_stack(columns) for columns in zip(*pairs, strict=True))
    else:
        values, sides = _with_limits(y, "y")
        if values.ndim < 2:
            one_row = no_inputs and len(names) != 1
            values = values.reshape(1, -1) if one_row else values.reshape(-1, 1)
        k = values.shape[1]
        implied = (
            [str(getattr(y, "name", None) or "y")] if k == 1 else [f"y{j + 1}" for j in range(k)]
        )
    names = names or tuple(implied)
    if values.ndim != 2 or len(names) != values.shape[1]:
        raise InputError(
            f"y has shape {values.shape} for the responses {list(names)}. "
            "Give a column for each response."
        )
    if len(set(names)) < len(names):
        raise InputError(f"The responses {list(names)} repeat a name. List each once.")
    if data.sides:
        sides = np.column_stack([data.sides[name] for name in names])
    return names, values, sides.reshape(values.shape)


def _with_limits(given: Any, what: str) -> tuple[Array, Array]:
    """The numbers in a response's cells, and the side of each that is written as a limit."""
    with suppress(ValueError):  # a ragged list is refused below
        cells = np.asarray(plain_array(given, what))
        if cells.dtype.kind in "OU" and holds_signs(cells.ravel().tolist()):
            bare, sides = without_signs(cells.ravel().tolist())
            given = [
                None if text == "" else cell
                for cell, text in zip(bare, texts_of(bare), strict=True)
            ]
            return numbers(given, what).reshape(cells.shape), sides.reshape(cells.shape)
    values = numbers(given, what)
    return values, np.zeros(values.shape)


def limit_sides(
    data: Data, responses: Sequence[str], of_cells: Array, places: Indices
) -> list[Array]:
    """For each response, the side of each row's limit: from its cell, or from `censored`."""
    given = data.censored
    if isinstance(given, Mapping):
        given = dict.fromkeys(responses) | dict(given)
    sides = []
    for flags, column in zip(by_response(given, responses, "censored"), of_cells.T, strict=True):
        if isinstance(flags, str) and not is_table(data.x):
            raise InputError(f"censored names the column {flags!r}, so x must be a data frame.")
        cells = cells_of(data.x, flags) if isinstance(flags, str) else flags
        coded = None if cells is None else numbers(cells, "censored")
        sides.append(joined_sides(column, coded, data.source, places))
    return sides


def served_limits(sides: Array, sd: Array | str, source: str) -> Array | None:
    """The `sides` of one response's rows, if any is a limit that can be served."""
    if not sides.any():
        return None
    if sides.all():
        raise InputError(f"{source}: every row is only a limit. Add some measurements.")
    if sd == "replicates" if isinstance(sd, str) else not np.nanmin(sd):
        raise InputError(
            f"{source} has limits among its measurements, which need a noise of some size that is "
            "not learnt from replicates. Set noise_sd to 'estimate' or to a positive number."
        )
    return sides


def note_on_limits(readings: Readings) -> str:
    if readings.censored is None:
        return ""
    return (
        f"{np.count_nonzero(readings.censored)} of the {len(readings.y)} values of {readings.name} "
        "are only limits, so its residuals are not tested for correlation or a smooth misfit."
    )
