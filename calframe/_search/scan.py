"""Finds the minima of a distance by scanning Θ and descending from the low points.

Where calls are counted, the scan grows fourfold, and more of its points are descended from, only
for as long as new minima are likely.
"""

import math
from functools import cached_property

import numpy as np

from calframe._base.arrays import Array, Indices
from calframe._data.variables import Space
from calframe._search.basin import Basin, Levels
from calframe._search.fine_scan import Line, scan_line, sweep_calls, with_others_swept
from calframe._search.gauss_newton import FIRST_RADIUS
from calframe._search.objective import Objective
from calframe._search.starts import initial_basin, low_points, scan_points
from calframe._search.tally import EXPLAINED, Tally

# A scan starts no more descents after this many calls for each parameter.
_CALLS = 1050
_MOST_SCANNED = 1024
# Each stage descends from this many more points than the one before.
_DESCENTS = 4
# Fine scans are repeated, this often at most, while they lower the distance to this share. Chosen.
_MOST_PASSES, _GAIN = 4, 0.999
# A first step that stays within the narrow minimum that a fine scan has found.
_NARROW_RADIUS = 1e-3


class Scan:
    """The scan of one problem. A second distance, much like the first, reuses its work.

    Attributes
    ----------
    unfinished : list of str or None
        If it ended while still finding new minima, the parameters along which they lie.
    """

    def __init__(self, space: Space, seed: int) -> None:
        self._space, self._seed, self._count = space, seed, len(space.free)
        self._scanned: dict[Levels, Indices] = {}
        self._used: set[tuple[Levels, int]] = set()
        self.unfinished: list[str] | None = None

    @cached_property
    def _sample(self) -> Array:
        return scan_points(self._space, self._seed)

    def minima(self, objective: Objective, earlier: list[Basin], more: list[Basin]) -> list[Basin]:
        """Rough minima, some of them repeated.

        The `earlier` ones are those of the last distance, and `more` are further starts.
        """
        # Under a limit, calls are held back for polishing and for the intervals.
        reserve = min(objective.meter.left / 2, 25 * self._count + 20)
        if not (earlier and objective.policy.scans_in_stages):
            self._scanned, self._used = {}, set()
        minima, explored = [], []
        for levels in self._space.combinations():
            tally = Tally(objective, reserve)
            for starts, apart in (earlier, True), (more, False):
                tally.descend([b for b in starts if b.levels == levels], FIRST_RADIUS, apart=apart)
            if levels in self._scanned:
                self._revisit(tally, levels)
            else:
                self._explore(tally, levels)
                tally.descend(initial_basin(self._space, levels), FIRST_RADIUS)
                explored.append(tally)
            minima += tally.basins
        if objective.policy.scans_in_stages and (reached := [t for t in explored if t.basins]):
            tally = min(reached, key=lambda tally: tally.best.distance)
            count, self.unfinished = len(tally.basins), self._try_harder(tally)
            minima += tally.basins[count:]
        return minima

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

    def _starts(
        self, objective: Objective, levels: Levels, lowest_few: int = 1
    ) -> tuple[list[int], list[int]]:
        """The unused rows, lowest first: those that promise a basin of their own, and the rest."""
        rows = self._scanned[levels]
        values = objective.distances(levels, self._sample[rows])
        order, promising = low_points(self._sample[rows], values, lowest_few)
        fresh = np.array([(levels, row) not in self._used for row in rows[order].tolist()], bool)
        return rows[order[fresh & promising]].tolist(), rows[order[fresh & ~promising]].tolist()

    def _descend(self, tally: Tally, levels: Levels, rows: list[int]) -> None:
        radius = FIRST_RADIUS
        if tally.objective.policy.scans_in_stages:
            # A first step of a quarter of the scan's spacing seldom leaves the basin.
            per_axis = len(self._scanned[levels]) ** (1 / max(self._count, 1))
            radius = max(math.sqrt(self._count) / per_axis / 4, radius)
        self._used.update((levels, row) for row in rows)
        tally.descend([Basin(self._sample[row], levels) for row in rows], radius)

    @property
    def _most_required(self) -> int:
        """How many of the low points of the whole scan are descended from in any case."""
        return 10 + 3 * self._count

    def _explore(self, tally: Tally, levels: Levels) -> None:
        objective, meter, q = tally.objective, tally.objective.meter, self._count
        if not objective.policy.scans_in_stages:
            self._scanned[levels] = np.arange(len(self._sample))
            promising = self._starts(objective, levels, q + 1 if q > 1 else q)[0]
            self._descend(tally, levels, promising[: self._most_required])
            return
        stages, ceiling = self._stages(), meter.calls + _CALLS * q * meter.cost
        for stage, rows in enumerate(stages):
            if not meter.affords(2 * len(rows) + tally.reserve):
                if tally.basins:
                    return
                rows = rows[:: math.ceil(len(rows) / max(meter.left / 4, 1))]
            self._scanned[levels] = rows
            if self._work_stage(tally, levels, stage, stage == len(stages) - 1, ceiling):
                return

    def _work_stage(
        self, tally: Tally, levels: Levels, stage: int, last: bool, ceiling: float
    ) -> bool:
        """Descend from the points of one stage. Returns whether the scan can end."""
        objective, q, usual = tally.objective, self._count, _DESCENTS * (stage + 1)
        promising, others = self._starts(objective, levels)
        # A dense scan shows every basin. A sparse one needs descents from other points too.
        required = min(len(promising), self._most_required if last else usual)
        spare = 20 * q if last and q > 2 else max(usual - required, int(q > 1))
        rows = [*promising, *others][: required + spare]
        width = max(required, usual) if objective.side_by_side else 1
        for first in range(0, len(rows), width):
            settled = first >= required and tally.settled(stage)
            if tally.basins and (settled or objective.meter.calls > ceiling or not tally.affords()):
                break
            self._descend(tally, levels, rows[first : first + width])
        # A few more low points cost less than a finer scan, while all lead to one minimum.
        left = promising[required:]
        while 0 < len(left) <= 2 * q and tally.agrees() and tally.settled(stage):
            self._descend(tally, levels, left[:width])
            left = left[width:]
        return tally.settled(stage) and not left

    def _try_harder(self, tally: Tally) -> list[str] | None:
        """Scan each rugged parameter finely if minima are many. Returns what is `unfinished`."""
        objective = tally.objective
        if not (self._count and objective.linear and tally.has_many_minima()):
            return None
        lines: dict[int, Line | None] = {}
        for _ in range(_MOST_PASSES):
            before = tally.best.distance
            for j in [j for j in range(self._count) if lines.get(j, True)]:
                lines[j] = self._scan_finely(tally, j)
            if tally.best.distance > _GAIN * before:
                break
        rugged = {self._space.free[j].name: line for j, line in lines.items() if line}
        resolved = all(line.resolved for line in rugged.values())
        return None if resolved and not tally.keeps_finding_minima() else list(rugged)

    def _scan_finely(self, tally: Tally, j: int) -> Line | None:
        objective = tally.objective
        line = scan_line(objective, tally.best, j, objective.meter.left - tally.reserve)
        for place in line.places if line else ():
            if objective.meter.affords(tally.reserve + sweep_calls(self._count)):
                tally.descend([with_others_swept(objective, place, j)], _NARROW_RADIUS)
        return line

    def _revisit(self, tally: Tally, levels: Levels) -> None:
        if tally.basins and tally.unexplained() < 0.1 * EXPLAINED:
            return
        rows = self._starts(tally.objective, levels)[0][: 2 + self._count]
        width = max(len(rows), 1) if tally.objective.side_by_side else 1
        for first in range(0, len(rows), width):
            if tally.affords() or not tally.basins:
                self._descend(tally, levels, rows[first : first + width])
