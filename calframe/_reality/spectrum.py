"""Kernels at one response's measurements, diagonalised so that any noise ratio costs little.

The discrepancy is δ(x) = g(x)ᵀw + a remainder that the measurements do not see, where w has
independent entries of unit variance, and the features g are orthogonal over the measurements.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from calframe._algebra.covariance import Covariance
from calframe._algebra.factors import solve_lower
from calframe._algebra.low_rank_path import LowRankPath, low_rank_path
from calframe._base.arrays import Array, Indices
from calframe._data.observations import distinct_rows
from calframe._surrogates.kernels import Kernel, correlate

# A point whose variance the others explain to this share adds no feature.
_TOLERANCE = 1e-12
# Up to this many points are tried as a kernel's centres; twice as many for a surrogate's scales.
MOST_CENTRES = 1000
# Each input gets kernels of its own, up to this many inputs, and as fine as this many points need.
_MOST_ALONE, _FINEST_ALONE = 8, 32
# A kernel is dropped if its factorisation would take more operations than this, about a second.
_MOST_WORK = 2e9


@dataclass(frozen=True, kw_only=True, eq=False)
class Spectrum(LowRankPath):
    """The features g(x) = `basis`ᵀ k(x · `scales`, `points`), and what the data show of them."""

    kernel: Kernel
    scales: Array
    points: Array
    basis: Array

    def correlations(self, x: Array) -> Array:
        return correlate(self.kernel, x * self.scales, self.points)


@dataclass(frozen=True, eq=False)
class Sample:
    """`columns` (n, ·) of data at `x` (n, f), which spans a unit box, and their `noise`."""

    x: Array
    noise: Covariance
    columns: Array

    def spectrum(self, kernel: Kernel, scales: Array, pool: Array, most: int) -> Spectrum | None:
        """With points chosen from the `pool`; None if over `most` of them would be needed."""
        scaled = pool * scales
        matrix = correlate(kernel, scaled, scaled)
        factor, order, rank, _ = lapack.dpstrf(matrix.T, lower=1, tol=_TOLERANCE, overwrite_a=1)
        if rank > most:
            return None
        points, triangle = scaled[order[:rank] - 1], factor[:rank, :rank]

        def features_at(rows: slice | Indices) -> Array:
            return solve_lower(triangle, correlate(kernel, points, self.x[rows] * scales)).T

        path, turn = low_rank_path(self.noise, features_at, rank, self.columns)
        basis = solve_lower(triangle, turn, transposed=True)
        return Spectrum(**vars(path), kernel=kernel, scales=scales, points=points, basis=basis)

    def spectra(
        self, kernel: Kernel, fitted: tuple[Array, Array] | None = None, finest: float = math.inf
    ) -> tuple[list[Spectrum], Array]:
        """The kernels to average over, and their prior weights.

        They have equal scales in all inputs, or depend on one input alone. `fitted` are the scales
        and the points of a surrogate's own fit; for a kernel whose φ is given, there are no
        others. No scale but a fitted one exceeds the `finest`.
        """
        n, varies = len(self.x), np.ptp(self.x, axis=0) > 0
        spectra: list[Spectrum] = []
        prior: list[float] = []
        if fitted is not None:
            scales, pool = fitted
            spectra += filter(
                None, [self.spectrum(kernel, scales, _spread(pool, 2 * MOST_CENTRES), n)]
            )
            # Scales fitted to the same data get the likelihood's gain of about ½ each taken back.
            prior += [math.exp(-max(varies.sum(), 1) / 2)] * len(spectra)
        for shape, density, weight in () if kernel.fixed else self._shapes(varies):
            ladder = list(self._ladder(kernel, shape, min(max(density, 3) / 0.7, 2 * finest)))
            spectra += ladder
            prior += [weight / len(ladder) for _ in ladder]
        return spectra, np.array(prior) / sum(prior)

    def _shapes(self, varies: Array) -> Iterator[tuple[Array, float, float]]:
        """The scales of each family at a length of 1, its points per length, and its weight."""
        d = max(int(varies.sum()), 1)
        yield varies / math.sqrt(d), len(self.x) ** (1 / d) * math.sqrt(d), 1.0
        for j in np.flatnonzero(varies) if 1 < d <= _MOST_ALONE else ():
            distinct = len(np.unique(self.x[:, j]))
            yield np.eye(len(varies))[j], min(distinct, _FINEST_ALONE), 1 / d

    def _ladder(self, kernel: Kernel, shape: Array, reach: float) -> Iterator[Spectrum]:
        """Length scales from twice the range down to about 2/`reach`, halving each time."""
        n, pool = len(self.x), _spread(self.x, MOST_CENTRES)
        most = int(min(math.sqrt(_MOST_WORK / n), n if n <= 500 else 400))
        for scale in 0.5 * 2.0 ** np.arange(int(math.log2(reach)) + 1):
            if (spectrum := self.spectrum(kernel, scale * shape, pool, most)) is None:
                return
            yield spectrum


def _spread(x: Array, count: int) -> Array:
    """At most about `count` of the points, among them those that lie apart from the rest."""
    if len(x) <= count:
        return x
    side = (count / 2) ** (1 / x.shape[1])
    cells = np.unique(distinct_rows(np.floor(x * side * 0.999))[1], return_index=True)[1]
    even = np.linspace(0, len(x) - 1, count // 2).astype(int)
    return x[np.union1d(cells[:: 2 * len(cells) // count + 1], even)]
