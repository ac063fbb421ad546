"""Estimators that need no discrepancy model: L2 calibration and least squares."""

from dataclasses import dataclass
from typing import Literal

from calframe import Estimate, Estimator, Problem


@dataclass(frozen=True, kw_only=True)
class LeastDistance(Estimator):
    """L2 calibration: the least distance from reality over the domain, in the study's norm.

    Parameters
    ----------
    anchored : "auto" or bool
        If true, reality is the simulator's least-squares fit plus a discrepancy, which shrinks
        to nothing if the simulator is right. If false it is the field surrogate of the
        measurements alone, as in the paper. "auto" is true for noisy data, unless the field
        surrogate's phi is fixed.
    """

    takes_norm = takes_correlated_noise = exports_draws = chooses_noise = True
    takes_random_parameters = True
    asymptotics = "tends to θ* as fast as the surrogates converge"
    interval_for = "the values that bring the simulator closest to reality over the domain (θ*)"
    rho: bool | tuple[float, float] = False
    anchored: Literal["auto"] | bool = "auto"

    def estimate(self, problem: Problem) -> Estimate:
        return problem.minimize(problem.norm, anchored=self.anchored)


@dataclass(frozen=True, kw_only=True)
class LeastSquares(Estimator):
    """Least squares at the measurements, or maximum likelihood under a noise model."""

    allows_discrepancy = False
    takes_correlated_noise = takes_noisy_inputs = takes_random_parameters = True
    asymptotics = "tends to θ* in L2, slower than l2"
    interval_for = (
        "the true values, if the simulator is right and the misfit is noise as modelled; they are "
        "too narrow if it is not"
    )
    rho: bool | tuple[float, float] = False

    def estimate(self, problem: Problem) -> Estimate:
        return problem.least_squares()
