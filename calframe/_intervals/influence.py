"""How a local minimum of the distance answers small errors in reality and in the emulator.

With r the residuals and ψ the gradient of the cost by them, the minimum solves Jᵀψ = 0. An error
e in the differences moves it by −H⁻¹(JᵀWAe + t). Here A maps differences to residuals, W is ψ's
derivative, H the cost's whole Hessian, and t the slope in θ of the emulator's error times Aᵀψ.
"""

from functools import cached_property

import numpy as np

from calframe._base.arrays import Array, Mask
from calframe._search.basin import Basin
from calframe._search.batch_descent import Cost
from calframe._search.objective import Objective
from calframe._simulation.model import Sums

# The emulator's error is smooth, but its covariance carries rounding, so differences are long.
_EMULATOR_STEP = 0.02
_MOST_MIXED = 12


class Linearization:
    """The minimum `basin` of an objective whose residuals are linear.

    With `curved`, the Hessian includes the simulator's curvature, which matters as soon as the
    simulator cannot match reality.
    """

    def __init__(self, objective: Objective, cost: Cost, basin: Basin, curved: bool) -> None:
        self.objective, self.cost, self.basin, self.curved = objective, cost, basin, curved
        self.r = objective.residuals(basin.levels, basin.u)
        self.value = float(cost(self.r[None])[0])
        self.psi, self.weights = (rows[0] for rows in cost.derivatives(self.r[None]))

    @cached_property
    def slopes(self) -> Array:
        """J, shape (R, q)."""
        if not len(self.basin.u):
            return np.empty((len(self.r), 0))
        return self.objective.slopes(self.basin.levels, self.basin.u, self.r)

    @cached_property
    def _lengths(self) -> Array:
        lengths = np.sqrt(self.weights @ self.slopes**2)
        return np.where(lengths > 0, lengths, 1.0)

    @cached_property
    def _scaled(self) -> tuple[Array, Array, Array]:
        """The singular vectors of √W·J, and the basis (q, rank) that makes JᵀWJ the identity."""
        root, lengths = np.sqrt(self.weights)[:, None], self._lengths
        left, singular, right = np.linalg.svd(root * self.slopes / lengths, full_matrices=False)
        kept = singular > self.objective.resolution
        return root, left[:, kept], right[kept].T / singular[kept] / lengths[:, None]

    @cached_property
    def hessian_correction(self) -> Array:
        """The Hessian less JᵀWJ; zero if the sum would not be positive, as at a bound."""
        q = len(self.basin.u)
        if not self.curved or not q:
            return np.zeros((q, q))
        second = self._one_sided_curvature() if self.objective.meter else self._central_curvature()
        if not np.isfinite(second).all():
            return np.zeros((q, q))
        basis = self._scaled[2]
        least = np.linalg.eigvalsh(basis.T @ second @ basis).min(initial=0)
        return second if least > -0.98 else np.zeros((q, q))

    def _central_curvature(self) -> Array:
        u, q = self.basin.u, len(self.basin.u)
        steps = self.objective.steps(u) * self.objective.noise ** (-1 / 12)
        steps = np.minimum(steps, _EMULATOR_STEP)
        centre, moves = np.clip(u, 2 * steps, 1 - 2 * steps), np.diag(steps)
        i, j = np.triu_indices(q)
        corners = [a * moves[i] + b * moves[j] for a in (1, -1) for b in (1, -1)]
        values = self.objective.many(self.basin.levels, centre + np.vstack(corners)) @ self.psi
        second = np.zeros((q, q))
        second[i, j] = second[j, i] = (
            [1, -1, -1, 1] @ values.reshape(4, -1) / (4 * steps[i] * steps[j])
        )
        return second

    def _one_sided_curvature(self) -> Array:
        """In a quarter of the calls. With many parameters it leaves the mixed derivatives out."""
        u, q = self.basin.u, len(self.basin.u)
        steps = np.minimum(3 * self.objective.steps(u), _EMULATOR_STEP) * np.where(u < 0.5, 1, -1)
        i, j = np.triu_indices(q) if q <= _MOST_MIXED else np.diag_indices(q)
        moves = np.vstack([np.diag(steps), np.diag(steps)[i] + np.diag(steps)[j]])
        values = (self.objective.many(self.basin.levels, u + moves) - self.r) @ self.psi
        second = np.zeros((q, q))
        second[i, j] = second[j, i] = (values[q:] - values[i] - values[j]) / (steps[i] * steps[j])
        return second

    @cached_property
    def hessian(self) -> Array:
        """H, shape (q, q)."""
        return self.slopes.T * self.weights @ self.slopes + self.hessian_correction

    @cached_property
    def flat(self) -> Mask:
        """Which parameters can change, alone or together, without changing the residuals."""
        lengths, basis = self._lengths, self._scaled[2]
        directions = basis * lengths[:, None] / np.linalg.norm(basis * lengths[:, None], axis=0)
        return np.sum(directions**2, axis=1) < 1 - 0.05**2

    @cached_property
    def _mixed(self) -> Array:
        basis = self._scaled[2]
        hessian = np.eye(basis.shape[1]) + basis.T @ self.hessian_correction @ basis
        return basis @ np.linalg.inv(hessian)

    @cached_property
    def inverse(self) -> Array:
        """H⁻¹, within the directions that change the residuals."""
        return self._mixed @ self._scaled[2].T

    @cached_property
    def gain(self) -> Array:
        """The move of the minimum for each residual, shape (q, R)."""
        root, left, _ = self._scaled
        return -self._mixed @ (root * left).T

    @cached_property
    def cost_gradient(self) -> Array:
        """The derivative of the cost by each difference, shape (1, n)."""
        return self.objective.pull_back(self.psi[None])

    @cached_property
    def influence(self) -> Array:
        """The move of the minimum for each difference, shape (q, n)."""
        return self.objective.pull_back(self.gain) if len(self.gain) else self.cost_gradient[:0]

    @property
    def theta(self) -> Array:
        return self.objective.space.from_unit(self.basin.u, self.basin.levels)

    def tilt_sums(self) -> tuple[list[Sums], Array]:
        """Sums of the emulator's error beside the minimum, and their map (q, 2q) to t."""
        u, space = self.basin.u, self.objective.space
        moves = _EMULATOR_STEP * np.eye(len(u))
        above, below = np.minimum(u + moves, 1), np.maximum(u - moves, 0)
        thetas = space.from_unit(np.vstack([above, below]), self.basin.levels)
        difference = np.diag(1 / np.diag(above - below))
        sums = [(theta, self.cost_gradient) for theta in thetas]
        return sums, np.hstack([-difference, difference])

    def emulator_sums(self) -> tuple[list[Sums], Array]:
        """Sums of the emulator's error, and their map (q, 3q) to the move of the minimum."""
        beside, to_tilt = self.tilt_sums()
        mapping = np.hstack([-np.eye(len(to_tilt)), -self.inverse @ to_tilt])
        return [(self.theta, self.influence), *beside], mapping

    def variance_inflation(self) -> float:
        """The factor on the emulator's variances that makes up for its fitted kernel.

        A process with a fitted smooth kernel understates the error of θ̂, and the jackknife over
        the runs overstates it, so their geometric mean is taken.
        """
        if not self.objective.section.uncertain or not len(self.basin.u):
            return 1.0
        sums, mapping = self.emulator_sums()
        if (jackknife := self.objective.section.jackknife(sums)) is None:
            return 1.0
        own, seen = self.emulator_covariance.diagonal(), np.diag(mapping @ jackknife @ mapping.T)
        ratios = seen[(own > 0) & (seen > 0)] / own[(own > 0) & (seen > 0)]
        return max(float(np.exp(np.log(ratios).mean() / 2)), 1.0) if len(ratios) else 1.0

    @cached_property
    def emulator_covariance(self) -> Array:
        """The covariance (q, q) of the minimum that is due to the emulator."""
        objective, q = self.objective, len(self.basin.u)
        if not objective.section.uncertain or not q:
            return np.zeros((q, q))
        sums, mapping = self.emulator_sums()
        return mapping @ objective.section.project(sums, objective.norm.exact) @ mapping.T

    def emulator_cost_variance(self) -> float:
        if not (section := self.objective.section).uncertain:
            return 0.0
        variance = section.project([(self.theta, self.cost_gradient)], self.objective.norm.exact)
        return max(float(variance[0, 0]), 0.0)
