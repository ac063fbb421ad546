"""Sets of local minima: which are distinct, and their polishing."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._search.basin import Basin
from calframe._search.descent import ROUGH, descend, descend_all
from calframe._search.objective import Objective
from calframe._search.settling import roughness_at, settled
from calframe._search.starts import middle

# Distances that agree to this share are a tie, and points this close in unit coordinates are one.
_TIE, _SAME_POINT = 1e-9, 1e-5
_MOST_KEPT = 10
# The calls for each parameter that unfinished descents may share: half of what a scan may take.
_CRAWLING_CALLS = 500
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
    # Descents that ran out of steps can crawl for long, so only the best may go on without limit.
    crawling = [b for b in rough[1:] if not b.converged and objective.policy.scans_in_stages]
    rough = [basin for basin in rough if basin not in crawling]
    polished = dict(zip(rough, descend_all(objective, rough), strict=True))
    meter, least = objective.meter, min(basin.distance for basin in [*basins, *polished.values()])
    ceiling = meter.calls + _CRAWLING_CALLS * len(basins[0].u) * meter.cost
    for basin in crawling:
        further = basin
        while not further.converged and meter.calls < ceiling:
            further = descend(objective, further, ROUGH)
        polished[basin] = descend(objective, further) if further.distance < least else further
        least = min(least, polished[basin].distance)
    best, *others = distinct(objective, [polished.get(basin, basin) for basin in basins], basins)
    if (
        not objective.policy.scans_in_stages
        or not (roughness := roughness_at(objective, best)).total
    ):
        return [best, *others]
    objective.roughness = roughness
    # Minima that lie within the jags of the best one are none of the smooth distance.
    best = settled(objective, best, roughness)
    return [best, *(other for other in others if not _joined(objective, best, other))]


def _stayed(basins: Sequence[Basin], before: Sequence[Basin]) -> bool:
    """Whether each has moved far less than the others lay from it, so no ridge needs testing."""
    if len(before) != len(basins):
        return False
    old, new = (np.array([basin.u for basin in group]) for group in (before, basins))
    gaps = np.abs(old[:, None] - old).max(axis=2, initial=0) + np.eye(len(old))
    return bool(np.all(np.abs(new - old).max(axis=1, initial=0) < 0.2 * gaps.min(axis=1)))


def _joined(objective: Objective, a: Basin, b: Basin) -> bool:
    rounding = max(_TIE, min(100 * objective.steps.precision, 1e-3))
    ridge = max(a.distance, b.distance) * (1 + rounding) + objective.floor
    ridge = (
        math.sqrt(ridge**2 + 2 * objective.roughness.jitter())
        if objective.roughness.total
        else ridge
    )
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
