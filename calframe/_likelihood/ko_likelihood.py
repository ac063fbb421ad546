"""Kennedy and O'Hagan's likelihood for any model of the discrepancy."""

import math

import numpy as np

from calframe._algebra.covariance import Covariance, Dense
from calframe._algebra.gaussian import independent_combinations
from calframe._base.arrays import Array
from calframe._base.errors import log
from calframe._data.quadrature import sobol
from calframe._likelihood.alternation import Fit
from calframe._likelihood.discrepancy_likelihood import (
    IMPOSSIBLE,
    DiscrepancyLikelihood,
    DiscrepancyState,
)
from calframe._likelihood.ko_model import KOModel
from calframe._linearisation.lineariser import Lineariser
from calframe._search.basin import Basin
from calframe._search.objective import Objective
from calframe._search.search import Search, SearchResult

# Settings are sought within this many spreads of their medians, and tried first within two.
_REACH, _FIRST_REACH = 5.0, 2.0
_TRIED, _CLIMBED = 32, 3
# A move of θ counts as this many times the same change in a setting's logarithm.
_WEIGHT_OF_THETA = 1e3
# Differenced slopes cannot tell directions apart that are closer than this.
_RESOLUTION = 1e-6


class KOLikelihood(DiscrepancyLikelihood):
    """That of a `model`. A constrained discrepancy's covariance follows θ."""

    least_gain = 1e-9

    def __init__(self, model: KOModel, lineariser: Lineariser) -> None:
        self.model, self.options = model, {"ftol": 1e-13, "gtol": 1e-7}
        settings = np.reshape([(each.centre, each.spread) for each in model.settings], (-1, 2))
        self._centres, self._spreads = settings.T
        bounds = self._centres[:, None] + _REACH * np.outer(self._spreads, [-1, 1])
        super().__init__(lineariser, model.geometry.x, model.y, bounds)
        self._follows_theta = model.orthogonality is not None and bool(lineariser.space.free)
        # A constrained discrepancy would make a maximum of every stationary point of L2.
        self.rescans = model.orthogonality is None

    def state(self, logs: Array, basin: Basin) -> DiscrepancyState:
        model = self.model
        covariance: Covariance = Dense(model.matrices(logs[None])[0])
        if model.orthogonality is not None and self._follows_theta:
            slopes = model.orthogonality.slopes_at(basin.levels, basin.u)
            covariance = model.constrained(covariance, logs, slopes)
        return DiscrepancyState(logs, covariance, basin)

    def moved_to(self, state: DiscrepancyState, basin: Basin) -> DiscrepancyState:
        return (
            self.state(state.logs, basin) if self._follows_theta else super().moved_to(state, basin)
        )

    def log_likelihood(self, state: DiscrepancyState, squares: float) -> float:
        return float(self.with_squares(state, squares)[0])

    def with_squares(self, state: DiscrepancyState, squares: float) -> tuple[float, float]:
        """The log-likelihood, and the sum of squares with that of the replicates."""
        log_determinant, logs = state.covariance.log_determinant, state.logs[None]
        value, total = self.model.from_squares(np.array([[squares]]), log_determinant, logs)
        return float(value[0, 0]), float(total[0, 0])

    def starts(self, basins: list[Basin]) -> list[tuple[DiscrepancyState, Basin]]:
        best, count = basins[0], len(self._centres)
        cube = sobol(count, _TRIED, np.random.default_rng(0)) if count else np.empty((1, 0))
        tried, columns = (
            self._centres + _FIRST_REACH * (2 * cube - 1) * self._spreads,
            self.columns_at(best),
        )

        def demerit(state: DiscrepancyState) -> float:
            return self.profiled(state, best, columns)[0]

        states = sorted((self.state(logs, best) for logs in tried), key=demerit)
        return [(min((self.climb(state)[0] for state in states[:_CLIMBED]), key=demerit), best)]

    def profiled(
        self, state: DiscrepancyState, basin: Basin, columns: Array
    ) -> tuple[float, Array]:
        """For a constrained discrepancy, θ is integrated out.

        Such a one has no variance along the slopes, where the fit leaves no residual. The plain
        likelihood would reward a rough one for that, and let it take the noise's place.
        """
        value, white = super().profiled(state, basin, columns)
        if not self._follows_theta or value >= IMPOSSIBLE:
            return value, white
        variance = 1.0
        if self.model.integrated:
            squares = self.with_squares(state, float(white @ white))[1]
            variance = squares / self.model.degrees_of_freedom + 1e-300
        information = state.covariance.gram(columns[:, :-1]) / variance
        # The identity stands for the bounds, along directions that the data do not determine.
        return value + np.linalg.slogdet(information + np.eye(len(information)))[1] / 2, white

    def narrowing(self, state: DiscrepancyState) -> float:
        """How many times larger a standard error is, if what no neighbour predicts is noise.

        It is 1 unless a constrained discrepancy competes with noise of unknown size.
        """
        if not (self._follows_theta and self.model.integrated) or self.model.noise.repeats:
            return 1.0
        slopes, whitening = self.columns_at(state.basin)[:, :-1], state.covariance.whitening()
        unpredicted = np.median(1 / np.sum(whitening**2, axis=0))
        as_noise, as_fitted = (
            np.sum(independent_combinations(white, _RESOLUTION) ** 2, axis=1)
            for white in (slopes / math.sqrt(unpredicted), whitening @ slopes)
        )
        return math.sqrt(np.max(as_noise / np.where(as_fitted > 0, as_fitted, np.inf)))

    def refit(self, fit: Fit[DiscrepancyState], reach: float) -> tuple[DiscrepancyState, float]:
        state, change = super().refit(fit, reach)
        if self._follows_theta:
            move = np.abs(fit.best.u - fit.hyperparameters.basin.u).max()
            change = max(change, _WEIGHT_OF_THETA * float(move))
        return state, change

    def accepts(self, trial: Fit[DiscrepancyState], fit: Fit[DiscrepancyState]) -> bool:
        # Deviances under the constraints of two different θ cannot be compared.
        return self._follows_theta or super().accepts(trial, fit)

    def maximum(self, search: Search, start: Basin | None) -> tuple[DiscrepancyState, SearchResult]:
        """The maximum near `start`, or else the global one."""
        log.info("Estimating the discrepancy")
        plain = Objective.unweighted(self.lineariser, self.x, self.target)
        basins = search.minima(plain, rough=True) if start is None else [start]
        plain.measure_precision(basins[0])
        state, basins = self.maximise(search, basins)
        objective = self.objective(state)
        return state, SearchResult.unrefined(objective, search.follow(objective, basins))
