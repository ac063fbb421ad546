"""The least distance at each value of one parameter, the others being free."""

import numpy as np

from calframe._base.arrays import Array
from calframe._search.batch_descent import Cost, descend_many
from calframe._search.objective import Levels, Objective
from calframe._search.search import SearchResult


def _relax(
    objective: Objective, cost: Cost, levels: Levels, units: Array, j: int, cross: bool
) -> Array:
    """The best of the other coordinates at each row's coordinate `j`."""
    held = np.tile(np.arange(units.shape[1]) == j, (len(units), 1))
    units, values = descend_many(objective, cost, levels, units, held=held, iterations=20)
    if cross:
        # A row may end in a worse local minimum than the others, so it restarts from theirs.
        count = len(units)
        crossed = np.where(held[0], units[:, None], units).reshape(count * count, -1)
        tried = cost(objective.many(levels, crossed)).reshape(count, count)
        np.fill_diagonal(tried, np.inf)
        starts = np.where(held, units, units[tried.argmin(axis=1)])
        others, reached = descend_many(objective, cost, levels, starts, held=held, iterations=12)
        units = np.where((reached < values)[:, None], others, units)
    return units


def profiles(found: SearchResult) -> dict[str, Array]:
    """For each parameter that varies, rows (2, points) of its values and the distances there."""
    objective, space, basins = found.coarse, found.coarse.space, found.basins
    q, curves = len(space.free), {}
    cost = Cost(objective.norm.p, objective.residuals(basins[0].levels, basins[0].u))
    # With many quadrature nodes each step is expensive, so the profile has fewer points.
    count = (121 if q == 1 else 31 if q <= 4 else 15) // (1 if len(objective.target) < 5000 else 3)
    for j, variable in enumerate(space.free):
        values = np.unique([*np.linspace(0, 1, count), *(basin.u[j] for basin in basins)])
        least = np.full(len(values), np.inf)
        # With one parameter, basins that share their levels would give the same curve.
        starts = basins[: 3 if q <= 4 else 1] if q > 1 else {b.levels: b for b in basins}.values()
        for basin in starts:
            units = np.tile(basin.u, (len(values), 1))
            if q > 1:
                for other in (b for b in basins[::-1] if b.levels == basin.levels):
                    units[values == other.u[j]] = other.u
            units[:, j] = values
            if q > 1 and objective.linear:
                units = _relax(objective, cost, basin.levels, units, j, q > 4)
            least = np.minimum(least, objective.distances(basin.levels, units))
        along = space.from_unit(units, basins[0].levels)[:, space.names.index(variable.name)]
        curves[variable.name] = np.array([along, np.where(np.isfinite(least), least, np.nan)])
    for j, variable in enumerate(v for v in space.variables if v.levels):
        if len(variable.levels) > 1:
            reached = [[b.distance for b in basins if b.levels[j] == v] for v in variable.levels]
            least = np.array([min(own, default=np.nan) for own in reached])
            curves[variable.name] = np.array([variable.levels, least])
    return {name: curves[name] for name in space.names if name in curves}
