"""The interface of estimators."""

from abc import ABC, abstractmethod

from calframe._problem.problem import Problem
from calframe._search.estimate import Estimate


class Estimator(ABC):
    """Turns a problem into an estimate of θ.

    Attributes
    ----------
    takes_norm : bool
        Whether it uses the study's norm. If not, a study that names one is refused.
    rho : bool or (low, high)
        Whether to calibrate ρ·y_s, with the multiplier ρ as one more parameter, named "rho".
        True means bounds of 0 and 10.
    takes_priors : bool
        Whether it uses the parameters' priors. If not, the result says that they were left out.
    interval_for : str
        What its intervals are intervals for, completing "The 95% intervals are for …".
    """

    takes_norm = False
    takes_priors = False
    interval_for = "the θ that this estimator would give without noise or emulator error"
    rho: bool | tuple[float, float] = False

    @abstractmethod
    def estimate(self, problem: Problem) -> Estimate:
        """Estimate θ, most simply through `problem.minimize`."""
