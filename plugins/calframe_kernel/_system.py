"""The linear algebra of kriging, from one factorisation."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from calframe import cholesky

Array = NDArray[np.float64]


class System:
    """Generalised least squares for y = basis·β + a process whose covariance is ∝ `matrix`."""

    def __init__(self, matrix: Array, basis: Array, y: Array) -> None:
        self.factor, self.jitter = cholesky(matrix)
        self.orthogonal, triangle = np.linalg.qr(self.whiten(basis))
        self.unmix = np.linalg.inv(triangle)
        white = self.whiten(y)
        explained = white @ self.orthogonal
        self.beta = self.unmix @ explained
        white = white - self.orthogonal @ explained
        self.squares = float(white @ white)
        self.weights = self.whiten(white, transposed=True)

    def whiten(self, values: Array, *, transposed: bool = False) -> Array:
        """L⁻¹ values, or L⁻ᵀ values."""
        if not values.size:
            return values
        return lapack.dtrtrs(self.factor, values, lower=1, trans=int(transposed))[0]

    @cached_property
    def inverse(self) -> Array:
        lower = lapack.dpotri(self.factor, lower=1)[0]
        return lower + np.tril(lower, -1).T

    @cached_property
    def projected(self) -> Array:
        """The inverse less its part along the basis, which gives leave-one-out in closed form."""
        along = self.whiten(self.orthogonal, transposed=True)
        return self.inverse - along @ along.T

    def leave_one_out(self) -> Array:
        return self.weights / np.maximum(np.diag(self.projected), 1e-12)
