"""Estimators that need no discrepancy model: L2 calibration and least squares."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calframe import DiscreteNorm, Domain, Estimate, Estimator, Norm, Problem


@dataclass(frozen=True, kw_only=True)
class LeastDistance(Estimator):
    """L2 calibration: the least distance from the field surrogate, in the study's norm."""

    takes_norm = True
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

    rho: bool | tuple[float, float] = False

    def estimate(self, problem: Problem) -> Estimate:
        weights = np.ones(len(problem.y))
        if problem.noise_sd is not None and problem.noise_sd.any():
            weights = (problem.noise_sd.min() / problem.noise_sd) ** 2
        return problem.minimize(_SumOfSquares(problem.x, weights / weights.mean()), problem.y)
