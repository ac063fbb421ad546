"""Chooses the cuts through the inputs that show a fit best, and predicts along them."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from calframe._base.arrays import Array, line_through, spread
from calframe._base.text import format_value
from calframe._data.observations import distinct_rows
from calframe._data.readings import Readings
from calframe._data.variables import Space, Variable
from calframe._prediction.predictor import Predictor
from calframe._report.sheet import MOST_PANELS
from calframe._storage.fitted_model import FittedModel

# Measurements drawn over all panels, and curves drawn for one response. Chosen.
_MOST_DRAWN, _MOST_CURVES = 1000, 12
# The posterior draws behind the band of reality. Chosen.
_MOST_DRAWS = 100
# Rows form curves if each has this many points: the first if all curves can be drawn, and else the
# second. Chosen.
_SHORT_CURVE, _LONG_CURVE = 2, 12


@dataclass(frozen=True, kw_only=True, eq=False)
class View:
    """One response along one input.

    Attributes
    ----------
    variable : Variable or None
        None if no input varies, or if the view is of measurements against the simulator.
    along : (m,) array
    simulator, reality : (3, m) arrays
        The mean, and the ends of the band.
    x, y, sd, sides, fitted : (n,) arrays
        The measurements, their noise (0 if unknown), the sides of limits, and the simulator.
    """

    response: str
    title: str = ""
    variable: Variable | None = None
    along: Array
    simulator: Array
    reality: Array
    x: Array
    y: Array
    sd: Array
    sides: Array
    fitted: Array


@dataclass(frozen=True, eq=False)
class Views:
    """The views of a fit, and sentences on what they leave out.

    "values" has no input that varies. "series" and "curves" hold the other inputs where they were
    measured. "slices" holds them central, for measurements that are scattered.
    """

    kind: Literal["values", "series", "curves", "slices"]
    views: list[View]
    notes: list[str]


@dataclass(eq=False)
class _Batch:
    """Gathers points, because a prediction costs as many simulator calls for one as for all."""

    predictor: Predictor
    blocks: list[Array] = field(default_factory=list)
    bands: dict[str, Array] = field(default_factory=dict)

    def add(self, points: Array) -> slice:
        start = sum(map(len, self.blocks))
        self.blocks.append(points)
        return slice(start, start + len(points))

    def predict(self) -> None:
        predictor, points = self.predictor, np.vstack(self.blocks)
        x, rows = distinct_rows(points)
        for target, source in (("simulator", predictor), ("reality", _lighter(predictor))):
            band = source.summarise(x, target)[[0, 2, 3]]
            self.bands[target] = np.where(np.isfinite(band), band, np.nan)[:, rows]

    def at(self, place: slice, response: int) -> dict[str, Any]:
        return {target: band[:, place, response] for target, band in self.bands.items()}


def _lighter(predictor: Predictor) -> Predictor:
    """With fewer draws, if each has settings of its own and so costs a factorisation."""
    if any(
        len(discrepancy.signal) != len(predictor.thetas) for discrepancy in predictor.discrepancies
    ):
        return predictor
    rows = spread(len(predictor.thetas), _MOST_DRAWS)
    discrepancies = [discrepancy.take(rows) for discrepancy in predictor.discrepancies]
    return replace(predictor, thetas=predictor.thetas[rows], discrepancies=discrepancies)


def choose_views(fitted: FittedModel, domain: str) -> Views:
    """The views of a calibrated model over a `domain` of the given kind."""
    inputs, readings = fitted.predictor.layout.inputs, list(fitted.readings)
    varying = [j for j, variable in enumerate(inputs.variables) if variable.low < variable.high]
    notes = [fitted.predictor.caveat] if fitted.predictor.doubtful else []
    most = MOST_PANELS if varying else 4 * MOST_PANELS
    if len(readings) > most:
        notes.append(f"The first {most} of {len(readings)} responses are drawn.")
        readings = readings[:most]
    batch, measured = _Batch(fitted.predictor), np.vstack([response.x for response in readings])
    kind: Literal["values", "series", "curves", "slices"]
    if not varying:
        kind, views = (
            "values",
            _values(batch, [_thinned(response, len(readings)) for response in readings]),
        )
    elif (series := fitted.predictor.layout.series) is not None:
        kind, views = "series", _curves(batch, inputs, readings, series.along, domain, notes)
    elif (column := _curve_input(inputs, varying, readings)) is not None:
        kind, views = "curves", _curves(batch, inputs, readings, column, domain, notes)
    else:
        thinned = [_thinned(response, 2 * len(readings)) for response in readings]
        kind, views = "slices", _slices(batch, inputs, thinned, varying, domain)
    drawn = sum(len(view.y) for view in views if kind != "slices" or view.variable is None)
    if drawn < len(measured):
        notes.append(f"{drawn:,} of the {len(measured):,} measurements are drawn.")
    if any(np.isnan(band).any() for band in batch.bands.values()):
        notes.append("Gaps are where the simulator gives no number.")
    return Views(kind, views, notes)


def _thinned(readings: Readings, shares: int, rows: Any = None) -> Readings:
    """Those `rows`, thinned to one of `shares` equal parts of what may be drawn."""
    rows = np.arange(len(readings.y)) if rows is None else np.flatnonzero(rows)
    if len(rows) > (most := max(_MOST_DRAWN // shares, 50)):
        # At random: replicates are sorted by value, so even steps would draw patterns.
        rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
    return readings.take(rows)


def _measured(readings: Readings) -> dict[str, Any]:
    sd = np.sqrt(readings.noise.variance) if readings.noise.known else np.zeros(len(readings.y))
    sides = np.zeros(len(sd)) if readings.censored is None else np.sign(readings.censored)
    return {"response": readings.name, "y": readings.y, "sd": sd, "sides": sides}


def _values(batch: _Batch, readings: list[Readings]) -> list[View]:
    place = batch.add(readings[0].x[:1])
    batch.predict()
    views = []
    for j, response in enumerate(readings):
        bands, x = batch.at(place, j), np.zeros(len(response.y))
        fitted = x + bands["simulator"][0]
        views.append(View(along=x[:1], x=x, fitted=fitted, **bands, **_measured(response)))
    return views


def _curve_input(inputs: Space, varying: list[int], readings: list[Readings]) -> int | None:
    """Of the inputs along which the measurements form curves, the one that moves them most."""
    if len(varying) == 1:
        return varying[0]
    x = distinct_rows(np.vstack([response.x for response in readings]))[0]

    def forms_curves(j: int) -> bool:
        count = len(distinct_rows(np.delete(x, j, 1))[0])
        all_fit = count <= min(_MOST_CURVES, MOST_PANELS // len(readings))
        return len(x) >= count * (_SHORT_CURVE if all_fit else _LONG_CURVE)

    def effect(j: int) -> float:
        """The share of the variance that is left when the other inputs are held."""
        total = 0.0
        for response in readings:
            curve = distinct_rows(np.delete(response.x, j, 1))[1]
            means = np.bincount(curve, response.y) / np.bincount(curve)
            total += float(np.var(response.y - means[curve]) / (np.var(response.y) or 1))
        return total

    choices = [j for j in varying if inputs.continuous[j]] or varying
    return max(filter(forms_curves, choices), key=effect, default=None)


def _grid(variable: Variable, seen: Array, domain: str, count: int) -> Array:
    if variable.levels:
        return np.array(variable.levels)
    ends = np.array([variable.low, variable.high])
    if domain != "box":
        ends = np.clip([seen.min(), seen.max()], *ends)
    return variable.spaced(count, ends)


def _curves(
    batch: _Batch,
    inputs: Space,
    readings: list[Readings],
    column: int,
    domain: str,
    notes: list[str],
) -> list[View]:
    variable, others = inputs.variables[column], np.arange(len(inputs.names)) != column
    settings = distinct_rows(np.vstack([response.x for response in readings]) * others)[0]
    if len(settings) > (most := min(_MOST_CURVES, MOST_PANELS // len(readings))):
        notes.append(f"{most} of the {len(settings):,} curves are drawn.")
        settings = settings[spread(len(settings), most)]
    plans = []
    for j, whole in enumerate(readings):
        for setting in settings:
            if not (rows := (whole.x * others == setting).all(axis=1)).any():
                continue
            response = _thinned(whole, len(readings) * len(settings), rows)
            if (series := batch.predictor.layout.series) is None:
                grid = _grid(variable, whole.x[rows, column], domain, max(120 // len(settings), 25))
            else:
                grid = series.points[(series.points * others == setting).all(axis=1), column]
                grid = grid[spread(len(grid), 2 * _MOST_DRAWN)]
            along = np.union1d(grid, response.x[:, column])
            plans.append(
                (j, response, setting, along, batch.add(line_through(setting, column, along)))
            )
    batch.predict()
    views = []
    for j, response, setting, along, place in plans:
        bands, x = batch.at(place, j), response.x[:, column]
        held = [
            f"{v.name} = {format_value(v.show(value), 4)}"
            for v, value in zip(inputs.variables, setting, strict=True)
            if v is not variable and v.low < v.high
        ]
        fitted = bands["simulator"][0, np.searchsorted(along, x)]
        rest: dict[str, Any] = bands | _measured(response) | {"title": ", ".join(held)}
        views.append(View(variable=variable, along=along, x=x, fitted=fitted, **rest))
    return views


def _slices(
    batch: _Batch, inputs: Space, readings: list[Readings], varying: list[int], domain: str
) -> list[View]:
    measured = np.vstack([response.x for response in readings])
    centre, lines = inputs.centre(measured), []
    for column in varying if len(readings) * (len(varying) + 1) <= MOST_PANELS else ():
        along = _grid(inputs.variables[column], measured[:, column], domain, 41)
        lines.append((column, along, batch.add(line_through(centre, column, along))))
    places = [batch.add(response.x) for response in readings]
    batch.predict()
    views = []
    for j, (response, place) in enumerate(zip(readings, places, strict=True)):
        at_data = batch.at(place, j)
        fitted, noise = at_data["simulator"][0], response.y - at_data["reality"][0]
        views.append(View(along=fitted, x=fitted, fitted=fitted, **at_data, **_measured(response)))
        for column, along, place in lines:
            bands, x = batch.at(place, j), response.x[:, column]
            # Each measurement keeps its residual from reality as it moves onto the slice.
            moved = noise + np.interp(x, along, bands["reality"][0], np.nan, np.nan)
            variable, fitted = inputs.variables[column], np.interp(x, along, bands["simulator"][0])
            rest = bands | _measured(response) | {"y": moved}
            views.append(View(variable=variable, along=along, x=x, fitted=fitted, **rest))
    return views
