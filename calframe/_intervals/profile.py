"""How far one parameter can move, the others following, before the cost rises by a given amount.

The cost is half the squared distance. A quadratic model of it, inside the bounds, predicts each
end, and one call checks the prediction. Only where that fails is the profile followed.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from calframe._base.arrays import Array, Mask
from calframe._data.variables import Space
from calframe._linearisation.walls import Edge, Works, survey
from calframe._search.basin import Basin
from calframe._search.descent import Effort, descend
from calframe._search.objective import Objective

# The quadratic model stands if it predicts the rise to within this share.
AGREEMENT = 0.25
# The precision of an end, as a share of its distance from the minimum.
_PRECISION = 0.03
_MOST_POINTS = 40
# With more parameters than this, a profile takes no new differences.
_MOST_DIFFERENCED = 15
_MOST_SURVEYS = 4
# A point this close to a surveyed edge, in unit coordinates, is held back by it.
_ON_EDGE = 1e-6
# How far a point that gives NaN is moved, in turn, to find one that does not.
_NUDGES = 1e-3, 1e-2, 1e-1
# A profile is level where it has risen by under this share. Chosen.
_LEVEL = 0.05
# An interval that would span more ranges than this comes from slopes too weak to trust. Chosen.
_MOST_RANGES = 30
# A parameter, and the sign of its travel.
Side = tuple[int, int]


class LowerPoint(Exception):
    """A profile has found `basin`, which lies clearly below the minimum that it started from."""

    def __init__(self, basin: Basin) -> None:
        self.basin = basin


class ProfilePoint(NamedTuple):
    """A point `u`, the parameter's `travel` to it, and the root of its share of the rise."""

    travel: float
    u: Array
    height: float


@dataclass(frozen=True, eq=False)
class Intervals:
    """The intervals about one minimum, in unit coordinates.

    Attributes
    ----------
    ends : (2, q) array
    open : (2, q) boolean array
        Where the data set no limit, so that the end is merely the bound.
    predicted, followed : lists of arrays
        The points at the ends that the quadratic model got right, and at those that it missed.
    """

    basin: Basin
    ends: Array
    open: Mask
    predicted: list[Array] = field(default_factory=list)
    followed: list[Array] = field(default_factory=list)


class Profile:
    """The profiles about `basin`, where the cost has this `gradient` and `hessian`.

    If `watchful`, meeting a lower point raises LowerPoint. `inverse` is the Hessian's, if it is so
    ill-conditioned that a factorisation would not find it.
    """

    def __init__(
        self,
        objective: Objective,
        basin: Basin,
        gradient: Array,
        hessian: Array,
        watchful: bool,
        agreement: float = AGREEMENT,
        inverse: Array | None = None,
    ) -> None:
        self.objective, self.basin = objective, basin
        self.hessian, self.watchful, self._inverse = hessian, watchful, inverse
        u, self._agreement = basin.u, agreement
        self.pinned = ((u <= 0) & (gradient > 0)) | ((u >= 1) & (gradient < 0))
        self.gradient = gradient * self.pinned
        self.distance, self._edge = objective.distance(basin.levels, u), basin.edge
        walls = objective.lineariser.walls(basin.levels, basin.edge)
        self._on_wall = walls is not None and walls.touch(u)
        self._follows_edges = objective.policy.follows_edges and len(u) > 1
        self._surveys = _MOST_SURVEYS

    @cached_property
    def _guide(self) -> Array | None:
        """With many parameters a Jacobian costs too many calls, so the minimum's is updated."""
        objective = self.objective
        costly = objective.policy.one_sided and not objective.section.has_slopes
        return (
            objective.slopes(self.basin)
            if costly and len(self.basin.u) > _MOST_DIFFERENCED
            else None
        )

    def intervals(self, rises: Array, checked: Mask) -> Intervals:
        """Each parameter's interval at its own rise. Those not `checked` keep the model's."""
        u, predicted, points = self.basin.u, [], []
        ends, is_open = np.tile(u, (2, 1)), np.zeros((2, len(u)), dtype=bool)
        modelled = self._modelled(rises)
        refuted = self._refuted({k: end for k, end in modelled.items() if checked[k[0]]}, rises)
        for j in np.flatnonzero(rises > 0).tolist():
            followed = False
            for side, sign in enumerate((-1, 1)):
                end = modelled[j, sign]
                if (j, sign) in refuted:
                    end, followed = self._follow(j, sign, rises[j], end), True
                    points.append(end.u)
                elif end.travel > 0 and len(u) <= _MOST_DIFFERENCED:
                    predicted.append(end.u)
                ends[side, j] = (
                    side if end.travel >= self._room(j, sign) else u[j] + sign * end.travel
                )
            is_open[:, j] = self._open_sides(j, ends[:, j], rises[j], followed)
        return Intervals(self.basin, ends, is_open, predicted, points)

    def _room(self, j: int, sign: int) -> float:
        return float(1 - self.basin.u[j] if sign > 0 else self.basin.u[j])

    def _modelled(self, rises: Array) -> dict[Side, ProfilePoint]:
        """The ends under the quadratic model. Those clear of all bounds have a closed form."""
        u, wanted = self.basin.u, np.flatnonzero(rises > 0).tolist()
        ends: dict[Side, ProfilePoint] = {}
        if wanted and not self.pinned.any():
            factor, failed = lapack.dpotrf(self._ridged(rises.max()), lower=1)
            covariance = lapack.dpotrs(factor, np.eye(len(u)), lower=1)[0]
            if self._inverse is not None:
                covariance, failed = self._inverse, False
            # The ridge must not be what limits an end.
            if not failed and covariance.trace() * rises.max() < 1:
                moves = covariance * np.sqrt(2 * np.maximum(rises, 0) / covariance.diagonal())
                for sign in (-1, 1):
                    points = u + sign * moves.T
                    inside = (np.abs(points - 0.5) < 0.5).all(axis=1) & (rises > 0)
                    for j in np.flatnonzero(inside).tolist():
                        ends[j, sign] = ProfilePoint(float(moves[j, j]), points[j], 1.0)
        return {
            (j, sign): ends.get((j, sign)) or self._predicted(j, sign, rises[j])
            for j in wanted
            for sign in (-1, 1)
        }

    def _ridged(self, rise: float) -> Array:
        """The Hessian, made definite by what adds a negligible share of `rise` across the cube."""
        return self.hessian + np.diag(1e-13 * self.hessian.diagonal() + 1e-7 * rise)

    def _predicted(self, j: int, sign: int, rise: float) -> ProfilePoint:
        """The end under the quadratic model, by an active-set method."""
        u, gradient, q = self.basin.u, self.gradient, len(self.basin.u)
        hessian = self._ridged(rise)
        fixed, move = self.pinned.copy(), np.zeros(q)
        for _ in range(2 * q):
            fixed[j] = True
            # With these coordinates fixed, the best move is base + travel · along.
            base, along = line = np.array([move * fixed, np.zeros(q)])
            base[j], along[j] = 0, sign
            if (free := ~fixed).any():
                pulls = np.array([gradient + hessian @ base, hessian @ along])
                line[:, free] = -lapack.dgesv(hessian[free][:, free], pulls.T[free])[2].T
            a, b = float(along @ hessian @ along), float((gradient + hessian @ base) @ along)
            a = max(a, 1e-7 * rise)
            left = rise - base @ (gradient + hessian @ base / 2)
            travel = (math.sqrt(max(b * b + 2 * a * left, 0)) - b) / a
            travel = min(max(travel, 0), self._room(j, sign))
            whole = base + travel * along
            move = np.clip(u + whole, 0, 1) - u
            excess = np.abs(whole - move) / (np.abs(whole) + 1e-300) * free
            inward = fixed & ((gradient + hessian @ move) * (u + move - 0.5) > 0)
            inward[j] = False
            if excess.max() > 1e-6:
                fixed[excess.argmax()] = True
            elif inward.any():
                fixed[inward.argmax()] = False
            else:
                break
        reached = move @ (gradient + hessian @ move / 2)
        return ProfilePoint(
            travel, np.clip(u + move, 0, 1), math.sqrt(max(float(reached), 0) / rise)
        )

    def _share(self, distance: float, rise: float) -> float:
        return (distance - self.distance) * (distance + self.distance) / 2 / rise

    def _inside(self, j: int, guess: Array) -> Basin:
        """A start near `guess`, with the same coordinate `j`, where the simulator works."""
        objective, levels = self.objective, self.basin.levels
        works = partial(objective.works, levels)

        def restored(edge: Edge | None) -> Basin:
            if (walls := objective.lineariser.walls(levels, edge)) is None:
                return Basin(guess, levels)
            others = walls.holding(j, guess).restore(np.delete(guess, j))
            return Basin(np.insert(others, j, guess[j]), levels, edge=edge)

        # A surveyed edge holds only near where it was seen, so the simulator has the last word.
        plain, start = restored(None), restored(self._edge)
        walls = objective.lineariser.walls(levels)
        if not self._follows_edges or (walls and not walls.allow(plain.u[None])):
            return start
        if works(plain.u):
            beyond = min(float(self._edge.slack(plain.u)) - 1e-12, 0) if self._edge else 0
            return replace(plain, edge=self._edge and self._edge.inset(beyond))
        if self._edge is not None:
            starts = (restored(self._edge.inset(margin)) for margin in (0, 1e-6, 1e-4, 1e-3, 1e-2))
            if inset := next((inset for inset in starts if works(inset.u)), None):
                return inset
        if not self._surveys:
            return start
        if (beside := _working_beside(works, plain.u, j)) is None:
            self._surveys -= 1
            self._edge = survey(works, self.basin.u, plain.u - self.basin.u, 1e-7) or self._edge
            return restored(self._edge and self._edge.inset(1e-4))
        self._edge = survey(works, beside, plain.u - beside, 1e-7) or self._edge
        inside = self._edge is not None and self._edge.slack(beside) > 0
        return Basin(beside, levels, edge=self._edge if inside else None)

    def _refuted(self, ends: dict[Side, ProfilePoint], rises: Array) -> set[Side]:
        """The `ends` at which the cost is not the model's, from one batch of calls."""
        ends = {side: end for side, end in ends.items() if end.travel > 0}
        if self._on_wall or not ends:
            return set(ends)
        points = np.array([end.u for end in ends.values()])
        distances = self.objective.distances(self.basin.levels, points).tolist()
        return {
            side
            for (side, end), distance in zip(ends.items(), distances, strict=True)
            if not self._agrees(end, distance, rises[side[0]])
        }

    def _agrees(self, end: ProfilePoint, distance: float, rise: float) -> bool:
        share = self._share(distance, rise)
        allowed = self._agreement + self.objective.roughness.jitter(rise) / rise
        # At a bound, all that matters is that the rise is not yet reached.
        return abs(share - end.height**2) <= allowed or max(share, end.height**2 + 0.01) < 1

    def relax(self, j: int, guess: Array, rise: float) -> ProfilePoint:
        """The point of the profile where coordinate `j` is that of `guess`."""
        travel, offset = abs(guess[j] - self.basin.u[j]), math.sqrt(0.04 * rise)
        offset /= math.sqrt(self.distance**2 + 2 * rise)
        start = self._inside(j, guess)
        effort = Effort(rough=True, offset=offset, radius=0.1, held=j, guide=self._guide)
        lowest = descend(self.objective, start, effort)
        if lowest.edge is not None and lowest.edge.slack(lowest.u) < _ON_EDGE:
            # The real edge may lie further out here.
            free = descend(self.objective, replace(lowest, edge=None), effort)
            lowest = min(lowest, free, key=lambda basin: basin.distance)
        share = self._share(lowest.distance, rise)
        if share < -0.1 - self.objective.roughness.jitter() / rise and self.watchful:
            raise LowerPoint(lowest)
        return ProfilePoint(travel, lowest.u, math.sqrt(max(share, 0)))

    def step(
        self, j: int, sign: int, travel: float, rise: float, path: list[ProfilePoint]
    ) -> ProfilePoint:
        """The point at `travel`, from the better of two continuations of the `path` so far."""
        last, guesses = path[-1], [path[-1].u.copy()]
        if len(path) > 1 and (gap := last.travel - path[-2].travel) > 0:
            guesses.append(last.u + (last.u - path[-2].u) * (travel - last.travel) / gap)
        for guess in guesses:
            guess[j] = self.basin.u[j] + sign * travel
        starts = np.array([self._inside(j, guess).u for guess in np.clip(guesses, 0, 1)])
        if np.ptp(starts, axis=0).any():
            starts = starts[[self.objective.distances(self.basin.levels, starts).argmin()]]
        return self.relax(j, starts[0], rise)._replace(travel=travel)

    def _follow(self, j: int, sign: int, rise: float, predicted: ProfilePoint) -> ProfilePoint:
        """The end, by bracketing. Each point starts from those inside, to keep to the valley."""
        room, inside = self._room(j, sign), [ProfilePoint(0.0, self.basin.u, 0.0)]
        point = self.relax(j, predicted.u, rise)._replace(travel=predicted.travel)
        outside: ProfilePoint | None = None
        for _ in range(_MOST_POINTS):
            if abs(point.height - 1) < _PRECISION:
                # After a long plateau, a small share of the travel is much of the value itself.
                most = _PRECISION * abs(point.u[j] - self.objective.space.zeros[j])
                rest = np.clip(point.travel / point.height - point.travel, -most, most)
                return point._replace(travel=point.travel + float(rest))
            if point.height < 1:
                inside.append(point)
                outside = outside if outside and outside.travel > point.travel else None
            elif outside and outside.travel == point.travel:
                # The cost jumps here; or there is a wall, which the interval must not cross.
                return (
                    inside[-1]._replace(travel=point.travel)
                    if point.height < math.inf
                    else inside[-1]
                )
            else:
                outside = point
            if inside[-1].travel >= room:
                break
            travel = min(self._next_travel(j, sign, inside[-1], outside), room)
            point = self.step(j, sign, travel, rise, inside)
        last = inside[-1]
        reach = min(last.travel / max(last.height, 1e-9), room)
        return last._replace(travel=outside.travel if outside else reach)

    def _next_travel(
        self, j: int, sign: int, inside: ProfilePoint, outside: ProfilePoint | None
    ) -> float:
        if outside is None:
            return inside.travel * min(1.02 / max(inside.height, 1e-9), 6)
        # The parameter's own values at the bracket, in units of its range.
        origin = self.basin.u[j] - self.objective.space.zeros[j]
        near, far = origin + sign * inside.travel, origin + sign * outside.travel
        width = outside.travel - inside.travel
        if width <= _PRECISION * min(inside.travel, 3 * abs(near)) or width < 1e-12:
            # The outer point may have been started too far off the valley, so it is tried again.
            return outside.travel
        if outside.height < 3:
            share = (1 - inside.height) / (outside.height - inside.height)
            return inside.travel + width * min(max(share, 0.15), 0.85)
        if math.isfinite(origin) and near * far > 0 and not 0.1 < far / near < 10:
            return sign * (math.copysign(math.sqrt(near * far), near) - origin)
        return inside.travel + width * (0.5 if inside.travel else 0.2)

    def _open_sides(self, j: int, ends: Array, rise: float, followed: bool) -> Mask:
        """Whether the profile has levelled off at each bound, rather than being cut short by it."""
        reaches, u = np.array([ends[0] <= 0, ends[1] >= 1]), self.basin.u
        if not reaches.any():
            return reaches
        if reaches.all():
            return reaches & (followed or not self._is_determined(j, rise))
        side, variable = int(reaches.argmax()), self.objective.space.free[j]
        lengths = np.abs(ends - u[j])
        low, high = Space([variable]).from_unit(np.clip(ends, 0, 1)[:, None])[:, 0]
        far = variable.scanned[side] != variable.limits[side] or (variable.log and high > 10 * low)
        if far or lengths[side] > 2 * lengths[1 - side]:
            return reaches
        if not followed:
            return np.zeros(2, dtype=bool)
        places = (np.where(np.arange(len(u)) == j, value, u) for value in (ends.mean(), side))
        return reaches & all(self.relax(j, place, rise).height ** 2 < _LEVEL for place in places)

    def _is_determined(self, j: int, rise: float) -> bool:
        """Whether the interval without bounds would be short beside the range or the value."""
        space, unit = self.objective.space, np.eye(len(self.basin.u))[j]
        variance = lapack.dgesv(self._ridged(1e-6 * rise), unit)[2][j]
        reach, variable = math.sqrt(2 * rise * abs(variance)), space.free[j]
        size = 1 / space.span[j] if variable.log else abs(self.basin.u[j] - space.zeros[j])
        return not variable.focus and reach < min(max(1, size / 2), _MOST_RANGES)


def _working_beside(works: Works, u: Array, held: int) -> Array | None:
    """A point that works, with one coordinate other than the `held` one moved a little."""
    others = np.delete(np.eye(len(u)), held, axis=0)
    moves = (sign * step * axis for step in _NUDGES for axis in others for sign in (1, -1))
    return next(filter(works, (np.clip(u + move, 0, 1) for move in moves)), None)
