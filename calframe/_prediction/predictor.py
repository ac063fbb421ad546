"""Predicts reality, the calibrated simulator or a new measurement, with bands."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import stdtrit

from calframe._base.arrays import Array
from calframe._base.errors import InputError, unknown
from calframe._base.limits import limited
from calframe._data.columns import as_inputs, cells_of, column_of, is_table, texts_of
from calframe._data.footprint import unmeasured
from calframe._data.label_inputs import with_labels_read
from calframe._data.placement import Placement, place
from calframe._data.responses import ResponseLayout
from calframe._data.series import Series
from calframe._intervals.local_model import Linearised
from calframe._prediction.bands import mixture_quantile, widened
from calframe._prediction.discrepancy import (
    FittedDiscrepancy,
)
from calframe._prediction.new_measurement import FittedNoise
from calframe._reality.anchored import AnchoredReality
from calframe._simulation.model import Model
from calframe._simulation.probe import tolerance

TARGETS = ("reality", "simulator", "observation")
# Points this share of a range beyond the data count as extrapolation.
BEYOND = 0.1
# Points whose bands are found at once.
_BLOCK = 4096
_NO_NOISE = (
    "The noise model {!r} cannot be made again, so the bands take the noise as normal, and as "
    "large as at the nearest measurement. Restore its plugin."
)
_RESTARTED = (
    "These rows are not those of a measured series, so they were run as a new experiment, from its "
    "first row. To continue a series instead, give its rows and then the new ones."
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Prediction:
    """What `Result.predict` returns. Arrays are (m,), or (m, k) for k responses.

    Attributes
    ----------
    mean, sd : arrays
    lower, upper : arrays
        The ends of the central band, point by point.
    responses : tuple of str
    warnings : list of dict
        Each has a "code" and a "message".

    Examples
    --------
    >>> x = np.linspace(0, 1, 11)
    >>> line, box = lambda x, *, slope: slope * x, {"slope": (0, 5)}
    >>> result = calframe.calibrate(line, x, 2 * x + 0.05 * np.cos(40 * x), parameters=box)
    >>> band = result.predict([0.5], "reality")
    >>> bool(band.lower[0] < 1 < band.upper[0])
    True
    """

    mean: Array
    sd: Array
    lower: Array
    upper: Array
    responses: tuple[str, ...]
    warnings: list[dict[str, str]]


@dataclass(frozen=True, kw_only=True, eq=False)
class Predictor:
    """The calibrated model.

    Attributes
    ----------
    thetas : (draws, q) array
        Posterior draws; or θ̂, followed by draws of its error unless they are `linearised`.
    discrepancies : list of FittedDiscrepancy
        One for each response.
    reality : AnchoredReality or None
        If there is one, the discrepancies give only the noise.
    noises : list of FittedNoise or None
        For each response under a noise model, what gives a new measurement's band.
    caveat : str
        If the model is a stored table, what to say where that matters: beyond the bounds, and
        everywhere if it is `doubtful`.
    """

    layout: ResponseLayout
    model: Model
    thetas: Array
    posterior: bool
    discrepancies: list[FittedDiscrepancy]
    linearised: Linearised | None = None
    reality: AnchoredReality | None = None
    noises: Sequence[FittedNoise | None] = ()
    caveat: str = ""
    doubtful: bool = False

    def predict(self, x: Any, target: str, level: float, *, aloud: bool = False) -> Prediction:
        """See `Result.predict`. With `aloud`, warnings also go to Python's `warnings`."""
        if target not in TARGETS:
            raise unknown("target", target, TARGETS)
        if not (isinstance(level, Real) and 0 < float(level) < 1):
            raise InputError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
        x = with_labels_read(x, self.layout.labelling)
        points, inputs, predictor = self.points(x), self.layout.own_inputs, self
        # A population has no discrepancy, which would have to be carried beyond the measurements.
        judged = "simulator" if self.layout.has_random else target
        notes = [("extrapolation", message) for message in self._beyond(points, judged)]
        outside = np.any((points < inputs.lower) | (points > inputs.upper))
        notes += [("tabulated", self.caveat)] if self.caveat and (self.doubtful or outside) else []
        if not (self.posterior or self.linearised) and len(self.thetas) == 1:
            notes.append(("no_interval", "θ has no interval, so the bands leave its error out."))
        if (series := self.layout.series) is not None:
            labelled = is_table(x) and series.name in map(str, x)
            labels = texts_of(cells_of(x, series.name)) if labelled else None
            if series.name in inputs.texts:
                labels = [
                    inputs.texts[series.name][int(v)]
                    for v in points[:, inputs.names.index(series.name)]
                ]
            placed = place(series, points, labels)
            predictor, points = self._extended(placed), placed.points
            if placed.restarted:
                notes.append(("extrapolation", _RESTARTED))
        asked = {name for each in self.noises if each for name in each.data.columns} - {
            *inputs.names
        }
        columns = {k: column_of(x, k) for k in asked if is_table(x) and k in map(str, x)}
        summary = predictor.summarise(points, target, level, columns)
        if target == "observation" and (lost := [n.name for n in self.noises if n and not n.model]):
            notes.append(("tabulated", _NO_NOISE.format(lost[0])))
        if (bad := ~np.isfinite(summary).all(axis=(0, 2))).any():
            where = f"at {bad.sum()} of the points, the first in row {bad.argmax() + 1}"
            message = f"The simulator gives no number {where}, so the prediction there is NaN."
            notes.append(("failed_runs", f"{message} Check it there."))
        for code, message in notes if aloud else ():
            warnings.warn(f"[{code}] {message}", stacklevel=3)
        mean, sd, lower, upper = summary if len(self.discrepancies) > 1 else summary[..., 0]
        return Prediction(
            mean=mean,
            sd=sd,
            lower=lower,
            upper=upper,
            responses=self.layout.responses,
            warnings=[{"code": code, "message": message} for code, message in notes],
        )

    def summarise(
        self,
        points: Array,
        target: str,
        level: float = 0.95,
        columns: Mapping[str, Array] | None = None,
    ) -> Array:
        """The mean, sd and band (4, m, responses) at points of the layout's `inputs`."""
        summary = np.empty((4, len(points), len(self.discrepancies)))
        anchored = self.reality is not None and target != "simulator"
        with limited(1):
            for rows in (slice(i, i + _BLOCK) for i in range(0, len(points), _BLOCK)):
                # One call of the simulator serves all responses.
                stacked = [
                    self.layout.join(points[rows], j) for j in range(len(self.discrepancies))
                ]
                bands = (self._anchored if anchored else self._simulated)(stacked, target, level)
                summary[:, rows] = np.stack(bands, axis=-1) / self.layout.factors
                modelled = {j: each for j, each in enumerate(self.noises) if each and each.model}
                if target == "observation" and modelled:
                    reality = self.summarise(points[rows], "reality", level)
                    more = {name: column[rows] for name, column in (columns or {}).items()}
                    for j, noise in modelled.items():
                        summary[:, rows, j] = noise.band(
                            self.layout, points[rows], reality[..., j], level, more
                        )
        return summary

    def _extended(self, placed: Placement) -> "Predictor":
        """The predictor of a longer series, once the simulator has shown that it can run it."""
        if (series := placed.series) is self.layout.series:
            return self

        def model_of(rows: Series) -> Model:
            if (model := self.model.on(replace(self.layout, series=rows))) is None:
                raise InputError(
                    "The simulator's rows are a series, and only its runs on the data's own rows "
                    "are at hand. Predict at those, or add the new rows to the data with no "
                    f"measurement and calibrate again. {self.caveat}".strip()
                )
            return model

        def outputs(x: Array) -> Array:
            # Alone, an experiment's rows can be their own coordinates.
            places = np.zeros((len(x), len(series.axes.names))) + np.arange(len(x))[:, None]
            alone = replace(series, x=x, points=places, group=np.zeros(len(x), np.intp))
            stacked = np.vstack(
                [self.layout.join(places, j) for j in range(len(self.discrepancies))]
            )
            return model_of(alone).at(stacked).mean(self.thetas[:1]).reshape(-1, len(x)).T

        model = model_of(series)
        for check in placed.checks:
            before = outputs(check.before)
            try:
                after = outputs(check.after)[check.rows]
            except InputError as error:
                raise InputError(f"{check.fault} {error}") from None
            kept = np.isfinite(before).all(axis=1)
            if not np.all(np.abs(after - before)[kept] <= 2 * tolerance(np.nan_to_num(before))):
                raise InputError(check.fault)
        return replace(self, layout=replace(self.layout, series=series), model=model)

    def points(self, x: Any) -> Array:
        """`x` checked, as (m, d) numbers."""
        inputs = self.layout.own_inputs
        if not inputs.names:
            if x is not None and np.size(x):
                raise InputError("This study has no inputs, so predict takes no points.")
            return np.empty((1, 0))
        if x is None:
            raise InputError(f"Give the points to predict at, with columns {list(inputs.names)}.")
        offered = self.layout.offered
        if (
            offered
            and not is_table(x)
            and np.shape(x)[1:] == (len(offered),) != (len(inputs.names),)
        ):
            x = dict(zip(offered, np.transpose(x), strict=True))
        points = as_inputs(x, inputs)
        if not is_table(x) and np.shape(x) == (len(inputs.names),):
            points = points.reshape(1, -1)
        if points.shape[1:] != (len(inputs.names),):
            raise InputError(
                f"The points have shape {points.shape}; expected (m, {len(inputs.names)}), with "
                f"the columns {list(inputs.names)}."
            )
        for v, column in zip(inputs.variables, points.T, strict=True):
            bad = ~np.isin(column, v.levels) if len(v.levels) > 1 else ~np.isfinite(column)
            if (bad := bad | (v.log & (column <= 0))).any():
                wanted = "positive, as its scale is log" if v.log else "a finite number"
                wanted = f"one of {list(v.labels or v.levels)}" if v.levels else wanted
                raise InputError(
                    f"Point {bad.argmax() + 1} has {v.name} = {column[bad][0]:g}; it must be "
                    f"{wanted}. Correct or remove it."
                )
        return points

    @property
    def measured(self) -> Array:
        """The user's inputs at the measurements."""
        return self.layout.own_points(np.vstack([each.x for each in self.discrepancies]))

    def _beyond(self, points: Array, target: str) -> list[str]:
        inputs, messages, measured = self.layout.own_inputs, [], self.measured
        for v, column, seen in zip(inputs.variables, points.T, measured.T, strict=True):
            slack = 1e-9 * (v.high - v.low)
            low, high, what = v.low - slack, v.high + slack, f"its bounds, {v.low:g} to {v.high:g}"
            if target != "simulator" and not np.any((column < low) | (column > high)):
                column, reach = v.warp(column), BEYOND * np.ptp(v.warp(seen))
                low, high = v.warp(seen.min()) - reach, v.warp(seen.max()) + reach
                what = f"the measurements, {seen.min():g} to {seen.max():g}"
            if (outside := (column < low) | (column > high)).any():
                messages.append(
                    f"{outside.sum()} of {len(column)} points have {v.name} beyond {what}, the "
                    f"first in row {outside.argmax() + 1}. The bands there rest on assumptions "
                    "alone: measure there before relying on them."
                )
        if messages or target == "simulator" or self.layout.series is not None:
            return messages
        if (hidden := unmeasured(inputs, measured, points)).any():
            messages.append(
                f"{hidden.sum()} of {len(points)} points lie between the measurements but far from "
                f"all of them, the first in row {hidden.argmax() + 1}. The bands there rest on "
                "assumptions alone: measure there before relying on them."
            )
        return messages

    @cached_property
    def _errors(self) -> list[Array]:
        """For each response, the measurements less the simulator (draws, n)."""
        x = np.vstack([each.x for each in self.discrepancies])
        y = np.concatenate([each.y for each in self.discrepancies])
        ends = np.cumsum([len(c.y) for c in self.discrepancies])[:-1]
        return np.hsplit(y - self._values(x), ends)

    @property
    def evaluated(self) -> Array:
        """Every θ at which predictions ask for the simulator, θ̂ or the first draw first."""
        rows = [self.thetas]
        if self.linearised is not None:
            rows += [self.linearised.stencil.thetas, self.linearised.extremes]
        if self.reality is not None:
            rows += [self.reality.anchor.stencil.thetas, self.reality.extremes]
        return np.vstack(rows)

    def _values(self, x: Array) -> Array:
        """The simulator (rows, m): at each draw, and then at each of the extremes."""
        section, local = self.model.at(x), self.linearised
        if local is None:
            return section.mean(self.thetas)
        values, slopes = local.stencil.expand(section)
        extremes = [section.mean(local.extremes)] if len(local.extremes) else []
        return np.vstack([values, values + local.moves @ slopes.T, *extremes])

    def _simulated(self, points: list[Array], target: str, level: float) -> list[Array]:
        """For each response, the mean, sd and band (4, m) at its `points`."""
        bands = []
        for j, values in enumerate(np.hsplit(self._values(np.vstack(points)), len(points))):
            means, variances = self._moments(points[j], values.copy(), j, target)
            count = len(means) if self.linearised is None else len(self.linearised.moves) + 1
            band = self._summarise(means[:count], variances[:count], level)
            bands.append(widened(band, means[count:] - means[0], level))
        return bands

    def _anchored(self, points: list[Array], target: str, level: float) -> list[Array]:
        assert self.reality is not None
        x, bands = np.vstack(points), []
        reality = replace(self.reality, model=self.model.remembering())
        others = np.vstack([reality.anchor.stencil.thetas[:1], reality.extremes])
        rows = [reality.mean(x), reality.variance(x), *reality.model.at(x).mean(others)]
        reach = stdtrit(min(reality.degrees_of_freedom, 1e9), (1 + level) / 2)
        for j, (mean, variance, pilot, *extremes) in enumerate(
            np.hsplit(np.array(rows), len(points))
        ):
            if target == "observation":
                variance = (
                    variance + self.discrepancies[j].noise_at(self.layout.inputs, points[j])[0]
                )
            sd = np.sqrt(np.maximum(variance, 0))
            band = np.array([mean, sd, mean - reach * sd, mean + reach * sd])
            bands.append(widened(band, np.reshape(extremes, (-1, len(mean))) - pilot, level))
        return bands

    def _moments(self, x: Array, means: Array, response: int, target: str) -> tuple[Array, Array]:
        """The mean and variance (draws, m) of the target, from the simulator's `means` at `x`."""
        discrepancy, inputs = self.discrepancies[response], self.layout.inputs
        if target != "simulator":
            shifts = variances = np.zeros_like(means)
            if not discrepancy.is_zero:
                errors = self._errors[response]
                shifts, variances = discrepancy.condition(
                    inputs, self.model, self.thetas, errors, x
                )
            means = means + shifts
            noise = discrepancy.noise_at(inputs, x) if target == "observation" else 0
            return means, variances + noise
        variances = np.zeros_like(means)
        for start in range(0, len(x), 32) if self.model.at(x[:1]).uncertain else ():
            rows = slice(start, start + 32)
            among = self.model.at(x[rows]).covariance(self.thetas[: None if self.posterior else 1])
            variances[:, rows] = np.maximum(np.diagonal(among, axis1=1, axis2=2), 0)
        return means, variances

    def _summarise(self, means: Array, variances: Array, level: float) -> Array:
        """The mean, sd and band (4, m) of an equal mixture of normal distributions."""
        usable = np.isfinite(means).all(axis=1)
        mean = means[0]
        if usable.any():
            means, variances = means[usable], variances[usable]
        mean = means.mean(axis=0) if self.posterior else mean
        sd = np.sqrt(np.mean(variances + (means - mean) ** 2, axis=0))
        spreads = np.sqrt(variances) + 1e-9 * sd + 1e-300
        lower, upper = (
            mixture_quantile(means, spreads, (1 + sign * level) / 2) for sign in (-1, 1)
        )
        return np.array([mean, sd, np.minimum(lower, mean), np.maximum(upper, mean)])
