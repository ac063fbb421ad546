"""The least distance at each value of one parameter, the others being free."""

import numpy as np

from calframe._base.arrays import Array
from calframe._data.variables import Space
from calframe._search.basin import Basin, Levels
from calframe._search.batch_descent import Cost, descend_many
from calframe._search.discrete_norm import p_norm
from calframe._search.objective import Objective
from calframe._search.search import SearchResult

# The shares of the way to each bound at which a costly simulator's profile is found.
_SHARES = 0.04, 0.15, 0.45, 1.0
# With more parameters than this, the others follow to first order only.
_MOST_REFITTED = 8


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


def _on_grid(found: SearchResult, j: int) -> tuple[Array, Array]:
    """Unit coordinates along parameter `j`, and the least distance at each."""
    objective, basins = found.coarse, found.basins
    q = len(objective.space.free)
    cost = Cost(objective.norm.p, objective.residuals(basins[0].levels, basins[0].u))
    # With many quadrature nodes each step is expensive, so the profile has fewer points.
    count = (121 if q == 1 else 31 if q <= 4 else 15) // (1 if len(objective.target) < 5000 else 3)
    count = min(count, 49) if objective.meter else count
    low, high = objective.space.scanned[:, j]
    values = np.unique([*np.linspace(low, high, count), *(b.u[j] for b in basins)])
    least = np.full(len(values), np.inf)
    # With one parameter, basins that share their levels would give the same curve.
    for basin in basins[: 3 if q <= 4 else 1] if q > 1 else {b.levels: b for b in basins}.values():
        units = np.tile(basin.u, (len(values), 1))
        for other in (b for b in basins[::-1] if b.levels == basin.levels):
            units[values == other.u[j]] = other.u
        units[:, j] = values
        if q > 1 and objective.linear:
            units = _relax(objective, cost, basin.levels, units, j, q > 4)
        least = np.minimum(least, objective.distances(basin.levels, units))
    return values, least


def _outward(found: SearchResult, j: int) -> tuple[Array, Array]:
    """The same from a few points on each side of the best minimum, for a simulator that costs."""
    objective, (best, *others) = found.coarse, found.basins
    r = objective.residuals(best.levels, best.u)
    slopes, least = objective.slopes(best.levels, best.u, r), p_norm(r, objective.norm.p)
    # How the other parameters follow this one, to first order.
    lengths = np.linalg.norm(slopes, axis=0) * (np.arange(len(best.u)) != j)
    scaled = np.divide(slopes, lengths, out=0 * slopes, where=lengths > 0)
    following = -np.linalg.lstsq(scaled, slopes[:, j], 1e-3)[0] / np.where(lengths > 0, lengths, 1)
    knots = {best.u[j]: least}
    for end in objective.space.scanned[:, j]:
        u, direction = best.u, following
        for value in best.u[j] + (end - best.u[j]) * np.array(_SHARES if end != best.u[j] else ()):
            guesses = np.clip([u + direction * (value - u[j]), u], 0, 1)
            guesses[:, j] = value
            distances = objective.distances(best.levels, guesses)
            basin = Basin(guesses[distances.argmin()], best.levels, float(distances.min()))
            if len(u) <= _MOST_REFITTED and objective.linear:
                basin = objective.descend(basin, rough=True, offset=0.3, radius=0.2, held=j)
            u, direction = basin.u, (basin.u - u) / (value - u[j] or 1)
            knots[value] = min(basin.distance, knots.get(value, np.inf))
    traced = np.array(sorted(knots.items())).T
    # Another minimum lies on the profile only if nothing better is known at its value.
    knots |= {b.u[j]: b.distance for b in others if b.distance < np.interp(b.u[j], *traced)}
    places, heights = np.array(sorted(knots.items())).T
    # Between those points the root of the rise is nearly straight.
    roots = np.sqrt(np.maximum(heights**2 - least**2, 0))
    values = np.interp(np.arange(4 * len(places) - 3) / 4, np.arange(len(places)), places)
    return values, np.hypot(least, np.interp(values, places, roots))


def profile_curves(found: SearchResult) -> dict[str, Array]:
    """For each parameter that varies, rows (2, points) of its values and the distances there."""
    space, basins, curves = found.coarse.space, found.basins, {}
    trace = _outward if found.coarse.meter and len(space.free) > 1 else _on_grid
    for j, variable in enumerate(space.free):
        units, least = trace(found, j)
        along = Space([variable]).from_unit(units[:, None])[:, 0]
        curves[variable.name] = np.array([along, np.where(np.isfinite(least), least, np.nan)])
    for j, variable in enumerate(v for v in space.variables if v.levels):
        if len(variable.levels) > 1:
            reached = [[b.distance for b in basins if b.levels[j] == v] for v in variable.levels]
            least = np.array([min(own, default=np.nan) for own in reached])
            curves[variable.name] = np.array([variable.levels, least])
    return {name: curves[name] for name in space.names if name in curves}
