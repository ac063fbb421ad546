"""Remembers the simulator's values, so that no θ is paid for twice."""

from collections.abc import Iterable

import numpy as np

from calframe._base.arrays import Array, Indices
from calframe._data.observations import distinct_rows
from calframe._simulation.meter import CallsSpent, Meter
from calframe._simulation.model import Model, Section, Wrapper

# Values kept for one set of points. Beyond that, the oldest are forgotten.
_MOST_KEPT = 2**23


class CachedModel(Model):
    """A `model` whose calls the `meter` counts."""

    def __init__(self, model: Model, meter: Meter) -> None:
        self._model, self._meter = model, meter
        self._sections: dict[bytes, _CachedSection] = {}

    def at(self, x: Array) -> "_CachedSection":
        if (key := x.tobytes()) not in self._sections:
            self._sections[key] = _CachedSection(self._model.at(x), self._meter)
        return self._sections[key]

    def share(self, x: Array, *others: Array) -> None:
        sets = [x, *others]
        union, places = distinct_rows(np.vstack(sets))
        rows = np.split(places, np.cumsum([len(points) for points in sets[:-1]]))
        self.at(x).widen(self._model.at(union), list(zip(map(self.at, sets), rows, strict=True)))


class _CachedSection(Wrapper):
    meter: Meter

    def __init__(self, inner: Section, meter: Meter) -> None:
        super().__init__(inner)
        self.meter, self._room = meter, max(_MOST_KEPT // inner.size, 1)
        self._values: dict[bytes, Array] = {}
        self._slopes: dict[bytes, Array] = {}
        self._wider: tuple[Section, list[tuple[_CachedSection, Indices]]] | None = None

    def widen(self, wider: Section, served: list[tuple["_CachedSection", Indices]]) -> None:
        """From now on call `wider`, and give each of the `served`, itself first, its rows."""
        first, *others = served
        self._wider = wider, [first, *(pair for pair in others if pair[0] is not self)]

    def mean(self, thetas: Array) -> Array:
        keys, kept = [theta.tobytes() for theta in thetas], self._values
        new = {key: i for i, key in enumerate(keys) if key not in kept}
        if not new:
            return np.array([kept[key] for key in keys])
        if not self.meter.affords(len(new)):
            raise CallsSpent
        all_new = len(new) == len(keys)
        values = self._call(thetas if all_new else thetas[list(new.values())], new)
        kept.update(zip(new, values, strict=True))
        values = values.copy() if all_new else np.array([kept[key] for key in keys])
        _forget_oldest(kept, self._room)
        return values

    def _call(self, thetas: Array, keys: Iterable[bytes]) -> Array:
        if self._wider is None:
            return self.inner.mean(thetas)
        wider, ((_, first_rows), *others) = self._wider
        values = wider.mean(thetas)
        for section, rows in others:
            section.keep(zip(keys, values[:, rows], strict=True))
        return values[:, first_rows]

    def keep(self, rows: Iterable[tuple[bytes, Array]]) -> None:
        self._values.update(rows)
        _forget_oldest(self._values, self._room)

    def slopes(self, thetas: Array) -> Array | None:
        keys, kept = [theta.tobytes() for theta in thetas], self._slopes
        if new := {key: i for i, key in enumerate(keys) if key not in kept}:
            if (slopes := self.inner.slopes(thetas[list(new.values())])) is None:
                return None
            kept.update(zip(new, slopes, strict=True))
        slopes = np.array([kept[key] for key in keys])
        _forget_oldest(kept, max(self._room // thetas.shape[1], 1))
        return slopes


def _forget_oldest(kept: dict[bytes, Array], room: int) -> None:
    while len(kept) > room:
        del kept[next(iter(kept))]
