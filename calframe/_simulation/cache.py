"""Remembers the simulator's values, so that no θ is paid for twice."""

import numpy as np

from calframe._base.arrays import Array, Indices
from calframe._data.observations import distinct_rows
from calframe._simulation.meter import CallsSpent, Meter
from calframe._simulation.model import Model, Section

# Values kept for one set of points. Beyond that, the oldest are forgotten.
_MOST_KEPT = 2**23


class CachedModel(Model):
    """A `model` whose calls the `meter` counts."""

    def __init__(self, model: Model, meter: Meter) -> None:
        self._model, self._meter = model, meter
        self._sections: dict[bytes, _CachedSection] = {}

    def at(self, x: Array) -> "_CachedSection":
        if (key := x.tobytes()) not in self._sections:
            self._sections[key] = _CachedSection(self._model.at(x), len(x), self._meter)
        return self._sections[key]

    def share(self, x: Array, *others: Array) -> None:
        sets = [x, *others]
        union, places = distinct_rows(np.vstack(sets))
        rows = np.split(places, np.cumsum([len(points) for points in sets[:-1]]))
        self.at(x).widen(self._model.at(union), list(zip(map(self.at, sets), rows, strict=True)))


class _CachedSection(Section):
    meter: Meter

    def __init__(self, inner: Section, size: int, meter: Meter) -> None:
        self.meter, self._inner, self._room = meter, inner, max(_MOST_KEPT // size, 1)
        self._known: dict[bytes, Array] = {}
        self._served: list[tuple[_CachedSection, Indices | slice]] = [(self, slice(None))]

    def widen(self, inner: Section, served: list[tuple["_CachedSection", Indices]]) -> None:
        """From now on call `inner`, and give each of the `served`, itself first, its rows."""
        self._inner, self._served = inner, list(served)

    def mean(self, thetas: Array) -> Array:
        keys = [theta.tobytes() for theta in thetas]
        found = [self._known.get(key) for key in keys]
        new = {key: i for i, key in enumerate(keys) if found[i] is None}
        if not new:
            return np.array(found)
        if not self.meter.affords(len(new)):
            raise CallsSpent
        values = self._inner.mean(thetas if len(new) == len(keys) else thetas[list(new.values())])
        own, *others = (dict(zip(new, values[:, rows], strict=True)) for _, rows in self._served)
        for (section, _), rows in zip(self._served, [own, *others], strict=True):
            section.keep(rows)
        return np.array([own.get(key, row) for key, row in zip(keys, found, strict=True)])

    def keep(self, rows: dict[bytes, Array]) -> None:
        self._known |= rows
        while len(self._known) > self._room:
            del self._known[next(iter(self._known))]
