"""Where descents start: the user's initial value, and the low points of a scan of Θ."""

from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from calframe._base.arrays import Array, Indices, Mask
from calframe._data.quadrature import scatter
from calframe._data.variables import Space
from calframe._search.objective import Basin


def scan_points(space: Space, seed: int) -> Array:
    """Space-filling unit coordinates; wide one-signed ranges are also covered by decades."""
    count = len(space.free)
    if not count:
        return np.empty((1, 0))
    sample = scatter(count, 64 * 2 ** min(count, 4), np.random.default_rng(seed))
    decades = sample.copy()
    for j, v in enumerate(space.free):
        if not v.log and v.low * v.high > 0 and not 1 / 30 < v.high / v.low < 30:
            decades[:, j] = ((v.high / v.low) ** sample[:, j] - 1) / (v.high / v.low - 1)
    return sample if np.array_equal(decades, sample) else np.vstack([sample, decades])


def initial_basin(space: Space, levels: tuple[float, ...]) -> list[Basin]:
    """The user's initial value as a start, if one is given and agrees with `levels`."""
    theta = space.from_unit(np.full(len(space.free), 0.5), levels)
    given = [(j, v) for j, v in enumerate(space.variables) if v.initial is not None]
    for j, variable in given:
        if variable.levels and theta[j] != variable.initial:
            return []
        theta[j] = variable.initial
    return [Basin(np.clip(space.to_unit(theta), 0, 1), levels, from_initial=True)] if given else []


@lru_cache(maxsize=4)
def _neighbours(sample: bytes, count: int) -> Indices:
    points = np.frombuffer(sample).reshape(-1, count)
    return KDTree(points).query(points, min(2 * count + 5, len(points)))[1]


def low_points(sample: Array, values: Array, lowest_few: int) -> tuple[Indices, Mask]:
    """The finite rows of a scan from the lowest up, and whether each promises a basin.

    Those do that lie below their neighbours, and the `lowest_few`.
    """
    count = sample.shape[1]
    near = _neighbours(sample.tobytes(), count) if count else 0
    lowest = values <= values[near].reshape(len(values), -1).min(axis=1)
    order = np.argsort(values, kind="stable")
    # In several dimensions a point's neighbours may lie across a ridge, and hide its basin.
    lowest[order[:lowest_few]] = True
    order = order[np.isfinite(values[order])]
    return order, lowest[order]
