"""Predictions from a trained process.

A calibration asks for thousands of them, so they use cached weights and NumPy: GPyTorch's
prediction path has a large cost per call and depends on settings outside the fitted object.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from calframe import FittedSurrogate, InputError, Kernel, cholesky
from calframe_gpytorch._sample import Array, Sample

# Correlations computed at once: few enough to stay in the processor's cache.
_BLOCK = 2**16


class FittedProcess(FittedSurrogate):
    """A Gaussian process conditioned on a sample.

    Parameters
    ----------
    sample : Sample
    kernel : Kernel
        The kernel as the user gave it.
    scales : (d,) array
        The factor on each input of the unit box.
    matrix : (n, n) array
        The covariance of the data over the process variance.
    ratio : float
        What the noise, `sample.variance` or 1/`sample.counts`, was multiplied by in `matrix`.
    device : str
        Where the model was trained.

    Attributes
    ----------
    miss : float
        The largest error of the solve at the data, as a share of their spread.
    """

    def __init__(
        self,
        sample: Sample,
        kernel: Kernel,
        *,
        scales: Array,
        matrix: Array,
        ratio: float,
        device: str,
    ) -> None:
        self._frame, self._kernel, self._scales, self._device = sample.frame, kernel, scales, device
        self._points = sample.x * scales
        self._factor, self._jitter = cholesky(matrix)
        self._q, self._r = np.linalg.qr(self._whiten(sample.basis))
        white = self._whiten(sample.y)
        coefficients = np.linalg.solve(self._r, self._q.T @ white)
        residual = white - self._q @ (self._q.T @ white)
        weights = solve_triangular(self._factor, residual, lower=True, trans="T")
        self.miss = float(np.abs(matrix @ weights + sample.basis @ coefficients - sample.y).max())
        self._weights = sample.spread * weights
        self._coefficients = sample.trend + sample.spread * coefficients

        if sample.variance is None:
            variance = (residual @ residual + sample.scatter / ratio) / sample.counts.sum()
            noise = variance * ratio
        else:
            variance = residual @ residual / len(residual) if sample.exact else 1 / ratio
            noise = np.mean(sample.variance * sample.counts)
        self._variance = float(variance * sample.spread**2)
        self._noise_sd = math.sqrt(noise) * sample.spread

    def mean(self, x: Array) -> Array:
        """The prediction at the rows of `x` (m, d), shape (m,)."""
        unit = self._unit(x)
        values = self._frame.basis(unit) @ self._coefficients
        step = max(_BLOCK // len(self._points), 1)
        for start in range(0, len(unit), step):
            rows = slice(start, start + step)
            values[rows] += self._correlation(unit[rows], self._points) @ self._weights
        return values

    def covariance(self, x: Array) -> Array:
        """The covariance (m, m) of the noise-free function, with the mean's uncertainty."""
        unit = self._unit(x)
        explained = self._whiten(self._correlation(unit, self._points).T)
        trend = np.linalg.solve(self._r.T, self._frame.basis(unit).T) - self._q.T @ explained
        matrix = self._correlation(unit, unit * self._scales)
        matrix += trend.T @ trend - explained.T @ explained
        # Rounding can leave a variance just below zero at the data.
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0.0))
        return self._variance * matrix

    def leave_one_out(self) -> Array | None:
        """Each response minus its prediction from the others, with the mean refitted, (n,).

        None if some point alone determines a coefficient of the mean.
        """
        inverse = self._whiten(np.eye(len(self._points)))
        precision = np.sum((inverse - self._q @ (self._q.T @ inverse)) ** 2, axis=0)
        if np.any(precision <= 1e-20 * np.sum(inverse**2, axis=0)):
            return None
        return self._weights / precision

    def describe(self) -> dict[str, Any]:
        """The fitted settings in the user's units. An estimated φ is 0 for a constant input."""
        kernel = self._kernel
        gaussian = kernel.family == "gaussian"
        scales = self._scales / self._frame.span
        phi = kernel.phi if kernel.fixed else scales**2 if gaussian else scales
        return {
            "kernel": {
                "family": kernel.family,
                "nu": None if gaussian else kernel.smoothness,
                "phi": np.asarray(phi).tolist(),
            },
            "mean": self._frame.mean,
            "variance": self._variance,
            "noise_sd": self._noise_sd,
            "jitter": self._jitter,
            "device": self._device,
        }

    @property
    def smoothness(self) -> float:
        """The Matérn ν, or infinity for the Gaussian kernel."""
        return self._kernel.smoothness

    def _unit(self, x: Array) -> Array:
        points = np.asarray(x, dtype=float)
        points = points.reshape(-1, 1) if points.ndim < 2 else points
        if points.shape[1:] != self._scales.shape:
            raise InputError(
                f"Expected points of shape (m, {len(self._scales)}), but got {np.shape(x)}. "
                "Give one row per point and one column per input."
            )
        return self._frame.unit(points)

    def _correlation(self, unit: Array, scaled: Array) -> Array:
        return self._kernel.correlation(cdist(unit * self._scales, scaled, "sqeuclidean"))

    def _whiten(self, values: Array) -> Array:
        return solve_triangular(self._factor, values, lower=True, check_finite=False)
