"""The field surrogates: reality as the measurements alone suggest it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import log
from calframe._data.observations import Observations
from calframe._data.responses import ResponseLayout, Responses
from calframe._surrogates.choice import SurrogateChoice
from calframe._surrogates.covariance import covariance, project
from calframe._surrogates.surrogate import FittedSurrogate, expanded

# Beyond this many points, the noise's estimate counts as exact. Chosen.
_MANY_POINTS = 512
# The fewest degrees of freedom that are reported. Chosen: Student's t then has a variance.
_LEAST_DEGREES_OF_FREEDOM = 3.0


@dataclass(frozen=True, eq=False)
class _Constant(FittedSurrogate):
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

    def fitted_noise(self) -> float | None:
        return None if self.variance is None else math.sqrt(self.variance * self.data.counts[0])

    def describe(self) -> Mapping[str, Any]:
        return {"noise_sd": self.fitted_noise()}


class Reality(FittedSurrogate):
    """The field surrogates of all responses, as one function on the stacked domain."""

    def __init__(self, layout: ResponseLayout, parts: list[FittedSurrogate]) -> None:
        self.layout, self.parts = layout, parts

    @classmethod
    def fit(cls, responses: Responses, choice: SurrogateChoice, seed: int) -> "Reality":
        log.info("Fitting the field surrogate to %d points", len(responses.pooled.y))
        layout, rng = responses.layout, np.random.default_rng([seed, 2])
        if not layout.inputs.names:
            return cls(layout, [_Constant(part) for part in responses.parts])
        parts = [replace(part, x=layout.features(part.x)) for part in responses.parts]
        return cls(layout, [choice.fit(part, rng) for part in parts])

    @property
    def knows_noise(self) -> bool:
        """False if some response has a single measurement, whose noise is not given."""
        return not any(isinstance(p, _Constant) and p.variance is None for p in self.parts)

    def degrees_of_freedom(self, responses: Responses) -> float:
        """The degrees of freedom left for estimating the noise, after those the fit has used."""
        left = 0.0
        for fitted, data in zip(self.parts, responses.parts, strict=True):
            noise = fitted.fitted_noise()
            if data.variance is not None or not noise or len(data.y) > _MANY_POINTS:
                return math.inf
            x = self.layout.features(data.x[:, : len(self.layout.inputs.names)])
            variances = covariance(fitted, x).diagonal()
            left += data.counts.sum() - min(variances @ data.counts / noise**2, len(data.y))
        return max(left, _LEAST_DEGREES_OF_FREEDOM)

    def _pieces(self, x: Array) -> list[tuple[FittedSurrogate, float, Any, Array]]:
        inputs, index = self.layout.split(x)
        features = self.layout.features(inputs)
        rows = [np.flatnonzero(index == j) for j in range(len(self.parts))]
        parts = zip(self.parts, self.layout.factors, rows, strict=True)
        return [(part, factor, at, features[at]) for part, factor, at in parts if len(at)]

    def mean(self, x: Array, centres: Array | None = None) -> Array:
        values, nodes = np.empty(len(x)), [] if centres is None else self._pieces(centres)
        for j, (part, factor, rows, points) in enumerate(self._pieces(x)):
            means = expanded(part, points, nodes[j][3]) if nodes else part.mean(points)
            values[rows] = factor * means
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
