"""The one global search: scan Θ, descend into each basin, then refine the quadrature."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from calframe._base.arrays import Array
from calframe._base.errors import InputError, log
from calframe._data.quadrature import scatter
from calframe._data.variables import Space
from calframe._search.batch_descent import Cost, descend_many
from calframe._search.estimate import Estimate, Minimum
from calframe._search.objective import Basin, Objective, ObjectiveAt

_MOST_NODES = 100_000  # no level is begun from one with more points than this
_MOST_MINIMA = 10


def scan_points(space: Space, seed: int) -> Array:
    """Space-filling unit coordinates; wide one-signed ranges are also covered by decades."""
    count = len(space.free)
    if not count:
        return np.empty((1, 0))
    sample = scatter(count, 64 * 2 ** min(count, 4), np.random.default_rng(seed))
    decades = sample.copy()
    for j, v in enumerate(space.free):
        if not v.log and v.low * v.high > 0 and not 1 / 30 < v.high / v.low < 30:
            decades[:, j] = ((v.high / v.low) ** sample[:, j] - 1) / (v.high / v.low - 1)
    return sample if np.array_equal(decades, sample) else np.vstack([sample, decades])


def initial_basin(space: Space, levels: tuple[float, ...]) -> list[Basin]:
    """The user's initial value as a start, if one is given and agrees with `levels`."""
    theta = space.from_unit(np.full(len(space.free), 0.5), levels)
    given = [(j, v) for j, v in enumerate(space.variables) if v.initial is not None]
    for j, variable in given:
        if variable.levels and theta[j] != variable.initial:
            return []
        theta[j] = variable.initial
    return [Basin(np.clip(space.to_unit(theta), 0, 1), levels, from_initial=True)] if given else []


def explore(objective: Objective, seed: int, *, rough: bool = False) -> list[Basin]:
    """The local minima of `objective`, best first; if `rough`, only to about six digits."""
    space = objective.space
    sample = scan_points(space, seed)
    count = len(space.free)
    near = KDTree(sample).query(sample, 2 * count + 5)[1] if count else np.zeros((1, 1), int)
    found = []
    for levels in space.combinations():
        values = objective.distances(levels, sample)
        lowest = values <= values[near].min(axis=1)
        order = np.argsort(values, kind="stable")
        # In several dimensions a point's neighbours may lie across a ridge, and hide its basin.
        lowest[order[: count + (count > 1)]] = True
        chosen = order[lowest[order] & np.isfinite(values[order])][: 10 + 3 * count]
        starts = [Basin(sample[i], levels) for i in chosen] + initial_basin(space, levels)
        if starts:
            objective.measure_noise(starts[0])
        if count > 4 and len(chosen) and objective.exact_slopes(levels, sample[:1]) is not None:
            starts = _together(objective, starts)
        found += [objective.descend(start, rough=True) for start in starts]
    # The start from the initial value is always polished, because it is preferred in a tie.
    best = objective.distinct([b for b in found if not b.from_initial])[:_MOST_MINIMA]
    best += [b for b in found if b.from_initial]
    return _checked(objective, best, best) if rough else polish(objective, best)


def _together(objective: Objective, starts: list[Basin]) -> list[Basin]:
    """`starts` taken most of the way down side by side, which an emulator does much faster."""
    levels, scanned = starts[0].levels, [b.u for b in starts if not b.from_initial]
    cost = Cost(min(objective.norm.p, 16), objective.residuals(levels, scanned[0]))
    units = descend_many(objective, cost, levels, np.array(scanned), iterations=40)[0]
    pairs = zip(units, objective.distances(levels, units), strict=True)
    reached = objective.distinct([Basin(u, levels, float(distance)) for u, distance in pairs])
    return reached[: _MOST_MINIMA + 2] + [b for b in starts if b.from_initial]


def polish(objective: Objective, basins: list[Basin]) -> list[Basin]:
    """`basins` to full precision, or to six digits if they are far worse than the best."""
    close = 1.5 * min((basin.distance for basin in basins), default=0) + 1e9 * objective.floor
    smooth = objective.norm.p == 2 and objective.norm.residuals is not None
    done = [smooth and b.converged and close < b.distance < math.inf for b in basins]
    pairs = zip(basins, done, strict=True)
    return _checked(objective, [b if fine else objective.descend(b) for b, fine in pairs], basins)


def _checked(
    objective: Objective, basins: list[Basin], before: Sequence[Basin] = ()
) -> list[Basin]:
    """The distinct ones of `basins`, which came from the distinct minima `before`, if given."""
    pairs = zip(basins, before, strict=False)
    still = [np.abs(a.u - b.u).max(initial=0) < 1e-5 and not b.from_initial for a, b in pairs]
    if kept := objective.distinct(basins, apart=bool(still) and all(still)):
        return kept[:_MOST_MINIMA]
    space = objective.space
    middle = space.from_unit(np.full(len(space.free), 0.5), space.combinations()[0])
    values = objective.section.mean(middle[None])[0]
    bad = objective.norm.points[~np.isfinite(values)]
    raise InputError(
        "The distance is NaN or infinite at every θ tried, such as "
        f"{space.format(middle)}{f', where x = {bad[0].tolist()} fails' if len(bad) else ''}. "
        "Check the simulator, and the bounds of the inputs and parameters."
    )


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The minima at the finest level.

    Attributes
    ----------
    objective, coarse : Objective
        The finest level, and the coarsest that gives nearly the same distance.
    basins : list of Basin
    shift : array
        How far the best moved at the last refinement, in unit coordinates.
    """

    objective: Objective
    coarse: Objective
    basins: list[Basin]
    shift: Array

    @property
    def movement(self) -> float:
        return float(self.shift.max(initial=0))

    def estimate(self, **settings: object) -> Estimate:
        """The minima by name, with the norm's `settings` among the diagnostics."""
        space = self.objective.space
        best, *others = (
            Minimum(theta=space.label(space.from_unit(b.u, b.levels)), distance=b.distance)
            for b in self.basins
        )
        size = {"points": len(self.objective.norm.points), "last_movement": self.movement}
        return Estimate(
            theta=best.theta,
            distance=best.distance,
            alternatives=tuple(others),
            diagnostics={"norm": {**settings, **size}},
        )


def search(objective_at: ObjectiveAt, seed: int, known: Sequence[Basin] = ()) -> SearchResult:
    """Minimise at level 0, then at finer levels until the best θ stops moving.

    `known` are the minima of a distance so nearly the same that no new scan is needed.
    """
    objective, level = objective_at(0), 0
    log.info("Searching the parameters")
    if known:
        objective.measure_noise(known[0])
        basins = _checked(objective, [objective.descend(basin) for basin in known], known)
    else:
        basins = explore(objective, seed)
    shift, adequate = np.zeros(len(basins[0].u)), None
    while not objective.norm.exact:
        level += 1
        coarse, before, objective = objective, basins[0], objective_at(level)
        nodes = len(objective.norm.points)
        log.info("Refining the norm to %d points", nodes)
        objective.noise = coarse.noise
        change = abs(objective.distance(before.levels, before.u) - before.distance)
        slack = 1e-6 * objective.norm(objective.target)
        if adequate is None and (change <= 0.02 * before.distance + slack or nodes > 4000):
            adequate = coarse
        if change > 0.05 * before.distance + slack and level <= 3:
            # The coarse rule missed a feature, so it may have missed a basin too.
            basins = explore(objective, seed)
        else:
            # Rivals need fewer digits than θ̂, so distant ones stop being followed closely.
            every = level == 1 and change > 1e-9 * before.distance
            reach = math.inf if every else 1.05 * before.distance + objective.floor
            near = [objective.descend(b) for b in basins if b.distance <= reach]
            far = [b for b in basins if b.distance > reach]
            far = [replace(b, distance=objective.distance(b.levels, b.u)) for b in far]
            basins = _checked(objective, near + far, basins)
        same = basins[0].levels == before.levels
        shift = np.abs(basins[0].u - before.u) if same else np.ones(len(before.u))
        movement = float(shift.max(initial=0)) if same else 1.0
        # The tolerance loosens as nodes are added, since Sobol rules and kinks converge slowly.
        wanted = 1e-8 if nodes < 4000 else 1e-6 if nodes < 16_000 else 1e-5
        steady = change <= (1e-6 if nodes < 4000 else 1e-3) * before.distance + slack
        if (movement <= max(wanted, 10 * objective.noise) and steady) or nodes > _MOST_NODES:
            break
        if level > 1 and nodes <= len(coarse.norm.points):
            break
    return SearchResult(objective, adequate or objective, basins, shift)
