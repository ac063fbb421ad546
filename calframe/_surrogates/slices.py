"""A surrogate over (x, θ), held at fixed x and evaluated at many θ."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from calframe._algebra.kriging import affine_terms
from calframe._base.arrays import Array
from calframe._surrogates.covariance import covariance, project
from calframe._surrogates.kernels import correlate
from calframe._surrogates.process import Process
from calframe._surrogates.surrogate import FittedSurrogate, expanded

# Entries of the largest array that is kept, and of the largest made in passing. Chosen.
_MOST_KEPT = 2**24
_MOST_PASSING = 2**18
# Beyond this many runs, a covariance counts as expensive. Chosen.
_MANY_RUNS = 300
# Several θ share a call for their covariances, up to this many points in all. Chosen.
_SHARED_POINTS = 64


class Slice:
    """Any surrogate at the u rows of `x`. Both x and θ are given as its features.

    `noise` is the variance of the runs' noise, and `signal` the prior variance if it is known.
    `expensive` says that `covariance` costs several times as much as `mean`.
    """

    signal, expensive = 0.0, False

    def __init__(self, fitted: FittedSurrogate, x: Array) -> None:
        self.fitted, self.x = fitted, x
        self.noise = float(fitted.fitted_noise() or 0.0) ** 2

    def points(self, thetas: Array) -> Array:
        """Every pair of a θ and an x, as the surrogate's points (m·u, columns)."""
        return np.hstack([np.tile(self.x, (len(thetas), 1)), np.repeat(thetas, len(self.x), 0)])

    def mean(self, thetas: Array) -> Array:
        """The values (m, u)."""
        return self.fitted.mean(self.points(thetas)).reshape(len(thetas), -1)

    def slopes(self, thetas: Array) -> Array | None:
        """The derivatives (m, u, features of θ), if they are known exactly."""
        if (slopes := self.fitted.mean_derivatives(self.points(thetas), 1)) is None:
            return None
        return slopes[:, self.x.shape[1] :].reshape(len(thetas), len(self.x), -1)

    def covariance(self, thetas: Array) -> Array:
        """For each θ, the covariance (m, u, u) of a run."""
        u, each = len(self.x), []
        # Several θ share a call, while the blocks between them cost little.
        for start in range(0, len(thetas), step := max(_SHARED_POINTS // u, 1)):
            batch = thetas[start : start + step]
            whole = covariance(self.fitted, self.points(batch)).reshape(
                len(batch), u, len(batch), u
            )
            each.append(np.einsum("iaib->iab", whole))
        return np.concatenate(each) + self.noise * np.eye(u)

    def variance(self, thetas: Array) -> Array:
        """The diagonals (m, u) of `covariance`. One below zero is rounding of that size."""
        blocks = _chunks(len(thetas), len(self.x) ** 2)
        each = [self.covariance(thetas[rows]).diagonal(0, 1, 2) for rows in blocks]
        return np.abs(np.vstack(each))

    def project(self, thetas: Array, weights: Sequence[Array]) -> Array:
        """The joint covariance of each `weights` (l, u) times the values at its θ."""
        return project(self.fitted, self.points(thetas), block_diag(*weights))

    def jackknife(self, thetas: Array, weights: Sequence[Array]) -> Array | None:
        """How those sums change (sums, runs) when each run is left out, if that is known."""
        return None


def _chunks(count: int, width: int) -> Iterator[slice]:
    step = max(_MOST_PASSING // width, 1)
    return (slice(start, start + step) for start in range(0, count, step))


class _ProcessSlice(Slice):
    """A process, whose covariances for many θ take one triangular solve."""

    def __init__(self, process: Process, x: Array) -> None:
        super().__init__(process, x)
        self.process, self.width = process, x.shape[1]
        self.rounding = 8 * np.sqrt(len(process.points)) * np.finfo(float).eps
        self.scaled = (x - process.origin[: self.width]) * process.scales[: self.width]
        self.signal, self.expensive = process.signal, len(process.points) > _MANY_RUNS
        self.correlate = partial(correlate, process.kernel)
        self.scaled_runs = (process.points - process.origin) * process.scales

    @cached_property
    def among_x(self) -> Array:
        """The correlations among the x."""
        return self.correlate(self.scaled, self.scaled)

    def terms(self, thetas: Array) -> Array:
        return affine_terms(self.points(thetas) - self.process.origin)

    def correlations(self, thetas: Array) -> Array:
        shifted = self.points(thetas) - self.process.origin
        return self.correlate(shifted * self.process.scales, self.scaled_runs)

    def jackknife(self, thetas: Array, weights: Sequence[Array]) -> Array | None:
        process, n = self.process, len(self.process.points)
        on_inducing_points = len(process.spread) > len(process.trend)
        if process.residuals is None or on_inducing_points or len(self.x) * n > _MOST_KEPT:
            return None
        pairs = [(w, theta[None]) for w, theta in zip(weights, thetas, strict=True)]
        # The kriging weight of each run, times its error when predicted from the others.
        return process.residuals * process.kriging.weights(
            np.vstack([w @ self.correlations(theta) for w, theta in pairs]),
            np.vstack([w @ self.terms(theta) for w, theta in pairs]),
        )

    def covariance(self, thetas: Array) -> Array:
        process, u, n = self.process, len(self.x), len(self.process.points)
        result = np.tile(self.among_x, (len(thetas), 1, 1))
        for rows in _chunks(len(thetas), u * n):
            cross, terms = self.correlations(thetas[rows]), self.terms(thetas[rows])
            result[rows] = process.kriging.posterior(result[rows], cross, terms)
        # The subtraction leaves rounding, which must not make the matrix indefinite.
        rounding = self.rounding * np.sqrt(u) * process.signal
        return process.signal * result + (self.noise + rounding) * np.eye(u)


class _ProductSlice(_ProcessSlice):
    """A Gaussian kernel is a product, so its part in x is computed once."""

    def __init__(self, process: Process, x: Array) -> None:
        super().__init__(process, x)
        d = self.width
        self.runs = np.ascontiguousarray(self.scaled_runs[:, d:])
        self.in_x = self.correlate(self.scaled, self.scaled_runs[:, :d])
        self.weighted = (self.in_x * process.weights).T
        self.level = process.trend[0] + (x - process.origin[:d]) @ process.trend[1 : d + 1]
        self.origin, self.scales = process.origin[d:], process.scales[d:]
        self._last = (b"", np.empty((0, len(self.runs))))
        self.tilt = process.trend[d + 1 :]

    def in_theta(self, thetas: Array) -> Array:
        """The correlations (m, runs). The last are kept, for slopes and covariances."""
        if (key := thetas.tobytes()) != self._last[0]:
            self._last = key, self.correlate((thetas - self.origin) * self.scales, self.runs)
        return self._last[1]

    def correlations(self, thetas: Array) -> Array:
        k = self.in_theta(thetas)
        return (k[:, None] * self.in_x).reshape(-1, len(self.runs)) if self.width else k

    def mean(self, thetas: Array) -> Array:
        values = self.level + ((thetas - self.origin) @ self.tilt)[:, None]
        for rows in _chunks(len(thetas), len(self.runs)):
            values[rows] += self.in_theta(thetas[rows]) @ self.weighted
        return values

    def slopes(self, thetas: Array) -> Array:
        u, q = len(self.x), thetas.shape[1]
        result = np.empty((len(thetas), u, q))
        for rows in _chunks(len(thetas), len(self.runs)):
            k = self.in_theta(thetas[rows])
            scaled = (thetas[rows] - self.origin) * self.scales
            if u * len(k) * len(self.runs) <= _MOST_KEPT and u <= q:
                moments = (k[:, None] * self.weighted.T).reshape(-1, len(self.runs)) @ self.runs
                moments = moments.reshape(-1, u, q)
            else:
                moments = (k[:, None] * self.runs.T).reshape(-1, len(self.runs)) @ self.weighted
                moments = moments.reshape(-1, q, u).mT
            result[rows] = moments - (k @ self.weighted)[..., None] * scaled[:, None]
        return 2 * self.scales * result + self.tilt

    def project(self, thetas: Array, weights: Sequence[Array]) -> Array:
        if len(self.x) ** 2 > _MOST_KEPT:
            return super().project(thetas, weights)
        process, stacked = self.process, np.vstack(weights)
        owner = np.repeat(np.arange(len(thetas)), [len(w) for w in weights])
        shifted, totals = (thetas - self.origin)[owner], stacked.sum(axis=1, keepdims=True)
        in_x = stacked @ (self.x - process.origin[: self.width])
        between = self.correlate(shifted * self.scales, shifted * self.scales)
        # The subtraction cannot resolve variances below its rounding, so that is their floor.
        between += np.where(owner[:, None] == owner, self.rounding, 0.0)
        return process.signal * process.kriging.posterior(
            stacked @ self.among_x @ stacked.T * between,
            stacked @ self.in_x * self.in_theta(thetas)[owner],
            np.hstack([totals, in_x, totals * shifted]),
        )


class _ExpandedSlice(Slice):
    """Another slice, with its mean `expanded` about the `centres` of its x."""

    def __init__(self, inner: Slice, centres: Array) -> None:
        super().__init__(inner.fitted, inner.x)
        self.inner, self.centres = inner, Slice(inner.fitted, centres)
        self.signal, self.expensive = inner.signal, inner.expensive

    def mean(self, thetas: Array) -> Array:
        values = expanded(self.fitted, self.points(thetas), self.centres.points(thetas))
        return values.reshape(len(thetas), -1)

    def slopes(self, thetas: Array) -> None:
        return None

    def covariance(self, thetas: Array) -> Array:
        return self.inner.covariance(thetas)

    def project(self, thetas: Array, weights: Sequence[Array]) -> Array:
        return self.inner.project(thetas, weights)

    def jackknife(self, thetas: Array, weights: Sequence[Array]) -> Array | None:
        return self.inner.jackknife(thetas, weights)


def make_slice(fitted: FittedSurrogate, x: Array, centres: Array | None = None) -> Slice:
    """The fastest slice that `fitted` allows. For `centres`, see `DiscreteNorm`."""
    if centres is not None and x.shape[1]:
        return _ExpandedSlice(make_slice(fitted, x), centres)
    if (process := fitted.kernel_form()) is None:
        return Slice(fitted, x)
    product = process.kernel.family == "gaussian" and len(x) * len(process.points) <= _MOST_KEPT
    return (_ProductSlice if product else _ProcessSlice)(process, x)
