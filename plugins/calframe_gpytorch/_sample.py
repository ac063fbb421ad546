"""Observations in standard units, so that a fit does not depend on the user's."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from calframe import Observations

Array = NDArray[np.float64]
Rows = NDArray[np.intp]
EPS = float(np.finfo(np.float64).eps)


@dataclass(frozen=True, kw_only=True, eq=False)
class Frame:
    """The map from the user's inputs to a unit box, and the terms of the mean on that box."""

    center: Array
    span: Array
    mean: str
    terms: list[int]

    def unit(self, x: Array) -> Array:
        """The rows of `x` (m, d) in the unit box."""
        return (x - self.center) / self.span

    def basis(self, unit: Array) -> Array:
        """The terms of the mean at the rows of `unit` (m, d), shape (m, p)."""
        return np.column_stack([np.ones(len(unit)), unit])[:, self.terms]


@dataclass(frozen=True, kw_only=True, eq=False)
class Sample:
    """`Observations` with `x` in a unit box and responses equal to basis·trend + spread·y.

    A `spread` of 0 means that the trend explains the data entirely.
    """

    frame: Frame
    x: Array
    y: Array
    basis: Array
    trend: Array
    spread: float
    counts: Array
    variance: Array | None
    scatter: float

    @classmethod
    def standardize(cls, data: Observations, mean: str) -> "Sample":
        """Rescale `data` and remove the least-squares fit of the `mean`."""
        span = np.ptp(data.x, axis=0)
        center = data.x.min(axis=0) + span / 2
        frame = Frame(center=center, span=np.where(span > 0, span, 1.0), mean=mean, terms=[])
        x = frame.unit(data.x)
        frame = replace(frame, terms=_independent_terms(x, mean))
        basis = frame.basis(x)
        trend = np.asarray(np.linalg.lstsq(basis, data.y)[0], dtype=float)
        residual = data.y - basis @ trend
        if np.abs(residual).max() <= 32 * EPS * np.abs(data.y).max():
            residual = np.zeros_like(residual)
        noise = data.scatter / data.counts.sum() if data.variance is None else data.variance.min()
        spread = float(np.sqrt(np.mean(residual**2) + noise))
        unit = spread or 1.0
        return cls(
            frame=frame,
            x=x,
            y=residual / unit,
            basis=basis,
            trend=trend,
            spread=spread,
            counts=data.counts,
            variance=None if data.variance is None else data.variance / unit**2,
            scatter=data.scatter / unit**2,
        )

    @property
    def exact(self) -> bool:
        """Whether the data are declared free of noise."""
        return self.variance is not None and not self.variance.any()

    @property
    def varies(self) -> NDArray[np.bool_]:
        """Which inputs take more than one value, shape (d,)."""
        return np.ptp(self.x, axis=0) > 0

    @property
    def noise(self) -> float | None:
        """The mean noise variance of one row, or None if it must be estimated."""
        return None if self.variance is None else float(np.mean(self.variance * self.counts))

    @property
    def repeats(self) -> float:
        """The degrees of freedom within replicates that help to estimate the noise."""
        return float(np.sum(self.counts - 1)) if self.variance is None else 0.0

    @property
    def relative(self) -> Array:
        """The noise variance of each response over that of one row, shape (n,)."""
        if self.variance is None:
            return 1 / self.counts
        return self.variance / self.noise if self.noise else np.ones(len(self.y))

    def relative_with(self, slack: float) -> Array:
        """`relative`, evened out by an error of `slack` times the noise, if the noise is known.

        A response far more precise than the model would otherwise outweigh all the others.
        """
        if not self.noise:
            return self.relative
        return np.maximum(self.relative, min(slack, 1.0) * self.relative.mean())

    def subset(self, size: int, rng: np.random.Generator) -> "Sample":
        """At most `size` of the points, at random."""
        if len(self.y) <= size:
            return self
        return self.take(np.sort(rng.choice(len(self.y), size, replace=False)))

    def take(self, rows: Rows) -> "Sample":
        """These rows, with their share of the scatter, and the terms that they tell apart."""
        share = np.sum(self.counts[rows] - 1) / max(np.sum(self.counts - 1), 1)
        frame = replace(self.frame, terms=_independent_terms(self.x[rows], self.frame.mean))
        return replace(
            self,
            frame=frame,
            x=self.x[rows],
            y=self.y[rows],
            basis=frame.basis(self.x[rows]),
            counts=self.counts[rows],
            variance=None if self.variance is None else self.variance[rows],
            scatter=float(self.scatter * share),
        )


def _independent_terms(x: Array, mean: str) -> list[int]:
    # A constant or collinear input would leave the coefficients undetermined.
    columns = np.column_stack([np.ones(len(x)), x])
    terms: list[int] = []
    for term in range({"zero": 0, "constant": 1, "linear": columns.shape[1]}[mean]):
        if np.linalg.matrix_rank(columns[:, [*terms, term]], rtol=1e-9) > len(terms):
            terms.append(term)
    return terms
