"""Values of a function at points, with replicates pooled."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from calframe._base.arrays import Array, Indices, as_points
from calframe._base.errors import InputError
from calframe._data.noise import Noise

# Chosen: points closer than this share of every input's range are one point to any kernel.
_SAME_POINT = 1e-9
# Exact responses at one point may differ by this share of the largest (float32 rounding).
_SAME_VALUE = 1e-6


@dataclass(frozen=True, kw_only=True, eq=False)
class Observations:
    """What a surrogate is fitted to. Build it with `Observations.pool`.

    Attributes
    ----------
    x : (n, d) array
        The distinct points, sorted, in the user's units.
    y : (n,) array
        The mean response at each.
    counts : (n,) array
        How many rows each mean stands for.
    variance : (n,) array or None
        The known noise variance of each mean: zeros for exact data, None if it must be estimated.
    scatter : float
        The sum of squares of the rows about their means.

    Examples
    --------
    >>> data = calframe.Observations.pool(np.array([[0.0], [0], [1]]), np.array([1.0, 3, 5]), 0.1)
    >>> data.y.tolist(), data.counts.tolist()
    ([2.0, 5.0], [2.0, 1.0])
    """

    x: Array
    y: Array
    counts: Array
    variance: Array | None
    scatter: float

    @property
    def exact(self) -> bool:
        """Whether the data are declared free of noise."""
        return self.variance is not None and not self.variance.any()

    @property
    def noise(self) -> Noise:
        """The noise of the means."""
        variance, counts = self.variance, self.counts
        if variance is not None:
            return Noise(variance=variance, known=True, counts=counts)
        return Noise(variance=1 / counts, known=False, counts=counts, scatter=self.scatter)

    @classmethod
    def pool(
        cls, x: ArrayLike, y: ArrayLike, noise_sd: Literal["estimate"] | ArrayLike = "estimate"
    ) -> "Observations":
        """Pool the rows of `x` (N, d) and `y` (N,). The result ignores their order."""
        points, values = as_points(x), np.asarray(y, dtype=float)
        stated = not isinstance(noise_sd, str)
        sd = np.full(len(values), np.asarray(noise_sd, dtype=float) if stated else 1.0)
        order = np.lexsort((sd, values, *points.T[::-1]))
        points, values, sd = points[order], values[order], sd[order]
        group = groups(points)
        first = np.unique(group, return_index=True)[1]
        exact = not sd.any()
        weight = np.ones_like(sd) if exact else (sd.min() / sd) ** 2
        total = np.bincount(group, weight)
        mean = values[first] + np.bincount(group, weight * (values - values[first][group])) / total
        deviation = values - mean[group]
        if exact and np.abs(deviation).max() > _SAME_VALUE * np.abs(values).max():
            rows = np.flatnonzero(group == group[np.abs(deviation).argmax()])
            raise InputError(
                f"noise_sd is 0, but the point {points[rows[0]].tolist()} has different responses "
                f"({values[rows].min():g} and {values[rows].max():g}). "
                "Set noise_sd to 'estimate' or to the measurement error, or remove one row."
            )
        return cls(
            x=points[first],
            y=mean,
            counts=np.bincount(group).astype(float),
            variance=sd.min() ** 2 / total if stated else None,
            scatter=float(deviation @ deviation),
        )


def distinct_rows(points: Array) -> tuple[Array, Indices]:
    """The distinct rows, sorted, and the place among them of each row."""
    order = np.lexsort(points.T[::-1]) if points.shape[1] else np.arange(len(points))
    ranked = points[order]
    new = np.append(True, (ranked[1:] != ranked[:-1]).any(axis=1))[: len(points)]
    inverse = np.empty(len(points), np.intp)
    inverse[order] = np.cumsum(new) - 1
    return ranked[new], inverse


def groups(points: Array) -> Indices:
    """For each row, the number of the distinct point that it counts as."""
    distinct, inverse = distinct_rows(points)
    if len(distinct) == 1:
        return inverse
    span = np.ptp(distinct, axis=0)
    unit = (distinct - distinct.min(axis=0)) / np.where(span > 0, span, 1.0)
    pairs = KDTree(unit).query_pairs(_SAME_POINT, p=np.inf, output_type="ndarray")
    if not len(pairs):
        return inverse
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(unit), len(unit)))
    return connected_components(links, directed=False)[1][inverse]
