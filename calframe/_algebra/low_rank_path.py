"""The covariances C + τ²FFᵀ for every variance ratio τ² at once, from one factorisation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from calframe._algebra.covariance import Covariance
from calframe._base.arrays import Array, Indices

# Rows that are whitened and reduced at once, so that memory does not grow with their number.
_BLOCK = 4096


@dataclass(frozen=True, kw_only=True, eq=False)
class LowRankPath:
    """What some columns of data show of those covariances.

    The features F are turned so that they are orthogonal after whitening by C. Their weights w
    have independent entries of variance τ².

    Attributes
    ----------
    singular : (r,) array
        The length of each whitened feature.
    projections : (r, columns) array
        Those of the whitened columns onto the features, normalised to length 1.
    rest : (columns, columns) array
        The Gram matrix of what the features leave of the columns.
    """

    singular: Array
    projections: Array
    rest: Array

    def grams(self, ratios: Array) -> tuple[Array, Array]:
        """For each ratio, the columns' Gram matrix, and the log-determinant less that of C."""
        stretches = 1 + ratios[:, None] * self.singular**2
        explained = (self.projections.T / stretches[:, None]) @ self.projections
        return explained + self.rest, np.log(stretches).sum(axis=1)

    def gains(self, ratios: Array) -> Array:
        """For each ratio, the mean of w (·, r) given the data, for each unit of a projection."""
        return self.singular * self.variances(ratios)

    def variances(self, ratios: Array) -> Array:
        """For each ratio, the variance of w (·, r) given the data."""
        return ratios[:, None] / (1 + ratios[:, None] * self.singular**2)


def low_rank_path(
    base: Covariance, features_at: Callable[[slice | Indices], Array], rank: int, columns: Array
) -> tuple[LowRankPath, Array]:
    """The path for `columns` (n, ·), and the turn (rank, r) of the features.

    `features_at` gives any rows of the `rank` features.
    """

    def both_at(rows: slice | Indices) -> Array:
        return np.concatenate([features_at(rows), columns[rows]], axis=1)

    triangle = None
    for start in range(0, len(columns), _BLOCK):
        block = base.whiten_rows(slice(start, start + _BLOCK), both_at)
        stacked = block if triangle is None else np.vstack([triangle, block])
        triangle = np.triu(lapack.dgeqrf(stacked, overwrite_a=1)[0][: stacked.shape[1]])
    assert triangle is not None
    left, singular, right = np.linalg.svd(triangle[:rank, :rank], full_matrices=False)
    projections, rest = left.T @ triangle[:rank, rank:], triangle[rank:, rank:]
    return LowRankPath(singular=singular, projections=projections, rest=rest.T @ rest), right.T
