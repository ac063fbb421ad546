"""Gaussian processes: plain, scaled (Gu and Wang, 2018) and orthogonal (Plumlee, 2017)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from calframe import Discrepancy, DiscrepancyData, Hyperparameter, Kernel, cholesky

Array = NDArray[np.float64]
Values = Mapping[str, float]
# Gu and Wang's inverse range β is this times the Matérn 5/2 kernel's φ.
_BETA = math.sqrt(2)
# The ratio of noise to discrepancy variance that exact data are scaled with.
_EXACT = 1e-4


@dataclass(frozen=True)
class NoDiscrepancy(Discrepancy):
    """The simulator is taken to be right."""

    vanishes = True

    def covariance(self, data: DiscrepancyData, a: Array, b: Array, values: Values) -> Array:
        return np.zeros((len(a), len(b)))


@dataclass(frozen=True, kw_only=True)
class GaussianProcess(Discrepancy):
    """Kennedy and O'Hagan's discrepancy, with a `scale` for each input.

    Parameters
    ----------
    kernel : Kernel
    prior : "lognormal" or "robust"
        Independent priors, or Gu's jointly robust prior of the scales and the ratio.
    """

    kernel: Kernel = field(default_factory=lambda: Kernel(family="matern"))
    prior: Literal["lognormal", "robust"] = "lognormal"

    def hyperparameters(self, data: DiscrepancyData) -> Mapping[str, Hyperparameter]:
        if self.kernel.fixed or not data.names:
            return {}
        # Without a trend, δ must model offsets and slopes, so its length scale is long. With
        # one, δ is the local remainder, with a length scale near the spacing of the points.
        inputs = data.sources.max() + 1
        along = min(len(data.points) ** (1 / inputs), 8.0)
        median, spread = (1.0, 1.5) if data.trend == "zero" else (along, 1.0)
        return {f"scale[{n}]": Hyperparameter(median / inputs**0.5, spread) for n in data.names}

    def scales(self, data: DiscrepancyData, values: Mapping[str, Any]) -> Array:
        """The factor on each feature, (f,) or (m, f)."""
        if self.kernel.fixed and data.names:
            return data.scales(self.kernel)
        return np.array([values[f"scale[{name}]"] for name in data.names]).T

    def covariance(self, data: DiscrepancyData, a: Array, b: Array, values: Values) -> Array:
        if not data.names:
            return np.ones((len(a), len(b)))
        scales = self.scales(data, values)
        if "__call__" in self.kernel.overridden:
            kernel = (
                self.kernel if self.kernel.fixed else self.kernel.with_scales(scales / data.spans)
            )
            return np.asarray(kernel(data.in_units(a), data.in_units(b)), dtype=float)
        return self.kernel.correlation(cdist(a * scales, b * scales, "sqeuclidean"))

    def covariances(self, data: DiscrepancyData, values: Mapping[str, Array]) -> Array:
        if not data.names:
            return np.ones((1, len(data.points), len(data.points)))
        if "__call__" in self.kernel.overridden:
            return super().covariances(data, values)
        squares, n = np.atleast_2d(self.scales(data, values)) ** 2, len(data.points)
        (places, gaps), entries = _pairs(data), np.zeros((len(squares), n * n))
        # Blocks that stay in the cache make the kernel's several passes much faster.
        for start in range(0, len(places), step := max(2**14 // len(squares), 64)):
            block = slice(start, start + step)
            entries[:, places[block]] = self.kernel.correlation(squares @ gaps[:, block])
        return entries.reshape(-1, n, n)

    def variance(self, data: DiscrepancyData, a: Array, values: Values) -> Array:
        if "__call__" in self.kernel.overridden:
            return super().variance(data, a, values)
        return self.kernel.correlation(np.zeros(len(a)))

    def log_prior(self, data: DiscrepancyData, values: Mapping[str, Array]) -> Array | None:
        if self.prior != "robust":
            return None
        ranges = [_BETA * scale for name, scale in values.items() if name != "ratio"]
        ratios = [ratio**-2.0 for name, ratio in values.items() if name == "ratio"]
        inputs = len(data.names)
        total = sum(ranges) * len(data.points) ** (-1 / max(inputs, 1)) + sum(ratios)
        power = 0.5 - len(ranges)
        return np.asarray(power * np.log(total) - total + np.log([*ranges, *ratios]).sum(axis=0))


@lru_cache(maxsize=8)
def _pairs(data: DiscrepancyData) -> tuple[NDArray[np.intp], Array]:
    """The pairs of points: their places in an upper triangle, and squared gaps (f, ·)."""
    i, j = np.triu_indices(n := len(data.points))
    return i * n + j, np.ascontiguousarray((data.points[i] - data.points[j]).T ** 2)


@dataclass(frozen=True, kw_only=True)
class ScaledProcess(GaussianProcess):
    """A process that prefers a small L2 norm, which keeps θ near the best fit.

    It is conditioned on zeros at the n measured points, seen with variance n/λ. For N measurements
    and η the noise's variance over its own, λ = √(N‖β‖/η).
    """

    prior: Literal["lognormal", "robust"] = "robust"

    def _explained(self, data: DiscrepancyData, a: Array, values: Values) -> Array:
        eta = values["ratio"] ** -2.0 if "ratio" in values else _EXACT
        beta = _BETA * np.linalg.norm(self.scales(data, values)) if data.names else 1.0
        matrix = super().covariance(data, data.points, data.points, values)
        nugget = len(matrix) / math.sqrt(data.counts.sum() * beta / eta)
        factor = cholesky(matrix + nugget * np.eye(len(matrix)))[0]
        cross = matrix if a is data.points else super().covariance(data, data.points, a, values)
        return np.asarray(solve_triangular(factor, cross, lower=True, check_finite=False))

    def covariance(self, data: DiscrepancyData, a: Array, b: Array, values: Values) -> Array:
        explained = self._explained(data, a if a is b else np.vstack([a, b]), values)
        left, right = explained[:, : len(a)], explained[:, explained.shape[1] - len(b) :]
        return super().covariance(data, a, b, values) - left.T @ right

    def covariances(self, data: DiscrepancyData, values: Mapping[str, Array]) -> Array:
        return Discrepancy.covariances(self, data, values)

    def variance(self, data: DiscrepancyData, a: Array, values: Values) -> Array:
        plain = GaussianProcess(kernel=self.kernel).variance(data, a, values)
        return np.asarray(plain - np.sum(self._explained(data, a, values) ** 2, axis=0))


@dataclass(frozen=True, kw_only=True)
class OrthogonalProcess(GaussianProcess):
    """A process that is orthogonal in L2 to the simulator's slopes, as the discrepancy at θ* is.

    So the posterior aims at θ*.
    """

    constrained = True

    def constraints(self, weights: Array, slopes: Array) -> Array:
        return weights[:, None] * slopes
