"""The ellipsoid of plausible θ about a minimum, and points to run in it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from calframe._algebra.factors import leading_signs
from calframe._base.arrays import Array, Mask
from calframe._data.variables import Space

# No standard error counts as more than the first share of the ranges. Exact data give none, so the
# longest counts as at least the second. Both are chosen.
_LONGEST, SHORTEST = 0.1, 1e-4
# Points lie on a lattice of about this many steps to a standard error, so that rounding in one
# machine's arithmetic seldom changes a run's key in the store.
_LATTICE = 16
# A run pins a minimum down if it lies within this many of the ellipsoid's radii. Chosen.
_NEAR = 4.0


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """About the unit coordinates `u` at some `levels`. Each row of `axes` is a standard error."""

    space: Space
    u: Array
    levels: tuple[float, ...]
    axes: Array

    @classmethod
    def of(cls, space: Space, u: Array, levels: tuple[float, ...], root: Array) -> "Ellipsoid":
        """From a `root` (·, q) of the information: the slopes over the noise's sd."""
        if not len(u):
            return cls(space, u, levels, np.empty((0, 0)))
        _, singular, directions = np.linalg.svd(np.vstack([root, np.eye(len(u)) / _LONGEST]), False)
        singular = singular * min(1 / (SHORTEST * singular[-1]), 1)
        # An integer cannot move by less than one.
        steps = np.array([1 / (v.high - v.low) if v.integer else 0 for v in space.free])
        spread = np.vstack([directions / singular[:, None], np.diag(steps) / 2])
        _, lengths, directions = np.linalg.svd(spread, full_matrices=False)
        return cls(space, u, levels, (leading_signs(directions) * lengths)[:, None] * directions)

    @property
    def theta(self) -> Array:
        return self.space.from_unit(self.u, self.levels)

    @property
    def radius(self) -> float:
        """The standard errors within which the intervals and most of a posterior lie."""
        return 1.5 + 0.8 * math.sqrt(len(self.u))

    @property
    def flat(self) -> Mask:
        """The axes along which the curves hardly change over the whole of the ranges."""
        return np.asarray(np.linalg.norm(self.axes, axis=1) > 0.995 * _LONGEST)

    def at(self, theta: Array) -> "Ellipsoid":
        return replace(self, u=self.space.to_unit(theta), levels=self.space.levels_of(theta))

    def widened(self, factor: float) -> "Ellipsoid":
        """With each axis that many times as long, up to a third of the ranges."""
        lengths = np.linalg.norm(self.axes, axis=1, keepdims=True)
        most = np.maximum(1 / (3 * self.radius * lengths), 1)
        return replace(self, axes=self.axes * np.minimum(factor, most))

    def on_surface(self, count: int, rng: np.random.Generator) -> Array:
        """θ at its `radius`, in sets of opposite and perpendicular directions."""
        q = len(self.u)
        turns = [np.linalg.qr(rng.normal(size=(q, q)))[0] for _ in range(count // (2 * q) + 1)]
        directions = np.vstack([sign * turn for turn in turns for sign in (1, -1)])[:count]
        sizes = self.radius * rng.uniform(0.7, 1.3, (count, 1))
        return self.snapped(self.u + sizes * directions @ self.axes)

    def distances(self, thetas: Array) -> Array:
        """In standard errors; infinite at other levels."""
        moves = np.linalg.solve(self.axes.T, (self.space.to_unit(thetas) - self.u).T)
        same = (thetas[:, ~self.space.continuous] == self.levels).all(axis=1)
        return np.where(same, np.linalg.norm(moves, axis=0), np.inf)

    def is_near(self, thetas: Array) -> Mask:
        """Which of the `thetas` lie around the minimum, and so help to pin it down."""
        return self.distances(thetas) <= _NEAR * self.radius

    def shell(self, count: int, rng: np.random.Generator) -> Array:
        """Moves of one standard error: both ways along each axis, then in `count` others."""
        z = rng.normal(size=(count, len(self.u)))
        z /= np.linalg.norm(z, axis=1, keepdims=True)
        return np.vstack([self.axes, -self.axes, z @ self.axes])

    def snapped(self, units: Array) -> Array:
        """The θ on the lattice, and inside the bounds, that lie nearest to `units`."""
        thinnest = np.linalg.norm(self.axes, axis=1).min()
        step = 2.0 ** math.floor(math.log2(thinnest / _LATTICE))
        inside = np.clip(np.round(units / step) * step, 0, 1)
        return self.space.rounded(self.space.from_unit(inside, self.levels))
