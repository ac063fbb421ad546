"""Kennedy and O'Hagan's likelihood, maximised over θ and the discrepancy's settings together.

The pooled differences between the measurements and the simulator are normal, with a covariance
that holds the discrepancy and the noise. The settings are sought by their logarithms, with θ at
the best of the simulator's linearisation for each, so their gradient need not follow θ.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from calframe._algebra.covariance import Covariance
from calframe._algebra.gaussian import bounded_residuals, log_likelihood
from calframe._base.arrays import Array
from calframe._base.errors import ComputationError
from calframe._data.noise import Noise
from calframe._likelihood.alternation import Fit, Likelihood
from calframe._linearisation.lineariser import Lineariser
from calframe._search.basin import Basin
from calframe._search.objective import Objective

_OFFSET = 1e-9
# Stands for the deviance where the covariance cannot be factorised.
IMPOSSIBLE = 1e100


def pooled_log_likelihood(
    noise: Noise, squares: Any, log_determinant: Any, count: int, row_variance: Any, variance: Any
) -> tuple[Any, Any]:
    """The log-likelihood of `count` means and of the replicates about them; and all their squares.

    One row's noise has the `row_variance`, in the units of the covariance. For the rest, see
    `log_likelihood`.
    """
    if noise.repeats:
        squares = squares + noise.scatter / row_variance
        log_determinant = log_determinant + noise.repeats * np.log(row_variance)
    return log_likelihood(squares, log_determinant, count + noise.repeats, variance), squares


@dataclass(frozen=True, eq=False)
class DiscrepancyState:
    """The settings' `logs`, and the `covariance` that they give at the θ of `basin`."""

    logs: Array
    covariance: Covariance
    basin: Basin


class DiscrepancyLikelihood(Likelihood[DiscrepancyState]):
    """That of the `target` at `x`, for logarithms within `bounds` (settings, 2).

    Attributes
    ----------
    options : dict
        Those of L-BFGS-B.
    least_gain : float
        A smaller gain in the log-likelihood counts as none.
    """

    most_rounds, tolerance, has_gradient = 30, 1e-4, False
    options: dict[str, float]
    least_gain: float

    def __init__(self, lineariser: Lineariser, x: Array, target: Array, bounds: Array) -> None:
        self.lineariser, self.x, self.target, self.bounds = lineariser, x, target, bounds

    @abstractmethod
    def state(self, logs: Array, basin: Basin) -> DiscrepancyState:
        """The covariance under these settings."""

    @abstractmethod
    def log_likelihood(self, state: DiscrepancyState, squares: float) -> float:
        """That of differences whose whitened sum of `squares` is given."""

    def gradient(self, state: DiscrepancyState, white: Array) -> Array:
        """That of minus the log-likelihood, by the logarithms, if it `has_gradient`."""
        raise NotImplementedError

    def objective(self, hyperparameters: DiscrepancyState) -> Objective:
        covariance = hyperparameters.covariance
        return Objective.whitened(self.lineariser, self.x, self.target, covariance, _OFFSET)

    def deviance(self, fit: Fit[DiscrepancyState]) -> float:
        distance = self.objective(fit.hyperparameters).distance(fit.best.levels, fit.best.u)
        return -2 * self.log_likelihood(fit.hyperparameters, distance**2)

    def accepts(self, trial: Fit[DiscrepancyState], fit: Fit[DiscrepancyState]) -> bool:
        return self.deviance(trial) <= self.deviance(fit)

    def columns_at(self, basin: Basin) -> Array:
        return self.lineariser.columns_at(basin.levels, basin.u, self.target)

    def profiled(
        self, state: DiscrepancyState, basin: Basin, columns: Array
    ) -> tuple[float, Array]:
        """Minus the log-likelihood at the best θ of the `columns` at `basin`, and its residuals."""
        try:
            white = bounded_residuals(state.covariance.whiten(columns), -basin.u, 1 - basin.u)
        except ComputationError:
            return IMPOSSIBLE, columns[:, -1]
        value = -self.log_likelihood(state, float(white @ white))
        return (value if math.isfinite(value) else IMPOSSIBLE), white

    def climb(
        self, start: DiscrepancyState, reach: float = math.inf
    ) -> tuple[DiscrepancyState, float]:
        """The likeliest settings within `reach` of the `start`, and their gain on it."""
        basin, columns = start.basin, self.columns_at(start.basin)
        first = self.profiled(start, basin, columns)
        least, best = first[0], start

        def evaluate(logs: Array) -> Any:
            nonlocal least, best
            state, (value, white) = start, first
            if not np.array_equal(logs, start.logs):
                state = self.state(logs.copy(), basin)
                value, white = self.profiled(state, basin, columns)
            if value < least:
                least, best = value, state
            # The units of y shift the value, and must not shift the test for convergence.
            value -= first[0]
            return (value, self.gradient(state, white)) if self.has_gradient else value

        if len(start.logs):
            box = np.clip(start.logs[:, None] + [-reach, reach], *self.bounds.T[..., None])
            slopes = True if self.has_gradient else "3-point"
            minimize(
                evaluate,
                start.logs,
                jac=slopes,
                method="L-BFGS-B",
                bounds=box,
                options=self.options,
            )
        return best, first[0] - least

    def refit(self, fit: Fit[DiscrepancyState], reach: float) -> tuple[DiscrepancyState, float]:
        start = self.moved_to(fit.hyperparameters, fit.best)
        best, gain = self.climb(start, reach)
        if gain < self.least_gain:
            return start, 0.0
        return best, float(np.abs(best.logs - start.logs).max())

    def moved_to(self, state: DiscrepancyState, basin: Basin) -> DiscrepancyState:
        """The same settings at another θ."""
        return DiscrepancyState(state.logs, state.covariance, basin)
