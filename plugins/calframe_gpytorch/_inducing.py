"""Chooses inducing points among the data, by a pivoted Cholesky factorisation."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from calframe import Kernel
from calframe_gpytorch._data import EPS, Array, Rows, TrainingData

# A prior variance below this is rounding error. Chosen.
_FLOOR = 40 * EPS
# The prior variance that may go unexplained, as a share of what the data leave uncertain. Chosen.
_SHARE = 0.5
# The candidates in the first try. Chosen.
_FIRST_CANDIDATES = 800
# The candidates suffice if no more than this share of them is needed. Chosen.
_ENOUGH_CANDIDATES = 0.4


@dataclass(frozen=True, kw_only=True, eq=False)
class Inducing:
    """Rows of a sample whose kernels span the process.

    Attributes
    ----------
    rows : (m,) array
    scales : (d,) array
        The factor on each input of the unit box, for which the rows were chosen.
    ratio : float
        The ratio of noise to process variance, for which the rows were chosen.
    gap : float
        The largest share of the prior variance that the rows leave unexplained at a candidate.
    capped : bool
        Whether more rows were wanted than allowed.
    """

    rows: Rows
    scales: Array
    ratio: float
    gap: float
    capped: bool

    @property
    def limited(self) -> bool:
        """Whether the cap or rounding, and not the noise, sets the accuracy."""
        return self.capped or self.gap <= _FLOOR

    @classmethod
    def choose(
        cls,
        sample: TrainingData,
        kernel: Kernel,
        scales: Array,
        ratio: float,
        most: int,
        rng: np.random.Generator,
    ) -> "Inducing":
        """Take the least explained point, again and again, until the noise hides the rest."""
        x = sample.x * scales
        # With m coefficients to learn, the data leave a variance of about m times this.
        unit = _SHARE * ratio / np.sum(1 / sample.noise.relative)
        size = min(_FIRST_CANDIDATES, 4 * most)
        while True:
            candidates = _spread_out(x, size, rng)
            matrix = kernel.correlation(cdist(x[candidates], x[candidates], "sqeuclidean"))
            # Keeps rounding from choosing between the equal pivots of a regular grid.
            tilt = 1 + 1e-3 * rng.random(len(matrix))
            matrix *= tilt
            matrix *= tilt[:, None]
            factor, order, rank, _ = lapack.dpstrf(
                matrix.T, tol=max(10 * unit, _FLOOR), lower=1, overwrite_a=1
            )
            gaps = np.append(factor.diagonal()[1:rank] ** 2, max(10 * unit, _FLOOR))
            enough = gaps <= np.maximum(unit * np.arange(1, rank + 1), gaps[-1])
            needed = int(enough.argmax()) + 1
            if needed <= _ENOUGH_CANDIDATES * size or size >= min(2 * most, len(x)):
                break
            size = min(3 * size, 2 * most)
        count = min(needed, most)
        return cls(
            rows=candidates[order[:count] - 1],
            scales=scales,
            ratio=ratio,
            gap=float(gaps[count - 1]),
            capped=needed > most or (needed > size / 2 and size < len(x)),
        )


def _spread_out(x: Array, size: int, rng: np.random.Generator) -> Rows:
    """`size` rows: half at random, the rest favouring edges and thinly covered regions."""
    if len(x) <= size:
        return np.arange(len(x))
    rows = rng.choice(len(x), size // 2, replace=False)
    for total in (3 * size // 4, size):
        distances = KDTree(x[rows]).query(x, eps=1.0)[0]
        priority = (distances**4 + 1e-100) / rng.exponential(size=len(x))
        priority[rows] = -1.0
        rows = np.append(rows, np.argsort(-priority)[: total - len(rows)])
    return rows
