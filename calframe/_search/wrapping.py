"""Looks beyond the opposite bound of an estimate that lies near one, as a phase may."""

import math
from collections.abc import Iterator

import numpy as np

from calframe._base.arrays import line_through
from calframe._search.basin import Basin
from calframe._search.objective import Objective

# The limits here are chosen. A bound is near within this many standard errors.
_NEAR = 4.0
# The bounds meet if the residuals at the two differ by under this share of how they do from those
# at a point between, which is at no simple fraction of the range.
_MEETING, _BETWEEN = 0.1, 0.38


def beyond_bounds(objective: Objective, best: Basin) -> Iterator[tuple[int, Basin]]:
    """Each coordinate whose bounds meet near `best`, and a start at the opposite one."""
    if not (len(best.u) and objective.linear and math.isfinite(best.distance)):
        return
    slopes = objective.slopes(best, rough=True)
    lengths = np.maximum(np.linalg.norm(slopes, axis=0), 1e-150)
    unit, sd = slopes / lengths, best.distance / math.sqrt(len(slopes))
    inflation = np.linalg.inv(unit.T @ unit + 1e-9 * np.eye(len(lengths))).diagonal()
    reach = _NEAR * sd * np.sqrt(np.abs(inflation)) / lengths
    # A parameter that the data hardly place is near both bounds, and the scan has seen both.
    near = (np.minimum(best.u, 1 - best.u) <= reach) & (reach < 0.5)
    for j in np.flatnonzero(near).tolist():
        variable = objective.space.free[j]
        if variable.focus or variable.log or variable.integer or not objective.meter.affords(3):
            continue
        ends = line_through(best.u, j, np.array([0.0, 1.0, _BETWEEN]))
        low, high, between = objective.many(best.levels, ends)
        with np.errstate(all="ignore"):
            meet = np.linalg.norm(high - low) < _MEETING * np.linalg.norm(between - low)
        if meet:
            yield j, Basin(ends[int(best.u[j] < 0.5)], best.levels)
