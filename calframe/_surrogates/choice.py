"""Chooses and fits surrogates, and takes the covariance of sums of their values."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._data.observations import Observations
from calframe._data.responses import Field, Layout
from calframe._surrogates.process import Process
from calframe._surrogates.surrogate import FittedSurrogate, Surrogate

_log = logging.getLogger("calframe")
# Beyond this many distinct points, `auto` turns to inducing points.
MOST_EXACT = 4000
_BLOCK = 512
# Beyond this many points, what the process leaves unexplained counts as uncorrelated.
_MOST_PAIRED = 12_000


@dataclass(frozen=True)
class Choice:
    """A surrogate as the study chose it. `make` gives its name and instance for a data size."""

    make: Callable[[int], tuple[str, Surrogate]]
    default: Callable[[int], tuple[str, Surrogate]]

    def fit(self, data: Observations, rng: np.random.Generator) -> FittedSurrogate:
        fitted = self.make(len(data.y))[1].fit(data, rng)
        if isinstance(fitted, Process) or fitted.covariance(data.x[:1]) is not None:
            return fitted
        return _Borrowing(fitted, lambda: self.default(len(data.y))[1].fit(data, rng))


class _Borrowing(FittedSurrogate):
    """A surrogate with no covariance, given that of the default one on the same data."""

    def __init__(self, own: FittedSurrogate, lender: Callable[[], FittedSurrogate]) -> None:
        self.own, self._make = own, lender

    @cached_property
    def _lender(self) -> FittedSurrogate:
        return self._make()

    def mean(self, x: Array) -> Array:
        return self.own.mean(x)

    def covariance(self, x: Array) -> Array | None:
        return self._lender.covariance(x)

    def leave_one_out(self) -> Array | None:
        return self.own.leave_one_out()

    def describe(self) -> Mapping[str, Any]:
        return self.own.describe()

    @property
    def smoothness(self) -> float:
        return self.own.smoothness


def unwrapped(fitted: FittedSurrogate) -> FittedSurrogate:
    """The object that the surrogate's own `fit` returned."""
    return fitted.own if isinstance(fitted, _Borrowing) else fitted


@dataclass(frozen=True, eq=False)
class _Level(FittedSurrogate):
    """A response that was measured at one setting: its mean."""

    data: Observations

    @property
    def variance(self) -> float | None:
        data, count = self.data, self.data.counts[0]
        if data.variance is not None:
            return float(data.variance[0])
        return data.scatter / (count - 1) / count if count > 1 else None

    def mean(self, x: Array) -> Array:
        return np.full(len(x), self.data.y[0])

    def covariance(self, x: Array) -> Array:
        return np.full((len(x), len(x)), self.variance or 0.0)

    def describe(self) -> Mapping[str, Any]:
        known = self.variance is not None
        return {"noise_sd": np.sqrt(self.variance * self.data.counts[0]) if known else None}


class Reality(FittedSurrogate):
    """The field surrogates of all responses, as one function on the stacked domain."""

    def __init__(self, layout: Layout, parts: list[FittedSurrogate]) -> None:
        self.layout, self.parts = layout, parts

    @classmethod
    def fit(cls, field: Field, choice: Choice, seed: int) -> "Reality":
        _log.info("Fitting the field surrogate to %d points", len(field.pooled.y))
        layout, rng = field.layout, np.random.default_rng([seed, 2])
        if not layout.inputs.names:
            return cls(layout, [_Level(part) for part in field.parts])
        parts = [replace(part, x=layout.features(part.x)) for part in field.parts]
        return cls(layout, [choice.fit(part, rng) for part in parts])

    @property
    def knows_noise(self) -> bool:
        """False if some response has a single measurement, whose noise is not given."""
        return not any(isinstance(p, _Level) and p.variance is None for p in self.parts)

    def freedom(self, field: Field) -> float:
        """The degrees of freedom left for estimating the noise, after those the fit has used."""
        left = 0.0
        for fitted, data in zip(self.parts, field.parts, strict=True):
            noise = fitted.describe().get("noise_sd")
            if data.variance is not None or not noise or len(data.y) > _BLOCK:
                return math.inf
            variances = covariance(
                fitted, self.layout.features(data.x[:, : len(self.layout.inputs.names)])
            ).diagonal()
            left += data.counts.sum() - min(variances @ data.counts / noise**2, len(data.y))
        return max(left, 3.0)

    def _pieces(self, x: Array) -> list[tuple[FittedSurrogate, float, Any, Array]]:
        own, index = self.layout.split(x)
        features = self.layout.features(own)
        rows = [np.flatnonzero(index == j) for j in range(len(self.parts))]
        parts = zip(self.parts, self.layout.factors, rows, strict=True)
        return [(part, factor, at, features[at]) for part, factor, at in parts if len(at)]

    def mean(self, x: Array) -> Array:
        values = np.empty(len(x))
        for part, factor, rows, points in self._pieces(x):
            values[rows] = factor * part.mean(points)
        return values

    def covariance(self, x: Array) -> Array:
        matrix = np.zeros((len(x), len(x)))
        for part, factor, rows, points in self._pieces(x):
            matrix[np.ix_(rows, rows)] = factor**2 * covariance(part, points)
        return matrix

    def project(self, x: Array, weights: Array) -> Array:
        """The covariance (l, l) of `weights` (l, m) times the values at `x`."""
        pieces = self._pieces(x)
        return np.sum([project(p, at, f * weights[:, rows]) for p, f, rows, at in pieces], axis=0)

    def leave_one_out(self) -> Array | None:
        errors = [part.leave_one_out() for part in self.parts]
        if any(error is None for error in errors):
            return None
        return np.concatenate([f * e for f, e in zip(self.layout.factors, errors, strict=True)])

    def describe(self) -> Mapping[str, Any]:
        if len(self.parts) == 1:
            return self.parts[0].describe()
        pairs = zip(self.layout.responses, self.parts, strict=True)
        return {"responses": {name: part.describe() for name, part in pairs}}

    @property
    def smoothness(self) -> float:
        return min(part.smoothness for part in self.parts)


def covariance(fitted: FittedSurrogate, x: Array) -> Array:
    """The covariance of a surrogate that `Choice.fit` made, which always has one."""
    matrix = fitted.covariance(x)
    assert matrix is not None
    return matrix


def project(fitted: FittedSurrogate, x: Array, weights: Array) -> Array:
    """The covariance (l, l) of `weights` (l, m) times the values at `x`, in blocks."""
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(x), _BLOCK)]
    total = np.zeros((len(weights), len(weights)))
    if len(blocks) == 1:
        return weights @ covariance(fitted, x) @ weights.T
    if not isinstance(fitted, Process):
        for i, s in enumerate(blocks):
            total += weights[:, s] @ covariance(fitted, x[s]) @ weights[:, s].T
            for t in blocks[:i]:
                cross = covariance(fitted, np.vstack([x[t], x[s]]))[_BLOCK:, :_BLOCK]
                part = weights[:, s] @ cross @ weights[:, t].T
                total += part + part.T
        return total
    shifted = fitted._shifted(x)
    scaled = shifted * fitted.scales
    sums = sum(weights[:, s] @ fitted._correlate(scaled[s], fitted._scaled) for s in blocks)
    a, b = fitted._explain(np.asarray(sums), weights @ fitted._terms(shifted))
    if len(x) <= _MOST_PAIRED:
        for s in blocks:
            total += weights[:, s] @ fitted._correlate(scaled[s], scaled) @ weights.T
        total -= a @ a.T
    else:
        sample = slice(None, None, len(x) // _BLOCK)
        own = fitted._correlate(scaled[sample], fitted._scaled)
        explained = fitted._explain(own, fitted._terms(shifted[sample]))[0]
        total = max(1 - np.mean(np.sum(explained**2, axis=1)), 0) * weights @ weights.T
    return fitted.signal * (total + b @ b.T)
