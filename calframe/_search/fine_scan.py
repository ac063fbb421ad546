"""Fine scans of one parameter, for minima far narrower than a scan of Θ can see.

A period or a line's position changes the output completely within a small share of its range. Along
such a parameter, the points are made denser until neighbours give similar outputs. Each place is
then scored by how much of the residuals its outputs could explain at any amplitude, as a
periodogram does, so that it is found even where its amplitude or phase is still wrong.
"""

from dataclasses import dataclass

import numpy as np

from calframe._base.arrays import Array, Indices, line_through
from calframe._search.basin import Basin
from calframe._search.objective import Objective

# The limits here are chosen. A line starts with this many points.
_FIRST_POINTS = 12
# Neighbours are similar if they differ by under this share of what distant points do.
_SIMILAR = 0.6
# A parameter is rugged if the outputs travel this many times that far along its line.
_RUGGED = 4.0
# The most points of a line, the most values held for it, and the most halvings of an interval.
_MOST_POINTS, _MOST_VALUES, _MOST_HALVINGS = 4000, 2**24, 11
# The places that are descended from, and the points on each other parameter's line before that.
_PLACES, _COARSE_POINTS = 3, 8


@dataclass(frozen=True, eq=False)
class Line:
    """The promising `places` along a rugged parameter, and whether the scan `resolved` it."""

    places: list[Basin]
    resolved: bool


def scan_line(objective: Objective, best: Basin, j: int, calls: float) -> Line | None:
    """The scan of coordinate `j` through `best` in up to so many `calls`; None if it is smooth."""
    most = min(_MOST_POINTS, _MOST_VALUES // objective.size, calls)
    low, high = objective.space.scanned[:, j]
    # Uneven steps cannot fall in step with a period.
    shares = (np.arange(_FIRST_POINTS) + 0.3 * np.sin(np.arange(_FIRST_POINTS) ** 2)).clip(0)
    values = low + (high - low) * (1e-6 + (1 - 2e-6) * shares / shares[-1])
    if most < len(values):
        return None
    rows = objective.many(best.levels, line_through(best.u, j, values))
    half = _FIRST_POINTS // 2
    distant = np.nan_to_num(np.linalg.norm(rows[half:] - rows[:half], axis=1), posinf=0)
    if not (size := np.quantile(distant, 0.75)) > 1e3 * objective.floor:
        return None
    resolved = True
    for _ in range(_MOST_HALVINGS):
        coarse = np.flatnonzero(_steps(rows) > _SIMILAR * size)
        if not len(coarse) or not (resolved := len(values) + len(coarse) <= most):
            break
        middles = (values[coarse] + values[coarse + 1]) / 2
        more = objective.many(best.levels, line_through(best.u, j, middles))
        values, rows = np.insert(values, coarse + 1, middles), np.insert(rows, coarse + 1, more, 0)
    if np.minimum(_steps(rows), size).sum() < _RUGGED * size:
        return None
    peaks = _peaks(_scores(objective, best, rows))
    places = line_through(best.u, j, (values[peaks] + values[peaks + 1]) / 2)
    return Line([Basin(u, best.levels) for u in places], resolved)


def _steps(rows: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.linalg.norm(np.diff(rows, axis=0), axis=1), posinf=0)


def _scores(objective: Objective, best: Basin, rows: Array) -> Array:
    """The squares that each two neighbours would explain, beside the slopes at `best`."""
    r = objective.residuals(best.levels, best.u)
    axes = np.linalg.qr(objective.slopes(best, rough=True))[0]
    changes = np.where(np.isfinite(rows).all(axis=1, keepdims=True), rows - r, 0)
    changes -= changes @ axes @ axes.T
    changes /= np.maximum(np.linalg.norm(changes, axis=1, keepdims=True), 1e-300)
    along, overlap = changes @ r, np.einsum("mn,mn->m", changes[:-1], changes[1:])
    beside = (along[1:] - overlap * along[:-1]) ** 2 / np.maximum(1 - overlap**2, 1e-3)
    return np.asarray(along[:-1] ** 2 + beside)


def _peaks(scores: Array) -> Indices:
    padded = np.pad(scores, 1)
    peaks = np.flatnonzero((scores >= padded[:-2]) & (scores > padded[2:]))
    return peaks[np.argsort(-scores[peaks], kind="stable")[:_PLACES]]


def with_others_swept(objective: Objective, place: Basin, j: int) -> Basin:
    """The `place`, with each other coordinate moved in turn to the lowest of a few values."""
    u, distance = place.u, objective.distance(place.levels, place.u)
    shares = (np.arange(_COARSE_POINTS) + 0.5) / _COARSE_POINTS
    for other in np.delete(np.arange(len(u)), j).tolist():
        low, high = objective.space.scanned[:, other]
        line = line_through(u, other, low + (high - low) * shares)
        distances = objective.distances(place.levels, line)
        if distances.min() < distance:
            u, distance = line[distances.argmin()], float(distances.min())
    return Basin(u, place.levels)


def sweep_calls(parameters: int) -> int:
    """What `with_others_swept` takes."""
    return _COARSE_POINTS * parameters
