"""Errors of least squares that rest on the residuals themselves, and not on a model of them."""

import numpy as np
from scipy.special import chdtrc

from calframe._base.arrays import Array


def white_degrees_of_freedom(slopes: Array, residuals: Array) -> float | None:
    """Those of White's errors, if unit noise clearly understates some parameter's; else None."""
    shares = np.linalg.pinv(slopes) ** 2
    shares = shares / shares.sum(axis=1, keepdims=True)
    ratios, counts = shares @ residuals**2, 1 / np.sum(shares**2, axis=1)
    if not np.any((ratios > 1.5) & (chdtrc(counts, counts * ratios) * len(counts) < 1e-4)):
        return None
    return float(counts.min())


def newey_west(scores: Array, lags: int) -> Array:
    """The covariance (q, q) of the sum of `scores` (n, q) that are correlated along the rows."""
    padding = np.zeros((lags + 1, scores.shape[1]))
    sums = np.vstack([padding, scores, padding[1:]]).cumsum(axis=0)
    windows = sums[lags + 1 :] - sums[: -lags - 1]
    return np.asarray(windows.T @ windows / (lags + 1))
