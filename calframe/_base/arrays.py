"""Array types and helpers. They need no SciPy, so that workers start without it."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


EPS = float(np.finfo(np.float64).eps)


def as_points(x: ArrayLike) -> Array:
    """`x` as float64 rows; a one-dimensional array is one input."""
    points = np.asarray(x, dtype=float)
    return points.reshape(-1, 1) if points.ndim < 2 else points


def line_through(point: Array, column: int, along: Array) -> Array:
    """Copies of `point` whose `column` takes the values `along`."""
    points = np.tile(point, (len(along), 1))
    points[:, column] = along
    return points


def spread(count: int, most: int) -> Indices:
    """The places of at most `most` of `count` things, evenly apart."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
