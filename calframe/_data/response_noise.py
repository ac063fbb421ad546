"""A noise model on one response's measurements, in the forms that estimators need."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from calframe._algebra.covariance import Banded, Covariance, Diagonal
from calframe._algebra.gaussian import log_likelihood
from calframe._base.arrays import Array, Mask
from calframe._base.distributions import distribution
from calframe._base.errors import InputError, unknown
from calframe._data.censoring import Censored
from calframe._data.noise_model import NoiseData, NoiseModel

Values = Mapping[str, float]
# No row's variance is below this share of the largest, so that whitening keeps four digits.
_LEAST_VARIANCE = 1e-24


@dataclass(frozen=True, eq=False)
class Working:
    """Measurements `y` with normal noise that tell as much of the mean, near it, as the real ones.

    They are the real ones if those are normal, and otherwise those of Fisher's scoring. For
    `decorrelation`, see `NoiseModel`.
    """

    y: Array
    variance: Array
    decorrelation: Any = None

    @property
    def correlated(self) -> bool:
        return self.decorrelation is not None

    @cached_property
    def covariance(self) -> Covariance:
        return self.with_variance(self.variance)

    def with_variance(self, variance: Array) -> Covariance:
        """The covariance with the same correlation, and these variances."""
        return Banded(variance, self.decorrelation) if self.correlated else Diagonal(variance)


class ResponseNoise:
    """The `model`, called `name`, on the `data`. `uncensored` is that of a new measurement."""

    def __init__(self, name: str, model: NoiseModel, data: NoiseData) -> None:
        if data.sd is not None and not (model.takes_sd and data.sd.all()):
            raise InputError(
                f"{data.source}: noise={name} cannot be served with this noise_sd, which it would "
                "ignore. Leave noise_sd at 'estimate', or use noise=normal."
            )
        self.name, self.data, self.model = name, data, model.for_data(data)
        if not self.model.is_normal and type(self.model).log_density is NoiseModel.log_density:
            raise InputError(f"The noise {name!r} must define covariance() or log_density().")
        self.uncensored = self.model
        if data.censored is not None:
            self.model = Censored(name, self.model, data, self.guess(self.flat))
        self.normal = self.model.is_normal
        self._factorised: tuple[Any, Any] = None, None
        self.priors = {}
        for key, given in (model.priors or {}).items():
            if key not in (names := self.guess(self.flat)):
                raise unknown(f"hyperparameter of noise={name} in noise.priors:", key, names)
            self.priors[key] = distribution(given, f"noise.priors.{key}")

    @cached_property
    def flat(self) -> Array:
        """A mean that knows nothing of the simulator, for first guesses."""
        y = self.data.y
        return np.full(len(y), np.median(y) or np.mean(y) or 1.0)

    def guess(self, mean: Array) -> dict[str, float]:
        with np.errstate(all="ignore"):
            guesses = self.model.hyperparameters(self.data, mean)
        return {key: float(size) if 0 < size < math.inf else 1e-9 for key, size in guesses.items()}

    @cached_property
    def free_size(self) -> bool:
        """Whether the size of the noise is fitted."""
        if self.data.sd is None:
            return bool(self.guess(self.flat))
        return any(key not in self.of_correlation for key in self.guess(self.flat))

    @cached_property
    def of_correlation(self) -> list[str]:
        """The hyperparameters that change the correlation."""
        values = self.guess(self.flat)
        if (usual := self._decorrelation(self.flat, values)) is None:
            return []
        halved = {
            key: self._decorrelation(self.flat, {**values, key: values[key] / 2}) for key in values
        }
        return [key for key, matrix in halved.items() if matrix.trace() != usual.trace()]

    def _decorrelation(self, mean: Array, values: Values) -> Any:
        if self.normal:
            return self._normal(mean, values).decorrelation
        matrix = self.model.decorrelation(self.data, values)
        return None if matrix is None else sparse.csr_array(matrix)

    @cached_property
    def correlated(self) -> bool:
        return self._decorrelation(self.flat, self.guess(self.flat)) is not None

    def covariance(self, mean: Array, values: Values) -> Covariance:
        """That of the `working` measurements, without finding them."""
        if self.normal:
            return self.working(mean, values).covariance
        with np.errstate(all="ignore"):
            variance = 1 / self.model.information(self.data, mean, values)
        return Working(self.data.y, variance, self._decorrelation(mean, values)).covariance

    @cached_property
    def follows_mean(self) -> bool:
        """Whether the working measurements, or their noise, change with the mean."""
        if not self.normal:
            return True
        values = self.guess(self.flat)
        one, other = (self.model.covariance(self.data, k * self.flat, values) for k in (1, 0.9))
        return not np.array_equal(one, other)

    def log_prior(self, values: Values) -> float:
        """That of the hyperparameters' logarithms."""
        return sum(
            float(prior.logpdf(values[k])) + math.log(values[k]) for k, prior in self.priors.items()
        )

    def _normal(self, mean: Array, values: Values) -> Working:
        covariance = np.asarray(self.model.covariance(self.data, mean, values), dtype=float)
        if covariance.ndim == 1:
            matrix = self.model.decorrelation(self.data, values)
            if not (matrix is None or isinstance(matrix, sparse.csr_array)):
                matrix = sparse.csr_array(matrix)
            return Working(self.data.y, covariance, matrix)
        if covariance is not self._factorised[0]:
            sd = np.sqrt(covariance.diagonal())
            factor, failed = lapack.dpotrf(covariance / np.outer(sd, sd), lower=1)
            fault = f"the covariance of noise={self.name} is not positive definite. Correct it."
            self.data.refuse(np.arange(len(sd)) == failed - 1, fault)
            self._factorised = covariance, sparse.csr_array(lapack.dtrtri(factor, lower=1)[0])
        return Working(self.data.y, covariance.diagonal(), self._factorised[1])

    def log_density(self, mean: Array, values: Values) -> Array:
        with np.errstate(all="ignore"):
            return self.model.log_density(self.data, mean, values)

    def allows(self, mean: Array, values: Values) -> Mask:
        """Where the `mean` is one that the measurement could have come from."""
        return np.isfinite(self.log_density(mean, values))

    def log_likelihood(self, mean: Array, values: Values) -> float:
        if not self.normal:
            return float(self.log_density(mean, values).sum())
        with np.errstate(all="ignore"):
            covariance = self._normal(mean, values).covariance
            white = covariance.whiten(self.data.y - mean)
            return float(log_likelihood(white @ white, covariance.log_determinant, len(mean), 1.0))

    def working(self, mean: Array, values: Values) -> Working:
        if self.normal:
            exact = self._normal(mean, values)
            least = _LEAST_VARIANCE * exact.variance.max()
            return Working(exact.y, np.maximum(exact.variance, least), exact.decorrelation)
        if self.correlated:
            return self._scored_innovations(mean, values)
        with np.errstate(all="ignore"):
            variance = np.maximum(1 / self.model.information(self.data, mean, values), 0)
            # Where a count has almost no variance, its score cannot be differenced, nor matter.
            step = 1e-4 * np.minimum(np.sqrt(variance), np.where(mean != 0, np.abs(mean), np.inf))
            step = np.maximum(step, 1e-7 * np.sqrt(variance))
            rise = self.log_density(mean + step, values) - self.log_density(mean - step, values)
            y = mean + variance * rise / (2 * step)
        variance = np.maximum(variance, _LEAST_VARIANCE * variance.max() + 1e-200)
        return Working(np.where(np.isfinite(y), y, self.data.y), variance)

    @np.errstate(all="ignore")
    def _scored_innovations(self, mean: Array, values: Values) -> Working:
        """Fisher's scoring for each innovation, taken back to the measurements."""
        matrix, variance = (
            self._decorrelation(mean, values),
            1 / self.model.information(self.data, mean, values),
        )
        variance = np.maximum(variance, _LEAST_VARIANCE * variance.max() + 1e-200)
        solve, sd = splu(matrix.tocsc(), permc_spec="NATURAL").solve, np.sqrt(variance)
        # This move of the mean shifts every innovation by the same small amount.
        unit = solve(np.ones(len(mean)))
        step = 1e-4 / np.abs(unit).max()
        down, up = (self.deviance(mean, values)(mean + k * step * sd * unit) for k in (-1, 1))
        scores = np.nan_to_num((down**2 - up**2) / (4 * step), posinf=0, neginf=0)
        return Working(mean + sd * solve(scores), variance, matrix)

    def sandwich(self, mean: Array, values: Values) -> float:
        """The scores' variance over their slope, which is 1 if the density has the true shape."""
        working = self.working(mean, values)
        sd = np.sqrt(working.variance)
        down, up = (self.working(mean + step * sd, values).y for step in (-0.3, 0.3))
        slope = 1 - np.mean((up - down) / (0.6 * sd))
        ratio = np.mean((working.y - mean) ** 2 / working.variance) / max(float(slope), 0.1)
        return float(np.clip(np.nan_to_num(ratio, nan=1.0), 0.8, 2))

    def deviance(self, mean: Array, values: Values) -> Callable[[Array], Array]:
        """Residuals whose sum of squares is twice the fall in the log-likelihood.

        Correlated noise keeps the covariance that it has at `mean`.
        """
        y = self.data.y
        if self.normal:
            exact = self._normal(mean, values)
            if exact.correlated or not self.follows_mean:
                return lambda new: exact.covariance.whiten(y - new)
        elif self.correlated:
            return partial(self.model.deviances, self.data, mean, values)
        # The mean at which each row is likeliest, by parabolas through three points.
        peak, top = y.copy(), self.log_density(y, values)
        with np.errstate(all="ignore"):
            for share in (3e-2, 1e-2, 1e-3, 1e-4, 1e-5, 1e-5):
                step = share * np.abs(peak)
                up, down = (self.log_density(peak + sign * step, values) - top for sign in (1, -1))
                move = np.where(up + down < 0, step * (down - up) / (2 * (up + down)), 0)
                trial = peak + np.clip(move, -10 * step, 10 * step)
                better = (reached := self.log_density(trial, values)) > top
                if not better.any():
                    break
                peak, top = np.where(better, trial, peak), np.where(better, reached, top)

        sides = 0 if self.data.censored is None else np.sign(self.data.censored)
        # A limit is likeliest far within it, where it is certain.
        top = np.where(sides, 0, top)

        def residuals(new: Array) -> Array:
            fall = top - self.log_density(new, values)
            return np.asarray(
                np.where(sides, sides, np.sign(peak - new)) * np.sqrt(2 * np.maximum(fall, 0))
            )

        return residuals
