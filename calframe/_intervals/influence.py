"""How a local minimum of the distance answers small errors in reality and in the emulator.

With r the residuals and ψ the gradient of the cost by them, the minimum solves Jᵀψ = 0. An error
e in the differences moves it by −H⁻¹(JᵀWAe + t). Here A maps differences to residuals, W is ψ's
derivative, H the cost's whole Hessian, and t the slope in θ of the emulator's error times Aᵀψ.
"""

from functools import cached_property

import numpy as np

from calframe._algebra.gaussian import independent_combinations, undetermined
from calframe._base.arrays import Array, Mask
from calframe._intervals.cost import Cost
from calframe._linearisation.curvature import curvature
from calframe._search.basin import Basin
from calframe._search.objective import Objective
from calframe._simulation.model import Sums

# The emulator's error is smooth, but its covariance carries rounding, so differences are long.
_EMULATOR_STEP = 0.02
# Within a patch they are at most this share of its reach, which is about a standard error.
_OF_REACH = 0.15
# Curvature that takes more than this share of JᵀWJ along some direction leaves no minimum there.
_MOST_TAKEN = 0.98
# Beyond this variance inflation factor, a factorisation of H keeps under six digits.
_MOST_INFLATION = 1e10


class Influence:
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
        return self.objective.slopes(self.basin)

    @cached_property
    def _weighted(self) -> Array:
        return np.sqrt(self.weights)[:, None] * self.slopes

    @cached_property
    def _basis(self) -> Array:
        """The directions (q, rank) that change the residuals, in which JᵀWJ is the identity."""
        return independent_combinations(self._weighted, self.objective.resolution)

    @cached_property
    def hessian_correction(self) -> Array:
        """The Hessian less JᵀWJ; zero if the sum would not be positive, as at a bound."""
        objective, basin = self.objective, self.basin
        none = np.zeros((len(basin.u),) * 2)
        if not self.curved or not len(basin.u):
            return none
        second = curvature(
            objective.lineariser,
            basin.levels,
            basin.u,
            lambda values: -objective.apply(values) @ self.psi,
            central=not objective.policy.one_sided,
        )
        if not np.isfinite(second).all():
            return none
        least = np.linalg.eigvalsh(self._basis.T @ second @ self._basis).min(initial=0)
        return second if least > -_MOST_TAKEN else none

    @cached_property
    def hessian(self) -> Array:
        """H, shape (q, q)."""
        return self._weighted.T @ self._weighted + self.hessian_correction

    @cached_property
    def flat(self) -> Mask:
        """Which parameters can change, alone or together, without changing the residuals."""
        if self._basis.shape[1] == len(self.basin.u):
            return np.zeros(len(self.basin.u), dtype=bool)
        return undetermined(self._weighted, self.objective.resolution)

    @cached_property
    def axes(self) -> Array:
        """The moves (q, rank) of the minimum, along which the slopes are far from dependent."""
        basis = self._basis
        if not self.curved:
            return basis
        return basis @ np.linalg.inv(
            np.eye(basis.shape[1]) + basis.T @ self.hessian_correction @ basis
        )

    @cached_property
    def inverse(self) -> Array:
        """H⁻¹, within the directions that change the residuals."""
        return self.axes @ self._basis.T

    @property
    def ill_conditioned(self) -> bool:
        """Whether the parameters are determined, but so correlated that H has lost the digits."""
        inflation = self.inverse.diagonal() * self.hessian.diagonal()
        return bool(inflation.max(initial=0) > _MOST_INFLATION and not self.flat.any())

    @cached_property
    def gain_along_axes(self) -> Array:
        """The move along each of the `axes` for each residual, shape (rank, R)."""
        return -(self._weighted @ self._basis).T * np.sqrt(self.weights)

    @cached_property
    def gain(self) -> Array:
        """The move of the minimum for each residual, shape (q, R)."""
        return self.axes @ self.gain_along_axes

    @cached_property
    def cost_gradient(self) -> Array:
        """The derivative of the cost by each difference, shape (1, n)."""
        return self.objective.pull_back(self.psi[None])

    @cached_property
    def gain_by_difference(self) -> Array:
        """The move of the minimum for each difference, shape (q, n)."""
        return self.objective.pull_back(self.gain) if len(self.gain) else self.cost_gradient[:0]

    @property
    def theta(self) -> Array:
        return self.objective.space.from_unit(self.basin.u, self.basin.levels)

    def tilt_sums(self) -> tuple[list[Sums], Array]:
        """Sums of the emulator's error beside the minimum, and their map (q, 2q) to t."""
        u, space = self.basin.u, self.objective.space
        moves = _EMULATOR_STEP * np.eye(len(u))
        if (reach := self.objective.section.reach(self.theta)) is not None:
            root = reach[:, space.continuous] * space.stretch(self.theta) / _OF_REACH
            _, sizes, axes = np.linalg.svd(np.vstack([root, np.linalg.inv(moves)]), False)
            moves = axes / sizes[:, None]
        above, below = np.clip(u + moves, 0, 1), np.clip(u - moves, 0, 1)
        thetas = space.from_unit(np.vstack([above, below]), self.basin.levels)
        difference = np.linalg.pinv(above - below)
        sums = [(theta, self.cost_gradient) for theta in thetas]
        return sums, np.hstack([-difference, difference])

    def emulator_sums(self) -> tuple[list[Sums], Array]:
        """Sums of the emulator's error, and their map (q, 3q) to the move of the minimum."""
        beside, to_tilt = self.tilt_sums()
        mapping = np.hstack([-np.eye(len(to_tilt)), -self.inverse @ to_tilt])
        return [(self.theta, self.gain_by_difference), *beside], mapping

    @cached_property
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
        stated, seen = self.emulator_covariance.diagonal(), np.diag(mapping @ jackknife @ mapping.T)
        both = (stated > 0) & (seen > 0)
        ratios = seen[both] / stated[both]
        return max(float(np.exp(np.log(ratios).mean() / 2)), 1.0) if len(ratios) else 1.0

    @cached_property
    def emulator_covariance(self) -> Array:
        """The covariance (q, q) of the minimum that is due to the emulator."""
        objective, q = self.objective, len(self.basin.u)
        if not objective.section.uncertain or not q:
            return np.zeros((q, q))
        sums, mapping = self.emulator_sums()
        covariance = mapping @ objective.section.project(sums, objective.norm.exact) @ mapping.T
        if covariance.diagonal().min() < 0:  # a variance below zero is rounding of that size
            return np.diag(np.abs(covariance.diagonal()))
        return covariance

    def emulator_cost_variance(self) -> float:
        if not (section := self.objective.section).uncertain:
            return 0.0
        variance = section.project([(self.theta, self.cost_gradient)], self.objective.norm.exact)
        return max(float(variance[0, 0]), 0.0)
