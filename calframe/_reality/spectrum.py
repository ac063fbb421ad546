"""A kernel at one response's measurements, diagonalised so that any noise ratio costs little.

The discrepancy is δ(x) = g(x)ᵀw + a remainder that the measurements do not see, where w has
independent entries of unit variance, and the features g are orthogonal over the measurements.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from calframe._algebra.kriging import whiten
from calframe._base.arrays import Array
from calframe._surrogates.kernels import Kernel, correlate

# A point whose variance the others explain to this share adds no feature.
_TOLERANCE = 1e-12
_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The features g(x) = `basis`ᵀ k(x · `scales`, `points`).

    Attributes
    ----------
    singular : (r,) array
        The length of each feature over the measurements, each divided by its noise.
    projections : (r, columns) array
        Those of the data's columns onto the features, normalised to length 1.
    rest : (columns, columns) array
        The Gram matrix of what the features leave of the columns.
    """

    kernel: Kernel
    scales: Array
    points: Array
    basis: Array
    singular: Array
    projections: Array
    rest: Array

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        scales: Array,
        x: Array,
        root: Any,
        columns: Array,
        pool: Array,
        most: int,
    ) -> "Spectrum | None":
        """For `columns` (n, ·) at `x`, whose noise `root` makes white: (n,), or a sparse matrix.

        Its points are chosen from the `pool`. None if over `most` of them would be needed.
        """
        scaled = pool * scales
        matrix = correlate(kernel, scaled, scaled)
        factor, order, rank, _ = lapack.dpstrf(matrix.T, lower=1, tol=_TOLERANCE, overwrite_a=1)
        if rank > most:
            return None
        points, triangle = scaled[order[:rank] - 1], factor[:rank, :rank]
        stacked = np.empty((0, rank + columns.shape[1]))
        for rows in (slice(start, start + _BLOCK) for start in range(0, len(x), _BLOCK)):
            used = rows if root.ndim == 1 else np.unique(root[rows].indices)
            features = whiten(triangle, correlate(kernel, x[used] * scales, points).T).T
            block = np.hstack([features, columns[used]])
            block = block * root[rows, None] if root.ndim == 1 else root[rows][:, used] @ block
            stacked = lapack.dgeqrf(np.vstack([stacked, block]), overwrite_a=1)[0]
            stacked = np.triu(stacked[: stacked.shape[1]])
        left, singular, right = np.linalg.svd(stacked[:rank, :rank], full_matrices=False)
        rest = stacked[rank:, rank:]
        basis = whiten(triangle, right.T, transposed=True)
        projections = left.T @ stacked[:rank, rank:]
        return cls(kernel, scales, points, basis, singular, projections, rest.T @ rest)

    def correlations(self, x: Array) -> Array:
        return correlate(self.kernel, x * self.scales, self.points)

    def likelihood(self, ratios: Array) -> tuple[Array, Array]:
        """For each variance ratio τ², the columns' Gram matrix under C⁻¹, and log |C|.

        C is the covariance of δ and the noise, in units of the noise.
        """
        spread, p = 1 + ratios[:, None] * self.singular**2, self.projections
        return (p.T / spread[:, None]) @ p + self.rest, np.log(spread).sum(axis=1)

    def gains(self, ratios: Array) -> Array:
        """For each ratio, the mean of w (·, r) for each unit of the `projections`."""
        return ratios[:, None] * self.singular / (1 + ratios[:, None] * self.singular**2)

    def variances(self, ratios: Array) -> Array:
        """For each ratio, the variance of w (·, r) given the data, in units of the noise's."""
        return ratios[:, None] / (1 + ratios[:, None] * self.singular**2)
