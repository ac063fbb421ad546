"""The interface of estimators."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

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
    needs_dense_matrix : bool
        Whether it factorises a matrix of all distinct measurements. If so, data too large for
        that are refused before any run is spent.
    asymptotics : str
        What is known of its error on ever finer exact data, for `calframe convergence`.
    """

    takes_norm = False
    needs_dense_matrix = False
    asymptotics = ""
    takes_priors = False
    interval_for = "the θ that this estimator would give without noise or emulator error"
    rho: bool | tuple[float, float] = False

    @abstractmethod
    def estimate(self, problem: Problem) -> Estimate:
        """Estimate θ, most simply through `problem.minimize`."""

    @classmethod
    def shared_options(cls, options: Mapping[str, Any]) -> Mapping[str, Any]:
        """What it takes of the `options` of a study's own estimator, when the two are compared."""
        return {key: options[key] for key in ("kernel", "rho") if key in options}
