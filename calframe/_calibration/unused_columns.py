"""Which columns of a data frame are inputs, if the caller has not said."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import CalframeError
from calframe._base.text import in_words
from calframe._data.columns import as_times, cells_of, column_of
from calframe._data.given import Data
from calframe._data.readings import Measurements
from calframe._tables.times import TimeFault


@dataclass(frozen=True)
class Columns:
    """Those that are `offered` as inputs, and the `inputs` among them."""

    offered: Sequence[str]
    inputs: Sequence[str]

    @property
    def notes(self) -> list[str]:
        if not (unused := [name for name in self.offered if name not in self.inputs]):
            return []
        them = "them" if len(unused) > 1 else "it"
        return [
            f"The simulator does not take {in_words(unused)}, so the calibration leaves {them} "
            f"out. To let the discrepancy depend on {them}, list every input under `inputs`."
        ]

    def with_clock(self, data: Data, given: Measurements) -> "Columns | None":
        """With an unused column that orders a series, if it has no input that does."""
        if _orders(given.table.x.T, given):
            return None
        for name in self.offered:
            with suppress(CalframeError, TimeFault):
                if name not in self.inputs and _orders([_as_numbers(data, name)], given):
                    return Columns(
                        self.offered, [n for n in self.offered if n in (name, *self.inputs)]
                    )
        return None


def _as_numbers(data: Data, name: str) -> Array:
    times = as_times(cells_of(data.x, name), None)
    if times is None:
        return column_of(data.x, name)
    return np.where(np.isnat(times), np.nan, times.astype(float))


def _orders(columns: Sequence[Array] | Array, given: Measurements) -> bool:
    """Whether one of the `columns` rises all along each experiment, or falls."""
    order = np.argsort(given.table.group, kind="stable")
    within = np.diff(given.table.group[order]) == 0
    steps = (np.diff(column[order])[within] for column in columns)
    return any(np.all(step > 0) or np.all(step < 0) for step in steps)


def texts_in(options: Mapping[str, Any]) -> Iterator[str]:
    """The values among nested `options` that could name a column."""
    for value in options.values():
        if isinstance(value, Mapping):
            yield from texts_in(value)
        elif isinstance(value, str):
            yield value


def has_runs_over(store: Path | bool | None, inputs: Sequence[str]) -> bool:
    """Whether the `store` holds runs with just these inputs, as earlier releases made them."""
    if not isinstance(store, Path) or not store.is_file():
        return False
    from calframe._simulation.database import Database
    from calframe._simulation.store_contents import simulators

    with closing(Database(store, create=False)) as database:
        return any(json.loads(entry.names[0]) == list(inputs) for entry in simulators(database))
