"""The inducing-point posterior of Titsias (2009), from passes over the rows in blocks.

GPyTorch holds all n × m correlations, and their gradients, at once. These passes hold one block.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import blas, cho_solve, lapack, solve_triangular
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist

from calframe import Kernel, Observations, Process, cholesky
from calframe_gpytorch._data import EPS, Array, TrainingData
from calframe_gpytorch._inducing import Inducing

# The rows in a block. Chosen.
_BLOCK = 1024
# The bounds of the noise ratio. Chosen.
_RATIOS = (EPS, 1e6)


class Projection:
    """A sample regressed on the kernels at inducing points, with the noise ratio at its best.

    With LLᵀ the correlations among the inducing points and a(x) = L⁻¹k(x), the process is
    a(x)ᵀv, with standard normal v, plus a remainder that the data are not asked about.

    Attributes
    ----------
    ratio : float
        The noise variance of one row over the process variance.
    variance : float
        The process variance, in the units of the sample.
    value : float
        Minus the variational bound on the log-likelihood, up to a constant.
    """

    def __init__(self, sample: TrainingData, kernel: Kernel, inducing: Inducing) -> None:
        self.sample, self.kernel, self.inducing = sample, kernel, inducing
        self._x = sample.x * inducing.scales
        self._points = self._x[inducing.rows]
        m = len(self._points)
        matrix = kernel.correlation(cdist(self._points, self._points, "sqeuclidean"))
        self._factor, self._jitter = cholesky(matrix)
        self._relative = sample.relative_with(inducing.gap / inducing.ratio)

        # The kernels nearly span the mean's terms and the response, and sums of squares of those
        # would cancel. So a rough fit by the kernels, a(x)ᵀ`_rough`, is taken out of each first.
        self._columns = np.column_stack([sample.basis, sample.y])
        matrix.flat[:: m + 1] += inducing.ratio + m * EPS
        rough = cho_solve((cholesky(matrix)[0], True), self._columns[inducing.rows])
        self._rough = self._factor.T @ rough

        size = m + self._columns.shape[1]
        self._gram = np.zeros((size, size), order="F")
        self._gaps = np.empty(len(self._x))
        for rows, correlations in self._blocks():
            a = blas.dtrsm(1.0, self._factor, correlations.T, lower=1, overwrite_b=1).T
            self._gaps[rows] = np.maximum(1 - np.einsum("ij,ij->i", a, a), 0.0)
            features = np.column_stack([a, self._columns[rows] - a @ self._rough])
            features /= np.sqrt(self._relative[rows, None])
            blas.dsyrk(1.0, features.T, beta=1.0, c=self._gram, lower=1, overwrite_c=1)

        best = minimize_scalar(
            lambda log: self._solve(math.exp(log))[0],
            bounds=np.log(_RATIOS),
            method="bounded",
            options={"xatol": 0.1},
        )
        self.ratio = math.exp(best.x)
        self.value, self.variance, self._root = self._solve(self.ratio)

    @cached_property
    def residuals(self) -> Array:
        """Each response minus its prediction from the others, on the same inducing points."""
        m = len(self._points)
        weights, trend = self._coefficients
        # The posterior's spread along the kernels, and then along the mean's terms.
        both = blas.dtrmm(1.0, self._factor, self._root[:m, :m], lower=1)
        last = self._spread[m:]
        along = solve_triangular(self._factor, last[:, :m].T, lower=True, trans="T")
        errors, leverage = np.empty((2, len(self._x)))
        for rows, correlations in self._blocks():
            terms = self.sample.basis[rows]
            errors[rows] = self.sample.y[rows] - correlations @ weights - terms @ trend
            leverage[rows] = np.sum((correlations @ along + terms @ last[:, m:].T) ** 2, axis=1)
            b = blas.dtrsm(1.0, both, correlations.T, lower=1, overwrite_b=1)
            leverage[rows] += np.einsum("ij,ij->j", b, b)
        return errors / np.maximum(1 - leverage / self._relative, 1e-6)

    def process(self, data: Observations) -> Process:
        """The posterior in the units of `data`, from which the sample was made."""
        sample, m = self.sample, len(self._points)
        weights, trend = self._coefficients
        terms = sample.terms / np.append(1.0, sample.span)[:, None]
        noise = self.ratio * self.variance if sample.noise.level is None else sample.noise.level
        signal = self.variance
        if self.inducing.capped and sample.noise.known:
            # What the inducing points miss is not noise here, so the remainder must account for it.
            missed = np.mean(self.residuals**2 - sample.noise.variance)
            signal = max(signal, float(missed / max(self._gaps.mean(), EPS)))
        spread = self._spread * math.sqrt(self.ratio * self.variance / signal)
        return Process(
            kernel=self.kernel,
            origin=sample.center,
            scales=self.inducing.scales / sample.span,
            points=data.x[self.inducing.rows],
            diagonal=np.full(m, self._jitter),
            weights=sample.spread * weights,
            trend=terms @ (sample.trend + sample.spread * trend),
            spread=np.column_stack([spread[:, :m], spread[:, m:] @ terms.T]),
            signal=signal * sample.spread**2,
            noise_sd=math.sqrt(noise) * sample.spread,
            residuals=sample.spread * self.residuals,
            known_factor=self._factor,
        ).described(mean=sample.mean, jitter=self._jitter)

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        for start in range(0, len(self._x), _BLOCK):
            rows = slice(start, start + _BLOCK)
            yield rows, self.kernel.correlation(cdist(self._x[rows], self._points, "sqeuclidean"))

    def _solve(self, ratio: float) -> tuple[float, float, Array]:
        """The value, the process variance, and the factor of the normal equations."""
        sample, rough = self.sample, self._rough
        n, m = len(self._x), len(rough)
        matrix = self._gram.copy(order="F")
        matrix[np.diag_indices(m)] += ratio
        matrix[m:, :m] -= ratio * rough.T
        matrix[m:, m:] += ratio * rough.T @ rough
        # The last pivot is the residual sum of squares, which may be nothing.
        matrix[-1, -1] += 100 * EPS * matrix[-1, -1] + 1e-30
        root, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
        if failed:
            # Too small a ratio for rounding: lead the search upwards.
            return 1e30 * (100 - math.log(ratio)), math.nan, root
        rows = n + sample.noise.repeats
        squares = root[-1, -1] ** 2 + sample.noise.scatter
        noise = squares / rows
        if sample.noise.level:
            noise = max(noise, sample.noise.level) if self.inducing.limited else sample.noise.level
        determinant = 2 * np.log(root.diagonal()[:m]).sum() - m * math.log(ratio)
        determinant += np.log(self._relative).sum()
        remainder = np.sum(self._gaps / self._relative) / ratio
        value = rows * math.log(noise) + squares / noise + determinant + remainder
        return float(value) / 2, float(noise / ratio), root

    @cached_property
    def _coefficients(self) -> tuple[Array, Array]:
        """The weights (m,) of the kernels, and the coefficients (p,) of the mean's terms."""
        m = len(self._points)
        both = solve_triangular(self._root[:-1, :-1], self._root[-1, :-1], lower=True, trans="T")
        v = both[:m] - self._rough @ np.append(both[m:], -1.0)
        return solve_triangular(self._factor, v, lower=True, trans="T"), both[m:]

    @cached_property
    def _spread(self) -> Array:
        """S such that the posterior variance is the noise variance times ‖S·(a, terms)‖²."""
        m = len(self._points)
        inverse = lapack.dtrtri(self._root[:-1, :-1], lower=1)[0]
        inverse[:, :m] -= inverse[:, m:] @ self._rough[:, :-1].T
        return inverse
