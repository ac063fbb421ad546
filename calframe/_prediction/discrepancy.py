"""The discrepancy and noise of one response, which turn the simulator into a view of reality."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calframe._algebra.covariance import Dense
from calframe._algebra.kriging import Kriging
from calframe._base.arrays import Array, Indices
from calframe._base.errors import CalframeError
from calframe._data.noise import Noise, covariance_of
from calframe._data.observations import Observations, distinct_rows
from calframe._data.response_noise import Values
from calframe._data.responses import ResponseLayout, Responses
from calframe._data.variables import Space
from calframe._prediction.discrepancy_shape import DiscrepancyShape
from calframe._reality.field_fit import FieldFit
from calframe._search.estimate import Estimate
from calframe._simulation.model import Model, Section
from calframe._simulation.setup import Setup
from calframe._surrogates.geometry import Geometry
from calframe._surrogates.kernels import Kernel, correlate, squared_distances
from calframe._surrogates.process import Process

# More measurements than this are averaged in cells, to keep the matrices small.
_MOST_POINTS = 1500
# Points predicted at once, where each θ needs their joint covariance.
_BLOCK = 48


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedDiscrepancy:
    """A Gaussian process for the measurements less the simulator.

    Its settings have one row for each draw of θ, or one row for all.

    Attributes
    ----------
    x, y : arrays
        The pooled measurements, stacked.
    noise : Noise
        Their noise, whose `variance` is multiplied by `level`.
    scales : (rows, features) array
        The kernel's factor on each feature, in the user's units.
    signal, level : (rows,) arrays
        The variances of the discrepancy and of the noise.
    emulated : bool
        Whether the emulator's covariance is added to the discrepancy's.
    shape : DiscrepancyShape or None
        If there is one, it takes the place of the `kernel` and its `scales`.
    """

    x: Array
    y: Array
    noise: Noise
    kernel: Kernel
    trend: str
    scales: Array
    signal: Array
    level: Array
    emulated: bool = False
    shape: DiscrepancyShape | None = None

    def take(self, rows: Indices) -> "FittedDiscrepancy":
        """With the settings of these draws alone."""
        shape = self.shape
        if shape is not None:
            values = {name: column[rows] for name, column in shape.values.items()}
            shape = replace(shape, values=values, sums=shape.sums[rows])
        sizes: dict[str, Any] = {"signal": self.signal[rows], "level": self.level[rows]}
        return replace(self, scales=self.scales[rows], shape=shape, **sizes)

    @property
    def is_zero(self) -> bool:
        """Whether there is only noise."""
        return self.trend == "zero" and not (self.emulated or self.signal.any())

    def noise_at(self, inputs: Space, x: Array) -> Array:
        """The variance (rows, m) of a new measurement's noise: that of the nearest old one."""
        geometry = Geometry(inputs, self.x)
        rows = self.noise.variance * self.noise.counts
        if np.ptp(rows) <= 1e-9 * rows.max():
            return np.outer(self.level, np.full(len(x), rows[0]))
        nearest = squared_distances(geometry.locate(x)[0], geometry.unit).argmin(axis=1)
        return np.outer(self.level, rows[nearest])

    def condition(
        self, inputs: Space, model: Model, thetas: Array, errors: Array, x: Array
    ) -> tuple[Array, Array]:
        """The discrepancy's mean and variance (draws, m) at `x`, given each θ's `errors`."""
        geometry, n = Geometry(inputs, self.x), len(self.x)
        means, variances = np.empty((2, len(errors), len(x)))
        step = max(_BLOCK, n) if self.emulated else 2048
        for block in (slice(start, start + step) for start in range(0, len(x), step)):
            both = np.vstack([self.x, x[block]])
            unit, basis = geometry.locate(both)[0] * geometry.span, geometry.basis(both, self.trend)
            features = unit + geometry.origin
            emulated = _covariances(model.at(both), thetas, len(both)) if self.emulated else None
            for i, (scales, signal) in enumerate(zip(self.scales, self.signal, strict=True)):
                draws = slice(None) if len(self.signal) == 1 else slice(i, i + 1)
                prior, variance = np.zeros((1, 1)), np.full(len(both) - n, signal)
                if signal and self.shape:
                    prior, variance = (signal * part for part in self.shape.prior(i, features, n))
                elif signal:
                    prior = signal * correlate(self.kernel, unit[:n] * scales, unit * scales)
                if emulated is not None:
                    joint = next(emulated)
                    prior, variance = prior + joint[:n], variance + joint.diagonal()[n:]
                means[draws, block], explained = self._krige(prior, i, basis, errors[draws])
                variances[draws, block] = np.maximum(variance - explained, 0)
        return means, variances

    def _krige(self, prior: Array, row: int, basis: Array, errors: Array) -> tuple[Array, Array]:
        """The predictions from each row of `errors`, and the variance that the data explain."""
        n, variances = len(self.x), self.level[row] * self.noise.variance
        if prior.any():
            covariance = Dense(prior[:, :n]) + covariance_of(self.noise, variances)
            cross = prior[:, n:].T
        else:
            # One row of zeros serves every new point, so no matrix grows with both counts.
            variances = variances if variances.all() else np.full(n, 1e-100)
            covariance, cross = covariance_of(self.noise, variances), np.zeros((1, n))
        kriging, coefficients, white = Kriging.fit(covariance, basis[:n], errors.T)
        a, b = kriging.explain(cross, basis[n:])
        return (a @ white + basis[n:] @ coefficients).T, np.sum(a**2, axis=1) - np.sum(b**2, axis=1)


def _covariances(section: Section, thetas: Array, size: int) -> Iterator[Array]:
    step = max(2**20 // size**2, 1)
    for start in range(0, len(thetas), step):
        yield from section.covariance(thetas[start : start + step])


def _cells(inputs: Space, x: Array) -> Indices:
    """For each point, the number of a small cell of neighbours that share their levels."""
    d = len(inputs.names)
    unit = inputs.to_unit(x[:, :d])
    cell = distinct_rows(x[:, :d][:, ~inputs.continuous])[1]
    for depth in range(64 if unit.shape[1] else 0):
        if 2 * (cell.max() + 1) > _MOST_POINTS:
            break
        order = np.lexsort((unit[:, depth % unit.shape[1]], cell))
        sizes = np.bincount(cell)
        middles = np.cumsum(sizes) - sizes / 2
        cell[order] = 2 * cell[order] + (np.arange(len(x)) >= middles[cell[order]])
        cell = np.unique(cell, return_inverse=True)[1]
    return cell


def _thinned(layout: ResponseLayout, data: Observations) -> Observations:
    inputs = layout.inputs
    if len(data.y) <= _MOST_POINTS:
        return data
    cell = _cells(inputs, data.x)
    weight = 1 / data.noise.variance if data.noise.level else data.counts
    total, first = np.bincount(cell, weight), np.unique(cell, return_index=True)[1]
    x = data.x[first].copy()
    for j in np.flatnonzero(inputs.continuous):
        x[:, j] = np.bincount(cell, weight * data.x[:, j]) / total
    y = np.bincount(cell, weight * data.y) / total
    if layout.series is not None:  # the simulator has no values between its rows
        x = data.x[
            np.argsort(cell, kind="stable")[
                np.cumsum(np.bincount(cell)) - np.bincount(cell) // 2 - 1
            ]
        ]
    if data.exact:  # averaging would blur values that have no noise to average out
        x, y = data.x[first], data.y[first]
    variance = data.variance if data.variance is None else (not data.exact) / total
    scatter = data.scatter + float(data.counts @ (data.y - y[cell]) ** 2)
    counts = np.bincount(cell, data.counts).astype(float)
    return Observations(x=x, y=y, counts=counts, variance=variance, scatter=scatter)


def fit_discrepancies(setup: Setup, fit: FieldFit, theta: Array) -> list[FittedDiscrepancy]:
    """For each response, the field surrogate's model of the residuals at `theta`."""
    responses, layout = setup.responses, setup.responses.layout
    simulated, discrepancies = setup.simulate(responses.pooled.x, theta), []
    residuals = responses.pooled.y - simulated
    # The fit of θ has taken this share of the residuals' degrees of freedom.
    left = max(1 - len(setup.parameters.free) / len(responses.y), 0.25)
    for whole in responses.residuals(simulated):
        data = _thinned(layout, whole)
        width = len(layout.inputs.sources)
        if (process := _smooth(fit, data)) is not None:
            kernel, scales, signal = process.kernel, process.scales, process.signal / left
            trend, noise = str(process.settings.get("mean", "constant")), process.noise_sd**2 / left
        else:
            # Too few settings for a shape: the misfit of all responses gives the size.
            kernel, trend, scales = Kernel(), "zero", 1 / Geometry(layout.inputs, data.x).span
            signal, repeats = float(np.mean(residuals**2)) / left, data.noise.repeats
            noise = data.scatter / repeats if repeats else signal / 2
        discrepancies.append(
            FittedDiscrepancy(
                x=data.x,
                y=data.y + setup.simulate(data.x, theta),
                noise=data.noise,
                kernel=kernel,
                trend=trend,
                scales=scales.reshape(1, width),
                signal=np.array([signal]),
                level=np.array([1.0 if data.noise.known else noise]),
            )
        )
    return discrepancies


def noise_alone(responses: Responses, variances: Array) -> list[FittedDiscrepancy]:
    """For each response, its measurements with no discrepancy, and noise of these mean sizes."""
    inputs, discrepancies = responses.layout.inputs, []
    for whole, variance in zip(responses.residuals(0 * responses.pooled.y), variances, strict=True):
        data, scales = _thinned(responses.layout, whole), np.ones((1, len(inputs.sources)))
        level = np.array([1.0 if data.noise.known else variance])
        none: dict[str, Any] = {"kernel": Kernel(), "trend": "zero", "signal": np.zeros(1)}
        discrepancies.append(
            FittedDiscrepancy(
                x=data.x, y=data.y, noise=data.noise, scales=scales, level=level, **none
            )
        )
    return discrepancies


def _smooth(fit: FieldFit, data: Observations) -> Process | None:
    layout, choice = fit.responses.layout, fit.choice
    # A `FittedDiscrepancy` sees the inputs as they were declared.
    features = replace(data, x=replace(layout, knees={}).features(layout.split(data.x)[0]))
    for make in (choice.make, choice.default) if len(data.y) >= 3 else ():
        with contextlib.suppress(CalframeError):
            fitted = make(len(data.y))[1].fit(features, np.random.default_rng([fit.seed, 5]))
            process: Process | None = fitted.kernel_form()
            if process is not None:
                return process
    return None


@dataclass(frozen=True, kw_only=True)
class DiscrepancyEstimate(Estimate):
    """An estimate with the discrepancy that was fitted along with it."""

    discrepancies: list[FittedDiscrepancy] = field(compare=False, repr=False)


@dataclass(frozen=True, kw_only=True)
class PosteriorEstimate(DiscrepancyEstimate):
    """A sampler's estimate. Its discrepancies have a row for each of the `draws`."""

    noise_values: list[Values] = field(default_factory=list, compare=False, repr=False)


@dataclass(frozen=True, kw_only=True)
class PopulationEstimate(Estimate):
    """Each group's values; those of their `population`; and the result's `random`."""

    population: Estimate
    random: dict[str, dict[str, Any]]
    noise_values: list[Values] = field(compare=False, repr=False)
