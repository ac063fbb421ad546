"""A wave of runs: all over x, and in windows of θ about the estimates.

Within its window, a run goes where the emulator's variance is largest. Under a smooth kernel,
distant runs also seem to inform θ̂, through large weights that cancel. That rests on the kernel
being exactly right, so such runs are not chosen.
"""

import math

import numpy as np
from scipy.spatial.distance import cdist

from calframe._base.arrays import Array
from calframe._design.ellipsoid import Ellipsoid
from calframe._design.localisation import Localisation
from calframe._simulation.design import Plan, toward_edges
from calframe._surrogates.covariance import covariance

# The limits below are chosen.
# A window has these multiples of its ellipsoid's radius in turn. The wide ones let it move, and
# give the slopes where the runs are noisy.
_WIDTHS = 1.0, 2.0, 1.0, 4.0
# A surrogate of x and θ together cannot see θ move by less than this share of the ranges.
_NARROWEST = 0.025
# One run in so many goes to another minimum, and one in so many anywhere.
_TO_RIVAL, _ANYWHERE = 5, 10
# The fewest candidates in a window.
_CANDIDATES = 80
_LATTICE = 512


def wave(
    local: Localisation,
    plan: Plan,
    done: Array,
    failed: Array,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """`count` points of the `plan`, after those `done`, of which some `failed`."""
    turns = [_window(local, number) for number in range(len(done), len(done) + count)]
    size = max(_CANDIDATES, math.ceil(count / 2))
    windows = list(dict.fromkeys(turns))
    points = np.vstack([_candidates(plan, window, size, rng) for window in windows])
    owners = np.repeat(np.arange(len(windows)), size)
    cube = plan.joint.to_cube
    to_done = cdist(cube(points), cube(done)).min(axis=1)
    weights = 1.0 * (plan.joint.allows(points) & (to_done > 1e-9))
    if len(failed := failed[np.isfinite(failed).all(axis=1)]):
        # Runs near a failure are likely to fail too.
        weights *= np.where(cdist(cube(points), cube(failed)).min(axis=1) <= to_done, 1e-6, 1)
    unknown, chosen = _Unknown(local, plan.joint.features(points), count), []
    for window in turns:
        scores = weights * unknown.variances * np.where(owners == windows.index(window), 1, 1e-30)
        if not scores.any():
            break
        chosen.append(best := int(scores.argmax()))
        weights[(points == points[best]).all(axis=1)] = 0
        unknown.learn(best)
    return points[chosen]


def _window(local: Localisation, number: int) -> tuple[Ellipsoid, float] | None:
    """The ellipsoid and the width for the run of that `number`; None for all of Θ."""
    if number % _ANYWHERE == 1:
        return None
    if (rivals := local.minima[1:]) and number % _TO_RIVAL == 0:
        return rivals[number // _TO_RIVAL % len(rivals)], _WIDTHS[1]
    finding = local.findings[number // len(_WIDTHS) % len(local.findings)]
    return finding.ellipsoid, _WIDTHS[number % len(_WIDTHS)]


def _candidates(
    plan: Plan, window: tuple[Ellipsoid, float] | None, size: int, rng: np.random.Generator
) -> Array:
    """In x they lean toward the edges, as the start does."""
    cube, in_x = rng.random((size, len(plan.joint.names))), np.flatnonzero(plan.across.continuous)
    cube[:, in_x] = toward_edges(cube[:, in_x])
    points = plan.joint.from_cube(np.round(cube * _LATTICE) / _LATTICE)
    if window is not None:
        ellipsoid, width = window
        longest = np.linalg.norm(ellipsoid.axes, axis=1).max() * ellipsoid.radius
        wide, q = ellipsoid.widened(max(_NARROWEST / longest, 1) * width), len(ellipsoid.u)
        moves = rng.uniform(-1, 1, (size, q)) @ wide.axes * wide.radius * min(math.sqrt(2 / q), 1)
        points[:, len(plan.across.names) :] = wide.snapped(wide.u + moves)
    return points


class _Unknown:
    """The emulator's variance at some `features`, as up to `count` of them come to be run."""

    def __init__(self, local: Localisation, features: Array, count: int) -> None:
        assert local.whole is not None
        self._matrices, self._floors = [], []
        for part, factor in zip(local.whole.parts, local.whole.layout.factors, strict=True):
            for term in part.terms:
                process, noise = term.kernel_form(), (term.fitted_noise() or 0.0) ** 2
                self._matrices.append(factor**2 * covariance(term, features))
                # The runs' noise, and the covariance's own rounding, limit what one run can tell.
                self._floors.append(
                    factor**2 * (noise + (1e-13 * process.signal if process else 0))
                )
        # The rows of a pivoted Cholesky factor of each, one for each run.
        self._rows, self._learnt = np.zeros((len(self._matrices), count, len(features))), 0
        self._left = np.array([matrix.diagonal() for matrix in self._matrices])

    @property
    def variances(self) -> Array:
        return np.asarray(np.maximum(self._left, 0).sum(axis=0) + 1e-200)

    def learn(self, point: int) -> None:
        each = zip(self._matrices, self._rows, self._left, self._floors, strict=True)
        for matrix, rows, left, floor in each:
            sd = math.sqrt(max(left[point], 0) + floor + 1e-300)
            rows[self._learnt] = (matrix[point] - rows[:, point] @ rows) / sd
            left -= rows[self._learnt] ** 2
        self._learnt += 1
