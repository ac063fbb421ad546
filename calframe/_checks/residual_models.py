"""Rival explanations of one response's residuals, each with its restricted log-likelihood.

The simulator's slopes are fitted along with each, so that θ's own error does not count.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from calframe._base.arrays import Array, Indices, Mask
from calframe._data.response_noise import Working
from calframe._reality.averaging import spectra
from calframe._reality.spectrum import Spectrum
from calframe._surrogates.kernels import Kernel

# A discrepancy is smooth up to this many wiggles across an input; beyond, it is like slow noise.
_LONG, _FINEST = 8.0, 16.0
_RATIOS = 10.0 ** np.arange(-3, 9, 0.5)
# Correlated noise takes some of what a discrepancy explains alone.
_SHRINKAGES = np.array([1.0, 0.3, 0.1, 0.03])
_CORRELATIONS = 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.87, 0.92, 0.95, 0.98, 0.995, 0.999


@dataclass(frozen=True, eq=False)
class Residuals:
    """One response's measurements less the simulator.

    Attributes
    ----------
    columns : (n, q + 1) array
        The simulator's slopes by the unit coordinates, and then the residuals.
    noise : Working
        Their noise, at least up to a factor.
    unit : (n, f) array
        The inputs as kernels see them, each between 0 and 1.
    """

    columns: Array
    noise: Working
    unit: Array

    def reweighted(self, rows: Mask, sd: Array) -> "Residuals":
        """These `rows` of independent residuals, with their noise multiplied by `sd`."""
        noise = Working(self.noise.y[rows], (self.noise.variance * sd**2)[rows])
        return Residuals(self.columns[rows], noise, self.unit[rows])

    @cached_property
    def white(self) -> Array:
        return self.noise.whiten(self.columns)

    @cached_property
    def mixing(self) -> Array:
        """Turns the `columns` into orthonormal slopes, as many as have an effect, and residuals."""
        slopes, size = self.white[:, :-1], np.linalg.norm(self.white[:, :-1], axis=0)
        size = np.where(size > 0, size, 1.0)
        _, singular, right = np.linalg.svd(slopes / size, full_matrices=False)
        kept = singular > 1e-6
        return np.asarray(block_diag(right[kept].T / singular[kept] / size[:, None], 1))

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.columns) - self.mixing.shape[1] + 1

    def likelihood(self, gram: Array) -> tuple[Array, Array]:
        """For Gram matrices of the mixed columns, the log-likelihood and the noise's variance."""
        ridge = 1e-14 * np.eye(gram.shape[-1]) * (gram + 1e-280)
        pivots = np.diagonal(np.linalg.cholesky(gram + ridge), axis1=-2, axis2=-1)
        left, logs = self.degrees_of_freedom, np.log(pivots)
        return -logs[..., :-1].sum(axis=-1) - left * logs[..., -1], pivots[..., -1] ** 2 / left

    @cached_property
    def plain(self) -> tuple[float, float]:
        """Those of noise alone."""
        mixed = self.white @ self.mixing
        value, variance = self.likelihood(mixed.T @ mixed)
        return float(value), float(variance)


@dataclass(frozen=True, eq=False)
class Explanation:
    """Its `gain` in log-likelihood over noise alone, and the `variance` of the noise."""

    gain: float
    variance: float


@dataclass(frozen=True, eq=False)
class Smooth(Explanation):
    """A discrepancy of white `features` (n, r) with standard normal weights, in units of the noise.

    `long_gain` and `long_features` are those of the best that is slow beside the points' spacing.
    """

    features: Array
    long_gain: float
    long_features: Array


@dataclass(frozen=True, eq=False)
class Serial(Explanation):
    """Noise with this `correlation` between neighbours `along` an input, or None for the rows."""

    along: str | None
    correlation: float
    information: Array


def no_discrepancy(own: Residuals) -> Smooth:
    none = np.empty((len(own.columns), 0))
    return Smooth(0.0, own.plain[1], none, 0.0, none)


def smooth(own: Residuals) -> Smooth:
    """The likeliest smooth discrepancy: in the inputs, or in their ranks if those are uneven."""
    found = _smooth(own)
    ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in own.unit.T])
    ranks = ranks / np.maximum(ranks.max(axis=0), 1)
    if np.abs(ranks - own.unit).max() < 0.25:
        return found
    other = _smooth(replace(own, unit=ranks))
    best = max(found, other, key=lambda each: each.gain)
    long = max(found, other, key=lambda each: each.long_gain)
    return replace(best, long_gain=long.long_gain, long_features=long.long_features)


def _smooth(own: Residuals) -> Smooth:
    root: Any = own.noise.variance**-0.5
    if own.noise.decorrelation is not None:
        root = sparse.csr_array(own.noise.decorrelation * root)
    if not own.unit.any():
        return no_discrepancy(own)
    size = float(np.mean(1 / own.noise.variance))
    tried = spectra(Kernel(), own.unit, root, own.columns @ own.mixing, None, _FINEST)[0]
    best = long = 0.0, own.plain[1], 0.0, tried[0]
    for spectrum in tried:
        grams, volumes = spectrum.likelihood(_RATIOS / size)
        values, variances = own.likelihood(grams)
        gains = values - volumes / 2 - own.plain[0]
        i = int(gains.argmax())
        found = float(gains[i]), float(variances[i]), _RATIOS[i] / size, spectrum
        best = found if found[0] > best[0] else best
        if spectrum.scales.max() <= min(_LONG, max(len(own.unit) / 8, 2)) and found[0] > long[0]:
            long = found

    def features(ratio: float, spectrum: Spectrum) -> Array:
        return math.sqrt(ratio) * own.noise.whiten(spectrum.correlations(own.unit) @ spectrum.basis)

    chosen = features(*best[2:])
    return Smooth(*best[:2], chosen, long[0], chosen if long is best else features(*long[2:]))


def serial(
    own: Residuals, along: str | None, place: Array, group: Indices, features: Array | None = None
) -> Serial | None:
    """The likeliest exponential correlation in `place` within each group; None if places tie.

    With `features`, it lies beside a discrepancy of that shape.
    """
    order = np.lexsort((place, group))
    gaps = np.where(np.diff(group[order]) == 0, np.diff(place[order]), np.inf)
    if not gaps.all() or np.isfinite(gaps).sum() < 4:
        return None
    white, gaps = own.white[order], gaps / np.median(gaps[np.isfinite(gaps)])
    best = Serial(0.0, own.plain[1], along, 0.0, white[:, :-1].T @ white[:, :-1])
    count = white.shape[1]
    white = white if features is None else np.hstack([white, features[order]])
    for correlation in _CORRELATIONS:
        carried = correlation**gaps
        rest = np.sqrt(np.maximum(1 - carried**2, 1e-12))
        news = np.vstack([white[:1], (white[1:] - carried[:, None] * white[:-1]) / rest[:, None]])
        mixed, shapes, slopes = news[:, :count] @ own.mixing, news[:, count:], news[:, : count - 1]
        axes, sizes, _ = np.linalg.svd(shapes, full_matrices=False)
        shared, spread = axes.T @ mixed, 1 + np.outer(_SHRINKAGES, sizes**2)
        outside = mixed - axes @ shared
        values, variances = own.likelihood(
            outside.T @ outside + shared.T / spread[:, None] @ shared
        )
        i = int((values := values - np.log(spread).sum(axis=1) / 2).argmax())
        if (gain := float(values[i] - np.log(rest).sum()) - own.plain[0]) > best.gain:
            best = Serial(gain, float(variances[i]), along, correlation, slopes.T @ slopes)
        elif gain < best.gain - 10:
            break
    return best


def leverages(own: Residuals, found: Smooth) -> Array:
    """Q (n, ·), with QQᵀ the hat matrix of the slopes and the discrepancy together."""
    slopes, r = (own.white @ own.mixing)[:, :-1], found.features.shape[1]
    if not r:
        return slopes
    prior = np.hstack([np.zeros((r, slopes.shape[1])), np.eye(r)])
    return np.linalg.qr(np.vstack([np.hstack([slopes, found.features]), prior]))[0][: len(slopes)]
