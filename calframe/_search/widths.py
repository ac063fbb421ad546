"""Finds parameters whose feature is far narrower than their size, as a pulse's unix time is."""

import math
from dataclasses import replace

import numpy as np

from calframe._base.arrays import EPS, Array, line_through
from calframe._data.variable import FAR_FROM_ZERO, Focus
from calframe._data.variables import Space
from calframe._search.objective import Objective

# The limits here are chosen. A step is too long if it changes the outputs by over the first share
# of their spread, and their second difference is over the second share of their first.
VISIBLE, _BENT = 3e-3, 0.02
# A focus spreads over this many widths.
_WIDTHS = 10


def with_narrow_foci(objective: Objective, theta: Array, suspects: list[int]) -> Space:
    """Θ, with a focus on `theta` for those `suspects` whose differences would be too long."""
    space = objective.space
    variables = list(space.variables)
    for j in suspects:
        width, variable = _width(objective, theta, j), variables[j]
        if width is not None and abs(theta[j]) > FAR_FROM_ZERO * _WIDTHS * width:
            centre, spread = theta[j], _WIDTHS * width
            focus = (
                Focus(math.log(centre), spread / centre) if variable.log else Focus(centre, spread)
            )
            variables[j] = replace(variable, focus=focus)
    return Space(variables, space.constraints)


def _width(objective: Objective, theta: Array, j: int) -> float | None:
    """How far parameter `j` moves while the outputs bend, if its usual step is too long."""
    space, section = objective.space, objective.section
    place, u = int(space.continuous[:j].sum()), space.to_unit(theta)
    step = usual = float((objective.steps.central(u) * space.stretch(theta))[place])
    centre = section.mean(theta[None])[0]
    while step > 10 * EPS * abs(theta[j]):
        both = line_through(theta, j, theta[j] + np.array([-step, step]))
        if not (space.lower[j] <= both[0, j] and both[1, j] <= space.upper[j]):
            step /= 10
            continue
        below, above = section.mean(both) - centre
        with np.errstate(all="ignore"):
            bending = float(np.linalg.norm(above + below) / np.linalg.norm(above - below))
            change = max(np.linalg.norm(above), np.linalg.norm(below))
        if step == usual and not change > VISIBLE * np.linalg.norm(centre - centre.mean()):
            return None
        if bending < _BENT:
            return None if step == usual or not bending else step / bending
        step /= 10
    return None
