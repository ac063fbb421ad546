"""The descents of a scan, and whether they leave a lower minimum likely.

That is judged from the number of descents and of distinct minima (Boender and Rinnooy Kan, 1987),
and from how much of the data the best minimum leaves unexplained.
"""

import math
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree

from calframe._base.arrays import Array, Indices, line_through
from calframe._search.basin import Basin
from calframe._search.descent import ROUGH, Effort, descend, descend_all
from calframe._search.discrete_norm import p_norm
from calframe._search.objective import Objective

# The share of Θ that may be expected to drain into unseen minima. With one minimum, the first asks
# for four descents, which serves if the best fit leaves only noise; the second asks for nine.
_UNSEEN_IF_NOISE, _UNSEEN = 0.17, 0.03
# A fit explains the data if the residuals are below this share of their spread: R² is above 0.9.
EXPLAINED = 0.3
# Minima within this factor of the best distance are told apart, and the rest count as one.
_COMPETING = 2.0
# The limits below are chosen. Distances that agree to this share are those of one minimum.
_SAME = 1e-3
# In units of χ², fits within the first are the same, and one that gains the second is far better.
_SAME_FIT, _FAR_BETTER = 0.05, 12.0
# New minima still turn up if this many, and this share of the descents, were reached only once.
_MANY, _LONE_SHARE = 3, 0.1
# The best minimum is believed once this many descents have reached it.
_CONFIRMING = 3
# Points of the first scan along a parameter that has no effect.
_LINE = 12


class _KnownMinimum:
    """A minimum, which recognises the points where the residuals are nearly linear about it."""

    def __init__(self, objective: Objective, basin: Basin) -> None:
        self.objective, self.basin = objective, basin

    @cached_property
    def r(self) -> Array:
        return self.objective.residuals(self.basin.levels, self.basin.u)

    @cached_property
    def slopes(self) -> Array:
        return self.objective.slopes(self.basin, rough=True)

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
        # The rest has a part that another move would explain, and a part that none would. They
        # must be under about half of the move, and a fifth of the change or of the residuals.
        miss = self._inverse @ rest
        rest -= self.slopes @ miss
        size = min(linear @ linear, self.r @ self.r + self.objective.floor**2)
        with np.errstate(over="ignore"):
            return bool(miss @ miss <= 0.2 * (move @ move) and rest @ rest <= 0.04 * size)


class Tally:
    """The descents at one choice of levels. `basins` has the minimum that each reached.

    Descents stop when only the `reserve` of calls is left.
    """

    def __init__(self, objective: Objective, reserve: float) -> None:
        self.objective, self.reserve = objective, reserve
        self.basins: list[Basin] = []
        self._minima: list[_KnownMinimum] = []
        self._is_noise: dict[Basin, bool] = {}

    @property
    def best(self) -> Basin:
        return min(self.basins, key=lambda basin: basin.distance)

    def agrees(self) -> bool:
        """Whether all have reached the same distance."""
        least = self.best.distance
        return all(basin.distance <= 1.001 * least for basin in self.basins)

    def affords(self) -> bool:
        return self.objective.meter.affords(self.reserve)

    def descend(self, starts: list[Basin], radius: float, *, apart: bool = False) -> None:
        """Starts that lie `apart`, in basins of their own, save no calls by going in turn."""
        objective, effort = self.objective, Effort(rough=True, radius=radius)
        for start in starts[:1]:
            objective.measure_precision(start)
        if not objective.policy.scans_in_stages:
            # A tie with the initial value can be seen only at full precision.
            reached = descend_all(objective, starts, effort)
            self.basins += [descend(objective, b) if b.from_initial else b for b in reached]
            return
        together = objective.side_by_side or (apart and objective.meter.unlimited)
        for batch in [starts] if together else [[start] for start in starts]:
            joined: dict[Basin, Basin] = {}
            stops = [partial(self._ends, start, joined) for start in batch]
            for start, end in zip(batch, descend_all(objective, batch, effort, stops), strict=True):
                if start in joined:
                    self.basins.append(joined[start])
                elif math.isfinite(end.distance):
                    self._add(end)

    def _ends(self, start: Basin, joined: dict[Basin, Basin], u: Array, r: Array) -> bool:
        """Whether the descent from `start` can end at `u`. `joined` gets the minimum it nears."""
        if self._minima and not start.from_initial:
            distance = p_norm(r, self.objective.norm.p)
            for minimum in self._minima:
                if minimum.basin.distance <= distance and minimum.attracts(u, r):
                    joined[start] = minimum.basin
                    return True
        return bool(self.basins) and not self.affords()

    def _add(self, basin: Basin) -> None:
        if len(basin.u) and self.objective.linear:
            minimum = _KnownMinimum(self.objective, basin)
            if not self.basins or basin.distance < _COMPETING * self.best.distance:
                minimum = self._leave_plateaus(minimum)
            self._minima.append(minimum)
            basin = minimum.basin
        self.basins.append(basin)

    def _leave_plateaus(self, minimum: _KnownMinimum) -> _KnownMinimum:
        """The minimum after scanning along each parameter that has no effect at it."""
        for _ in range(3):
            lowest = minimum.basin
            # The least change in the residuals that noise would let one see.
            visible = np.linalg.norm(minimum.r) / math.sqrt(len(minimum.r))
            for j in np.flatnonzero(np.linalg.norm(minimum.slopes, axis=0) < 0.1 * visible):
                lowest = self._along(lowest, int(j)) if self.affords() else lowest
            if lowest is minimum.basin:
                break
            minimum = _KnownMinimum(self.objective, descend(self.objective, lowest, ROUGH))
        return minimum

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

    @cached_property
    def _spread(self) -> float:
        objective = self.objective
        spread = objective.norm(objective.target - objective.target.mean())
        return spread + 1e3 * objective.floor + 1e-300

    def unexplained(self) -> float:
        """The best distance as a share of the target's own spread."""
        return self.best.distance / self._spread

    def settled(self, stage: int) -> bool:
        """Whether another minimum is unlikely to be lower."""
        if not self.basins or (self.unexplained() > EXPLAINED and stage < 2):
            return False
        distances = np.sort([basin.distance for basin in self.basins]) + self.objective.floor
        near, n = distances[distances <= _COMPETING * distances[0]], len(distances)
        count = 1 + int(np.sum(np.diff(near) > _SAME * near[:-1])) + int(len(near) < n)
        if count * (count + 1) <= n * (n - 1) * _UNSEEN:
            return True
        if count > 2 or count * (count + 1) > n * (n - 1) * _UNSEEN_IF_NOISE:
            return False
        if (best := self.best) not in self._is_noise:
            self._is_noise[best] = self._leaves_noise(best)
        return self._is_noise[best]

    def _gaps(self) -> Array:
        """How far the minima that compete lie above the best, in order, in units of χ²."""
        distances = np.sort([basin.distance for basin in self.basins]) + self.objective.floor
        ratios = distances / (distances[0] + 1e-150)
        return np.asarray((ratios[ratios <= _COMPETING] ** 2 - 1) * self.objective.size)

    def _visits(self) -> Indices:
        """How many descents reached each of the minima that compete."""
        gaps = self._gaps()
        return np.bincount(np.cumsum(np.append(0, np.diff(gaps) > _SAME_FIT)))

    def has_many_minima(self) -> bool:
        return len(self._visits()) >= _MANY

    def keeps_finding_minima(self) -> bool:
        """Whether new minima still turn up, and the best has not shown itself to be the lowest."""
        visits, gaps = self._visits(), self._gaps()
        if np.sum(visits == 1) < max(_MANY, _LONE_SHARE * visits.sum()) or visits[0] >= _CONFIRMING:
            return False
        return bool(gaps[visits[0]] < _FAR_BETTER) or not self._leaves_noise(self.best)

    def _leaves_noise(self, basin: Basin) -> bool:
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
        # Von Neumann's ratio, with a margin of three standard errors and a fifth.
        return bool(np.mean(r**2) <= (1.2 + 3 / math.sqrt(len(rows))) * np.mean(gaps**2) / 2)
