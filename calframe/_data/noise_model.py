"""The interface of noise models, and the usual one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.special import log_ndtr, ndtri

from calframe._base.arrays import Array, Indices, Mask
from calframe._base.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False)
class NoiseData:
    """One response's measurements, in no particular order.

    Attributes
    ----------
    y : (n,) array
    sd : (n,) array or None
        The study's `noise_sd`, if it gives one.
    columns : mapping
        Each input, and each column that the model asks for, as an (n,) array.
    group : (n,) array
        The number of each row's experiment.
    row : (n,) array
        The place of each among the rows of the data, from 0. Rows with no measurement count.
    total : int
        How many rows the data have.
    source : str
    censored : (n,) array or None
        Negative where y is only an upper limit, and positive for a lower one; ±2 if it is strict.

    Examples
    --------
    >>> rows = np.arange(3)
    >>> data = calframe.NoiseData(
    ...     y=rows + 0.5, sd=None, columns={}, group=0 * rows, row=rows, total=3, source="field.csv"
    ... )
    >>> data.take(rows[1:]).y
    array([1.5, 2.5])
    """

    y: Array
    sd: Array | None
    columns: Mapping[str, Array]
    group: Indices
    row: Indices
    total: int
    source: str
    censored: Array | None = None

    def take(self, rows: Indices) -> NoiseData:
        return replace(
            self,
            y=self.y[rows],
            sd=None if self.sd is None else self.sd[rows],
            columns={name: column[rows] for name, column in self.columns.items()},
            group=self.group[rows],
            row=self.row[rows],
            censored=None if self.censored is None else self.censored[rows],
        )

    def refuse(self, faulty: Mask, problem: str) -> None:
        """Raise an InputError that names the first `faulty` row, if there is one."""
        if faulty.any():
            first = np.flatnonzero(faulty)[self.row[faulty].argmin()]
            raise InputError(
                f"{self.source}, data row {self.row[first] + 1} ({self.y[first]:g}): {problem}"
            )


class NoiseModel:
    """How measurements scatter about their means. Write `covariance` or `log_density`.

    In each method, `mean` (n,) is reality at the rows of the `data`, and `values` are the
    hyperparameters by name.

    Attributes
    ----------
    priors : mapping or None
        Distributions of scipy.stats for some hyperparameters, by name.
    takes_sd : bool
        Whether it uses `data.sd`. If not, a study that gives `noise_sd` is refused.
    restricted : bool
        Whether a `log_density`'s hyperparameters are fitted by restricted likelihood, as those of a
        `covariance` always are. That is slow unless `information` is written too.

    Examples
    --------
    >>> from calframe_noise import StudentNoise
    >>> x = np.linspace(0, 1, 11)
    >>> line, box = lambda x, *, slope: slope * x, {"slope": (0, 5)}
    >>> y = 2 * x + 0.05 * np.cos(40 * x) + 9 * (x == 0.5)
    >>> result = calframe.calibrate(line, x, y, parameters=box, noise=StudentNoise())
    >>> round(result.theta["slope"], 1)
    2.0
    """

    priors: Mapping[str, Any] | None = None
    takes_sd = False
    restricted = False

    @property
    def is_normal(self) -> bool:
        """Whether it is given by its `covariance`."""
        return type(self).covariance is not NoiseModel.covariance

    def columns(self) -> Sequence[str]:
        """The columns of the data that it needs, other than inputs."""
        return ()

    def for_data(self, data: NoiseData) -> NoiseModel:
        """This model, once it has checked the data. The core calls it before what follows."""
        return self

    def hyperparameters(self, data: NoiseData, mean: Array) -> Mapping[str, float]:
        """A first guess at each. All are positive, and are sought within a factor of 20,000."""
        return {}

    def covariance(self, data: NoiseData, mean: Array, values: Mapping[str, float]) -> Array:
        """For normal noise, its variances (n,) or its covariance (n, n)."""
        raise NotImplementedError

    def decorrelation(self, data: NoiseData, values: Mapping[str, float]) -> Any:
        """Beside variances or `deviances`, a sparse W (n, n) that whitens the correlation matrix.

        It must be triangular in some order of the rows. None means no correlation.
        """
        return None

    def log_density(self, data: NoiseData, mean: Array, values: Mapping[str, float]) -> Array:
        """That of each measurement (n,), given any that it follows; NaN for an impossible mean."""
        variance = self.covariance(data, mean, values)
        return -((data.y - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2

    def deviances(
        self, data: NoiseData, mean: Array, values: Mapping[str, float], new: Array
    ) -> Array:
        """For a density of correlated rows: each innovation's signed root deviance at a `new` mean.

        The spread stays as it is at `mean`.
        """
        raise NotImplementedError

    def log_probability(
        self, data: NoiseData, mean: Array, values: Mapping[str, float], above: bool
    ) -> Array | None:
        """That (n,) of at least y if `above`, or else of at most y. None refuses censored rows."""
        if not self.is_normal:
            return None
        z = (data.y - mean) / np.sqrt(self.covariance(data, mean, values))
        return np.asarray(log_ndtr(-z if above else z))

    def information(self, data: NoiseData, mean: Array, values: Mapping[str, float]) -> Array:
        """Each row's Fisher information on its mean. By default a density is integrated."""
        y, shares = self._tabulated(data, mean, values)
        middle = np.sum(shares * np.abs(y - mean), axis=0)
        above, below = (
            self._log_densities(data, y, mean + sign * 1e-4 * middle, values) for sign in (1, -1)
        )
        with np.errstate(all="ignore"):
            scores = np.nan_to_num((above - below) / (2e-4 * middle), posinf=0, neginf=0)
        return np.asarray(np.sum(shares * scores**2, axis=0))

    def quantile(
        self, data: NoiseData, mean: Array, values: Mapping[str, float], probabilities: Array
    ) -> Array:
        """A measurement's quantiles (k, n) at `probabilities` (k, 1). By default, as above."""
        if self.is_normal:
            variance = self.covariance(data, mean, values)
            sd = np.sqrt(variance if variance.ndim == 1 else variance.diagonal())
            return np.asarray(mean + sd * ndtri(probabilities))
        y, shares = self._tabulated(data, mean, values)
        below = shares.cumsum(axis=0) - shares / 2
        pairs = zip(below.T, y.T, strict=True)
        return np.array([np.interp(probabilities[:, 0], *pair) for pair in pairs]).T

    def describe(self, data: NoiseData, values: Mapping[str, float]) -> Mapping[str, Any]:
        """What the result reports of it, as JSON values."""
        return values

    def _log_densities(
        self, data: NoiseData, y: Array, mean: Array, values: Mapping[str, float]
    ) -> Array:
        with np.errstate(all="ignore"):
            return np.array([self.log_density(replace(data, y=row), mean, values) for row in y])

    def _tabulated(
        self, data: NoiseData, mean: Array, values: Mapping[str, float]
    ) -> tuple[Array, Array]:
        """Measurements (m, n) at all scales about the mean, and the probability near each."""
        offsets = 1e-9 * np.sinh(np.linspace(-29, 29, 1200))[:, None]
        y = mean + offsets * (np.abs(mean) + np.std(data.y) + 1e-100)
        logs = np.nan_to_num(
            self._log_densities(data, y, mean, values), nan=-np.inf, neginf=-np.inf
        )
        shares = np.exp(logs - logs.max(axis=0)) * np.gradient(offsets, axis=0)
        return y, shares / shares.sum(axis=0)


@dataclass(frozen=True, kw_only=True)
class NormalNoise(NoiseModel):
    """Independent normal noise, of the study's `noise_sd` or of one unknown `sd`.

    Parameters
    ----------
    factor, extra : "estimate", optional
        For a `noise_sd` that may be too small: it holds up to a fitted factor, or a fitted sd is
        added to it in quadrature.

    Examples
    --------
    >>> x = np.linspace(0, 1, 11)
    >>> line, box = lambda x, *, slope: slope * x, {"slope": (0, 5)}
    >>> keys = {"noise_sd": 0.01, "noise": calframe.NormalNoise(factor="estimate")}
    >>> result = calframe.calibrate(line, x, 2 * x + 0.05 * np.cos(40 * x), parameters=box, **keys)
    >>> result.diagnostics["noise"]["factor"] > 2
    True
    """

    takes_sd = True
    priors: Mapping[str, Any] | None = None
    factor: Literal["estimate"] | None = None
    extra: Literal["estimate"] | None = None

    def __post_init__(self) -> None:
        for key, value in {"factor": self.factor, "extra": self.extra}.items():
            if value not in (None, "estimate"):
                raise InputError(f"The noise's {key} must be 'estimate' or null, not {value!r}.")

    def for_data(self, data: NoiseData) -> NoiseModel:
        if data.sd is None and (self.factor or self.extra):
            raise InputError(
                f"{data.source}: the noise's `factor` and `extra` enlarge a stated noise_sd, and "
                "there is none. Give it, or remove them."
            )
        return self

    def hyperparameters(self, data: NoiseData, mean: Array) -> Mapping[str, float]:
        errors = data.y - mean
        size = float(np.sqrt(np.mean(errors**2)))
        if data.sd is None:
            return {"sd": size}
        guesses = (
            {"factor": float(np.sqrt(np.mean((errors / data.sd) ** 2)))} if self.factor else {}
        )
        return guesses | ({"extra": size} if self.extra else {})

    def covariance(self, data: NoiseData, mean: Array, values: Mapping[str, float]) -> Array:
        if data.sd is None:
            return np.full(len(mean), values["sd"] ** 2)
        return (values.get("factor", 1.0) * data.sd) ** 2 + values.get("extra", 0.0) ** 2
