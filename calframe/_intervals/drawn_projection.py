"""Projects draws of reality and of the emulator's error onto θ, for norms with kinks.

No quadratic describes such a norm's minimum, and its profile is no guide either.
"""

import math
from functools import partial

import numpy as np
from scipy.special import gammaincinv

from calframe._algebra.normal import root, scaled_root, stratified_normals
from calframe._base.arrays import Array, Indices
from calframe._base.errors import log
from calframe._intervals.influence import Linearization
from calframe._intervals.propagation import Propagation
from calframe._search.basin import Basin
from calframe._search.batch_descent import descend_each, descend_many

DRAWS = 200
_FIRST_STEPS, _STEPS = 6, 30
_MOST_RIVALS = 4


class DrawnProjection:
    def __init__(self, propagation: Propagation, rng: np.random.Generator) -> None:
        self.found, self.errors, self.rng = propagation.found, propagation.errors, rng
        self.objective, self.cost, self.best = (
            self.found.coarse,
            propagation.cost,
            self.found.basins[0],
        )
        self.points = self.objective.norm.points
        self.inflation = propagation.inflation if self.objective.linear else 1.0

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
            return np.zeros((DRAWS, len(best.r)))
        z = self.rng.standard_normal((DRAWS, len(directions)))
        # Stratifying along the directions that move θ reduces the percentiles' sampling error.
        left, singular, right = np.linalg.svd(directions, full_matrices=False)
        if len(singular) and singular[-1] > 1e-6 * singular[0]:
            axes = left @ right
            z += (stratified_normals(DRAWS, len(singular), self.rng) - z @ axes) @ axes.T
        z *= self.student_factors(DRAWS)
        return z * np.asarray(sd) if factor is None else self.objective.apply(z @ factor)

    def emulator_errors(self, local: Linearization) -> tuple[Array, Array]:
        """Draws of the emulator's error: in the residuals, and in the slope of the cost."""
        objective, n, q = self.objective, len(self.points), len(local.basin.u)
        if not objective.section.uncertain:
            return np.zeros((DRAWS, 1)), np.zeros((DRAWS, q))
        beside, to_tilt = local.tilt_sums()
        joint = objective.section.project([(local.theta, np.eye(n)), *beside], objective.norm.exact)
        joint = np.vstack([joint[:n], to_tilt @ joint[n:]])
        joint = np.hstack([joint[:, :n], joint[:, n:] @ to_tilt.T])
        half = self.rng.standard_normal((DRAWS // 2, n + q)) @ scaled_root(joint)
        errors = np.vstack([half, -half]) * math.sqrt(self.inflation)
        return -objective.apply(errors[:, :n]), errors[:, n:]

    def project(self, minima: list[Linearization]) -> Array:
        """θ (draws, all parameters) that minimises each drawn distance."""
        log.info("Projecting %d draws onto %d minima", DRAWS, len(minima))
        field, outcomes, resumes = self.field_shifts(minima[0]), [], []
        for local in minima:
            shifts, tilts = self.emulator_errors(local)
            # The first row is unperturbed, and shows the bias of this coarser, smoother cost.
            shifts, tilts = (np.pad(rows, ((1, 0), (0, 0))) for rows in (field + shifts, tilts))
            descend = partial(descend_many, self.objective, self.cost, local.basin.levels)
            descend = partial(descend, hessian_correction=local.hessian_correction)
            starts = np.tile(local.basin.u, (DRAWS + 1, 1))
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
        objective, count, n = self.objective, DRAWS // 2, len(self.points)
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
