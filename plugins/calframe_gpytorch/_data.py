"""Observations in standard units, so that a fit does not depend on the user's."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from calframe import Noise, Observations, Process

Array = NDArray[np.float64]
Rows = NDArray[np.intp]
EPS = float(np.finfo(np.float64).eps)
# Residuals within this many roundings of the responses count as zero. Chosen.
_ROUNDINGS = 32


@dataclass(frozen=True, kw_only=True, eq=False)
class TrainingData:
    """`Observations` with `x` in a unit box and responses equal to basis·trend + spread·y.

    The user's inputs are `center` + `span`·x. The `basis` of the `mean` is (1, x)·`terms`.
    A `spread` of 0 means that the trend explains the data entirely.
    """

    center: Array
    span: Array
    mean: str
    terms: Array
    x: Array
    y: Array
    trend: Array
    spread: float
    noise: Noise

    @classmethod
    def standardize(cls, data: Observations, mean: str) -> "TrainingData":
        """Rescale `data` and remove the least-squares fit of the `mean`."""
        span, noise = np.ptp(data.x, axis=0), data.noise
        center, span = data.x.min(axis=0) + span / 2, np.where(span > 0, span, 1.0)
        x = (data.x - center) / span
        basis = _affine(x) @ (terms := _terms(x, mean))
        trend = np.asarray(np.linalg.lstsq(basis, data.y)[0], dtype=float)
        residual = data.y - basis @ trend
        if np.abs(residual).max() <= _ROUNDINGS * EPS * np.abs(data.y).max():
            residual = np.zeros_like(residual)
        least = noise.variance.min() if noise.known else noise.scatter / noise.counts.sum()
        spread = float(np.sqrt(np.mean(residual**2) + least))
        unit = spread or 1.0
        variance = noise.variance / unit**2 if noise.known else noise.variance
        return cls(
            center=center,
            span=span,
            mean=mean,
            terms=terms,
            x=x,
            y=residual / unit,
            trend=trend,
            spread=spread,
            noise=replace(noise, variance=variance, scatter=noise.scatter / unit**2),
        )

    @cached_property
    def basis(self) -> Array:
        return _affine(self.x) @ self.terms

    @property
    def varies(self) -> NDArray[np.bool_]:
        """Which inputs take more than one value, shape (d,)."""
        return np.ptp(self.x, axis=0) > 0

    def relative_with(self, slack: float) -> Array:
        """The relative noise variances, with a floor of `slack` times their mean if they are known.

        A response far more precise than the model would otherwise outweigh all the others.
        """
        relative, floor = self.noise.relative, min(slack, 1.0) if self.noise.level else 0.0
        return np.maximum(relative, floor * relative.mean())

    def subset(self, size: int, rng: np.random.Generator) -> "TrainingData":
        """At most `size` of the points, at random."""
        if len(self.y) <= size:
            return self
        return self.take(np.sort(rng.choice(len(self.y), size, replace=False)))

    def take(self, rows: Rows) -> "TrainingData":
        """These rows, with the terms that they tell apart."""
        x, noise = self.x[rows], self.noise.take(rows)
        return replace(self, x=x, y=self.y[rows], terms=_terms(x, self.mean), noise=noise)


def _affine(x: Array) -> Array:
    return np.column_stack([np.ones(len(x)), x])


def _terms(x: Array, mean: str) -> Array:
    origin, basis = Process.trend_basis(x, mean)
    return np.vstack([basis[0] - origin @ basis[1:], basis[1:]])
