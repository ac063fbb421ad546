"""The surrogate, and its fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from calframe import FittedSurrogate, InputError, Observations, Surrogate
from calframe_polynomial._basis import Array, Degrees, candidates, evaluate, select

# The highest degree, the degrees tried without progress, and the rows evaluated at once. Chosen.
_HIGHEST, _PATIENCE, _BLOCK = 30, 3, 4096
# The candidate terms, and their values at all points. Chosen.
_MOST_CANDIDATES, _MOST_VALUES = 1500, 5_000_000
# A degree is progress if it brings the error below this share of the least so far. Chosen.
_PROGRESS = 0.95
# An error below this share of the mean square is rounding. Chosen.
_EXACT = 1e-24


@dataclass(frozen=True, eq=False)
class Expansion(FittedSurrogate):
    """Σ coefficient · Π Legendre((x − centre) / radius). The core cross-validates its error."""

    centre: Array
    radius: Array
    degrees: Degrees
    coefficients: Array
    noise_sd: float

    def _sum(self, x: Array, along: Sequence[int] = ()) -> Array:
        blocks = np.array_split((x - self.centre) / self.radius, len(x) // _BLOCK + 1)
        values = [evaluate(z, self.degrees, along) @ self.coefficients for z in blocks]
        return np.asarray(np.concatenate(values) / self.radius[list(along)].prod())

    def mean(self, x: Array) -> Array:
        return self._sum(x)

    def mean_derivatives(self, x: Array, order: int) -> Array:
        shape = (x.shape[1],) * order
        each = [self._sum(x, along) for along in np.ndindex(shape)]
        return np.transpose(each).reshape(len(x), *shape)

    def stored_state(self) -> Mapping[str, Any]:
        return asdict(self)

    def describe(self) -> Mapping[str, Any]:
        degree = int(self.degrees.sum(axis=1).max())
        return {"degree": degree, "terms": len(self.degrees), "noise_sd": self.noise_sd}


@dataclass(frozen=True, kw_only=True)
class PolynomialSurrogate(Surrogate):
    """Sparse polynomial chaos (Blatman and Sudret, 2011), by forward selection.

    Parameters
    ----------
    degree : int, optional
        The highest total degree. By default it rises while the leave-one-out error falls.
    """

    takes_any_coordinates = True
    degree: int | None = None

    def __post_init__(self) -> None:
        if self.degree is not None and not 1 <= self.degree <= _HIGHEST:
            raise InputError(f"degree must lie between 1 and {_HIGHEST}, not {self.degree}.")

    def fit(self, data: Observations, rng: np.random.Generator) -> Expansion:
        low, high, noise = data.x.min(axis=0), data.x.max(axis=0), data.noise
        centre, radius = (low + high) / 2, np.where(high > low, (high - low) / 2, 1.0)
        z, offset = (data.x - centre) / radius, data.y.mean()
        root = np.ones(len(z)) if data.exact else np.sqrt(noise.variance.mean() / noise.variance)
        y, limits = root * (data.y - offset), np.array([len(set(column)) - 1 for column in z.T])
        least, degrees, stale = math.inf, np.zeros((1, len(low)), np.int64), 0
        for degree in [self.degree] if self.degree else range(1, _HIGHEST + 1):
            tried = candidates(degree, limits, min(_MOST_CANDIDATES, _MOST_VALUES // len(y)))
            if tried is None and self.degree:
                raise InputError(f"degree={degree} has too many terms for these data. Lower it.")
            if tried is None:
                break
            error, chosen = select(root[:, None] * evaluate(z, tried), y)
            # An odd or an even function gains only at every other degree.
            stale = 0 if error < _PROGRESS * least else stale + 1
            least, degrees = (least, degrees) if stale else (error, tried[chosen])
            if stale == _PATIENCE or least <= _EXACT * np.mean(y**2):
                break
        terms = evaluate(z, degrees)
        coefficients = np.linalg.lstsq(root[:, None] * terms, y)[0]
        coefficients[0] += offset
        if data.variance is None:
            squares = data.counts @ (data.y - terms @ coefficients) ** 2 + data.scatter
            variance = squares / max(data.counts.sum() - len(degrees), 1)
        else:
            variance = np.mean(data.variance * data.counts)
        return Expansion(centre, radius, degrees, coefficients, math.sqrt(variance))

    def from_stored_state(self, state: Mapping[str, Any]) -> Expansion:
        return Expansion(**state)
