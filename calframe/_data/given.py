"""Measurements as the user gives them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe._base.arrays import Indices
from calframe._base.errors import InputError
from calframe._base.outputs import plain_array
from calframe._data.columns import cells_of, is_table, texts_of, timed
from calframe._data.selection import conditions, select


@dataclass(frozen=True, kw_only=True, eq=False)
class Data:
    """Measurements as given, and their origin for messages.

    `group` labels each row, or names a column. `places` number the rows of the `total`.
    The `unused` columns of `x` are inputs only if they are named as such. `notes` are the reader's,
    as are the `sides` of the limits that it found in each response's cells. Some of the study's
    `parameters` have a value `per` label of a column, and some of those are `random`.
    """

    x: Any
    y: Any
    noise_sd: Any
    responses: tuple[str, ...] = ()
    noise_power: float = 0.0
    weight: Any = None
    source: str = "The data"
    group: Any = None
    group_name: str = "group"
    places: Indices | None = None
    total: int = 0
    unused: tuple[str, ...] = ()
    duplicates: Any = "auto"
    censored: Any = None
    sides: Mapping[str, Any] | None = None
    notes: Sequence[str] = ()
    per: Mapping[str, str] = field(default_factory=dict)
    parameters: tuple[str, ...] = ()
    random: tuple[str, ...] = ()

    def where(self, given: object) -> "Data":
        """The rows that meet the conditions `given`."""
        if not (where := conditions(given)):
            return self
        if not is_table(self.x):
            raise InputError("where names columns, so x must be a data frame or a mapping.")

        def typed(name: str) -> NDArray[Any]:
            if (times := timed(self.x, [name], {name: None})[1].get(name)) is not None:
                return times
            cells = np.asarray(plain_array(cells_of(self.x, name)))
            return cells + 0.0 if cells.dtype.kind in "fiu" else np.array(texts_of(cells))

        kept = select(where, typed, self.source)

        def rows(values: Any) -> Any:
            if isinstance(values, Mapping):
                return {name: rows(column) for name, column in values.items()}
            if isinstance(values, str) or not hasattr(values, "__len__"):
                return values
            if len(values) != len(kept):
                return (
                    [rows(part) for part in values] if isinstance(values, list | tuple) else values
                )
            return (
                list(compress(values, kept)) if isinstance(values, list | tuple) else values[kept]
            )

        parts = {key: rows(vars(self)[key]) for key in ("x", "y", "noise_sd", "group", "censored")}
        unused = tuple(name for name in where if len(np.unique(typed(name)[kept])) == 1)
        return replace(
            self, **parts, places=np.flatnonzero(kept) + 1, total=len(kept), unused=unused
        )
