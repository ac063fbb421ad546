"""Cholesky factors, solves with them, and the signs of singular vectors."""

import math

import numpy as np
from scipy.linalg import lapack

from calframe._base.arrays import EPS, Array
from calframe._base.errors import ComputationError

# More jitter than this share of the diagonal would be a model of noise, and not a repair.
_MOST_JITTER = 1e-3


def cholesky(matrix: Array) -> tuple[Array, float]:
    """The lower Cholesky factor of a symmetric matrix, and the jitter it needed.

    That is L and the least j for which L·Lᵀ = matrix + j·I can be found.

    Jitter is added to the diagonal only if the factorisation fails without it, doubling from
    one rounding error. It is returned as a multiple of the mean of the diagonal.

    Examples
    --------
    >>> factor, jitter = calframe.cholesky(np.array([[4.0, 2.0], [2.0, 10.0]]))
    >>> factor.tolist(), jitter
    ([[2.0, 0.0], [1.0, 3.0]], 0.0)
    """
    jitter = 0.0
    while jitter < _MOST_JITTER:
        shifted = np.array(matrix, order="F")
        if jitter:
            shifted[np.diag_indices_from(shifted)] += jitter * np.mean(np.diag(matrix))
        factor, failed = lapack.dpotrf(shifted, lower=1, overwrite_a=1)
        if not failed and math.isfinite(factor.trace()):
            return factor, jitter
        jitter = max(2 * jitter, EPS)
    raise ComputationError(
        "A kernel matrix is not positive definite even with jitter. "
        "Use a Matérn kernel or a larger phi."
    )


def solve_lower(factor: Array, columns: Array, *, transposed: bool = False) -> Array:
    """L⁻¹ or L⁻ᵀ times `columns`. Only the lower triangle of the `factor` L is read."""
    return lapack.dtrtrs(factor, columns, lower=1, trans=int(transposed))[0]


def leading_signs(directions: Array) -> Array:
    """The sign of each row's largest entry, which settles the sign that an SVD leaves open."""
    largest = np.abs(directions).round(6).argmax(axis=1)
    return np.asarray(np.sign(directions[np.arange(len(directions)), largest]))
