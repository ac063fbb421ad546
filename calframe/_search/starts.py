"""Where descents start: the user's initial value, and the low points of a scan of Θ."""

from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from calframe._base.arrays import Array, Indices, Mask
from calframe._data.quadrature import scatter
from calframe._data.variables import Space
from calframe._search.basin import Basin

# Bounds up to this many spreads of a focus are scanned whole. Beyond, a solver might never return.
_WIDEST = 1e5


def scan_points(space: Space, seed: int) -> Array:
    """Space-filling unit coordinates that meet the constraints, as far as such can be found.

    A second half covers wide one-signed ranges by decades, and generous bounds evenly.
    """
    count = len(space.free)
    if not count:
        return np.empty((1, 0))
    size = 64 * 2 ** min(count, 4)
    sample = scatter(count, size * (64 if space.constraints else 1), np.random.default_rng(seed))
    other = sample.copy()
    for j, v in enumerate(space.free):
        if v.focus is not None:
            shares, (low, high) = sample[:, j].copy(), space.scanned[:, j]
            sample[:, j] = other[:, j] = low + shares * (high - low)
            if not v.log and v.high - v.low <= _WIDEST * v.focus.spread:
                other[:, j] = Space([v]).to_unit(v.low + shares[:, None] * (v.high - v.low))[:, 0]
        elif not v.log and v.low * v.high > 0 and not 1 / 30 < v.high / v.low < 30:
            other[:, j] = ((v.high / v.low) ** sample[:, j] - 1) / (v.high / v.low - 1)
    halves = [sample] if np.array_equal(other, sample) else [sample, other]
    return np.vstack([_allowed(space, half, size) for half in halves])


def _allowed(space: Space, sample: Array, size: int) -> Array:
    if not space.constraints:
        return sample
    choices = space.combinations()
    tried = choices[:: len(choices) // 16 + 1]
    allowed = np.any([space.allows(space.from_unit(sample, levels)) for levels in tried], axis=0)
    rows = np.flatnonzero(allowed)
    if sample.shape[1] == 1 and len(rows):  # a line is in order, so its first points are not spread
        rows = rows[np.linspace(0, len(rows) - 1, size).astype(int)]
    return sample[np.append(rows, np.flatnonzero(~allowed))[:size]]


def middle(space: Space) -> Array:
    """The unit coordinates of each parameter's focus, or of the middle of its bounds."""
    values = space.lower.copy()
    for j, v in enumerate(space.variables):
        values[j] = np.clip(
            v.low if v.focus is None else np.exp(v.focus.centre) if v.log else v.focus.centre,
            *v.limits,
        )
    return np.where([v.focus is None for v in space.free], 0.5, space.to_unit(values))


def initial_basin(space: Space, levels: tuple[float, ...]) -> list[Basin]:
    """The user's initial value as a start, if one is given and agrees with `levels`."""
    theta = space.from_unit(middle(space), levels)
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


def typical_thetas(space: Space) -> Array:
    """A few ordinary θ that are allowed: the first two far apart, or beside the initial value."""
    choices, q = space.combinations(), len(space.free)
    low, high = space.scanned
    shares = 0.2 + 0.6 * ((0.42 + np.outer(np.arange(1, 9), np.sqrt(np.arange(2.5, q + 2)))) % 1)
    shares[0] = np.where(np.arange(q) % 2, 0.83, 0.13) + 0.05 * shares[0]
    shares[1] = 1.03 - shares[0]
    units = low + shares * (high - low)
    given = [basin for levels in choices for basin in initial_basin(space, levels)]
    if given:
        units[:4] = given[0].u + 0.03 * (units[:4] - given[0].u)
    if space.constraints:
        units = np.vstack([units, scan_points(space, 0)[:64]])
    levels = [
        given[0].levels if given and i < 4 else choices[(5 * i + 1) % len(choices)]
        for i in range(len(units))
    ]
    thetas = space.rounded(space.from_unit(units, np.reshape(levels, (len(units), -1))))
    return thetas[space.allows(thetas)][:8]
