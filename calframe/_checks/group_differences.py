"""Whether residuals look as if a parameter had another value in each group."""

from dataclasses import dataclass

import numpy as np

from calframe._base.arrays import Array, Indices
from calframe._checks.residual_models import Residuals, gain_of_parts


@dataclass(frozen=True)
class Difference:
    """The `parameter` that explains most, by its place; and that `share` of the squares.

    `gain` is in log-likelihood over noise alone, if that one differs or else if all do.
    """

    parameter: int
    share: float
    gain: float


def difference(residuals: Residuals, group: Indices) -> Difference | None:
    """None if there is one group, or too few rows to tell."""
    slopes, r = residuals.white[:, :-1], residuals.orthonormal[:, -1]
    axes = residuals.orthonormal[:, :-1]
    r, group = r - axes @ (axes.T @ r), np.unique(group, return_inverse=True)[1]
    sizes = np.array([np.bincount(group, column**2) for column in slopes.T], ndmin=2)
    # One that serves a single group, as `per` makes them, has nothing left to differ.
    used = np.maximum(np.count_nonzero(sizes, axis=1) - 1, 0)
    if not (slopes.size and 0 < used.max() < residuals.degrees_of_freedom and r @ r > 0):
        return None
    pulls = np.array([np.bincount(group, column * r) for column in slopes.T])
    explained = np.sum(pulls**2 / np.maximum(sizes, 1e-300), axis=1) * (used > 0)
    best, total, left = int(explained.argmax()), float(r @ r), residuals.degrees_of_freedom
    trials = [(explained[best], max(used[best], 1))]
    if used.sum() < left / 2:
        trials.append((_by_all(slopes[:, used > 0], r, group), used.sum()))
    squares, counts = np.transpose(trials)
    gains = gain_of_parts(squares, counts, total, left)
    return Difference(best, float(explained[best] / total), float(gains.max()))


def _by_all(slopes: Array, r: Array, group: Indices) -> float:
    """The squares that all the slopes explain, in each group by itself."""
    unit, order = slopes / np.linalg.norm(slopes, axis=0), np.argsort(group, kind="stable")
    parts = np.split(order, np.cumsum(np.bincount(group))[:-1])
    return sum(r[at] @ unit[at] @ np.linalg.lstsq(unit[at], r[at], 1e-6)[0] for at in parts)
