"""The linear Gaussian model r = J·Δ + e: its likelihood, and its generalised least squares.

Columns are always the p slopes J, followed by the residuals r.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from calframe._base.arrays import Array, Mask

_LOG_TWO_PI = math.log(2 * math.pi)
# Added to a Gram matrix's diagonal, as a share of it. Some fifty rounding errors keep it definite.
_RIDGE = 1e-14
# An entry takes part in a direction if it makes up this share of it.
_TAKES_PART = 0.05


def log_likelihood(squares: Any, log_determinant: Any, count: float, variance: Any = None) -> Any:
    """The log density, with all its constants, of `count` values whose covariance is σ²·C.

    `squares` is rᵀC⁻¹r, and `log_determinant` is log |C|. With no `variance` σ², its likeliest
    value is taken. That is also the marginal likelihood under the prior 1/σ², up to a constant.

    For the restricted likelihood, give what a `LinearFit` leaves of the squares, add its
    `log_information` to the log-determinant, and take its p slopes from the count.
    """
    if variance is None:
        return -(log_determinant + count * (1 + _LOG_TWO_PI + np.log(squares / (count or 1)))) / 2
    return -(log_determinant + count * (_LOG_TWO_PI + np.log(variance)) + squares / variance) / 2


def constant_terms(count: float, *, sized: bool) -> float:
    """Those of `log_likelihood` that depend on the `count` alone, with or without a variance."""
    return float(log_likelihood(0.0, 0.0, count, 1.0) if sized else log_likelihood(1.0, 0.0, count))


class LinearFit:
    """The fit with a flat prior on Δ, from Gram matrices (..., p + 1, p + 1) of whitened columns.

    Attributes
    ----------
    squares : (...) array
        The sum of squares that the slopes leave.
    log_information : (...) array
        log |JᵀC⁻¹J|.
    """

    def __init__(self, grams: Array) -> None:
        p = grams.shape[-1] - 1
        padded = grams.copy()
        diagonal = np.einsum("...ii->...i", padded)
        diagonal += _RIDGE * diagonal + 1e-290
        # Doubling the last entry lets an exact fit be factorised, and changes no other pivot.
        diagonal[..., p] *= 2
        factor = np.linalg.cholesky(padded)
        self._triangle, self._explained = factor[..., :p, :p], factor[..., p, :p]
        self.squares = np.maximum(grams[..., p, p] - (self._explained**2).sum(axis=-1), 0)
        self.log_information = 2 * np.log(np.einsum("...ii->...i", self._triangle)).sum(axis=-1)

    @cached_property
    def root(self) -> Array:
        """R (..., p, p), with RRᵀ the covariance of Δ."""
        return np.linalg.inv(self._triangle).mT

    @property
    def shift(self) -> Array:
        """The estimate (..., p) of Δ."""
        return (self.root @ self._explained[..., None])[..., 0]


def without_trend(white: Array, terms: Array) -> tuple[Array, Array]:
    """The columns of `white` less their fit by the whitened `terms`, and its log information."""
    axes, triangle = np.linalg.qr(np.nan_to_num(terms))
    log_information = 2 * np.log(np.abs(np.einsum("...ii->...i", triangle))).sum(axis=-1)
    return white - axes @ (axes.mT @ white), log_information


def bounded_residuals(white: Array, low: Array, high: Array) -> Array:
    """What the fit leaves of the whitened residuals, with Δ kept between `low` and `high`."""
    slopes, r, p = white[:, :-1], white[:, -1], len(low)
    normal, shift = slopes.T @ slopes, np.zeros(p)
    normal.flat[:: p + 1] = normal.diagonal() * (1 + 1e-12) + 1e-12 * (r @ r) + 1e-300
    free: Mask = np.ones(p, dtype=bool)
    while free.any():
        pull = (r - slopes @ (shift * ~free)) @ slopes[:, free]
        shift[free] = lapack.dgesv(normal[free][:, free], pull)[2]
        beyond = free & ((shift < low) | (shift > high))
        if not beyond.any():
            break
        shift, free = np.clip(shift, low, high), free & ~beyond
    return r - slopes @ shift


def _principal_axes(white: Array) -> tuple[Array, Array, Array]:
    """The columns' lengths, and the singular values and axes of the columns normalised."""
    lengths = np.sqrt(np.einsum("np,np->p", white, white))
    lengths = np.where(lengths > 0, lengths, 1.0)
    scaled = white / lengths
    if len(scaled) > 2 * len(lengths) > 0:
        scaled = np.triu(lapack.dgeqrf(scaled)[0][: len(lengths)])
    return lengths, *np.linalg.svd(scaled, full_matrices=False)[1:]


def independent_combinations(white: Array, resolution: float) -> Array:
    """M (p, rank), with `white` · M orthonormal. Directions below the `resolution` are left out."""
    lengths, singular, axes = _principal_axes(white)
    kept = singular > resolution
    return axes[kept].T / singular[kept] / lengths[:, None]


def weak_directions(white: Array, resolution: float) -> tuple[Array, Array]:
    """The singular values that are not above the `resolution`, and their directions (·, p) of Δ."""
    lengths, singular, axes = _principal_axes(white)
    return singular[singular <= resolution], axes[singular <= resolution] / lengths


def undetermined(white: Array, resolution: float) -> Mask:
    """Which entries of Δ can change, alone or together, without changing `white` · Δ."""
    _, singular, axes = _principal_axes(white)
    return np.asarray(np.sum(axes[singular > resolution] ** 2, axis=0) < 1 - _TAKES_PART**2)
