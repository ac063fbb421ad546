"""The least distance at each value of one parameter, the others being free."""

import numpy as np

from calframe._base.arrays import Array
from calframe._data.variables import Space
from calframe._intervals.cost import Cost
from calframe._intervals.influence import Influence
from calframe._search.basin import Basin, Levels
from calframe._search.descent import Effort, descend, descend_all
from calframe._search.discrete_norm import p_norm
from calframe._search.objective import Objective
from calframe._search.search import SearchResult

# The shares of the way to each bound at which a costly simulator's profile is found.
_SHARES = 0.04, 0.15, 0.45, 1.0
# With more parameters than this, the others follow to first order only.
_MOST_REFITTED = 8
# This offset finds a distance to four digits, which is finer than a picture shows.
_DRAWN_OFFSET = 0.01


def _relax(objective: Objective, levels: Levels, units: Array, j: int, cross: bool) -> Array:
    """The best of the other coordinates at each row's coordinate `j`."""
    effort = Effort(rough=True, offset=_DRAWN_OFFSET, radius=0.15, iterations=20, held=j)
    minima = descend_all(objective, [Basin(u, levels) for u in units], effort)
    units = np.array([basin.u for basin in minima])
    if not cross:
        return units
    # A row may end in a worse local minimum than the others, so it restarts from theirs.
    count, held = len(units), np.arange(units.shape[1]) == j
    crossed = np.where(held, units[:, None], units).reshape(count * count, -1)
    tried = objective.distances(levels, crossed).reshape(count, count)
    np.fill_diagonal(tried, np.inf)
    starts = np.where(held, units, units[tried.argmin(axis=1)])
    others = descend_all(objective, [Basin(u, levels) for u in starts], effort)
    pairs = zip(minima, others, strict=True)
    return np.array([min(pair, key=lambda basin: basin.distance).u for pair in pairs])


def _on_grid(search: SearchResult, j: int) -> tuple[Array, ...]:
    """Unit coordinates along parameter `j`, the least distance at each, and any emulator's sd."""
    objective, basins = search.coarse, search.basins
    q = len(objective.space.free)
    # With many quadrature nodes each step is expensive, so the profile has fewer points.
    count = (121 if q == 1 else 31 if q <= 4 else 15) // (1 if len(objective.target) < 5000 else 3)
    count = count if objective.policy.profiles_on_grid else min(count, 49)
    low, high = objective.space.scanned[:, j]
    values = np.unique([*np.linspace(low, high, count), *(b.u[j] for b in basins)])
    least, places = np.full(len(values), np.inf), [basins[0]] * len(values)
    # With one parameter, basins that share their levels would give the same curve.
    for basin in basins[: 3 if q <= 4 else 1] if q > 1 else {b.levels: b for b in basins}.values():
        units = np.tile(basin.u, (len(values), 1))
        for other in (b for b in basins[::-1] if b.levels == basin.levels):
            units[values == other.u[j]] = other.u
        units[:, j] = values
        if q > 1 and objective.linear:
            units = _relax(objective, basin.levels, units, j, q > 4)
        distances = objective.distances(basin.levels, units)
        for row in np.flatnonzero(distances < least):
            least[row], places[row] = distances[row], Basin(units[row], basin.levels)
    if not (objective.section.confined and objective.linear and objective.norm.p == 2):
        return values, least
    # Runs that crowd about θ̂ leave the rest of the profile unsure.
    cost = Cost(2, objective.target)
    variances = [Influence(objective, cost, b, False).emulator_cost_variance() for b in places]
    return values, least, np.sqrt(variances) / np.maximum(least, 1e-300)


def _outward(search: SearchResult, j: int) -> tuple[Array, ...]:
    """The same from a few points on each side of the best minimum, for a simulator that costs."""
    objective, (best, *others) = search.coarse, search.basins
    r = objective.residuals(best.levels, best.u)
    slopes, least = objective.slopes(best), p_norm(r, objective.norm.p)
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
                basin = descend(
                    objective, basin, Effort(rough=True, offset=0.3, radius=0.2, held=j)
                )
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


def profile_curves(search: SearchResult) -> dict[str, Array]:
    """For each parameter that varies, rows of its values and the distances there.

    A third row, if there is one, has the standard deviation that an emulator gives those.
    """
    space, basins, curves = search.coarse.space, search.basins, {}
    trace = _on_grid if search.coarse.policy.profiles_on_grid or len(space.free) < 2 else _outward
    for j, variable in enumerate(space.free):
        units, *rows = trace(search, j)
        along = Space([variable]).from_unit(units[:, None])[:, 0]
        curves[variable.name] = np.array([along, *np.where(np.isfinite(rows), rows, np.nan)])
    for j, variable in enumerate(v for v in space.variables if v.levels):
        if len(variable.levels) > 1:
            reached = [[b.distance for b in basins if b.levels[j] == v] for v in variable.levels]
            least = np.array([min(distances, default=np.nan) for distances in reached])
            curves[variable.name] = np.array([variable.levels, least])
    return {name: curves[name] for name in space.names if name in curves}
