"""How far θ could lie from the closest fit, if the simulator hides as much error as it shows.

With M = ∫ g gᵀ for the slopes g, an error as large as the visible discrepancy δ can move θⱼ by
‖δ‖·√(M⁻¹)ⱼⱼ, and no measurement would reveal it.
"""

import numpy as np

from calframe._base.arrays import Array, spread
from calframe._intervals.cost import Cost
from calframe._intervals.influence import Influence
from calframe._intervals.target_error import TargetError
from calframe._reality.anchored import AnchoredReality
from calframe._search.objective import Objective
from calframe._search.search import SearchResult
from calframe._surrogates.reality import Reality

# The limits here are chosen. A misfit is clear at this many times the error of the surrogates,
# and above this share of reality's own size.
_CLEAR, _LEAST = 2.0, 1e-6
# Those errors are taken at so many points.
_GAUGED = 24


def discrepancy_range(search: SearchResult, error: TargetError) -> dict[str, tuple[float, float]]:
    """That range by name, if the target is reality and the simulator clearly misses it."""
    objective, best = search.coarse, search.best
    space = objective.space
    if error.residual_sd is not None or objective.factor is None or not len(best.u):
        return {}
    theta, r = space.from_unit(best.u, best.levels), objective.residuals(best.levels, best.u)
    if not _is_clear(objective, error.reality, theta, r):
        return {}
    local = Influence(objective, Cost(2, r), best, False)
    reach = np.linalg.norm(r) * np.sqrt(local.inverse.diagonal()) * space.stretch(theta)
    ranges, reach = {}, np.where(local.flat, np.inf, reach)
    for v, value, half in zip(space.free, theta[space.continuous], reach, strict=True):
        moves = np.array([-half, half])
        with np.errstate(over="ignore"):
            low, high = value * np.exp(moves / value) if v.log else value + moves
        ranges[v.name] = max(float(low), v.limits[0]), min(float(high), v.limits[1])
    return ranges


def _is_clear(
    objective: Objective, reality: Reality | AnchoredReality | None, theta: Array, r: Array
) -> bool:
    assert objective.factor is not None
    if r @ r <= _LEAST**2 * np.sum((objective.factor * objective.target) ** 2):
        return False
    if isinstance(reality, AnchoredReality) and not reality.discrepant.any():
        return False
    rows = spread(len(r), _GAUGED)
    variances = np.zeros(len(r[rows]))
    if isinstance(reality, Reality):
        variances += reality.covariance(objective.norm.points[rows]).diagonal()
    if objective.section.uncertain:
        variances += objective.section.variance(theta[None])[0, rows]
    weights = objective.factor**2
    return bool(r @ r > _CLEAR**2 * np.average(variances, weights=weights[rows]) * weights.sum())
