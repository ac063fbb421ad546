"""Measures the jags that rounding leaves in a distance, and finds its minimum in spite of them."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from calframe._linearisation.steps import rounding_errors
from calframe._search.basin import Basin
from calframe._search.objective import Objective
from calframe._search.roughness import Roughness

# The limits here are chosen. Finer precision than this never shows beside the noise.
_SMOOTH = 1e-9
# Rounding matters above this share of the noise, and of the target's size.
_OF_NOISE, _OF_TARGET = 0.05, 1e-5
_STEPS = 4


def roughness_at(objective: Objective, basin: Basin) -> Roughness:
    """That about a minimum; none if it is too small to matter."""
    if not (objective.steps.precision > _SMOOTH and objective.linear and objective.norm.p == 2):
        return Roughness()
    errors = rounding_errors(partial(objective.many, basin.levels), basin.u)[0]
    total, noise = float(np.linalg.norm(errors)), basin.distance / math.sqrt(objective.size)
    if total < max(_OF_NOISE * noise, _OF_TARGET * objective.norm(objective.target)):
        return Roughness()
    axes = np.linalg.qr(objective.slopes(basin))[0]
    return Roughness(total, float(np.linalg.norm(errors @ axes)), noise)


def settled(objective: Objective, basin: Basin, roughness: Roughness) -> Basin:
    """The minimum of the distance without its jags, where long differences find it level."""
    levels, u, places = basin.levels, basin.u, []
    for _ in range(_STEPS):
        slopes = objective.slopes(Basin(u, levels))
        u = u - np.linalg.lstsq(slopes, objective.residuals(levels, u))[0]
        if not (np.all(np.abs(u - 0.5) < 0.5) and objective.works(levels, u)):
            return basin
        places.append(u)
    u = np.mean(places[1:], axis=0)
    distance = objective.distance(levels, u)
    is_near = (distance**2 - basin.distance**2) / 2 <= roughness.jitter()
    return replace(basin, u=u, distance=distance, converged=True) if is_near else basin
