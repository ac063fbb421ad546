"""The measurements of all responses as one function on the domain."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from calframe._algebra.covariance import Blocks, Covariance
from calframe._base.arrays import Array, Indices
from calframe._base.errors import InputError, unknown
from calframe._data.domain import RESPONSE, Domain, MeasuredDomain, RowDomain
from calframe._data.footprint import beyond_knee, footprint, knee_of
from calframe._data.labelling import Labelling
from calframe._data.noise import Noise, known_sd, row_noise
from calframe._data.noise_model import NormalNoise
from calframe._data.observations import Observations
from calframe._data.readings import Measurements, Readings
from calframe._data.replicates import learn_noise
from calframe._data.response_noise import ResponseNoise, Working
from calframe._data.series import Series
from calframe._data.variables import Space

# With this many degrees of freedom, replicates tell the size of the noise to about a third.
_REPEATS = 5
DOMAINS = "auto", "measured", "box", "hull", "points"


@dataclass(frozen=True, eq=False)
class ResponseLayout:
    """How responses are stacked: each is multiplied by its factor, the root of its weight.

    For `series`, the `inputs` are its coordinates. `knees` has the origin and the width of each
    input that is spread by decades: beyond that width, reality is modelled in its logarithm.
    `offered` are the columns of the caller's data frame, of which some may be no inputs.
    """

    inputs: Space
    responses: tuple[str, ...]
    factors: Array
    series: Series | None = None
    knees: Mapping[str, Sequence[float]] = field(default_factory=dict)
    offered: Sequence[str] = ()
    labelling: Labelling | None = None

    @property
    def own_inputs(self) -> Space:
        """Those that the user named, and the simulator gets."""
        return self.series.inputs if self.series else self.inputs

    @property
    def tabled_inputs(self) -> Space:
        """Those of an emulator or a stored table."""
        return self.series.row_space if self.series else self.inputs

    def tabled(self, x: Array) -> Array:
        """Points of one response in the `tabled_inputs`."""
        return self.series.rows(x)[:, None].astype(float) if self.series else x

    @property
    def stacked(self) -> bool:
        """Whether points end in a column that numbers the response."""
        return len(self.responses) > 1 or not self.inputs.names

    def split(self, x: Array) -> tuple[Array, Indices]:
        """The user's own inputs in the rows of `x`, and the response that each row is for."""
        if self.stacked:
            return x[:, :-1], x[:, -1].astype(np.intp)
        return x, np.zeros(len(x), np.intp)

    def own_points(self, x: Array) -> Array:
        """The rows of `x` in the `own_inputs`."""
        points = self.split(x)[0]
        return points if self.series is None else self.series.x[self.series.rows(points)]

    @property
    def has_random(self) -> bool:
        """Whether some parameters vary between groups about a population's value."""
        return bool(self.labelling and self.labelling.random)

    def join(self, x: Array, response: int) -> Array:
        """The rows of `x` as points of one response."""
        return np.column_stack([x, np.full(len(x), float(response))]) if self.stacked else x

    def features(self, x: Array) -> Array:
        """The user's inputs as reality's kernels see them; a constant column if there are none."""
        if self.knees:
            x = x.copy()
            for name, (origin, width) in self.knees.items():
                column = x[:, self.inputs.names.index(name)]
                column[:] = beyond_knee(column, origin, width)
        return self.inputs.features(x) if x.shape[1] else np.zeros((len(x), 1))


class Responses:
    """The measurements: `readings` and pooled `parts` in the user's units, and both stacked.

    `working` measurements take the place of those given; they are not pooled if their noise is
    correlated, or if `apart`. They count as `plain` if all have normal noise with no priors.
    """

    def __init__(
        self,
        given: Measurements,
        layout: ResponseLayout | None = None,
        working: Sequence[Working] = (),
        apart: bool = False,
    ) -> None:
        self.given, names = given, tuple(readings.name for readings in given.readings)
        self.layout = layout or ResponseLayout(
            given.inputs,
            names,
            np.ones(len(names)),
            given.series,
            offered=given.offered,
            labelling=given.labelling,
        )
        self.readings = [self._learnt(readings) for readings in given.readings]
        self.plain = bool(working) or not given.noise_models
        self.working, self.correlated = working, any(each.correlated for each in working)
        for j, each in enumerate(working):
            noise = row_noise(np.sqrt(each.variance), len(each.y))
            self.readings[j] = replace(self.readings[j], y=each.y, noise=noise)
        self.parts = [self._pooled(rows, apart or self.correlated) for rows in self.readings]
        if len(names) > 1 and layout is None:
            sizes = np.array([response_size(readings) for readings in self.readings])
            factors = np.sqrt(given.weights) if given.weights else 1 / sizes
            self.layout = replace(self.layout, factors=factors)
        self.degrees_of_freedom = min(s.noise.degrees_of_freedom for s in self.readings)
        join, width = self.layout.join, len(given.inputs.names)
        rows = list(zip(self.layout.factors, self.readings, strict=True))
        means = list(zip(self.layout.factors, self.parts, strict=True))
        self.x = np.vstack([join(s.x, j) for j, s in enumerate(self.readings)])
        self.y = np.concatenate([f * s.y for f, s in rows])
        self.noise_sd, variance = None, None
        if all(readings.noise.known for readings in self.readings):
            self.noise_sd = np.concatenate([f * known_sd(s.noise) for f, s in rows])
            variance = np.concatenate([f * f * part.variance for f, part in means])
        self.pooled = Observations(
            x=np.vstack([join(part.x[:, :width], j) for j, part in enumerate(self.parts)]),
            y=np.concatenate([f * part.y for f, part in means]),
            counts=np.concatenate([part.counts for part in self.parts]),
            variance=variance,
            scatter=sum(f * f * part.scatter for f, part in means),
        )

    @cached_property
    def noises(self) -> list[ResponseNoise]:
        """Each response's noise model. Exact data are weighed as noise of unknown size is."""
        models = [("normal", NormalNoise())] * len(self.readings)
        noises = []
        for model, readings in zip(
            models if self.plain else self.given.noise_models, self.readings, strict=True
        ):
            data = self.given.noise_data(readings)
            unsized = self.plain and readings.noise.exact
            noises.append(ResponseNoise(*model, replace(data, sd=None) if unsized else data))
        return noises

    def split(self, stacked: Array) -> list[Array]:
        """Each response's rows of an array on the scale of `y`, in its own units."""
        blocks, start = [], 0
        for factor, readings in zip(self.layout.factors, self.readings, strict=True):
            blocks.append(stacked[start : start + len(readings.y)] / factor)
            start += len(readings.y)
        return blocks

    def stack(self, working: Sequence[Working]) -> tuple[Array, Covariance]:
        """The `working` measurements of all responses on the scale of `y`, and their covariance."""
        pairs = list(zip(self.layout.factors, working, strict=True))
        parts = [each.with_variance(factor**2 * each.variance) for factor, each in pairs]
        y = np.concatenate([factor * each.y for factor, each in pairs])
        return y, parts[0] if len(parts) == 1 else Blocks(parts)

    def box(self, seed: int = 0) -> Domain:
        """That of the inputs, with the response as its last one if the layout is stacked."""
        return Domain(self._extents(), self.pooled.x, seed=seed)

    def _extents(self) -> dict[str, Any]:
        extents = self.layout.inputs.extents()
        if self.layout.stacked:
            extents[RESPONSE] = {"levels": range(len(self.parts))}
        return extents

    def domain(self, kind: str, seed: int) -> Domain:
        """Ω, for the study's `domain`."""
        if kind not in DOMAINS:
            raise unknown("domain", kind, DOMAINS)
        box = self.box(seed)
        if (series := self.layout.series) is not None:
            return RowDomain(box, series, self._spacing_axes(series, kind))
        if kind in ("hull", "points"):
            return Domain(self._extents(), box.points, kind=kind, seed=seed)  # type: ignore[arg-type]
        if kind == "box":
            return box
        bounded = self.given.bounded if kind == "auto" else ()
        covered = footprint(box.space, box.points, bounded, self.given.scaled)
        is_box = not covered.why and covered.space.variables == box.space.variables
        return box if is_box else MeasuredDomain(box, covered, seed)

    def _spacing_axes(self, series: Series, kind: str) -> Space | None:
        """The coordinates in which rows are weighted by their spacing; None for equal weights."""
        along = series.axes.variables[series.along]
        if (knee := self._knees(kind).get(along.name)) is None:
            return None if kind == "points" else series.axes
        if knee[0] or series.points[:, series.along].min() <= 0:
            return None
        return series.axes.changed(lambda v: replace(v, log=True) if v is along else v)

    def _knees(self, kind: str) -> dict[str, tuple[float, float]]:
        """Those of the inputs that this `kind` of domain takes as they were measured."""
        if kind not in ("auto", "measured"):
            return {}
        given, knees = self.given, {}
        kept = {*given.scaled, *(given.bounded if kind == "auto" else ())}
        for variable, column in zip(given.inputs.variables, self.x.T, strict=False):
            free = not (variable.levels or variable.name in kept)
            if free and (knee := knee_of(np.unique(column))) is not None:
                knees[variable.name] = knee
        return knees

    def by_decades(self, kind: str) -> "Responses":
        """With the layout's `knees` for this `kind` of domain."""
        knees = self._knees(kind)
        return Responses(self.given, replace(self.layout, knees=knees)) if knees else self

    def noise(self, pilot_sd: Callable[[int], float | None]) -> Noise:
        """The noise of `pooled`. Responses of unknown noise are compared by their `pilot_sd`."""
        noise = replace(self.pooled.noise, degrees_of_freedom=self.degrees_of_freedom)
        if self.correlated:
            parts = [each.with_variance(np.ones(len(each.y))) for each in self.working]
            noise = replace(noise, correlation=Blocks(parts).matrix())
        if noise.known or len(self.parts) == 1:
            return noise
        variances, scatter = [], 0.0
        for j, (factor, part) in enumerate(zip(self.layout.factors, self.parts, strict=True)):
            if (each := part.noise).known:
                variances.append(factor**2 * each.variance)
                continue
            sd = math.sqrt(each.scatter / each.repeats) if each.repeats >= _REPEATS else pilot_sd(j)
            size = response_size(self.readings[j])
            sd = size if sd is None else max(sd, 1e-4 * size)
            variances.append((factor * sd) ** 2 / each.counts)
            scatter += each.scatter / sd**2
        variance = np.concatenate(variances)
        if any(readings.noise.known for readings in self.readings):
            return replace(noise, variance=variance, known=True, scatter=0.0)
        level = float(np.mean(variance * noise.counts))
        return replace(noise, variance=variance / level, scatter=scatter * level)

    def residuals(self, values: Array) -> list[Observations]:
        """For each response, the `pooled` measurements less these `values`, still stacked."""
        response, parts = self.layout.split(self.pooled.x)[1], []
        for j, (part, factor) in enumerate(zip(self.parts, self.layout.factors, strict=True)):
            rows, scatter = response == j, factor**2 * part.scatter
            variance = None if part.variance is None else factor**2 * part.variance
            x, y = self.pooled.x[rows], (self.pooled.y - values)[rows]
            parts.append(replace(part, x=x, y=y, variance=variance, scatter=scatter))
        return parts

    def _where(self, readings: Readings) -> str:
        source = self.given.source
        return f"{source}, response {readings.name!r}" if len(self.given.readings) > 1 else source

    def _learnt(self, readings: Readings) -> Readings:
        if readings.name not in self.given.replicated:
            return readings
        x = self.layout.features(readings.x)
        return replace(readings, noise=learn_noise(x, readings.y, self._where(readings)))

    def _pooled(self, readings: Readings, apart: bool) -> Observations:
        x = readings.x if readings.x.shape[1] else np.zeros((len(readings.x), 1))
        if apart:
            noise = readings.noise
            return Observations(
                x=x, y=readings.y, counts=noise.counts, variance=noise.variance, scatter=0.0
            )
        try:
            sd = known_sd(readings.noise)
            return Observations.pool(x, readings.y, "estimate" if sd is None else sd)
        except InputError as error:
            raise InputError(f"{self._where(readings)}: {error}") from None


def response_size(readings: Readings) -> float:
    """The unit in which a response is weighed by default, so that its own cannot matter."""
    if level := readings.noise.level:
        return math.sqrt(level)
    spread, size = float(np.std(readings.y)), float(np.abs(readings.y).max())
    return spread if spread > 1e-12 * size else size or 1.0
