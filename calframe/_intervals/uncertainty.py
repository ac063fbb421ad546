"""Turns the errors of a search's target into intervals, standard errors and draws of θ."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from calframe._algebra.normal import scaled_root, stratified_normals
from calframe._base.arrays import Array
from calframe._data.variables import Space
from calframe._intervals.drawn_projection import DRAWS, DrawnProjection
from calframe._intervals.local_model import Region
from calframe._intervals.profile import Intervals
from calframe._intervals.propagation import Propagation
from calframe._intervals.target_error import TargetError
from calframe._search.estimate import Estimate
from calframe._search.search import SearchResult

# Draws need a dense covariance at the norm's points.
_MOST_POINTS = 2500
Ranges = list[list[tuple[float, float]]]


@dataclass(frozen=True, kw_only=True, eq=False)
class Uncertainty:
    """What is known of θ's error, by parameter.

    Attributes
    ----------
    ranges : list of lists of (low, high)
        The pieces of each 95% interval, in order.
    budget : (3, parameters) array
        The variances from the field, the emulator and the quadrature; NaN where there are none.
    open : dict
        By name, the sides, "below" and "above", on which the data set no limit.
    likelihood : bool
        Whether the cost is a log-likelihood, whose ratio then decides between minima.
    moves : (draws, q) array or None
        Draws of the linearised error in unit coordinates.
    regions : list of Region
        The plausible θ about each minimum.
    extremes, pilot_extremes : (·, parameters) arrays
        θ at the intervals' ends; and the other pilots that fit as well, where slopes do not lead.
    """

    method: str
    degrees_of_freedom: float
    ranges: Ranges
    budget: Array
    draws: Array
    open: dict[str, list[str]] = field(default_factory=dict)
    likelihood: bool = False
    moves: Array | None = None
    regions: Sequence[Region] = ()
    extremes: Array
    pilot_extremes: Array

    def applied(self, estimate: Estimate, space: Space) -> Estimate:
        """`estimate` with these intervals."""
        pieces = dict(zip(space.names, self.ranges, strict=True))
        details = {"method": self.method, "degrees_of_freedom": self.degrees_of_freedom}
        sources = ("field", "emulator", "quadrature")
        return replace(
            estimate,
            interval={name: (own[0][0], own[-1][1]) for name, own in pieces.items()},
            ranges={name: own for name, own in pieces.items() if len(own) > 1},
            standard_error=space.label(np.sqrt(self.budget.sum(axis=0))),
            error_budget={
                name: dict(zip(sources, column.tolist(), strict=True))
                for name, column in zip(space.names, np.sqrt(self.budget).T, strict=True)
            },
            draws=self.draws,
            diagnostics={**estimate.diagnostics, "uncertainty": details | {"open": self.open}},
        )


def _merged(pieces: list[tuple[float, float]], gap: float = 0.0) -> list[tuple[float, float]]:
    merged: list[tuple[float, float]] = []
    for low, high in sorted(pieces):
        if merged and low <= merged[-1][1] + gap:
            merged[-1] = merged[-1][0], max(merged[-1][1], high)
        else:
            merged.append((low, high))
    return merged


def _ranges(space: Space, boxes: list[Intervals]) -> Ranges:
    ends = np.array([space.from_unit(box.ends, box.basin.levels) for box in boxes])
    pairs = zip(space.variables, ends.transpose(2, 0, 1).tolist(), strict=True)
    return [_merged([(low, high) for low, high in own], float(v.integer)) for v, own in pairs]


def _extremes(space: Space, main: list[Intervals], rivals: list[Intervals], every: bool) -> Array:
    """θ at the rivals and at the ends that were followed; or at `every` end."""
    points = [(own, u) for own in main + rivals for u in own.followed + own.predicted * every]
    points += [(own, own.basin.u) for own in rivals]
    rows = [space.from_unit(u, own.basin.levels) for own, u in points]
    return np.reshape(rows, (-1, len(space.names)))


def _from_pilot(
    own: Propagation, pilot: Propagation, watchful: bool
) -> tuple[bool, Intervals, Intervals]:
    """Whether the pilot's intervals serve for θ̂; those, widened to its errors; and moved to it.

    Anchored reality is linear in θ, so only the likelihood of the measurements knows where the
    simulator is not. If the simulator misfits, it speaks only for parameters that slopes miss.
    """
    best, start, local = own.found.basins[0], pilot.found.basins[0], pilot.local
    least = pilot.rises(local, pilot.parts[0].diagonal())
    reach = own.multiplier * np.sqrt(np.maximum(own.variances, pilot.variances))
    near = best.levels == start.levels and bool(np.all(np.abs(best.u - start.u) <= reach + 1e-9))
    missed = local.flat | (own.parts[0].diagonal() < 0.5 * pilot.parts[0].diagonal())
    serves = near and not own.misfits
    rises = np.maximum(pilot.rises(local, own.variances), least)
    box = pilot.intervals(local, np.where(missed | serves, rises, -1), watchful)
    if not near:
        return False, box, Intervals(best, np.where(missed, box.ends, best.u), box.open)
    # An end that the profile took to a bound stays there.
    stays = (np.abs(box.ends - 0.5) >= 0.5) & (missed | serves)
    ends = np.clip(box.ends + ~stays * (best.u - start.u), 0, 1)
    moved = [
        [np.clip(u + best.u - start.u, 0, 1) for u in own] for own in (box.predicted, box.followed)
    ]
    return serves, box, Intervals(best, ends, box.open, *moved)


def _drawn(own: Propagation, rng: np.random.Generator) -> tuple[Array, Array] | None:
    """Draws of θ and the variances (2, q) from both sources, if the norm's size allows them."""
    objective, projection = own.objective, DrawnProjection(own, rng)
    free, size = objective.space.continuous, len(objective.norm.points)
    if objective.linear:
        dense = own.errors.reality is not None or objective.section.uncertain
        if size > _MOST_POINTS * (1 if dense else 8):
            return None
        draws = projection.project([own.local, *(local for local, _ in own.rivals[:4])])
        linear = np.maximum([part.diagonal() for part in own.parts], 0)
        total = linear.sum(axis=0)
        shares = np.where(total > 0, linear / np.where(total > 0, total, 1), [[1], [0]])
        return draws, shares * draws[:, free].var(axis=0)
    if own.errors.residual_sd is not None or size > _MOST_POINTS:
        return None
    draws = projection.project_each(True, True)
    alone = [draws, draws[:1]]
    if objective.section.uncertain:
        alone = [projection.project_each(True, False), projection.project_each(False, True)]
    return draws, np.array([part[:, free].var(axis=0) for part in alone])


def _from_draws(own: Propagation, draws: Array, variances: Array) -> Uncertainty:
    space, best = own.objective.space, own.found.basins[0]
    theta, free = space.from_unit(best.u, best.levels), space.continuous
    budget = np.zeros((3, len(theta)))
    budget[:2, free], budget[2, free] = variances, (own.found.shift * space.stretch(theta)) ** 2
    smooth = np.quantile(draws, [0.025, 0.975], axis=0, method="hazen")
    ends = np.where(free, smooth, np.quantile(draws, [0.025, 0.975], axis=0, method="nearest"))
    reach = own.multiplier * np.sqrt(budget[2])
    low = np.maximum(np.minimum(ends[0], theta - reach), space.lower)
    high = np.minimum(np.maximum(ends[1], theta + reach), space.upper)
    return Uncertainty(
        method="draws",
        degrees_of_freedom=own.errors.degrees_of_freedom,
        ranges=[[pair] for pair in zip(low.tolist(), high.tolist(), strict=True)],
        budget=budget,
        draws=draws,
        extremes=draws[:0],
        pilot_extremes=draws[:0],
    )


def _open_sides(space: Space, boxes: list[Intervals]) -> dict[str, list[str]]:
    sides = np.any([box.open for box in boxes], axis=0).T
    names = [
        [word for word, on in zip(("below", "above"), own, strict=True) if on] for own in sides
    ]
    return {v.name: own for v, own in zip(space.free, names, strict=True) if own}


def quantify(
    found: SearchResult,
    errors: TargetError,
    seed: int,
    *,
    pilot: tuple[SearchResult, TargetError] | None = None,
    watchful: bool = False,
    checked: bool = True,
) -> Uncertainty | None:
    """The uncertainty of the best minimum; None if the norm allows none to be found.

    `pilot` is the least-squares search that an anchored target rests on. For `watchful`, see
    `Profile`. Unless `checked`, the linearised intervals are taken as they are, at no call.
    """
    own, rng = Propagation(found, errors), np.random.default_rng([seed, 3])
    space, best, linear = found.objective.space, found.basins[0], own.objective.linear
    smooth = linear and (1.5 <= own.cost.p <= 8 or errors.residual_sd is not None)
    if not linear:
        drawn = _drawn(own, rng) if checked else None
        return drawn and _from_draws(own, *drawn)
    main, rivals, pilots, serves = [], [], [], False
    pilot_extremes = np.empty((0, len(space.names)))
    if pilot is not None and checked:
        # If the simulator fits, every norm has nearly the minimum and the errors of L2.
        guide, plain = Propagation(*pilot), own if smooth else Propagation(found, errors, 2)
        serves, box, moved = _from_pilot(plain, guide, watchful)
        main, pilots = [moved], guide.rival_intervals()
        pilot_extremes = _extremes(space, [box], pilots, False)
        own, smooth = (plain, True) if serves else (own, smooth)
    if checked and not smooth and (drawn := _drawn(own, rng)) is not None:
        result = _from_draws(own, *drawn)
        if not main:
            return result
        pairs = zip(result.ranges, _ranges(space, main + pilots), strict=True)
        ranges, sides = [_merged(a + b) for a, b in pairs], _open_sides(space, main)
        return replace(result, ranges=ranges, open=sides, pilot_extremes=pilot_extremes)
    if not (smooth and checked):
        reach = own.multiplier * np.sqrt(own.variances) + own.local.flat
        ends = np.clip([best.u - reach, best.u + reach], 0, 1)
        main.append(Intervals(best, ends, np.tile(own.local.flat, (2, 1))))
        rivals = [Intervals(r.basin, np.tile(r.basin.u, (2, 1)), ends < 0) for r, _ in own.rivals]
    elif not serves:
        main.append(own.intervals(own.local, own.rises(own.local, own.variances), watchful))
        rivals = own.rival_intervals()
    return _summary(own, main, rivals + pilots, pilot_extremes, rng)


def _summary(
    own: Propagation,
    main: list[Intervals],
    rivals: list[Intervals],
    pilot_extremes: Array,
    rng: np.random.Generator,
) -> Uncertainty:
    """From the boxes about the best minimum, and about its `rivals`."""
    space, best, t = own.objective.space, own.found.basins[0], own.multiplier
    theta, q, free = space.from_unit(best.u, best.levels), len(best.u), space.continuous
    low, high = np.min([e.ends[0] for e in main], axis=0), np.max([e.ends[1] for e in main], axis=0)
    covariance, factors = np.sum(own.parts, axis=0), np.ones(q)
    if own.errors.profiled:
        inside = (low > 0) & (high < 1) & (covariance.diagonal() > 0)
        factors[inside] = (high - low)[inside] / (2 * t * np.sqrt(covariance.diagonal()[inside]))
        covariance = covariance * np.outer(factors, factors)
    if q and covariance.diagonal().max() > 1:
        # No error exceeds the range, however flat the cost.
        values, vectors = np.linalg.eigh(covariance)
        covariance = vectors * np.clip(values, 0, 1) @ vectors.T
    z = stratified_normals(DRAWS, q, rng)
    moves = z @ scaled_root(covariance) * t / 1.96
    half = (high - low) / 2
    units = best.u + np.where(own.local.flat, (low + half - best.u) + z * half / 1.96, moves)
    draws = space.from_unit(
        np.clip(units, np.maximum(low - half, 0), np.minimum(high + half, 1)), best.levels
    )
    for number, rival in enumerate(rivals):
        rows = slice(number + 1, None, max(len(rivals) + 1, 3))
        units = rival.ends.mean(axis=0) + z[rows] * np.ptp(rival.ends, axis=0) / 3.92
        draws[rows] = space.from_unit(np.clip(units, 0, 1), rival.basin.levels)

    budget = np.zeros((3, len(theta)))
    variances = [
        *(np.maximum(part.diagonal(), 0) * factors**2 for part in own.parts),
        own.found.shift**2,
    ]
    variances[0] = np.where(own.local.flat, (half / t) ** 2, variances[0])
    budget[:, free] = np.array(variances) * space.stretch(theta) ** 2
    if rivals and own.errors.residual_sd is None:
        total = budget[:2].sum(axis=0)
        shares = np.where(total > 0, budget[:2] / np.where(total > 0, total, 1), [[1], [0]])
        budget[:2] = shares * np.maximum(draws.var(axis=0), total)
    sides = _open_sides(space, main + rivals)
    budget[:, np.isin(space.names, list(sides))] = np.nan
    curved = len(_extremes(space, main, rivals, False)) or (low <= 0).any() or (high >= 1).any()
    return Uncertainty(
        method="profile" if curved else "linearised",
        degrees_of_freedom=own.errors.degrees_of_freedom,
        ranges=_ranges(space, [replace(main[0], ends=np.array([low, high])), *rivals]),
        budget=budget,
        draws=draws,
        open=sides,
        likelihood=own.errors.residual_sd is not None,
        moves=moves,
        regions=[
            Region(box.basin, box.ends, covariance * t**2)
            for box in [replace(main[0], basin=best, ends=np.array([low, high])), *rivals]
        ],
        extremes=_extremes(space, main, rivals, True),
        pilot_extremes=pilot_extremes,
    )
