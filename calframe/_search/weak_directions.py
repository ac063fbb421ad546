"""Tells nearly dependent slopes, as a line's are against unix time, from dependent ones."""

import math

import numpy as np

from calframe._algebra.gaussian import weak_directions
from calframe._base.arrays import Array
from calframe._search.basin import Basin
from calframe._search.objective import Objective

# The limits here are chosen. No more directions than this are tried, nor any weaker than this.
_MOST_TRIED, _WEAKEST = 2, 1e-11
# The step along a direction in unit coordinates, and the share by which it may miss the slopes.
_STEP, _AGREEMENT = 1e-4, 0.1


def resolve_weak_directions(objective: Objective, best: Basin) -> None:
    """Have directions that look flat resolved, if a long step along each shows its slope."""
    steps, q = objective.steps, len(best.u)
    if steps.resolved is not None or q < 2 or not objective.linear or objective.size < q:
        return
    resolution, slopes = objective.resolution, objective.slopes(best, rough=True)
    if not (
        slopes.any(axis=0).all() and 0 < len(weak_directions(slopes, resolution)[0]) <= _MOST_TRIED
    ):
        return
    if not objective.meter.affords(5 * q):
        return
    # Central differences show which parameters are linear.
    objective.lineariser.slopes(best.levels, best.u[None], central=True)
    steps.resolved = math.inf
    slopes = objective.slopes(best)
    sizes, directions = weak_directions(slopes, resolution)
    real = (_is_real(objective, best, slopes, direction) for direction in directions)
    if len(sizes) and sizes.min() > _WEAKEST and all(real):
        steps.resolved = float(sizes.min())


def _is_real(objective: Objective, best: Basin, slopes: Array, direction: Array) -> bool:
    move = _STEP * direction / np.abs(direction).max()
    ends = best.u + np.array([move, -move])
    if np.abs(ends - 0.5).max() > 0.5:
        return False
    above, below = objective.many(best.levels, ends)
    predicted = slopes @ move
    # Curvature adds to the change along the other directions, which are far stronger.
    return bool(abs((above - below) @ predicted / 2 / (predicted @ predicted) - 1) < _AGREEMENT)
