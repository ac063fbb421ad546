"""Finds the minima of a distance in few calls, by scanning and descending until they repeat.

A scan grows fourfold, and more of its points are descended from, for as long as new minima are
likely. How likely is judged from the number of descents and of distinct minima (Boender and Rinnooy
Kan, 1987), and from how much of the data the best minimum leaves unexplained.
"""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree

from calframe._base.arrays import Array, Indices, line_through
from calframe._data.variables import Space
from calframe._search.basin import Basin, Levels
from calframe._search.descent import FIRST_RADIUS
from calframe._search.discrete_norm import p_norm
from calframe._search.objective import Objective
from calframe._search.starts import initial_basin, low_points, scan_points

# The share of Θ that may be expected to drain into unseen minima: if the best fit leaves only
# noise, and otherwise.
_UNSEEN = 0.17, 0.03
# A fit explains the data if the residuals are below this share of their spread.
_EXPLAINED = 0.3
# Minima within this factor of the best distance are told apart, and the rest count as one.
_COMPETING = 2.0
# A search ends after this many calls for each parameter.
_CALLS = 1050
_LINE, _MOST_SCANNED = 12, 1024


class _KnownMinimum:
    """A minimum, which recognises the points where the residuals are nearly linear about it."""

    def __init__(self, objective: Objective, basin: Basin) -> None:
        self.objective, self.basin = objective, basin
        self.r = objective.residuals(basin.levels, basin.u)

    @cached_property
    def slopes(self) -> Array:
        return self.objective.slopes(self.basin.levels, self.basin.u, self.r, rough=True)

    @cached_property
    def _inverse(self) -> Array:
        normal = self.slopes.T @ self.slopes
        normal.flat[:: len(normal) + 1] += 1e-12 * normal.trace() + 1e-300
        return lapack.dgesv(normal, self.slopes.T)[2]

    def attracts(self, u: Array, r: Array) -> bool:
        """Whether the residuals `r` at `u` lead down to this minimum."""
        move = u - self.basin.u
        linear = self.slopes @ move
        rest = r - self.r - linear
        # The rest has a part that another move would explain, and a part that none would.
        miss = self._inverse @ rest
        rest -= self.slopes @ miss
        size = min(linear @ linear, self.r @ self.r + self.objective.floor**2)
        with np.errstate(over="ignore"):
            return bool(miss @ miss <= 0.2 * (move @ move) and rest @ rest <= 0.04 * size)


class Multistart:
    """The scan of one problem. A second distance, much like the first, reuses its work."""

    def __init__(self, space: Space, seed: int) -> None:
        self._space, self._seed, self._count = space, seed, len(space.free)
        self._scanned: dict[Levels, Indices] = {}
        self._used: set[tuple[Levels, int]] = set()
        # Calls held back under a limit, for polishing and for the intervals.
        self._reserve = 0.0

    @cached_property
    def _sample(self) -> Array:
        return scan_points(self._space, self._seed)

    def _stages(self) -> list[Indices]:
        """The rows of ever larger parts of the scan, each evenly spread."""
        whole = min(64 * 2 ** min(self._count, 4), len(self._sample))
        place = np.arange(len(self._sample)) % whole
        whole = min(whole, _MOST_SCANNED * whole // len(self._sample))
        first = 32 if self._count <= 2 else 64
        sizes = sorted({min(size, whole) for size in (first, 4 * first, whole)})
        if self._count == 1:
            return [np.flatnonzero(place % (whole // size) == 0) for size in sizes]
        return [np.flatnonzero(place < size) for size in sizes]

    def minima(self, objective: Objective, known: list[Basin], more: list[Basin]) -> list[Basin]:
        """Rough minima, some of them repeated.

        The `known` are those of the last distance, and `more` are further starts.
        """
        assert objective.meter is not None
        left = objective.meter.left
        self._reserve = min(left / 2, 25 * self._count + 20)
        found = []
        if not known:
            self._scanned, self._used = {}, set()
        for levels in self._space.combinations():
            descents = _Descents(objective, self._reserve)
            for start in [b for b in known + more if b.levels == levels]:
                descents.run(start, FIRST_RADIUS)
            if levels in self._scanned:
                self._revisit(descents, levels)
            else:
                self._explore(descents, levels)
                for start in initial_basin(self._space, levels):
                    descents.run(start, FIRST_RADIUS)
            found += descents.basins
        return found

    def _starts(self, objective: Objective, levels: Levels, rows: Indices) -> tuple[list, list]:
        """The unused rows, lowest first: those that promise a basin of their own, and the rest."""
        values = objective.distances(levels, self._sample[rows])
        order, promising = low_points(self._sample[rows], values, 1)
        fresh = np.array([(levels, row) not in self._used for row in rows[order]], dtype=bool)
        return rows[order[fresh & promising]].tolist(), rows[order[fresh & ~promising]].tolist()

    def _descend(self, descents: "_Descents", levels: Levels, row: int) -> None:
        # A first step of a quarter of the scan's spacing seldom leaves the basin.
        spacing = math.sqrt(self._count) * len(self._scanned[levels]) ** (-1 / max(self._count, 1))
        self._used.add((levels, row))
        descents.run(Basin(self._sample[row], levels), max(spacing / 4, FIRST_RADIUS))

    def _explore(self, descents: "_Descents", levels: Levels) -> None:
        objective, meter, q = descents.objective, descents.meter, self._count
        stages, ceiling = self._stages(), meter.calls + _CALLS * q * meter.cost
        for stage, rows in enumerate(stages):
            if not meter.affords(2 * len(rows) + self._reserve):
                if descents.basins:
                    return
                rows = rows[:: math.ceil(len(rows) / max(meter.left / 4, 1))]
            self._scanned[levels], last = rows, stage == len(stages) - 1
            promising, others = self._starts(objective, levels, rows)
            # A dense scan shows every basin. A sparse one needs descents from other points too.
            required = promising[: (10 + 3 * q) if last else 4 * (stage + 1)]
            spare = [*promising[len(required) :], *others]
            spare = spare[
                : 20 * q if last and q > 2 else max(4 * (stage + 1) - len(required), q > 1)
            ]
            for number, row in enumerate([*required, *spare]):
                settled = number >= len(required) and descents.settled(stage)
                if descents.basins and (settled or meter.calls > ceiling or not descents.afford()):
                    break
                self._descend(descents, levels, row)
            # A few more low points cost less than a finer scan, while all lead to one minimum.
            left = promising[len(required) :]
            while 0 < len(left) <= 2 * q and descents.agree() and descents.settled(stage):
                self._descend(descents, levels, left.pop(0))
            if descents.settled(stage) and not left:
                return

    def _revisit(self, descents: "_Descents", levels: Levels) -> None:
        if descents.basins and descents.leaves() < 0.1 * _EXPLAINED:
            return
        promising = self._starts(descents.objective, levels, self._scanned[levels])[0]
        for row in promising[: 2 + self._count]:
            if descents.afford() or not descents.basins:
                self._descend(descents, levels, row)


class _Descents:
    """The descents at one choice of levels. `basins` has the minimum that each reached."""

    def __init__(self, objective: Objective, reserve: float) -> None:
        assert objective.meter is not None
        self.objective, self.meter, self._reserve = objective, objective.meter, reserve
        self.basins: list[Basin] = []
        self._known: list[_KnownMinimum] = []
        self._white: tuple[Basin | None, bool] = None, False

    @property
    def _best(self) -> Basin:
        return min(self.basins, key=lambda basin: basin.distance)

    def agree(self) -> bool:
        """Whether all have reached the same distance."""
        return all(b.distance <= 1.001 * self._best.distance for b in self.basins)

    def afford(self) -> bool:
        return self.meter.affords(self._reserve)

    def run(self, start: Basin, radius: float) -> None:
        objective = self.objective
        joined: list[Basin] = []
        objective.measure_noise(start, again=False)

        def stop(u: Array, r: Array) -> bool:
            if not start.from_initial:
                lower = (k for k in self._known if k.basin.distance <= p_norm(r, objective.norm.p))
                joined.extend(known.basin for known in lower if known.attracts(u, r))
            return bool(joined) or (bool(self.basins) and not self.afford())

        basin = objective.descend(start, rough=True, radius=radius, stop=stop)
        if joined or not math.isfinite(basin.distance):
            self.basins += joined[:1]
            return
        if len(basin.u) and objective.linear:
            if not self.basins or basin.distance < _COMPETING * self._best.distance:
                basin = self._leave_plateaus(basin)
            self._known.append(_KnownMinimum(objective, basin))
        self.basins.append(basin)

    def _leave_plateaus(self, basin: Basin) -> Basin:
        """The minimum after scanning along each parameter that has no effect at `basin`."""
        objective = self.objective
        for _ in range(3):
            known, lowest = _KnownMinimum(objective, basin), basin
            # The least change in the residuals that noise would let one see.
            visible = np.linalg.norm(known.r) / math.sqrt(len(known.r))
            for j in np.flatnonzero(np.linalg.norm(known.slopes, axis=0) < 0.1 * visible):
                lowest = self._along(lowest, int(j)) if self.afford() else lowest
            if lowest is basin:
                break
            basin = objective.descend(lowest, rough=True)
        return basin

    def _along(self, basin: Basin, j: int) -> Basin:
        """The lowest point along coordinate `j`, by ever finer scans while they gain."""
        values, width = (np.arange(_LINE) + 0.5) / _LINE, 1 / _LINE
        for _ in range(8):
            line = line_through(basin.u, j, values[(values >= 0) & (values <= 1)])
            distances = self.objective.distances(basin.levels, line)
            if distances.min() < basin.distance * (1 - 1e-4):
                basin = Basin(line[distances.argmin()], basin.levels, float(distances.min()))
            elif (np.abs(distances - basin.distance) < 1e-4 * basin.distance).sum() > 1:
                break
            values, width = basin.u[j] + width * np.array([-2, -1, 1, 2]) / 3, width / 3
        return basin

    def leaves(self) -> float:
        """The best distance as a share of the target's own spread."""
        objective = self.objective
        spread = objective.norm(objective.target - objective.target.mean())
        return self._best.distance / (spread + 1e3 * objective.floor + 1e-300)

    def settled(self, stage: int) -> bool:
        """Whether another minimum is unlikely to be lower."""
        if not self.basins or (self.leaves() > _EXPLAINED and stage < 2):
            return False
        best, n = self._best, len(self.basins)
        distances = np.sort([basin.distance for basin in self.basins]) + self.objective.floor
        near = distances[distances <= _COMPETING * distances[0]]
        count = 1 + int(np.sum(np.diff(near) > 1e-3 * near[:-1])) + (len(near) < n)
        if self._white[0] is not best:
            self._white = best, self._is_white(best)
        return count * (count + 1) <= n * (n - 1) * _UNSEEN[count > 2 or not self._white[1]]

    def _is_white(self, basin: Basin) -> bool:
        """Whether the residuals at neighbouring points differ as independent noise would."""
        objective = self.objective
        r, x = objective.residuals(basin.levels, basin.u), objective.norm.points
        if basin.distance <= 1e4 * objective.floor:
            return True
        if objective.factor is None or len(r) < 3:
            return False
        x, rows = x / np.maximum(np.ptp(x, axis=0), 1e-300), np.arange(0, len(r), len(r) // 500 + 1)
        pairs = KDTree(x).query(x[rows], 2, eps=1.0)[1]
        gaps = r[rows] - r[np.where(pairs[:, 0] == rows, pairs[:, 1], pairs[:, 0])]
        return bool(np.mean(r**2) <= (1.2 + 3 / math.sqrt(len(rows))) * np.mean(gaps**2) / 2)
