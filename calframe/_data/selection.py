"""Picks the rows that `data.where` asks for."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe._base.arrays import Mask
from calframe._base.errors import InputError, unknown
from calframe._data.columns import texts_of
from calframe._data.labels import spellings
from calframe._tables.names import level_key, shortened
from calframe._tables.times import TimeFault, parse_times

# YAML reads all of these as booleans.
_TRUTHS = {True: ("true", "yes", "on", "1"), False: ("false", "no", "off", "0")}


def conditions(where: object) -> Mapping[str, Any]:
    if not isinstance(where, Mapping | None):
        raise InputError(f"where must map columns to values, as in {{site: A}}, not {where!r}.")
    return {str(name): wanted for name, wanted in (where or {}).items()}


def select(where: Mapping[str, Any], column: Callable[[str], NDArray[Any]], source: str) -> Mask:
    """The rows that meet every condition. A `column` holds numbers, times or texts."""
    each = [_meets(name, wanted, column(name), source) for name, wanted in where.items()]
    if not (kept := np.all(each, axis=0)).any():
        raise InputError(f"{source}: no row meets all of where: {dict(where)}. Loosen it.")
    return np.asarray(kept)


def _meets(name: str, wanted: Any, cells: NDArray[Any], source: str) -> Mask:
    if isinstance(wanted, Mapping):
        for key in wanted.keys() - {"min", "max"}:
            raise unknown(f"where.{name} key", key, ("min", "max"))
        if cells.dtype.kind == "U":
            raise InputError(f"where.{name} has min or max, but that column holds text. List it.")
        orders = {"min": np.greater_equal, "max": np.less_equal}
        limits = [(orders[k], _like(cells, v, name)) for k, v in wanted.items() if v is not None]
        return np.asarray(
            np.all([cells == cells, *(order(cells, v) for order, v in limits)], axis=0)
        )
    values = (
        list(wanted) if isinstance(wanted, list | tuple | set | range | np.ndarray) else [wanted]
    )
    kept = np.zeros(len(cells), dtype=bool)
    for value in values:
        if not (equal := _equal(cells, value, name)).any():
            seen = ", ".join(map(str, np.unique(cells)[:12]))
            raise InputError(
                f"{source}: no row has {name} = {value!r}, as where.{name} asks. That column holds "
                f"{shortened(seen, 200)}. Choose from those."
            )
        kept |= equal
    return kept


def _equal(cells: NDArray[Any], value: Any, name: str) -> Mask:
    if cells.dtype.kind != "U":
        return np.asarray(cells != cells if value is None else cells == _like(cells, value, name))
    (text,) = texts_of([value])
    spelling = spellings(cells.tolist())
    if text in spelling:
        return np.isin(cells, [cell for cell, label in spelling.items() if label == spelling[text]])
    words = _TRUTHS[value] if isinstance(value, bool) else (level_key(text),)
    return np.isin(cells, [cell for cell in spelling if level_key(cell) in words])


def _like(cells: NDArray[Any], value: Any, name: str) -> Any:
    """The `value` as the same kind of thing as the `cells`."""
    with suppress(ValueError, TypeError, TimeFault):
        if cells.dtype.kind not in "mM":
            return cells.dtype.type(value)
        if (time := parse_times([str(value)], None)[0]).dtype.kind == cells.dtype.kind:
            return time
    kind = {"M": "dates, written as 2024-03-01", "m": "durations, written as 1:30:00"}
    held = kind.get(cells.dtype.kind, "numbers")
    raise InputError(f"where.{name} has {value!r}, but that column holds {held}. Correct it.")
