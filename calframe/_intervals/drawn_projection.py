"""Projects draws of reality and of the emulator's error onto θ, for norms with kinks.

No quadratic describes such a norm's minimum, and its profile is no guide either.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import gammaincinv

from calframe._algebra.normal import correlation_of, root, scaled_root, stratified_normals
from calframe._base.arrays import Array, Indices
from calframe._base.errors import log
from calframe._intervals.influence import Influence
from calframe._intervals.propagation import Propagation
from calframe._intervals.uncertainty import DRAWS, Uncertainty, shares_of
from calframe._search.basin import Basin
from calframe._search.descent import batch_width
from calframe._search.gauss_newton import GaussNewton, Rules, side_by_side
from calframe._search.objective import Objective
from calframe._search.simplex import nelder_mead

# Draws need a dense covariance at the norm's points, unless the errors there are independent.
_MOST_POINTS, _MOST_INDEPENDENT_POINTS = 2500, 20_000
# The steps after which a draw chooses among the minima, and the most that it takes.
_FIRST_STEPS, _STEPS = 12, 40
_MOST_RIVALS = 4
# A draw's minimum is found to this share of a standard error, far within the draws' own scatter.
_PRECISION = 2e-3
# A longer first step could leave the basin, whose rivals are followed from their own starts.
_RADIUS = 0.15


def from_draws(propagation: Propagation, rng: np.random.Generator) -> Uncertainty | None:
    """The uncertainty from projected draws, if the norm's size allows them."""
    if (drawn := _DrawnProjection(propagation, rng).draws()) is None:
        return None
    (draws, variances), space, best = drawn, propagation.objective.space, propagation.search.best
    theta, free = space.from_unit(best.u, best.levels), space.continuous
    budget = np.zeros((3, len(theta)))
    budget[:, free] = [*variances, (propagation.search.shift * space.stretch(theta)) ** 2]
    smooth = np.quantile(draws, [0.025, 0.975], axis=0, method="hazen")
    ends = np.where(free, smooth, np.quantile(draws, [0.025, 0.975], axis=0, method="nearest"))
    reach = propagation.multiplier * np.sqrt(budget[2])
    low = np.maximum(np.minimum(ends[0], theta - reach), space.lower)
    high = np.minimum(np.maximum(ends[1], theta + reach), space.upper)
    return Uncertainty(
        method="draws",
        degrees_of_freedom=propagation.errors.degrees_of_freedom,
        ranges=[[pair] for pair in zip(low.tolist(), high.tolist(), strict=True)],
        budget=budget,
        correlation=correlation_of(np.cov(draws.T)),
        draws=draws,
        extremes=draws[:0],
        pilot_extremes=draws[:0],
    )


@dataclass(frozen=True, eq=False)
class _Outcome:
    """Each draw's minimum (1 + draws, q) near a `basin`, and its cost.

    The first row is unperturbed, and shows the bias of this coarser, smoother cost.
    """

    basin: Basin
    units: Array
    costs: Array


class _Perturbed:
    """The distance near one minimum, with each row's `shifts` added to the residuals.

    `tilts` (rows, q) are added to the gradient of the cost, by residuals that are linear in θ.
    """

    def __init__(self, local: Influence, shifts: Array, tilts: Array, tolerance: float) -> None:
        self._local, self._objective, self._tolerance = local, local.objective, tolerance
        self._shifts, self._tilts = (np.pad(rows, ((1, 0), (0, 0))) for rows in (shifts, tilts))
        self._direction = local.r / (local.psi @ local.r or 1.0)
        count = len(self._shifts)
        self.outcome = _Outcome(local.basin, np.tile(local.basin.u, (count, 1)), np.zeros(count))

    def _residuals(self, rows: Indices, numbers: list[int], units: Array) -> Array:
        basin, rows = self._local.basin, rows[numbers]
        tilted = np.sum(self._tilts[rows] * (units - basin.u), axis=1, keepdims=True)
        plain = self._objective.many(basin.levels, units)
        return plain + self._shifts[rows] + tilted * self._direction

    def _slopes(self, rows: Indices, numbers: list[int], units: Array) -> Array:
        plain = self._objective.many_slopes(self._local.basin.levels, units, rough=True)
        return plain + self._direction[:, None] * self._tilts[rows[numbers], None]

    def descend(self, rows: Indices, iterations: int) -> None:
        """Take these `rows` of the outcome further down."""
        cost, outcome = self._local.cost, self.outcome
        rules = Rules(
            p=cost.p,
            smoothing=cost.smoothing,
            residual_size=cost.residual_size,
            tolerance=self._tolerance,
            iterations=iterations if len(outcome.basin.u) else 0,
            radius=_RADIUS,
        )
        walls = self._objective.lineariser.walls(outcome.basin.levels)
        for batch in np.array_split(rows, math.ceil(len(rows) / batch_width(self._objective))):
            descents = [GaussNewton(outcome.units[row], rules, walls=walls).run() for row in batch]
            ends = side_by_side(
                descents, partial(self._residuals, batch), partial(self._slopes, batch)
            )
            outcome.units[batch] = [end.u for end in ends]
            outcome.costs[batch] = cost(np.array([end.r for end in ends]))


class _DrawnProjection:
    def __init__(self, propagation: Propagation, rng: np.random.Generator) -> None:
        self.propagation, self.errors, self.rng = propagation, propagation.errors, rng
        self.objective, self.points = propagation.objective, propagation.objective.norm.points

    def draws(self) -> tuple[Array, Array] | None:
        """Draws of θ, and its variances (2, q) from the field and from the emulator."""
        propagation, size = self.propagation, len(self.points)
        free, uncertain = self.objective.space.continuous, self.objective.section.uncertain
        if self.objective.linear:
            dense = self.errors.reality is not None or uncertain
            if size > (_MOST_POINTS if dense else _MOST_INDEPENDENT_POINTS):
                return None
            rivals = [local for local, _ in propagation.rivals[:_MOST_RIVALS]]
            draws = self.project([propagation.local, *rivals])
            linearised = np.maximum([part.diagonal() for part in propagation.parts], 0)
            return draws, shares_of(linearised) * draws[:, free].var(axis=0)
        if self.errors.residual_sd is not None or size > _MOST_POINTS:
            return None
        draws = self.project_each(field=True, emulator=True)
        alone = [draws, draws[:1]]
        if uncertain:
            alone = [self.project_each(field=field, emulator=not field) for field in (True, False)]
        return draws, np.array([part[:, free].var(axis=0) for part in alone])

    def student_factors(self, count: int) -> Array:
        """Factors that turn normal draws into Student's."""
        half = min(self.errors.degrees_of_freedom, 1e6) / 2
        shares = (self.rng.permutation(count) + 0.5) / count
        return np.sqrt(half / gammaincinv(half, shares))[:, None]

    def field_root(self) -> Array | None:
        reality = self.errors.reality
        return None if reality is None else root(reality.covariance(self.points))

    def field_shifts(self, best: Influence) -> Array:
        """Draws (draws, R) of the target's error in the residuals."""
        sd, factor = self.errors.residual_sd, self.field_root()
        if sd is not None:
            directions = (best.gain * sd).T
        elif factor is not None:
            directions = factor @ best.gain_by_difference.T
        else:
            return np.zeros((DRAWS, len(best.r)))
        z = self.rng.standard_normal((DRAWS, len(directions)))
        # Stratifying along the directions that move θ reduces the percentiles' sampling error.
        left, singular, right = np.linalg.svd(directions, full_matrices=False)
        if len(singular) and singular[-1] > 1e-6 * singular[0]:
            axes = left @ right
            z += (stratified_normals(DRAWS, len(singular), self.rng) - z @ axes) @ axes.T
        z *= self.student_factors(DRAWS)
        return z * np.asarray(sd) if factor is None else self.objective.apply(z @ factor)

    def emulator_errors(self, local: Influence) -> tuple[Array, Array]:
        """Draws of the emulator's error: in the residuals, and in the slope of the cost."""
        objective, n, q = self.objective, len(self.points), len(local.basin.u)
        if not objective.section.uncertain:
            return np.zeros((DRAWS, 1)), np.zeros((DRAWS, q))
        beside, to_tilt = local.tilt_sums()
        joint = objective.section.project([(local.theta, np.eye(n)), *beside], objective.norm.exact)
        joint = np.vstack([joint[:n], to_tilt @ joint[n:]])
        joint = np.hstack([joint[:, :n], joint[:, n:] @ to_tilt.T])
        half = self.rng.standard_normal((DRAWS // 2, n + q)) @ scaled_root(joint)
        errors = np.vstack([half, -half]) * math.sqrt(self.propagation.local.variance_inflation)
        return -objective.apply(errors[:, :n]), errors[:, n:]

    def project(self, minima: list[Influence]) -> Array:
        """θ (draws, all parameters) that minimises each drawn distance."""
        log.info("Projecting %d draws onto %d minima", DRAWS, len(minima))
        field, perturbed = self.field_shifts(minima[0]), []
        errors = np.sqrt(self.propagation.variances)
        tolerance = max(_PRECISION * np.min(errors, where=errors > 0, initial=_RADIUS), 1e-9)
        for local in minima:
            shifts, tilts = self.emulator_errors(local)
            perturbed.append(_Perturbed(local, field + shifts, tilts, tolerance))
            perturbed[-1].descend(np.arange(DRAWS + 1), _FIRST_STEPS if len(minima) > 1 else _STEPS)
        outcomes = [each.outcome for each in perturbed]
        lowest = self.lowest(outcomes)
        if len(minima) > 1:
            # Each draw goes on only in the basin where its first steps took it lowest.
            for number, each in enumerate(perturbed):
                each.descend(
                    np.flatnonzero(np.append(True, lowest == number)), _STEPS - _FIRST_STEPS
                )
        return self.winners(outcomes, lowest)

    def project_each(self, *, field: bool, emulator: bool) -> Array:
        """The same for a norm with no linear residuals, whose differences are shifted."""
        objective, count, n = self.objective, DRAWS // 2, len(self.points)
        field_shifts, outcomes = np.zeros((count + 1, n)), []
        if field and (factor := self.field_root()) is not None:
            z = self.rng.standard_normal((count, n))
            field_shifts[1:] = z * self.student_factors(count) @ factor
        basins = self.propagation.search.basins
        near = [basin for basin in basins if basin.distance <= 1.5 * basins[0].distance]
        for basin in near[: _MOST_RIVALS + 1]:
            shifts = field_shifts.copy()
            if emulator and objective.section.uncertain:
                theta = objective.space.from_unit(basin.u, basin.levels)
                covariance = objective.section.project([(theta, np.eye(n))], objective.norm.exact)
                shifts[1:] += self.rng.standard_normal((count, n)) @ root(covariance)
            units, costs = zip(
                *(_shifted_minimum(objective, basin, s) for s in shifts), strict=True
            )
            outcomes.append(_Outcome(basin, np.array(units), np.array(costs)))
        return self.winners(outcomes, self.lowest(outcomes))

    def lowest(self, outcomes: list[_Outcome]) -> Indices:
        """For each draw, the basin with the least cost. Ties, as by a symmetry, take turns."""
        costs = np.array([outcome.costs[1:] for outcome in outcomes])
        tied = costs <= costs.min(axis=0) + 1e-7 * np.abs(costs.min(axis=0))
        return np.argmax(np.where(tied, self.rng.random(costs.shape), 0), axis=0)

    def winners(self, outcomes: list[_Outcome], lowest: Indices) -> Array:
        thetas = []
        for outcome in outcomes:
            units, bias = outcome.units[1:], outcome.units[0] - outcome.basin.u
            centred = np.clip(units - np.where((units > 0) & (units < 1), bias, 0), 0, 1)
            thetas.append(self.objective.space.from_unit(centred, outcome.basin.levels))
        return np.array(thetas)[lowest, np.arange(len(lowest))]


def _shifted_minimum(objective: Objective, basin: Basin, shift: Array) -> tuple[Array, float]:
    def distance(u: Array) -> float:
        difference = objective.differences(basin.levels, u[None])[0] + shift
        return objective.norm(difference) if np.isfinite(difference).all() else np.inf

    u = nelder_mead(distance, basin.u, 1e-5, rounds=1)[0] if len(basin.u) else basin.u
    return u, distance(u)
