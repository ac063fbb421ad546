"""The measurements of all responses as one function on the domain."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calframe._base.arrays import Array, Indices
from calframe._base.errors import InputError
from calframe._data.domain import RESPONSE, Domain
from calframe._data.measurements import Measurements, Series
from calframe._data.observations import Observations
from calframe._data.replicates import learn_noise
from calframe._data.variables import Space


@dataclass(frozen=True, eq=False)
class Layout:
    """How responses are stacked: each is multiplied by its factor, the root of its weight."""

    inputs: Space
    responses: tuple[str, ...]
    factors: Array

    @property
    def stacked(self) -> bool:
        """Whether points end in a column that numbers the response."""
        return len(self.responses) > 1 or not self.inputs.names

    def split(self, x: Array) -> tuple[Array, Indices]:
        """The user's own inputs in the rows of `x`, and the response that each row is for."""
        if self.stacked:
            return x[:, :-1], x[:, -1].astype(np.intp)
        return x, np.zeros(len(x), np.intp)

    def join(self, x: Array, response: int) -> Array:
        """The rows of `x` as points of one response."""
        return np.column_stack([x, np.full(len(x), float(response))]) if self.stacked else x

    def features(self, x: Array) -> Array:
        """The user's inputs as kernels see them; one constant column if there are none."""
        return self.inputs.features(x) if x.shape[1] else np.zeros((len(x), 1))


@dataclass(frozen=True, kw_only=True, eq=False)
class Noise:
    """The noise of the pooled, stacked measurements, as multiples of one variance.

    Attributes
    ----------
    relative : (n,) array
        The variance of each mean; zeros for exact data.
    level : float or None
        The variance that those multiply, if it is known.
    repeats, scatter : float
        If it is not, the replicates' degrees of freedom, and their weighted sum of squares.
    """

    relative: Array
    level: float | None
    repeats: float = 0.0
    scatter: float = 0.0


class Field:
    """The measurements: `series` and pooled `parts` in the user's units, and both stacked."""

    def __init__(self, given: Measurements, layout: Layout | None = None) -> None:
        self.given, self.freedom = given, math.inf
        names = tuple(series.name for series in given.series)
        self.layout = layout or Layout(given.inputs, names, np.ones(len(names)))
        self.series = [self._learnt(series) for series in given.series]
        self.parts = [self._pooled(series) for series in self.series]
        if len(names) > 1 and layout is None:
            sizes = np.array([_size(series) for series in self.series])
            factors = np.sqrt(given.weights) if given.weights else 1 / sizes
            self.layout = replace(self.layout, factors=factors)
        join, factors = self.layout.join, self.layout.factors
        self.x = np.vstack([join(s.x, j) for j, s in enumerate(self.series)])
        self.y = np.concatenate([f * s.y for f, s in zip(factors, self.series, strict=True)])
        self.known = all(part.variance is not None for part in self.parts)
        self.noise_sd = None
        if self.known:
            pairs = zip(factors, self.series, strict=True)
            self.noise_sd = np.concatenate([f * s.noise_sd for f, s in pairs])
        scaled = list(zip(factors, self.parts, strict=True))
        width = len(given.inputs.names)
        self.pooled = Observations(
            x=np.vstack([join(part.x[:, :width], j) for j, part in enumerate(self.parts)]),
            y=np.concatenate([f * part.y for f, part in scaled]),
            counts=np.concatenate([part.counts for part in self.parts]),
            variance=np.concatenate([f * f * p.variance for f, p in scaled])
            if self.known
            else None,
            scatter=sum(f * f * part.scatter for f, part in scaled),
        )

    def domain(self, kind: str, seed: int) -> Domain:
        """Ω, with the response as its last input if the layout is stacked."""
        extents = self.layout.inputs.extents()
        if self.layout.stacked:
            extents[RESPONSE] = {"levels": range(len(self.parts))}
        return Domain(extents, self.pooled.x, kind=kind, seed=seed)  # type: ignore[arg-type]

    def noise(self, estimated: Callable[[int], float | None]) -> Noise:
        """The noise. With several responses, `estimated` gives a pilot sd for one of them."""
        data = self.pooled
        if data.variance is not None:
            level = float(np.mean(data.variance * data.counts))
            return Noise(relative=data.variance / (level or 1.0), level=level)
        if len(self.parts) == 1:
            repeats = data.counts.sum() - len(data.y)
            return Noise(
                relative=1 / data.counts, level=None, repeats=repeats, scatter=data.scatter
            )
        variances, scatter = [], 0.0
        for j, (factor, part) in enumerate(zip(self.layout.factors, self.parts, strict=True)):
            if part.variance is not None:
                variances.append(factor**2 * part.variance)
                continue
            repeats, size = part.counts.sum() - len(part.y), _size(self.series[j])
            sd = math.sqrt(part.scatter / repeats) if repeats >= 5 else estimated(j)
            sd = size if sd is None else max(sd, 1e-4 * size)
            variances.append((factor * sd) ** 2 / part.counts)
            scatter += part.scatter / sd**2
        variance = np.concatenate(variances)
        level = float(np.mean(variance * data.counts))
        if any(part.variance is not None for part in self.parts):
            return Noise(relative=variance / level, level=level)
        repeats = data.counts.sum() - len(data.y)
        return Noise(
            relative=variance / level, level=None, repeats=repeats, scatter=scatter * level
        )

    def _where(self, series: Series) -> str:
        return self.given.source + f", response {series.name!r}" * (len(self.given.series) > 1)

    def _learnt(self, series: Series) -> Series:
        if not (isinstance(series.noise_sd, str) and series.noise_sd == "replicates"):
            return series
        x = self.layout.features(series.x)
        sd, freedom = learn_noise(x, series.y, self._where(series))
        self.freedom = min(self.freedom, freedom)
        return replace(series, noise_sd=sd)

    def _pooled(self, series: Series) -> Observations:
        x = series.x if series.x.shape[1] else np.zeros((len(series.x), 1))
        try:
            return Observations.pool(x, series.y, series.noise_sd)  # type: ignore[arg-type]
        except InputError as error:
            raise InputError(f"{self._where(series)}: {error}") from None


def _size(series: Series) -> float:
    """The unit in which a response is weighed by default, so that its own cannot matter."""
    if not isinstance(series.noise_sd, str) and series.noise_sd.any():
        return float(np.sqrt(np.mean(series.noise_sd**2)))
    spread, size = float(np.std(series.y)), float(np.abs(series.y).max())
    return spread if spread > 1e-12 * size else size or 1.0
