"""Rival explanations of one response's residuals, each with its restricted log-likelihood.

The simulator's slopes are fitted along with each, so that θ's own error does not count.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from calframe._algebra.covariance import Markov
from calframe._algebra.gaussian import LinearFit, independent_combinations, log_likelihood
from calframe._base.arrays import Array, Indices, Mask
from calframe._data.response_noise import Working
from calframe._reality.spectrum import Sample, Spectrum
from calframe._surrogates.kernels import Kernel

# A discrepancy is smooth up to this many wiggles across an input; beyond, it is like slow noise.
_LONG, _FINEST = 8.0, 16.0
# The cosines across an input that hold nearly all of a kernel of the finest scale.
_WAVES = 24
# The discrepancy's variance over the noise's.
_RATIOS = 10.0 ** np.arange(-3, 9, 0.5)
# Correlated noise takes some of what a discrepancy explains alone.
_SHRINKAGES = np.array([1.0, 0.3, 0.1, 0.03])
_CORRELATIONS = np.array(
    [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.87, 0.92, 0.95, 0.98, 0.995, 0.999]
)
# Higher correlations are not tried once the log-likelihood has fallen this far below its peak.
_HOPELESS = 10.0
# Rows times correlations that are whitened at once.
_BATCH = 2048
# Inputs are uneven if they lie this share of their range from their ranks.
_UNEVEN = 0.25
# The least singular value that one-sided differences of float64 values can tell from 0.
_RESOLUTION = 1e-6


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
        return self.noise.covariance.whiten(self.columns)

    @cached_property
    def _mixing(self) -> Array:
        return independent_combinations(self.white[:, :-1], _RESOLUTION)

    def mixed(self, columns: Array) -> Array:
        """Its `columns`, white or not, as the slopes that have an effect and the residuals."""
        return np.concatenate([columns[:, :-1] @ self._mixing, columns[:, -1:]], axis=1)

    @cached_property
    def orthonormal(self) -> Array:
        """The white columns, mixed so that the slopes are orthonormal."""
        return self.mixed(self.white)

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.columns) - self._mixing.shape[1]

    def likelihood(self, grams: Array, log_determinants: Array | float) -> tuple[Array, Array]:
        """For Gram matrices of the mixed columns, the log-likelihood and the noise's variance."""
        fit, left = LinearFit(grams), self.degrees_of_freedom
        squares = fit.squares + 1e-14 * grams[..., -1, -1] + 1e-280
        return log_likelihood(squares, log_determinants + fit.log_information, left), squares / left

    @cached_property
    def plain(self) -> tuple[float, float]:
        """Those of noise alone."""
        value, variance = self.likelihood(self.orthonormal.T @ self.orthonormal, 0.0)
        return float(value), float(variance)

    @cached_property
    def ranked(self) -> "Residuals | None":
        """With the ranks of the inputs in their place, if those are uneven."""
        ranks = np.array([np.unique(column, return_inverse=True)[1] for column in self.unit.T]).T
        ranks = ranks / np.maximum(ranks.max(axis=0), 1)
        return replace(self, unit=ranks) if np.abs(ranks - self.unit).max() >= _UNEVEN else None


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
    """Noise with this `correlation` between neighbours `along` an input, or None for the rows.

    It was fitted `alone`, or else beside a discrepancy.
    """

    along: str | None
    correlation: float
    information: Array
    alone: bool


def swings(rows: int, correlation: float) -> float:
    """How many independent measurements so many `rows` are worth, if neighbours are correlated."""
    return rows * (1 - correlation) / (1 + correlation)


def no_discrepancy(residuals: Residuals) -> Smooth:
    none = np.empty((len(residuals.columns), 0))
    return Smooth(0.0, residuals.plain[1], none, 0.0, none)


def gain_of_parts(squares: Array, used: Array | Indices, total: float, left: int) -> Array:
    """The gains in log-likelihood if some directions have a larger variance than the rest.

    In each trial, so many are `used` of those `left`, and hold these `squares` of the `total`.
    """
    squares, rest = squares + 1e-300, np.maximum(total - squares, 1e-300)
    gains = (
        left * np.log(total / left)
        - used * np.log(squares / used)
        - (left - used) * np.log(rest / (left - used))
    )
    return np.where(squares / used > total / left, gains / 2, 0.0)


def gain_of_waves(residuals: Residuals) -> float:
    """About what `smooth` would gain along a single input, at a small share of its cost.

    The slowest cosines, however many serve best, are given a larger variance than the rest.
    """
    left, columns = residuals.degrees_of_freedom, residuals.orthonormal
    count, p = min(_WAVES, left - 1), columns.shape[1] - 1
    turns = np.repeat(np.exp(1j * np.pi * residuals.unit.T), count, axis=0)
    turns[0] = 1
    waves = residuals.noise.covariance.whiten(turns.cumprod(axis=0).real.T)
    both = np.concatenate([columns[:, :-1], waves, columns[:, -1:]], axis=1)
    gram = both.T @ both
    gram.flat[:: len(gram) + 1] *= 1 + 1e-10
    # The last row of the factor has what each wave explains beyond the slopes and slower waves.
    factor, failed = lapack.dpotrf(gram, lower=1)
    if failed:
        return math.inf
    parts, used = factor[-1, p:] ** 2, np.arange(1, count + 1)
    gain = float(gain_of_parts(parts[:-1].cumsum(), used, parts.sum(), left).max(initial=0))
    return gain if residuals.ranked is None else max(gain, gain_of_waves(residuals.ranked))


def smooth(residuals: Residuals) -> Smooth:
    """The likeliest smooth discrepancy: in the inputs, or in their ranks if those are uneven."""
    candidates = [_smooth(each) for each in (residuals, residuals.ranked) if each is not None]
    best = max(candidates, key=lambda each: each.gain)
    long = max(candidates, key=lambda each: each.long_gain)
    return replace(best, long_gain=long.long_gain, long_features=long.long_features)


@dataclass(frozen=True, eq=False)
class _Candidate(Explanation):
    ratio: float
    spectrum: Spectrum


def _smooth(residuals: Residuals) -> Smooth:
    unit, noise = residuals.unit, residuals.noise.covariance
    if not unit.any():
        return no_discrepancy(residuals)
    spectra = Sample(unit, noise, residuals.mixed(residuals.columns)).spectra(
        Kernel(), finest=_FINEST
    )[0]
    ratios = _RATIOS / np.mean(1 / noise.variances)
    grams, log_determinants = zip(*(spectrum.grams(ratios) for spectrum in spectra), strict=True)
    values, variances = residuals.likelihood(np.array(grams), np.array(log_determinants))
    candidates = [_Candidate(0.0, residuals.plain[1], 0.0, spectra[0])]
    for row, i in enumerate(values.argmax(axis=1)):
        gain = float(values[row, i]) - residuals.plain[0]
        candidates.append(_Candidate(gain, float(variances[row, i]), ratios[i], spectra[row]))
    longest = min(_LONG, max(len(unit) / 8, 2))
    slow = [each for each in candidates if each.spectrum.scales.max() <= longest]
    best, long = (max(group, key=lambda each: each.gain) for group in (candidates, slow))

    def features(chosen: _Candidate) -> Array:
        spectrum = chosen.spectrum
        return math.sqrt(chosen.ratio) * noise.whiten(spectrum.correlations(unit) @ spectrum.basis)

    shape = features(best)
    return Smooth(
        best.gain, best.variance, shape, long.gain, shape if long is best else features(long)
    )


def serial(
    residuals: Residuals,
    along: str | None,
    place: Array,
    group: Indices,
    features: Array | None = None,
) -> Serial | None:
    """The likeliest exponential correlation in `place` within each group; None if places tie.

    With `features`, it lies beside a discrepancy of that shape.
    """
    order = np.lexsort((place, group))
    group, place = group[order], place[order]
    gaps = np.where(group[1:] == group[:-1], place[1:] - place[:-1], np.inf)
    within = np.sort(gaps[gaps < np.inf])
    if len(within) < 4 or not within[0]:
        return None
    gaps = gaps / ((within[len(within) // 2] + within[(len(within) - 1) // 2]) / 2)
    columns, plain = residuals.orthonormal[order], residuals.plain[0]
    beside = columns[:, :0] if features is None else features[order]
    gain, variance, correlation = 0.0, residuals.plain[1], 0.0
    for tried, value, left in _correlated_fits(residuals, columns, gaps, beside):
        if value - plain > gain:
            gain, variance, correlation = value - plain, left, tried
        elif value - plain < gain - _HOPELESS:
            break
    slopes = residuals.white[order, :-1]
    information = Markov(correlation**gaps).gram(slopes) if correlation else slopes.T @ slopes
    return Serial(gain, variance, along, correlation, information, features is None)


def _correlated_fits(
    residuals: Residuals, columns: Array, gaps: Array, features: Array
) -> Iterator[tuple[float, float, float]]:
    """Each correlation from the lowest up, with its log-likelihood and the noise's variance."""
    rank, width = features.shape[1], max(_BATCH // len(columns), 1)
    both, shrinkages = np.hstack([features, columns]), _SHRINKAGES if rank else np.ones(1)
    # The features' weights are fitted like the slopes, but under their normal prior.
    priors = np.diag(np.arange(both.shape[1]) < rank) / shrinkages[:, None, None]
    for start in range(0, len(_CORRELATIONS), width):
        tried = _CORRELATIONS[start : start + width]
        chains = Markov(np.exp(np.log(tried)[:, None] * gaps))
        log_determinants = chains.log_determinant[:, None] + rank * np.log(shrinkages)
        grams = chains.gram(both)[:, None] + priors
        values, variances = residuals.likelihood(grams, log_determinants)
        best = np.arange(len(tried)), values.argmax(axis=1)
        yield from zip(tried.tolist(), values[best].tolist(), variances[best].tolist(), strict=True)


def leverages(residuals: Residuals, curve: Smooth) -> Array:
    """Q (n, ·), with QQᵀ the hat matrix of the slopes and the discrepancy together."""
    slopes, r = residuals.orthonormal[:, :-1], curve.features.shape[1]
    if not r:
        return slopes
    prior = np.hstack([np.zeros((r, slopes.shape[1])), np.eye(r)])
    return np.linalg.qr(np.vstack([np.hstack([slopes, curve.features]), prior]))[0][: len(slopes)]
