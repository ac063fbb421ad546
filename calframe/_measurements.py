"""Checks the measurements that `calibrate` is given."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe._domain import Domain
from calframe._errors import InputError, unknown
from calframe._kernels import Array
from calframe._variables import named


@dataclass(frozen=True, eq=False)
class Measurements:
    """The complete rows in sorted order, with `rows` their places (from 1) as given."""

    inputs: Mapping[str, Any]
    x: Array
    y: Array
    noise_sd: Array | None
    rows: NDArray[np.intp]
    dropped: list[int]
    source: str

    def check_inside(self, domain: Domain) -> None:
        for variable, column in zip(domain._space.variables, self.x.T, strict=True):
            if variable.levels:
                bad, allowed = ~np.isin(column, variable.levels), f"levels {list(variable.levels)}"
            else:
                slack = 1e-9 * (variable.high - variable.low)
                bad = (column < variable.low - slack) | (column > variable.high + slack)
                allowed = f"bounds [{variable.low:g}, {variable.high:g}]"
            if bad.any():
                first = np.flatnonzero(bad)[self.rows[bad].argmin()]
                raise InputError(
                    f"{self.source}, data row {self.rows[first]}: {variable.name} is "
                    f"{column[first]:.12g}, outside its {allowed}. Widen them, or remove the row."
                )


def _numbers(values: Any, what: str) -> Array:
    try:
        if hasattr(values, "to_numpy") and hasattr(values, "isna"):
            values = values.astype(float)
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold only numbers: {error}.") from None


def _column(table: Any, name: str) -> Array:
    labels = {str(label): label for label in table}
    if name not in labels:
        raise unknown("column of x:", name, labels)
    return _numbers(table[labels[name]], f"The column {name!r}")


def measurements(x: Any, y: Any, inputs: Any, noise_sd: Any, source: str) -> Measurements:
    """Check shapes and values, and leave out rows with a missing value."""
    table = x if isinstance(x, Mapping) or hasattr(x, "columns") else None
    if isinstance(inputs, list | tuple):
        inputs = dict.fromkeys(inputs)
    if table is not None:
        y_name = y if isinstance(y, str) else None
        y = _column(table, y) if isinstance(y, str) else y
        sd_name = noise_sd if isinstance(noise_sd, str) and noise_sd != "estimate" else None
        noise_sd = _column(table, sd_name) if sd_name else noise_sd
        inputs = inputs or {str(name): None for name in table if name not in (y_name, sd_name)}
        columns = [_column(table, name) for name, _ in named("inputs", inputs)]
        x = _numbers(columns, "x").T
    points, values = _numbers(x, "x"), _numbers(y, "y")
    if points.ndim == 1:
        points = points[:, None]
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if points.ndim != 2 or values.shape != points.shape[:1]:
        raise InputError(
            f"x has shape {points.shape} and y {values.shape}; expected (n, d) and (n,): "
            "one row per measurement, and one response."
        )
    width = points.shape[1]
    inputs = inputs or dict.fromkeys(["x"] if width == 1 else [f"x{j + 1}" for j in range(width)])
    if len(named("inputs", inputs)) != width:
        raise InputError(f"x has {width} columns, but inputs names {len(inputs)}. Match them.")

    estimated = isinstance(noise_sd, str)
    if estimated and noise_sd != "estimate":
        raise InputError(f"noise_sd must be 'estimate', a number or one per row, not {noise_sd!r}.")
    sd = np.ones(()) if estimated else _numbers(noise_sd, "noise_sd")
    if sd.shape not in ((), values.shape):
        raise InputError(f"noise_sd has shape {sd.shape}; expected a number or {values.shape}.")
    whole = np.column_stack([points, values, np.broadcast_to(sd, values.shape)])
    complete = ~np.isnan(whole).any(axis=1)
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
            raise InputError(f"{source}, data row {rows.argmax() + 1}: {fault}.")
    if not complete.any():
        raise InputError(f"{source} has no complete row. Add measurements.")
    kept = np.flatnonzero(complete)
    kept = kept[np.lexsort(whole[kept].T[::-1])]
    dropped = (np.flatnonzero(~complete) + 1).tolist()
    known = None if estimated else whole[kept, -1]
    return Measurements(inputs, points[kept], values[kept], known, kept + 1, dropped, source)
