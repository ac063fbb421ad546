"""Conditions a Gaussian process, whose trend has a flat prior, on its values at n points.

With W what whitens those values, k the covariances of a new quantity with them and h its
terms of the trend, let a = Wk and b = `spread`·(a, h). Conditioning changes the covariance of two
such quantities by bᵀb′ − aᵀa′.
"""

from dataclasses import dataclass

import numpy as np

from calframe._algebra.covariance import Covariance
from calframe._base.arrays import Array


def affine_terms(shifted: Array) -> Array:
    """The rows h = (1, x − origin), from those of x − origin."""
    return np.column_stack([np.ones(len(shifted)), shifted])


def trend_basis(x: Array, mean: str) -> tuple[Array, Array]:
    """See `Process.trend_basis`."""
    origin, basis = x.mean(axis=0), np.eye(x.shape[1] + 1, int(mean != "zero"))
    if mean == "linear" and x.shape[1]:
        span = np.ptp(x, axis=0)
        shrink = np.divide(1.0, span, out=np.zeros_like(span), where=span > 0)
        # Inputs that move together, as one-hot levels do, span fewer directions than columns.
        _, singular, directions = np.linalg.svd((x - origin) * shrink, full_matrices=False)
        slopes = (directions[singular > 1e-9 * singular[0]] * shrink).T
        basis = np.column_stack([basis, np.pad(slopes, ((1, 0), (0, 0)))])
    return origin, basis


@dataclass(frozen=True, eq=False)
class Kriging:
    """The values' `covariance`, and the `spread` (r, n + terms) of the trend's uncertainty."""

    covariance: Covariance
    spread: Array

    @classmethod
    def fit(cls, covariance: Covariance, terms: Array, y: Array) -> tuple["Kriging", Array, Array]:
        """Generalised least squares for `y` (n,) or (n, m) on `terms` (n, p).

        Also returns the coefficients β and the whitened residuals e. The prediction is hᵀβ + aᵀe.
        """
        white, p = covariance.whiten(np.column_stack([terms, y])), terms.shape[1]
        orthogonal, triangle = np.linalg.qr(white[:, :p])
        inverse, values = np.linalg.inv(triangle), white[:, p] if y.ndim == 1 else white[:, p:]
        explained = (values.T @ orthogonal).T
        kriging = cls(covariance, np.column_stack([-orthogonal.T, inverse.T]))
        return kriging, inverse @ explained, values - orthogonal @ explained

    def explain(self, covariances: Array, terms: Array) -> tuple[Array, Array]:
        """The rows a (m, n) and b (m, r), from rows of k and h or the same sums of both."""
        a, n = self.covariance.whiten(covariances.T).T, covariances.shape[1]
        return a, a @ self.spread[:, :n].T + terms @ self.spread[:, n:].T

    def posterior(self, prior: Array, covariances: Array, terms: Array) -> Array:
        """The covariance (..., m, m) after conditioning, of quantities with that `prior`."""
        a, b = self.explain(covariances, terms)
        if prior.ndim == 3:
            a, b = (np.ascontiguousarray(c).reshape(*prior.shape[:2], -1) for c in (a, b))
        return prior - a @ a.mT + b @ b.mT

    def weights(self, covariances: Array, terms: Array) -> Array:
        """The kriging weights (m, n): how much each value counts in each prediction."""
        a, b = self.explain(covariances, terms)
        white = a - b @ self.spread[:, : a.shape[1]]
        return self.covariance.pull_back(white.T).T

    def precisions(self) -> Array | None:
        """One over each value's variance given the others; None if one alone fixes the trend."""
        inverse = self.covariance.whitening()
        whole = np.einsum("ij,ij->j", inverse, inverse)
        left = whole - np.sum((self.spread[:, : len(whole)] @ inverse) ** 2, axis=0)
        return left if np.all(left > 1e-12 * whole) else None
