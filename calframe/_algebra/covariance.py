"""The covariance C of n values, with one interface whatever its structure.

Each kind has a whitening matrix W, with WᵀW = C⁻¹. Methods take a vector (n,) or columns (n, k).
Where a kind's arrays have a leading axis, it numbers a batch of m covariances, and the columns are
(m, n, k).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag, lapack

from calframe._algebra.factors import cholesky, solve_lower
from calframe._base.arrays import Array, Indices
from calframe._base.errors import ComputationError

# A direction keeps at least this share of its variance, which is about a thousand rounding errors.
_LEAST_LEFT = 1e-13


class Covariance(ABC):
    """A symmetric positive definite matrix. `correlated` is false if it is known to be diagonal."""

    correlated = True

    @abstractmethod
    def whiten(self, columns: Array) -> Array:
        """W times `columns`, which makes them independent and of unit variance."""

    @abstractmethod
    def pull_back(self, white: Array) -> Array:
        """Wᵀ times `white`: weights on whitened values as weights on the values themselves."""

    @property
    @abstractmethod
    def log_determinant(self) -> Any:
        """log |C|: a number, or (m,) for a batch."""

    @abstractmethod
    def matrix(self) -> Array:
        """C itself."""

    @property
    def variances(self) -> Array:
        """The diagonal of C."""
        return np.diagonal(self.matrix(), axis1=-2, axis2=-1)

    def whitening(self) -> Array:
        """W itself."""
        return self.whiten(np.eye(self.variances.shape[-1]))

    def gram(self, columns: Array) -> Array:
        """The inner products (k, k) of the `columns` under C⁻¹."""
        white = self.whiten(columns)
        return white.mT @ white

    def whiten_rows(self, rows: slice, columns_at: Callable[[slice | Indices], Array]) -> Array:
        """Some `rows` of whitened columns. `columns_at` is asked only for those they need."""
        return self.whiten(columns_at(slice(None)))[rows]

    def add_to(self, matrices: Array) -> None:
        """Add C to each of the `matrices` (..., n, n), in place."""
        matrices += self.matrix()

    def __add__(self, other: "Covariance") -> "Covariance":
        total = np.array(self.matrix())
        other.add_to(total)
        return Dense(total)


def _by_row(factors: Array, columns: Array) -> Array:
    """`factors` (..., n), shaped to multiply the rows of `columns`."""
    return factors if columns.ndim == 1 else factors[..., None]


class Diagonal(Covariance):
    """Independent values, of these `variances` (n,) or (m, n)."""

    correlated = False

    def __init__(self, variances: Array) -> None:
        self._variances, self._sd = variances, np.sqrt(variances)

    def whiten(self, columns: Array) -> Array:
        return columns / _by_row(self._sd, columns)

    def pull_back(self, white: Array) -> Array:
        return self.whiten(white)

    @property
    def log_determinant(self) -> Any:
        return np.log(self._variances).sum(axis=-1)

    def matrix(self) -> Array:
        return self._variances[..., None] * np.eye(self._variances.shape[-1])

    @property
    def variances(self) -> Array:
        return self._variances

    def whiten_rows(self, rows: slice, columns_at: Callable[[slice | Indices], Array]) -> Array:
        return columns_at(rows) / self._sd[rows, None]

    def add_to(self, matrices: Array) -> None:
        np.einsum("...ii->...i", matrices)[...] += self._variances

    def __add__(self, other: Covariance) -> Covariance:
        if isinstance(other, Diagonal):
            return Diagonal(self._variances + other.variances)
        return other + self


class Banded(Covariance):
    """Values of these `variances` (n,), whose correlation has a sparse inverse.

    `decorrelation` is a sparse array that whitens the correlation matrix. It is triangular in some
    order of the rows.
    """

    def __init__(self, variances: Array, decorrelation: Any) -> None:
        self._spread, self.decorrelation = Diagonal(variances), decorrelation

    def whiten(self, columns: Array) -> Array:
        return self.decorrelation @ self._spread.whiten(columns)

    def pull_back(self, white: Array) -> Array:
        return self._spread.pull_back(self.decorrelation.T @ white)

    @property
    def log_determinant(self) -> Any:
        return self._spread.log_determinant - 2 * np.log(self.decorrelation.diagonal()).sum()

    def matrix(self) -> Array:
        root = np.sqrt(self.variances)[:, None] * np.linalg.inv(self.decorrelation.toarray())
        return root @ root.T

    @property
    def variances(self) -> Array:
        return self._spread.variances

    def whiten_rows(self, rows: slice, columns_at: Callable[[slice | Indices], Array]) -> Array:
        band = self.decorrelation[rows]
        needed = np.unique(band.indices)
        return band[:, needed] @ (columns_at(needed) / np.sqrt(self.variances[needed, None]))


class Markov(Covariance):
    """Values of unit variance in a chain, with these `correlations` (..., n − 1) of neighbours."""

    def __init__(self, correlations: Array) -> None:
        self._carried = correlations
        self._innovation_sd = np.sqrt(np.maximum(1 - correlations**2, 10 * _LEAST_LEFT))

    def whiten(self, columns: Array) -> Array:
        if columns.ndim == 1:
            return self.whiten(columns[:, None])[..., 0]
        white = np.empty((*self._carried.shape[:-1], *columns.shape[-2:]))
        white[..., 0, :] = columns[..., 0, :]
        innovations = columns[..., 1:, :] - self._carried[..., None] * columns[..., :-1, :]
        white[..., 1:, :] = innovations / self._innovation_sd[..., None]
        return white

    def pull_back(self, white: Array) -> Array:
        if white.ndim == 1:
            return self.pull_back(white[:, None])[..., 0]
        weights = white.copy()
        weights[..., 1:, :] /= self._innovation_sd[..., None]
        weights[..., :-1, :] -= self._carried[..., None] * weights[..., 1:, :]
        return weights

    @property
    def log_determinant(self) -> Any:
        return 2 * np.log(self._innovation_sd).sum(axis=-1)

    def matrix(self) -> Array:
        return np.asarray(np.linalg.inv(self.gram(np.eye(self._carried.shape[-1] + 1))), float)


class Dense(Covariance):
    """Any matrix (n, n), or a batch (m, n, n), of which only the upper triangles are read.

    It is factorised once, when first needed. A member of a batch that cannot be factorised even
    with jitter gives NaN, where a single matrix raises ComputationError.
    """

    def __init__(self, upper: Array) -> None:
        self._upper = upper

    @classmethod
    def from_factor(cls, factor: Array) -> "Dense":
        """The covariance LLᵀ, for a lower triangular `factor` L."""
        covariance = cls(np.empty(0))
        covariance._factorised = factor, 0.0
        return covariance

    @cached_property
    def _factorised(self) -> tuple[Any, float]:
        if self._upper.ndim == 2:
            return cholesky(self._upper.T)
        factors, most_jitter = [], 0.0
        for upper in self._upper:
            factor, failed = lapack.dpotrf(upper.T, lower=1, clean=0)
            if failed:
                factor, jitter = _cholesky_or_nan(upper.T)
                most_jitter = max(most_jitter, jitter)
            factors.append(factor)
        return factors, most_jitter

    @property
    def factor(self) -> Array:
        """The lower Cholesky factor L of a single matrix. W is L⁻¹."""
        return self._factorised[0]

    @property
    def jitter(self) -> float:
        """The most that was added to a diagonal, as a share of its mean."""
        return self._factorised[1]

    def _solve(self, columns: Array, transposed: bool) -> Array:
        if self._upper.ndim < 3:
            return solve_lower(self.factor, columns, transposed=transposed)
        pairs = zip(self._factorised[0], columns, strict=True)
        return np.array([solve_lower(f, block, transposed=transposed).T for f, block in pairs]).mT

    def whiten(self, columns: Array) -> Array:
        return self._solve(columns, transposed=False)

    def pull_back(self, white: Array) -> Array:
        return self._solve(white, transposed=True)

    def whitening(self) -> Array:
        return lapack.dtrtri(self.factor, lower=1)[0]

    @property
    def log_determinant(self) -> Any:
        if self._upper.ndim < 3:
            return 2 * np.log(self.factor.diagonal()).sum()
        return 2 * np.log([factor.diagonal() for factor in self._factorised[0]]).sum(axis=1)

    def matrix(self) -> Array:
        if not self._upper.size:
            return self.factor @ self.factor.T
        return np.triu(self._upper) + np.triu(self._upper, 1).mT


def _cholesky_or_nan(matrix: Array) -> tuple[Array, float]:
    try:
        return cholesky(matrix)
    except ComputationError:
        return np.full_like(matrix, np.nan), 0.0


class LowRank(Covariance):
    """`base` plus FFᵀ, for `features` F (..., n, r); or less FFᵀ, if the `sign` is −1."""

    def __init__(self, base: Covariance, features: Array, sign: int = 1) -> None:
        self._base, self._features, self._sign = base, features, sign
        white = np.nan_to_num(base.whiten(features))
        lengths, axes = np.linalg.eigh(white.mT @ white)
        self._axes, self._stretches = white @ axes, np.maximum(1 + sign * lengths, _LEAST_LEFT)
        roots = np.sqrt(self._stretches)
        self._gains = -sign / (roots * (1 + roots))

    def _correct(self, white: Array) -> Array:
        """The inverse of the symmetric root of I ± ZZᵀ, for the whitened features Z."""
        along = self._axes.mT @ white
        return white + self._axes @ (_by_row(self._gains, along) * along)

    def whiten(self, columns: Array) -> Array:
        return self._correct(self._base.whiten(columns))

    def pull_back(self, white: Array) -> Array:
        return self._base.pull_back(self._correct(white))

    @property
    def log_determinant(self) -> Any:
        return self._base.log_determinant + np.log(self._stretches).sum(axis=-1)

    def matrix(self) -> Array:
        return self._base.matrix() + self._sign * self._features @ self._features.mT


class Blocks(Covariance):
    """Independent `parts`, one after another."""

    def __init__(self, parts: Sequence[Covariance]) -> None:
        self._parts = parts
        self._ends = np.cumsum([len(part.variances) for part in parts])[:-1]
        self.correlated = any(part.correlated for part in parts)

    def whiten(self, columns: Array) -> Array:
        pairs = zip(self._parts, np.split(columns, self._ends), strict=True)
        return np.concatenate([part.whiten(block) for part, block in pairs])

    def pull_back(self, white: Array) -> Array:
        pairs = zip(self._parts, np.split(white, self._ends), strict=True)
        return np.concatenate([part.pull_back(block) for part, block in pairs])

    @property
    def log_determinant(self) -> Any:
        return sum(part.log_determinant for part in self._parts)

    def matrix(self) -> Array:
        return block_diag(*(part.matrix() for part in self._parts))

    @property
    def variances(self) -> Array:
        return np.concatenate([part.variances for part in self._parts])
