"""Counts. The simulator gives the expected count."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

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


class _Counts(WithPriors):
    def _distribution(self, data: NoiseData, mean: Array, values: Values) -> tuple[Any, ...]:
        """That of scipy.stats, followed by its arguments."""
        raise NotImplementedError

    def for_data(self, data: NoiseData) -> NoiseModel:
        _require_counts(data)
        return self

    def quantile(self, data: NoiseData, mean: Array, values: Values, probabilities: Array) -> Array:
        family, *arguments = self._distribution(data, np.maximum(mean, 1e-12), values)
        return np.asarray(family.ppf(probabilities, *arguments))

    def log_probability(self, data: NoiseData, mean: Array, values: Values, above: bool) -> Array:
        family, *arguments = self._distribution(data, _expected(mean), values)
        strict = 0 if data.censored is None else np.abs(data.censored) > 1
        if above:
            return np.asarray(family.logsf(data.y - 1 + strict, *arguments))
        return np.asarray(family.logcdf(data.y - strict, *arguments))


@dataclass(frozen=True, kw_only=True, eq=False)
class PoissonNoise(_Counts):
    """Poisson counts."""

    def log_density(self, data: NoiseData, mean: Array, values: Values) -> Array:
        mean = _expected(mean)
        return np.asarray(data.y * np.log(mean) - mean - special.gammaln(data.y + 1))

    def information(self, data: NoiseData, mean: Array, values: Values) -> Array:
        return 1 / _expected(mean)

    def _distribution(self, data: NoiseData, mean: Array, values: Values) -> tuple[Any, ...]:
        from scipy.stats import poisson

        return poisson, mean


@dataclass(frozen=True, kw_only=True, eq=False)
class NegativeBinomialNoise(_Counts):
    """Counts of variance mean + `dispersion` · mean², which is more than Poisson's."""

    def hyperparameters(self, data: NoiseData, mean: Array) -> Values:
        excess = np.sum((data.y - mean) ** 2 - mean) / np.sum(mean**2)
        return {"dispersion": float(np.clip(excess, 0.01, 1))}

    def log_density(self, data: NoiseData, mean: Array, values: Values) -> Array:
        mean, y, size = _expected(mean), data.y, 1 / values["dispersion"]
        ways = -np.log(y + size) - special.betaln(size, y + 1)
        return np.asarray(ways - size * np.log1p(mean / size) - y * np.log1p(size / mean))

    def information(self, data: NoiseData, mean: Array, values: Values) -> Array:
        return 1 / (_expected(mean) + values["dispersion"] * mean**2)

    def _distribution(self, data: NoiseData, mean: Array, values: Values) -> tuple[Any, ...]:
        from scipy.stats import nbinom

        return nbinom, 1 / values["dispersion"], 1 / (1 + values["dispersion"] * mean)


@dataclass(frozen=True, kw_only=True, eq=False)
class BinomialNoise(_Counts):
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

    def _distribution(self, data: NoiseData, mean: Array, values: Values) -> tuple[Any, ...]:
        from scipy.stats import binom

        n = self._trials(data)
        return binom, n, np.clip(mean / n, 0, 1)
