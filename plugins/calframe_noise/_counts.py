"""Counts. The simulator gives the expected count."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from calframe import InputError, NoiseData, NoiseModel
from calframe_noise._shared import Array, Values, WithPriors

# A solver may undershoot zero by this many counts.
_UNDERSHOOT = 1e-5


def _require_counts(data: NoiseData) -> None:
    faulty = (data.y < 0) | (data.y % 1 != 0)
    data.refuse(faulty, "a count must be a whole number from 0. Correct it, or use another noise.")


def _expected(mean: Array) -> Array:
    return np.where(mean < -_UNDERSHOOT, np.nan, np.maximum(mean, 1e-12))


@dataclass(frozen=True, kw_only=True, eq=False)
class PoissonNoise(WithPriors):
    """Poisson counts."""

    def for_data(self, data: NoiseData) -> NoiseModel:
        _require_counts(data)
        return self

    def log_density(self, data: NoiseData, mean: Array, values: Values) -> Array:
        mean = _expected(mean)
        return np.asarray(data.y * np.log(mean) - mean - special.gammaln(data.y + 1))

    def information(self, data: NoiseData, mean: Array, values: Values) -> Array:
        return 1 / _expected(mean)

    def quantile(self, data: NoiseData, mean: Array, values: Values, probabilities: Array) -> Array:
        from scipy.stats import poisson

        return np.asarray(poisson.ppf(probabilities, np.maximum(mean, 1e-12)))


@dataclass(frozen=True, kw_only=True, eq=False)
class BinomialNoise(WithPriors):
    """Successes in `trials`: a number, or the name of a column."""

    trials: int | str

    def columns(self) -> Sequence[str]:
        return [self.trials] if isinstance(self.trials, str) else []

    def _trials(self, data: NoiseData) -> Array:
        given = self.trials
        return data.columns[given] if isinstance(given, str) else np.full(len(data.y), float(given))

    def for_data(self, data: NoiseData) -> NoiseModel:
        _require_counts(data)
        trials = self._trials(data)
        faulty = ~(trials >= np.maximum(data.y, 1)) | (trials % 1 != 0)
        data.refuse(
            faulty, "its trials must be a whole number, at least 1 and the count. Correct it."
        )
        return self

    def hyperparameters(self, data: NoiseData, mean: Array) -> Values:
        if np.ptp(mean) and mean.max() <= 1 and data.y.mean() > 3:
            raise InputError(
                f"{data.source}: the counts reach {data.y.max():g}, and the simulator's best fit "
                "stays below 1. Have it return the expected count: the trials times the "
                "probability."
            )
        return {}

    def log_density(self, data: NoiseData, mean: Array, values: Values) -> Array:
        n, y = self._trials(data), data.y
        ways = -np.log(n + 1) - special.betaln(y + 1, n - y + 1)
        return np.asarray(
            ways + y * np.log(_expected(mean) / n) + (n - y) * np.log(_expected(n - mean) / n)
        )

    def information(self, data: NoiseData, mean: Array, values: Values) -> Array:
        return 1 / _expected(mean) + 1 / _expected(self._trials(data) - mean)

    def quantile(self, data: NoiseData, mean: Array, values: Values, probabilities: Array) -> Array:
        from scipy.stats import binom

        n = self._trials(data)
        return np.asarray(binom.ppf(probabilities, n, np.clip(mean / n, 0, 1)))
