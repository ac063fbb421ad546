"""A cheap model of whole curves about one run, which knows how far it can be trusted.

A curve changes with the offset d from that run as J·d, plus quadratic and cubic terms with normal
priors, plus an error that grows as |d|³, plus the runs' noise. Near runs thus fix the slopes, and
far ones count for little. Its variance takes the place of a trust region's radius, so that a choice
depends only on which runs there are, and not on their order.
"""

import math
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from calframe._algebra.covariance import Dense
from calframe._algebra.gaussian import log_likelihood
from calframe._algebra.kriging import Kriging
from calframe._base.arrays import Array, Indices

# The offsets, in unit coordinates, at which cubic terms are as large as quadratic ones; and those
# at which the runs' noise is. The likeliest pair is taken.
_CUBIC_LENGTHS, _NOISE_LENGTHS = (0.1, 0.4, 1.6), (1e-5, 1e-3, 5e-3, 0.02, 0.08)
# The log odds against any noise, and against noise that makes up all of the best run's misfit.
_AGAINST_NOISE, _AGAINST_LARGE = 2.0, 10.0
# The slopes' prior variance, over that of the quadratic terms. It serves only while runs are few.
_VAGUE = 1e4
# A run that the others miss by this many times the usual variance is trusted less.
_OUTLYING = 4.0
# The nearest runs that are used, for each parameter and one more; and as many others. Chosen.
_RUNS_USED = 6


class _TaylorFit:
    """The model of `changes` (m, r) at `offsets` (m, q), under given settings."""

    def __init__(self, offsets: Array, changes: Array, cubic: float, noise: float) -> None:
        self.offsets, self.cubic, self.noise = offsets, cubic, noise
        m, q = offsets.shape
        self.terms = np.vstack([offsets, np.eye(q)])
        self.values = np.vstack([changes, np.zeros((q, changes.shape[1]))])
        self.matrix = block_diag(self.between(offsets, offsets), _VAGUE * np.eye(q))
        self.matrix[np.arange(m), np.arange(m)] += self.rough(offsets)
        self.solve()

    def between(self, left: Array, right: Array) -> Array:
        products = left @ right.T
        return products**2 * (1 + products / (2 * self.cubic**2)) + self.noise**4

    def rough(self, offsets: Array) -> Array:
        """The variance that a run shares with no other."""
        squares = np.sum(offsets**2, axis=1)
        return squares**3 / (2 * self.cubic**2) + 1e-9 * squares**2 + self.noise**4

    def solve(self) -> None:
        covariance, (m, q) = Dense(self.matrix), self.offsets.shape
        self.kriging, self.slopes, white = Kriging.fit(covariance, self.terms, self.values)
        self.white, self.left = white, max(m - q, 1)
        self.squares = float(np.sum(white**2)) + 1e-300
        root = self.kriging.spread[:, m + q :]
        log_determinant = covariance.log_determinant - 2 * np.log(np.abs(root.diagonal())).sum()
        self.score = log_likelihood(self.squares, log_determinant, self.left)

    def distrust_outliers(self) -> None:
        m = len(self.offsets)
        if (precisions := self.kriging.precisions()) is None:
            return
        weights = self.kriging.covariance.pull_back(self.white)
        misses = (np.sum(weights**2, axis=1) / precisions)[:m]
        excess = np.maximum(misses / (_OUTLYING * np.median(misses) + 1e-300) - 1, 0)
        self.matrix[np.arange(m), np.arange(m)] += excess / precisions[:m]
        self.solve()


def _some_of(units: Array, by_distance: Indices, count: int) -> Indices:
    """The first `count`, and as many more that lie apart: a cluster must not hide the rest."""
    if len(by_distance) <= 2 * count:
        return by_distance
    points, taken = units[by_distance], list(range(count))
    gaps = cdist(points, points[:count]).min(axis=1)
    for _ in range(count):
        taken.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[taken[-1]], axis=1))
    return by_distance[np.unique(taken)]


class Taylor:
    """The rows of `residuals` (m, r) at `units` (m, q), expanded about the run `centre`."""

    def __init__(self, units: Array, residuals: Array, centre: int) -> None:
        self.origin, self.start, q = units[centre], residuals[centre], units.shape[1]
        lengths = np.linalg.norm(units - self.origin, axis=1)
        near = np.argsort(lengths, kind="stable")
        near = _some_of(units, near[lengths[near] > 0], _RUNS_USED * (q + 1))
        data = units[near] - self.origin, residuals[near] - self.start
        cost = float(self.start @ self.start) + 1e-300

        def merit(fit: _TaylorFit) -> float:
            # Curvature passes for noise among few runs, and a run's noise is part of its misfit.
            share = fit.squares / fit.left * fit.noise**4 / cost
            doubt = _AGAINST_NOISE * (fit.noise > _NOISE_LENGTHS[0]) + _AGAINST_LARGE * share
            return round(fit.score - doubt, 3)

        settings = product(_CUBIC_LENGTHS, _NOISE_LENGTHS)
        fit = max((_TaylorFit(*data, *each) for each in settings), key=merit)
        if len(near) > q + 1:
            fit.distrust_outliers()
        self._fit, self._weights = fit, fit.kriging.covariance.pull_back(fit.white)[: len(near)]
        # With no run to spare, the curves are taken to bend as much as they slope.
        self._errors = fit.white / math.sqrt(fit.left) if len(near) > q else fit.slopes

    @cached_property
    def size(self) -> float:
        """The squared length of the error, for a `variance` of 1."""
        return float(np.sum(self._errors**2))

    @property
    def noise(self) -> float:
        """The squared length of one run's noise."""
        return self.size * self._fit.noise**4

    def size_along(self, directions: Array) -> float:
        """The same as `size`, for the error's products with the `directions` (r, ·)."""
        return float(np.sum((self._errors @ directions) ** 2))

    def mean(self, units: Array) -> Array:
        offsets, fit = units - self.origin, self._fit
        return self.start + offsets @ fit.slopes + fit.between(offsets, fit.offsets) @ self._weights

    def slopes(self, u: Array) -> Array:
        """The Jacobian (r, q) of `mean`."""
        fit = self._fit
        products = fit.offsets @ (u - self.origin)
        rises = products * (2 + 1.5 * products / fit.cubic**2)
        return (fit.slopes + (fit.offsets * rises[:, None]).T @ self._weights).T

    def _explained(self, offsets: Array) -> tuple[Array, Array]:
        cross = np.pad(self._fit.between(offsets, self._fit.offsets), ((0, 0), (0, len(offsets.T))))
        return self._fit.kriging.explain(cross, offsets)

    def variance(self, units: Array) -> Array:
        """That (m,) of a run at each point, as a multiple of `size`."""
        offsets, fit = units - self.origin, self._fit
        a, b = self._explained(offsets)
        squares = np.sum(offsets**2, axis=1)
        prior = squares**2 * (1 + squares / (2 * fit.cubic**2)) + fit.noise**4
        return np.maximum(prior - np.sum(a**2, axis=1) + np.sum(b**2, axis=1), 0) + fit.rough(
            offsets
        )

    def covariance(self, units: Array) -> tuple[Array, Array]:
        """That (m, m) of the smooth part in the same units, and the variance (m,) of the rest."""
        offsets = units - self.origin
        a, b = self._explained(offsets)
        return self._fit.between(offsets, offsets) - a @ a.T + b @ b.T, self._fit.rough(offsets)
