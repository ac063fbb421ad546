"""What the scales and the noise ratio are chosen by, with gradients and curvatures."""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from calframe import Kernel, cholesky
from calframe_kernel._data import EPS, Array, ScaledData

# Up to this many squared differences are kept; beyond, matrix products stand in for them. Chosen.
_KEPT = 2**16
# Keeps logarithms finite when the mean alone explains the data.
_NOTHING = 1e-30


class Correlations:
    """The correlations among the points of a sample, and their derivatives by the log scales."""

    def __init__(self, sample: ScaledData, kernel: Kernel, scales: Array) -> None:
        self.sample, self.kernel, self.scales = sample, kernel, scales
        n, d = sample.x.shape
        self._small = n * n * d <= _KEPT
        if self._small:
            self._squared = (scales**2 @ sample.differences.reshape(d, -1)).reshape(n, n)
        else:
            self._squared = cdist(sample.x * scales, sample.x * scales, "sqeuclidean")
        self.matrix = kernel.correlation(self._squared)

    @cached_property
    def _slope(self) -> Array:
        gaussian = self.kernel.family == "gaussian"
        slope = -self.matrix if gaussian else self.kernel.slope(self._squared)
        slope.flat[:: len(slope) + 1] = 0.0
        return slope

    def derivative(self, j: int) -> Array:
        """Φⱼ, the derivative of `matrix` by the logarithm of scale j."""
        column = self.sample.x[:, j] * self.scales[j]
        return 2 * self._slope * (column[:, None] - column) ** 2

    def contract(self, lower: Array, vector: Array) -> tuple[Array, Array]:
        """tr(AΦⱼ), shape (d,), and Φⱼ·`vector`, (n, d). `lower` is A's triangle, and is spent."""
        x, factor = self.sample.x, 2 * self.scales**2
        d = len(factor)
        if self._small:
            parts = self.sample.differences * self._slope
            traces = parts.reshape(d, -1) @ lower.T.ravel()
            return 2 * factor * traces, (parts @ vector).T * factor
        # (xᵢ − xₖ)² = xᵢ² − 2xᵢxₖ + xₖ² turns every sum over pairs into a matrix product.
        lower *= self._slope.T
        squares = x * x
        traces = (lower.sum(axis=0) + lower.sum(axis=1)) @ squares
        traces -= 2 * np.sum(x * (lower @ x), axis=0)
        sums = self._slope @ (np.column_stack([np.ones(len(x)), x, squares]) * vector[:, None])
        products = squares * sums[:, :1] - 2 * x * sums[:, 1 : d + 1] + sums[:, d + 1 :]
        return 2 * factor * traces, products * factor


class ProfileLikelihood:
    """Minus the log-likelihood at one setting, with the mean and the variance at their best.

    Derivatives are by the log scales, if φ is estimated, then the log noise ratio, if there is
    noise. The value costs one factorisation, and the derivatives twice that again.
    """

    def __init__(self, correlations: Correlations, ratio: float) -> None:
        self._correlations, self._ratio = correlations, ratio
        self._sample = sample = correlations.sample
        n, width = sample.columns.shape
        correlations.matrix.flat[:: n + 1] = (1 + self.ridge(n)) + ratio * sample.relative
        self._factor = cholesky(correlations.matrix.T)[0]
        self._qr, self._reflectors, _, _ = lapack.dgeqrf(self._whiten(sample.columns))
        self._length = float(self._qr[width - 1, width - 1])
        self._within = sample.scatter / ratio if sample.repeats else 0.0
        if sample.noise:
            self._variance = sample.noise / ratio
        else:
            self._variance = (self._length**2 + self._within + _NOTHING) / (n + sample.repeats)
        self.value = self._value()

    @staticmethod
    def ridge(n: int) -> float:
        """Keeps the criterion smooth where the matrix is singular to rounding. The fit omits it."""
        return 4 * n * EPS

    @cached_property
    def weights(self) -> Array:
        """The coefficient of each point's kernel in the prediction, shape (n,)."""
        return self._whiten(self._length * self._orthogonal[:, -1], transposed=True)

    @property
    def unexplained(self) -> float:
        """About the share of the process variance that the other points leave at each one."""
        return self._length**2 / (float(self.weights @ self.weights) + _NOTHING)

    def derivatives(self) -> tuple[Array, Array, float]:
        """The gradient, the average information, and the rounding error of the value."""
        sample, weights, variance = self._sample, self.weights, self._variance
        inverse = lapack.dpotri(self._factor, lower=1)[0]
        diagonal = inverse.diagonal().copy()
        traces, products = np.empty(0), np.empty((len(weights), 0))
        if not self._correlations.kernel.fixed:
            traces, products = self._correlations.contract(inverse, weights)
        if sample.noise != 0:
            noise = self._ratio * sample.relative
            traces = np.concatenate([traces, [diagonal @ noise]])
            products = np.concatenate([products, (noise * weights)[:, None]], axis=1)
        gradient = traces - weights @ products / variance

        white = self._whiten(products)
        along = self._orthogonal.T @ white
        information = white.T @ white - along[:-1].T @ along[:-1]
        # So far the process variance was held still. These are its own row and diagonal entry.
        cross, squares = self._length * along[-1], self._length**2
        if sample.noise:
            gradient[-1] += squares / variance - len(weights)
            information[-1] -= cross
            information[:, -1] -= cross
            information[-1, -1] += squares
        else:
            if sample.repeats:
                gradient[-1] += sample.repeats - self._within / variance
                information[-1, -1] += self._within
                cross[-1] += self._within
            information -= cross[:, None] * (cross / (squares + self._within + _NOTHING))
        return gradient / 2, information / (2 * variance), self._rounding(diagonal)

    def _value(self) -> float:
        sample = self._sample
        if sample.noise:
            fit = self._length**2 / self._variance
        else:
            fit = sample.repeats and sample.repeats * math.log(self._ratio)
        size = (len(sample.x) + sample.repeats) * math.log(self._variance)
        return (fit + size) / 2 + float(np.log(self._factor.diagonal()).sum())

    def _rounding(self, precisions: Array) -> float:
        # Errors of one ε in each entry of the matrix, adding up at random.
        fit = self.weights @ self.weights / self._variance
        return EPS * float(precisions.sum() + fit) / math.sqrt(len(precisions))

    @cached_property
    def _orthogonal(self) -> Array:
        """Orthonormal columns for the whitened terms of the mean, then the whitened residual."""
        return lapack.dorgqr(self._qr, self._reflectors)[0]

    def _whiten(self, values: Array, *, transposed: bool = False) -> Array:
        return lapack.dtrtrs(self._factor, values, lower=1, trans=int(transposed))[0]


class LeaveOneOut(ProfileLikelihood):
    """n/2 times the logarithm of the sum of squared leave-one-out errors."""

    def derivatives(self) -> tuple[Array, Array, float]:
        """The gradient, the Gauss-Newton curvature, and the rounding error of the value."""
        sample, correlations, projected = self._sample, self._correlations, self._projected
        errors = self.weights / self._precisions

        def change(product: Array) -> Array:
            diagonal = np.einsum("ij,ij->i", product, projected)
            return (errors * diagonal - product @ self.weights) / self._precisions

        inputs = range(0 if correlations.kernel.fixed else sample.x.shape[1])
        rows = [change(projected @ correlations.derivative(j)) for j in inputs]
        if sample.noise != 0:
            rows.append(change(projected * (self._ratio * sample.relative)))
        jacobian, factor = np.array(rows), len(errors) / (errors @ errors + _NOTHING)
        rounding = EPS * float(self._precisions.sum())
        return factor * jacobian @ errors, factor * jacobian @ jacobian.T, rounding

    def _value(self) -> float:
        errors = self.weights / self._precisions
        return len(errors) / 2 * math.log(errors @ errors + _NOTHING)

    @cached_property
    def _projected(self) -> Array:
        """The inverse less its part along the mean, which gives leave-one-out in closed form."""
        lower = lapack.dpotri(self._factor, lower=1)[0]
        along = self._whiten(self._orthogonal, transposed=True)[:, :-1]
        return lower + np.tril(lower, -1).T - along @ along.T

    @cached_property
    def _precisions(self) -> Array:
        return np.maximum(self._projected.diagonal(), 1e-12)
