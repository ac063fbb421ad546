"""The noise of measurements, as surrogates, estimators, intervals and predictions all use it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calframe._algebra.covariance import Covariance, Dense, Diagonal
from calframe._base.arrays import Array, Indices, Mask


@dataclass(frozen=True, kw_only=True, eq=False)
class Noise:
    """Normal noise on n values, each the mean of `counts` rows.

    Attributes
    ----------
    variance : (n,) array
        The variance of each value; only up to a common factor, unless it is `known`.
    known : bool
    counts : (n,) array
    scatter : float
        If the factor must be estimated, the replicates' sum of squares about their means, each
        term divided by its row's `variance`. Otherwise 0.
    degrees_of_freedom : float
        Finite if a `known` variance was itself learnt from replicates.
    correlation : (n, n) array or None
        None for independent noise, which is all that a surrogate is ever given.

    Examples
    --------
    >>> noise = calframe.Noise(variance=np.array([1.0, 4.0]), known=True, counts=np.ones(2))
    >>> noise.take(np.array([1])).variance
    array([4.])
    """

    variance: Array
    known: bool
    counts: Array
    scatter: float = 0.0
    degrees_of_freedom: float = math.inf
    correlation: Array | None = None

    @property
    def exact(self) -> bool:
        """Whether the values are declared free of noise."""
        return self.known and not self.variance.any()

    @cached_property
    def level(self) -> float | None:
        """The mean variance of one row: 0 for exact data, None if it must be estimated."""
        return float(np.mean(self.variance * self.counts)) if self.known else None

    @cached_property
    def relative(self) -> Array:
        """The variance (n,) of each value over `level`; one over `counts` for exact data."""
        typical = np.mean(self.variance * self.counts)
        return self.variance / typical if typical else 1 / self.counts

    @cached_property
    def repeats(self) -> float:
        """The degrees of freedom of `scatter`."""
        return 0.0 if self.known else float(self.counts.sum() - len(self.counts))

    def take(self, rows: Indices | Mask) -> "Noise":
        """The noise of these `rows`, with their share of the scatter."""
        counts = self.counts[rows]
        share = (counts.sum() - len(counts)) / max(self.repeats, 1)
        scatter = float(self.scatter * share)
        among = None if self.correlation is None else self.correlation[rows][:, rows]
        return replace(
            self, variance=self.variance[rows], counts=counts, scatter=scatter, correlation=among
        )

    def matrix(self, variance: Array) -> Array:
        """The covariance (n, n) for these variances."""
        if self.correlation is None:
            return np.diag(variance)
        return np.outer(np.sqrt(variance), np.sqrt(variance)) * self.correlation


def row_noise(sd: Array | None, rows: int) -> Noise:
    """The noise of single rows: of the given `sd`, or of one unknown size."""
    ones = np.ones(rows)
    return Noise(variance=ones if sd is None else sd**2, known=sd is not None, counts=ones)


def known_sd(noise: Noise) -> Array | None:
    return np.sqrt(noise.variance) if noise.known else None


def covariance_of(noise: Noise, variance: Array) -> Covariance:
    """The covariance with the correlation of `noise`, and these variances."""
    return Diagonal(variance) if noise.correlation is None else Dense(noise.matrix(variance))
