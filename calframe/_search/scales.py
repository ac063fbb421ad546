"""Finds the size of parameters whose bounds are far more generous than their values."""

import math
from collections.abc import Callable

import numpy as np

from calframe._base.arrays import Array
from calframe._data.quadrature import sobol
from calframe._data.variable import FAR_FROM_ZERO, GENEROUS, Variable
from calframe._data.variables import Space
from calframe._search.basin import basin_at
from calframe._search.descent import ROUGH, descend
from calframe._search.discrete_norm import p_norms
from calframe._search.objective import Objective

# The lowest candidates that are descended from.
_DESCENTS = 6
# Gives the same distance in other coordinates.
ObjectiveIn = Callable[[Space], Objective]


def reaches_zero(variable: Variable) -> bool:
    """Whether its range holds values so small that unit coordinates could hide them."""
    low, high = variable.low, variable.high
    plain = not (variable.levels or variable.log or variable.period)
    if variable.focus and abs(variable.focus.centre) > FAR_FROM_ZERO * variable.focus.spread:
        return False
    return plain and max(low, -high) * GENEROUS <= high - low


def parameter_sizes(objective: Objective, theta: Array) -> Array:
    """Each parameter's size: its value, or the change that moves the fit by 1% of the data."""
    space = objective.space
    slopes = objective.slopes(basin_at(space, theta), rough=True)
    lengths, least = p_norms(slopes.T, 2) / space.stretch(theta), np.zeros(len(theta))
    with np.errstate(all="ignore"):
        least[space.continuous] = 0.01 * objective.norm(objective.target) / lengths
    return np.maximum(np.abs(theta), np.where(np.isfinite(least), least, 0))


def focused(space: Space, sizes: Array, generous: float = GENEROUS) -> Space:
    """With a focus on each parameter whose scanned range is that many times its size."""

    def change(v: Variable) -> Variable:
        size, (low, high) = sizes[space.names.index(v.name)], v.scanned
        moved = v.focus is not None and size > high - low
        return (
            v.sized(size) if reaches_zero(v) and (0 < generous * size < high - low or moved) else v
        )

    return space.changed(change)


def _candidates(space: Space, seed: int) -> Array:
    """θ with the sizes of their entries spread evenly by decades, half of them near 1."""
    rng, count = np.random.default_rng([seed, 9]), 64 * 2 ** min(len(space.free), 3)
    unit = sobol(2 * len(space.names), count, rng).reshape(count, 2, -1)
    usual, (low, high) = unit[:, 0].copy(), space.scanned
    usual[:, space.continuous] = low + usual[:, space.continuous] * (high - low)
    thetas = space.from_cube(usual)
    for j, v in enumerate(space.variables):
        if reaches_zero(v) and not v.is_open:
            top = math.log10(max(-v.low, v.high))
            powers = min(top - 8, -6) + unit[:, 0, j] * max(8, top + 6)
            powers[::2] = min(top - 3, 0) + 6 * (unit[::2, 0, j] - 0.5)
            signs = np.where((v.high <= 0) | ((v.low < 0) & (unit[:, 1, j] < 0.4)), -1, 1)
            # Where SciPy would start comes first.
            thetas[:, j] = np.clip(np.append(1, (signs * 10**powers)[1:]), v.low, v.high)
    return space.rounded(thetas)


def _descend(objective_in: ObjectiveIn, space: Space, theta: Array) -> tuple[float, Array, Array]:
    """The distance, θ and sizes at the minimum near `theta`, in coordinates that follow it down."""
    sizes = np.abs(theta)
    for _ in range(4):
        objective = objective_in(narrowed := focused(space, sizes, 30))
        basin = descend(objective, basin_at(narrowed, theta), ROUGH)
        theta, before = narrowed.from_unit(basin.u, basin.levels), sizes
        if basin.distance == math.inf:
            break
        sizes = parameter_sizes(objective, theta)
        if np.all((sizes <= 100 * before) & (before <= 100 * sizes)):
            break
    return basin.distance, theta, sizes


def locate(
    objective_in: ObjectiveIn, space: Space, seed: int, current: Array | None
) -> tuple[Array, Array] | None:
    """A θ at any scale that fits clearly better than the `current` one, and its sizes; or None."""
    objective, thetas = objective_in(space), _candidates(space, seed)
    thetas = thetas[space.allows(thetas)]
    if not len(thetas):
        return None
    distances = p_norms(objective.apply(objective.target - objective.section.mean(thetas)), 2)
    rows = dict.fromkeys([0, *np.argsort(distances, kind="stable")[:_DESCENTS]])
    reached = [_descend(objective_in, space, thetas[i]) for i in rows if distances[i] < math.inf]
    least, best = math.inf, None
    if current is not None:
        least = descend(objective, basin_at(space, current), ROUGH).distance
        reached.append(_descend(objective_in, space, current))
    for distance, theta, sizes in reached:
        if distance < 0.98 * least - 1e3 * objective.floor:
            least, best = distance, (theta, sizes)
    return best
