"""Carries the errors of the measurements and of the emulator through the projection onto θ."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import lapack
from scipy.special import gammaincinv, ndtri, stdtrit

from calframe._base.arrays import Array, Indices
from calframe._base.errors import log
from calframe._inference.linearization import Linearization
from calframe._inference.target_error import TargetError
from calframe._search.batch_descent import Cost, descend_each, descend_many
from calframe._search.estimate import Estimate
from calframe._search.objective import Basin
from calframe._search.search import SearchResult

_DRAWS = 200
_FIRST_STEPS, _STEPS = 6, 30
# A rival minimum is followed if the best leads it by fewer standard deviations than this.
_LEAD = 3.0
_MOST_RIVALS = 4
# Draws need a dense covariance at the norm's points.
_MOST_POINTS = 2500


def root(covariance: Array) -> Array:
    """The symmetric square root, which unlike a pivoted factor is continuous in the matrix."""
    top = covariance.diagonal().max(initial=0)
    if not top > 0:
        return np.zeros_like(covariance)
    factor, order, rank, _ = lapack.dpstrf(covariance / top, lower=1, tol=1e-11)
    columns = np.tril(factor[:, :rank])[np.argsort(order)]
    left, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return math.sqrt(top) * (left * singular) @ left.T


def _scaled_root(covariance: Array) -> Array:
    """M with MᵀM the covariance, for variables in different units."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), 0))
    sd = np.where(sd > 0, sd, 1.0)
    return root(covariance / np.outer(sd, sd)) * sd


def _stratified_normals(count: int, width: int, rng: np.random.Generator) -> Array:
    """Normal draws whose every column holds evenly spaced quantiles."""
    ranks = rng.permuted(np.tile(np.arange(count), (width, 1)), axis=1).T
    return ndtri((ranks + 0.5) / count)


class _Propagation:
    """The uncertainty of one search's result."""

    def __init__(self, found: SearchResult, errors: TargetError, seed: int) -> None:
        self.found, self.errors, self.objective = found, errors, found.coarse
        self.rng = np.random.default_rng([seed, 3])
        self.best, self.points = found.basins[0], self.objective.norm.points
        r = self.objective.residuals(self.best.levels, self.best.u)
        self.cost = Cost(self.objective.norm.p, r)
        self.inflation = 1.0
        self.multiplier = float(stdtrit(min(errors.degrees_of_freedom, 1e9), 0.975))

    def local(self, basin: Basin) -> Linearization:
        # Classical standard errors, as NIST certifies them, leave the curvature out.
        return Linearization(self.objective, self.cost, basin, self.errors.residual_sd is None)

    def field_covariance(self, on_residuals: Array, on_differences: Array) -> Array:
        """The covariance of sums of the target's error, weighed in both ways."""
        errors = self.errors
        if errors.residual_sd is not None:
            return on_residuals * errors.residual_sd**2 @ on_residuals.T
        if errors.reality is None or not len(on_residuals):
            return np.zeros((len(on_residuals),) * 2)
        return errors.reality.project(self.points, on_differences)

    def rivals(self, best: Linearization) -> list[Linearization]:
        """The other minima that the errors could make the lowest."""
        others = [self.local(basin) for basin in self.found.basins[1:]]
        others = [other for other in others if np.isfinite(other.value)]
        if not others:
            return []
        gaps = np.array([other.psi - best.psi for other in others])
        pulled = gaps if self.errors.reality is None else self.objective.pull_back(gaps)
        variances = np.maximum(self.field_covariance(gaps, pulled).diagonal(), 0)
        variances = variances + self.inflation * best.emulator_cost_variance()
        reach = _LEAD * self.multiplier / 1.96
        return [
            other
            for other, variance in zip(others, variances, strict=True)
            if other.value - best.value
            <= reach * math.sqrt(variance + self.inflation * other.emulator_cost_variance())
            + 1e-9 * best.value
        ][:_MOST_RIVALS]

    def is_linear(self, best: Linearization, covariance: Array) -> bool:
        """Whether one linearisation describes the minimum as far as the errors reach."""
        u, sd = self.best.u, np.sqrt(np.maximum(covariance.diagonal(), 0))
        if np.any((np.minimum(u, 1 - u) < 1.3 * self.multiplier * sd) & (sd > 0)):
            return False
        if self.errors.residual_sd is not None or sd.max(initial=0) < 1e-5:
            return True
        if not 1.5 <= self.cost.p <= 8:
            return False
        # Each parameter's two standard errors, with the others following it.
        moves = 2 * covariance[sd > 0] / sd[sd > 0, None]
        linear = moves @ best.slopes.T
        curved = np.sum(moves @ best.hessian_correction * moves, axis=1)
        expected = (linear**2 @ best.weights + curved) / 2
        around = np.clip(u + np.vstack([moves, -moves]), 0, 1)
        rise = self.cost(self.objective.many(self.best.levels, around)) - best.value
        return bool(np.all(np.abs(rise - np.tile(expected, 2)) <= 0.3 * np.tile(expected, 2)))

    def student_factors(self, count: int) -> Array:
        """Factors that turn normal draws into Student's."""
        half = min(self.errors.degrees_of_freedom, 1e6) / 2
        shares = (self.rng.permutation(count) + 0.5) / count
        return np.sqrt(half / gammaincinv(half, shares))[:, None]

    def field_root(self) -> Array | None:
        reality = self.errors.reality
        return None if reality is None else root(reality.covariance(self.points))

    def field_shifts(self, best: Linearization) -> Array:
        """Draws (draws, R) of the target's error in the residuals."""
        sd, factor = self.errors.residual_sd, self.field_root()
        if sd is not None:
            directions = (best.gain * sd).T
        elif factor is not None:
            directions = factor @ best.influence.T
        else:
            return np.zeros((_DRAWS, len(best.r)))
        z = self.rng.standard_normal((_DRAWS, len(directions)))
        # Stratifying along the directions that move θ reduces the percentiles' sampling error.
        left, singular, right = np.linalg.svd(directions, full_matrices=False)
        if len(singular) and singular[-1] > 1e-6 * singular[0]:
            axes = left @ right
            z += (_stratified_normals(_DRAWS, len(singular), self.rng) - z @ axes) @ axes.T
        z *= self.student_factors(_DRAWS)
        return z * np.asarray(sd) if factor is None else self.objective.apply(z @ factor)

    def emulator_errors(self, local: Linearization) -> tuple[Array, Array]:
        """Draws of the emulator's error: in the residuals, and in the slope of the cost."""
        objective, n, q = self.objective, len(self.points), len(local.basin.u)
        if not objective.section.uncertain:
            return np.zeros((_DRAWS, 1)), np.zeros((_DRAWS, q))
        beside, to_tilt = local.tilt_sums()
        joint = objective.section.project([(local.theta, np.eye(n)), *beside], objective.norm.exact)
        joint = np.vstack([joint[:n], to_tilt @ joint[n:]])
        joint = np.hstack([joint[:, :n], joint[:, n:] @ to_tilt.T])
        half = self.rng.standard_normal((_DRAWS // 2, n + q)) @ _scaled_root(joint)
        errors = np.vstack([half, -half]) * math.sqrt(self.inflation)
        return -objective.apply(errors[:, :n]), errors[:, n:]

    def project(self, minima: list[Linearization]) -> Array:
        """θ (draws, all parameters) that minimises each drawn distance."""
        log.info("Projecting %d draws onto %d minima", _DRAWS, len(minima))
        field, outcomes, resumes = self.field_shifts(minima[0]), [], []
        for local in minima:
            shifts, tilts = self.emulator_errors(local)
            # The first row is unperturbed, and shows the bias of this coarser, smoother cost.
            shifts, tilts = (np.pad(rows, ((1, 0), (0, 0))) for rows in (field + shifts, tilts))
            descend = partial(descend_many, self.objective, self.cost, local.basin.levels)
            descend = partial(descend, hessian_correction=local.hessian_correction)
            starts = np.tile(local.basin.u, (_DRAWS + 1, 1))
            steps = _FIRST_STEPS if len(minima) > 1 else _STEPS
            u, values = descend(starts, shifts=shifts, tilts=tilts, iterations=steps)
            outcomes.append((local.basin, u, values))
            resumes.append((descend, shifts, tilts))
        # Each draw goes on only in the basin where its first steps took it lowest.
        lowest = self.lowest(outcomes)
        for number, (descend, shifts, tilts) in enumerate(resumes * (len(minima) > 1)):
            u, rows = outcomes[number][1], np.flatnonzero(np.append(True, lowest == number))
            u[rows] = descend(
                u[rows], shifts=shifts[rows], tilts=tilts[rows], iterations=_STEPS - _FIRST_STEPS
            )[0]
        return self.winners(outcomes, lowest)

    def project_each(self, field: bool, emulator: bool) -> Array:
        """The same for a norm with no linear residuals."""
        objective, count, n = self.objective, _DRAWS // 2, len(self.points)
        shifts, outcomes = np.zeros((count + 1, n)), []
        if field and (factor := self.field_root()) is not None:
            shifts[1:] = self.rng.standard_normal((count, n)) * self.student_factors(count) @ factor
        near = [b for b in self.found.basins if b.distance <= 1.5 * self.best.distance]
        for basin in near[: _MOST_RIVALS + 1]:
            own = shifts.copy()
            if emulator and objective.section.uncertain:
                theta = objective.space.from_unit(basin.u, basin.levels)
                covariance = objective.section.project([(theta, np.eye(n))], objective.norm.exact)
                own[1:] += self.rng.standard_normal((count, n)) @ root(covariance)
            outcomes.append((basin, *descend_each(objective, basin.levels, basin.u, own)))
        return self.winners(outcomes, self.lowest(outcomes))

    def lowest(self, outcomes: list[tuple[Basin, Array, Array]]) -> Indices:
        """For each draw, the basin with the least cost. Ties, as by a symmetry, take turns."""
        values = np.array([values[1:] for _, _, values in outcomes])
        tied = values <= values.min(axis=0) + 1e-7 * np.abs(values.min(axis=0))
        return np.argmax(tied * self.rng.random(values.shape), axis=0)

    def winners(self, outcomes: list[tuple[Basin, Array, Array]], lowest: Indices) -> Array:
        thetas = []
        for basin, u, _ in outcomes:
            inside = (u[1:] > 0) & (u[1:] < 1)
            centred = np.clip(u[1:] + inside * (basin.u - u[0]), 0, 1)
            thetas.append(self.objective.space.from_unit(centred, basin.levels))
        return np.array(thetas)[lowest, np.arange(len(lowest))]


def quantify(
    estimate: Estimate, found: SearchResult, errors: TargetError, flat: list[str], seed: int
) -> Estimate:
    """`estimate` with intervals, standard errors, their budget and draws.

    The `flat` parameters are not identifiable, so their interval is their range.
    """
    propagation = _Propagation(found, errors, seed)
    space, best = found.objective.space, found.basins[0]
    theta, free = space.from_unit(best.u, best.levels), space.continuous
    stretch, q = space.stretch(theta), len(best.u)
    drawn, rivals, draws = False, [], None
    if propagation.objective.linear:
        local = propagation.local(best)
        influence = local.gain if errors.reality is None else local.influence
        propagation.inflation = local.variance_inflation()
        emulated = propagation.inflation * local.emulator_covariance
        parts = [propagation.field_covariance(local.gain, influence), emulated]
        covariance, rivals = parts[0] + parts[1], propagation.rivals(local)
        variances = np.maximum([part.diagonal() for part in parts], 0) * stretch**2
        dense = errors.reality is not None or propagation.objective.section.uncertain
        drawn = len(propagation.points) <= _MOST_POINTS * (1 if dense else 8) and (
            bool(rivals) or not propagation.is_linear(local, covariance)
        )
        if drawn:
            draws = propagation.project([local, *rivals])
    elif errors.residual_sd is None and len(propagation.points) <= _MOST_POINTS:
        drawn, draws = True, propagation.project_each(True, True)
        alone = [draws, draws[:1]]
        if propagation.objective.section.uncertain:
            alone = [propagation.project_each(True, False), propagation.project_each(False, True)]
        variances = np.array([own[:, free].var(axis=0) for own in alone])
    else:
        return estimate

    low, high, budget = theta.copy(), theta.copy(), np.zeros((3, len(theta)))
    budget[:2, free], budget[2, free] = variances, (found.shift * stretch) ** 2
    if draws is None:
        reach = propagation.multiplier * np.sqrt(budget[:, free].sum(axis=0)) / stretch
        low, high = space.from_unit(np.clip([best.u - reach, best.u + reach], 0, 1), best.levels)
        for rival in rivals:
            low, high = np.minimum(low, rival.theta), np.maximum(high, rival.theta)
        z = _stratified_normals(_DRAWS, q, propagation.rng) * propagation.multiplier / 1.96
        draws = space.from_unit(np.clip(best.u + z @ _scaled_root(covariance), 0, 1), best.levels)
    else:
        smooth = np.quantile(draws, [0.025, 0.975], axis=0, method="hazen")
        ends = np.where(free, smooth, np.quantile(draws, [0.025, 0.975], axis=0, method="nearest"))
        reach = propagation.multiplier * np.sqrt(budget[2])
        low = np.maximum(np.minimum(ends[0], theta - reach), space.lower)
        high = np.minimum(np.maximum(ends[1], theta + reach), space.upper)
        if errors.residual_sd is None:
            linear = budget[:2].sum(axis=0)
            shares = np.where(linear > 0, budget[:2] / np.where(linear > 0, linear, 1), [[1], [0]])
            budget[:2] = shares * draws.var(axis=0)
    unknown = np.isin(space.names, flat)
    low, high = np.where(unknown, space.lower, low), np.where(unknown, space.upper, high)
    budget[:, unknown] = np.nan
    sources = ("field", "emulator", "quadrature")
    method = {"method": "draws" if drawn else "linearised"}
    details = {"uncertainty": method | {"degrees_of_freedom": errors.degrees_of_freedom}}
    return replace(
        estimate,
        interval=dict(zip(space.names, zip(low.tolist(), high.tolist(), strict=True), strict=True)),
        standard_error=space.label(np.sqrt(budget.sum(axis=0))),
        error_budget={
            name: dict(zip(sources, column.tolist(), strict=True))
            for name, column in zip(space.names, np.sqrt(budget).T, strict=True)
        },
        draws=draws,
        diagnostics={**estimate.diagnostics, **details},
    )
