"""Sums up the intervals about each minimum, a box in unit coordinates, as θ's uncertainty."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from calframe._algebra.normal import correlation_of, stratified_normals
from calframe._base.arrays import Array
from calframe._data.variables import Space
from calframe._intervals.local_model import Region
from calframe._intervals.profile import Intervals
from calframe._intervals.propagation import Propagation
from calframe._intervals.uncertainty import DRAWS, Ranges, Uncertainty, merged, shares_of

# The half-width of a normal 95% interval, in standard deviations.
_NORMAL_REACH = 1.96


@dataclass(frozen=True, eq=False)
class Boxes:
    """The boxes about the best minimum, whose hull counts, and those about its `rivals`."""

    space: Space
    main: list[Intervals] = field(default_factory=list)
    rivals: list[Intervals] = field(default_factory=list)

    def plus(self, main: Intervals, rivals: list[Intervals]) -> "Boxes":
        return Boxes(self.space, [*self.main, main], rivals + self.rivals)

    @cached_property
    def hull(self) -> Array:
        """The ends (2, q) about the best minimum."""
        ends = np.array([box.ends for box in self.main])
        return np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])

    @property
    def ranges(self) -> Ranges:
        """The pieces of each parameter's interval."""
        space, boxes = self.space, [replace(self.main[0], ends=self.hull), *self.rivals]
        ends = np.array([space.from_unit(box.ends, box.basin.levels) for box in boxes])
        pairs = zip(space.variables, ends.transpose(2, 0, 1).tolist(), strict=True)
        # Whole numbers that are next to each other leave no gap.
        return [merged(list(map(tuple, pieces)), float(v.integer)) for v, pieces in pairs]

    @property
    def open_sides(self) -> dict[str, list[str]]:
        """By name, the sides on which the data set no limit."""
        sides = np.any([box.open for box in self.main + self.rivals], axis=0).T
        words = [
            [word for word, on in zip(("below", "above"), row, strict=True) if on] for row in sides
        ]
        return {v.name: row for v, row in zip(self.space.free, words, strict=True) if row}

    def extremes(self, *, every: bool) -> Array:
        """θ at the rivals and at the ends that were followed; or at `every` end."""
        points = [
            (box, u)
            for box in self.main + self.rivals
            for u in (box.followed + box.predicted if every else box.followed)
        ]
        points += [(box, box.basin.u) for box in self.rivals]
        rows = [self.space.from_unit(u, box.basin.levels) for box, u in points]
        return np.array(rows).reshape(-1, len(self.space.names))


def from_boxes(
    propagation: Propagation, boxes: Boxes, pilot_extremes: Array, rng: np.random.Generator
) -> Uncertainty:
    best, t, errors = propagation.search.best, propagation.multiplier, propagation.errors
    widening = _profile_widening(propagation, boxes.hull)
    covariance = _within_range(np.sum(propagation.parts, axis=0) * np.outer(widening, widening))
    z = stratified_normals(DRAWS, len(best.u), rng)
    moves = z @ propagation.root(covariance) * t / _NORMAL_REACH
    draws, sides = _draws(propagation, boxes, z, moves), boxes.open_sides
    budget = _budget(propagation, boxes, widening, draws)
    budget[:, [name in sides for name in boxes.space.names]] = np.nan
    followed = boxes.rivals or any(box.followed for box in boxes.main)
    at_bound = (boxes.hull[0] <= 0).any() or (boxes.hull[1] >= 1).any()
    regions = [(best, boxes.hull), *((box.basin, box.ends) for box in boxes.rivals)]
    free, in_order = boxes.space.continuous, np.zeros((len(boxes.space.names),) * 2)
    in_order[np.ix_(free, free)] = covariance
    return Uncertainty(
        method="profile" if followed or at_bound else "linearised",
        degrees_of_freedom=errors.degrees_of_freedom,
        ranges=boxes.ranges,
        budget=budget,
        correlation=correlation_of(in_order),
        draws=draws,
        open=sides,
        likelihood=errors.residual_sd is not None,
        moves=moves,
        regions=[Region(basin, ends, covariance * t**2) for basin, ends in regions],
        extremes=boxes.extremes(every=True),
        pilot_extremes=pilot_extremes,
    )


def _profile_widening(propagation: Propagation, hull: Array) -> Array:
    """The factor on each linearised error; for a deviance, what makes it match the profile's."""
    (low, high), factors = hull, np.ones(hull.shape[1])
    if propagation.errors.profiled:
        variances = np.sum(propagation.parts, axis=0).diagonal()
        inside = (low > 0) & (high < 1) & (variances > 0)
        widths = 2 * propagation.multiplier * np.sqrt(variances[inside])
        factors[inside] = (high - low)[inside] / widths
    return factors


def _within_range(covariance: Array) -> Array:
    """No error exceeds the range, however flat the cost."""
    if covariance.diagonal().max(initial=0) <= 1:
        return covariance
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.clip(values, 0, 1) @ vectors.T)


def _draws(propagation: Propagation, boxes: Boxes, z: Array, moves: Array) -> Array:
    """θ from the linearised `moves`; from the boxes where it has no slope, and about rivals."""
    space, best, (low, high) = boxes.space, propagation.search.best, boxes.hull
    half = (high - low) / 2
    units = np.where(propagation.local.flat, low + half + z * half / _NORMAL_REACH, best.u + moves)
    limits = np.maximum(low - half, 0), np.minimum(high + half, 1)
    draws = space.from_unit(np.clip(units, *limits), best.levels)
    for number, rival in enumerate(boxes.rivals):
        rows = slice(number + 1, None, max(len(boxes.rivals) + 1, 3))
        units = rival.ends.mean(axis=0) + z[rows] * np.ptp(rival.ends, axis=0) / (2 * _NORMAL_REACH)
        draws[rows] = space.from_unit(np.clip(units, 0, 1), rival.basin.levels)
    return draws


def _budget(propagation: Propagation, boxes: Boxes, widening: Array, draws: Array) -> Array:
    """The variances (3, parameters) from the field, the emulator and the quadrature."""
    space, best = boxes.space, propagation.search.best
    field, emulator = (np.maximum(part.diagonal(), 0) * widening**2 for part in propagation.parts)
    without_slope = ((boxes.hull[1] - boxes.hull[0]) / 2 / propagation.multiplier) ** 2
    field = np.where(propagation.local.flat, without_slope, field)
    stretch = space.stretch(space.from_unit(best.u, best.levels))
    budget = np.zeros((3, len(space.names)))
    budget[:, space.continuous] = np.array([field, emulator, propagation.numerical]) * stretch**2
    if boxes.rivals and propagation.errors.residual_sd is None:
        budget[:2] = shares_of(budget[:2]) * np.maximum(draws.var(axis=0), budget[:2].sum(axis=0))
    return budget
