"""Estimators that need no discrepancy model: L2 calibration and least squares."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calframe import DiscreteNorm, Domain, Estimate, Estimator, Norm, Problem


@dataclass(frozen=True, kw_only=True)
class LeastDistance(Estimator):
    """L2 calibration: the least distance from the field surrogate, in the study's norm."""

    takes_norm = True
    asymptotics = "tends to θ* as fast as the surrogates converge"
    interval_for = (
        "θ*, the value that brings the simulator closest to reality over the domain, in the "
        "chosen norm"
    )
    rho: bool | tuple[float, float] = False

    def estimate(self, problem: Problem) -> Estimate:
        return problem.minimize(problem.norm)


@dataclass(frozen=True, eq=False)
class _SumOfSquares(Norm):
    x: NDArray[np.float64]
    weights: NDArray[np.float64]

    def discretize(self, domain: Domain, level: int) -> DiscreteNorm:
        root = np.sqrt(self.weights)
        return DiscreteNorm(points=self.x, residuals=lambda f: root * f, exact=True)


@dataclass(frozen=True, kw_only=True)
class LeastSquares(Estimator):
    """Least squares at the measurements, weighted where their noise is known to differ."""

    asymptotics = "tends to θ* in L2, slower than l2"
    interval_for = (
        "the true θ, if the simulator is right and the misfit is independent noise; they are too "
        "narrow if it is not"
    )
    rho: bool | tuple[float, float] = False

    def estimate(self, problem: Problem) -> Estimate:
        weights, sd = problem.weights, problem.noise_sd
        known = np.sqrt(weights) * sd if sd is not None and sd.all() else None
        return problem.minimize(_SumOfSquares(problem.x, weights), problem.y, residual_sd=known)
