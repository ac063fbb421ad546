"""Sets of local minima: which are distinct, and their polishing."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._search.basin import Basin
from calframe._search.descent import descend_all
from calframe._search.objective import Objective
from calframe._search.starts import middle

# Distances that agree to this share are a tie, and points this close in unit coordinates are one.
_TIE, _SAME_POINT = 1e-9, 1e-5
_MOST_KEPT = 10
# Where a ridge is looked for, as shares of the way from one minimum to another.
_ALONG = 0.5, 0.03, 0.25, 0.75, 0.1


class NoDistance(InputError):
    """No θ that was tried gave a finite distance."""


def distinct(
    objective: Objective, basins: list[Basin], before: Sequence[Basin] = ()
) -> list[Basin]:
    """The best `basins` that ridges separate, in order. The initial value wins a tie.

    `before` are the distinct minima that they came from, if they did.
    """
    ranked = sorted((b for b in basins if b.distance < math.inf), key=lambda b: b.distance)
    if not ranked:
        raise _no_distance(objective)
    if len(ranked) == 1:
        return ranked
    tie = ranked[0].distance * (1 + _TIE) + objective.floor
    ranked.sort(key=lambda basin: not (basin.from_initial and basin.distance <= tie))
    apart = not objective.policy.retests_ridges and _stayed(basins, before)
    kept: list[Basin] = []
    for basin in ranked:
        peers = [other for other in kept if other.levels == basin.levels]
        if any(np.abs(basin.u - other.u).max(initial=0) < _SAME_POINT for other in peers):
            continue
        if apart or not any(_joined(objective, basin, other) for other in peers):
            kept.append(basin)
        if len(kept) == _MOST_KEPT:
            break
    return kept


def polish(objective: Objective, basins: list[Basin]) -> list[Basin]:
    """`basins` to full precision, but for those that are clearly worse than the best."""
    least = min(basin.distance for basin in basins)
    close = objective.policy.polished_within * least + 1e9 * objective.floor
    smooth = objective.norm.p == 2 and objective.norm.residuals is not None
    rough = [b for b in basins if not (smooth and b.converged and close < b.distance < math.inf)]
    polished = dict(zip(rough, descend_all(objective, rough), strict=True))
    return distinct(objective, [polished.get(basin, basin) for basin in basins], basins)


def _stayed(basins: Sequence[Basin], before: Sequence[Basin]) -> bool:
    """Whether each has moved far less than the others lay from it, so no ridge needs testing."""
    if len(before) != len(basins):
        return False
    old, new = (np.array([basin.u for basin in group]) for group in (before, basins))
    gaps = np.abs(old[:, None] - old).max(axis=2, initial=0) + np.eye(len(old))
    return bool(np.all(np.abs(new - old).max(axis=1, initial=0) < 0.2 * gaps.min(axis=1)))


def _joined(objective: Objective, a: Basin, b: Basin) -> bool:
    rounding = max(_TIE, 100 * objective.steps.precision)
    ridge = max(a.distance, b.distance) * (1 + rounding) + objective.floor
    between: Iterable[Array] = (a.u + share * (b.u - a.u) for share in _ALONG)
    if walls := objective.lineariser.walls(a.levels, a.edge or b.edge):
        between = map(walls.restore, between)
    return all(objective.distance(a.levels, u) <= ridge for u in between)


def _no_distance(objective: Objective) -> NoDistance:
    space = objective.space
    theta = space.from_unit(middle(space), space.combinations()[0])
    failing = objective.norm.points[~np.isfinite(objective.section.mean(theta[None])[0])]
    where = f", where x = {failing[0].tolist()} fails" if len(failing) else ""
    return NoDistance(
        f"The distance is NaN or infinite at every θ tried, such as {space.format(theta)}{where}. "
        "Check the simulator, and the bounds of the inputs and parameters. "
        f"{objective.meter.cause}".strip()
    )
