"""The likelihood under plain normal noise: weighted least squares.

Each response of unknown noise is weighed by its own residuals, which maximises the likelihood over
θ and all the sizes together. The distance is in the user's units, with weights whose mean is 1.
"""

import math

import numpy as np

from calframe._algebra.covariance import Diagonal
from calframe._base.arrays import Array
from calframe._base.errors import log
from calframe._data.response_noise import Values
from calframe._data.responses import response_size
from calframe._likelihood.noise_likelihood import NoiseLikelihood, NoiseState, ResidualNoise
from calframe._search.basin import Basin
from calframe._search.objective import Objective
from calframe._search.search import SearchResult
from calframe._simulation.setup import Setup

# No response's noise is taken to be below this share of its spread.
_LEAST_NOISE = 1e-5
# The relative offsets of a pilot, whose errors reality's fit takes up, and of an estimate, which
# then has the digits that NIST certifies.
PILOT_OFFSET, _OFFSET = 1e-5, 1e-9


class NormalLikelihood(NoiseLikelihood):
    """A `pilot` is less precise, and weighs by the noise whatever the study's weights."""

    most_rounds, most_contenders, rescans = 200, 5, False

    def __init__(self, setup: Setup, *, pilot: bool = False) -> None:
        super().__init__(setup)
        responses, q = self.responses, len(setup.parameters.free)
        self._offset = PILOT_OFFSET if pilot else _OFFSET
        self.tolerance = 100 * self._offset
        self._counts = np.array([len(readings.y) for readings in responses.readings], dtype=float)
        self._sizes = np.array([response_size(readings) for readings in responses.readings])
        self._unknown = np.array([noise.data.sd is None for noise in self.noises])
        # A response that θ could fit exactly would get all the weight, so it shares the others'.
        self._alone = np.array([len(p.y) > q + 1 or p.scatter > 0 for p in responses.parts])
        self._weighed = bool(responses.given.weights) and not pilot
        noisy = not all(readings.noise.exact for readings in responses.readings)
        several = len(self.noises) > 1 and not self._weighed
        self.learns = several and noisy and bool((self._alone & self._unknown).any())

    def _values(self, sizes: Array) -> list[Values]:
        pairs = zip(sizes.tolist(), self._unknown, strict=True)
        return [{"sd": size} if unknown else {} for size, unknown in pairs]

    def _variances(self, sizes: Array) -> Array:
        """The stacked rows' variances, with these sd for the responses of unknown noise."""
        y = [noise.data.y for noise in self.noises]
        return self.responses.stack(self.working(y, self._values(sizes)))[1].variances

    def _weighted(self, variances: Array) -> Objective:
        covariance, responses = Diagonal(variances * np.mean(1 / variances)), self.responses
        return Objective.whitened(
            self.lineariser, responses.x, responses.y, covariance, self._offset
        )

    def first_objective(self) -> Objective:
        log.info("Searching the parameters by least squares")
        variances = self._variances(self._sizes)
        if self._weighed:  # the responses are stacked with the study's weights already
            stacked_sizes = self.responses.layout.factors * self._sizes
            variances = variances / np.repeat(stacked_sizes**2, self._counts.astype(int))
        return self._weighted(variances)

    def objective(self, hyperparameters: NoiseState) -> Objective:
        working = self.working(hyperparameters.means, hyperparameters.values)
        return self._weighted(self.responses.stack(working)[1].variances)

    def _residual_sizes(self, means: list[Array], counts: Array) -> Array:
        """The root of each response's sum of squares over its `counts`."""
        squares = [
            np.sum((noise.data.y - m) ** 2) for noise, m in zip(self.noises, means, strict=True)
        ]
        sums, unknown = np.array(squares) / self._sizes**2, self._unknown
        pooled = sums[unknown].sum() / max(counts[unknown].sum(), 1e-9)
        return self._sizes * np.sqrt(np.where(self._alone, sums / np.maximum(counts, 1e-9), pooled))

    def state_at(self, basin: Basin, values: list[Values] | None = None) -> NoiseState:
        means = self.means_at(basin)
        sizes = np.maximum(self._residual_sizes(means, self._counts), _LEAST_NOISE * self._sizes)
        values = self._values(sizes)
        each = zip(self.noises, means, values, strict=True) if self.learns else ()
        log_likelihood = sum(noise.log_likelihood(mean, at) for noise, mean, at in each)
        return NoiseState(means, values, -2 * log_likelihood)

    def change(self, before: NoiseState, after: NoiseState) -> float:
        pairs = zip(before.values, after.values, strict=True)
        return max(2 * abs(math.log(new["sd"] / old["sd"])) for old, new in pairs if old)

    def residual_noise(self, state: NoiseState, result: SearchResult) -> ResidualNoise:
        """With Satterthwaite's degrees of freedom."""
        left, objective, unknown = (
            self.responses.degrees_of_freedom,
            result.objective,
            self._unknown,
        )
        sizes, q = self._sizes, len(result.best.u)
        if unknown.any():
            # Each response gives up the degrees of freedom that its rows' leverages add up to.
            used = q * self._counts / self._counts.sum()
            if q and len(used) > 1:
                leverages = np.sum(np.linalg.qr(objective.slopes(result.best))[0] ** 2, axis=1)
                used = np.add.reduceat(
                    leverages, (self._counts.cumsum() - self._counts).astype(int)
                )
            spare = self._counts - used
            if spare[unknown].sum() < 0.999:
                return ResidualNoise(sd=None, degrees_of_freedom=left)
            each = np.where(unknown, np.where(self._alone, spare, spare[unknown].sum()), left)
            shares = (used + 1e-9) / np.sum(used + 1e-9)
            left = float(1 / np.sum(shares / each))
            sizes = self._residual_sizes(self.means_at(result.best), spare)
        assert objective.factor is not None
        sd = objective.factor * np.sqrt(self._variances(sizes))
        return ResidualNoise(sd=sd, degrees_of_freedom=left)
