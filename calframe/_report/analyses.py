"""The pictures of `compare` and `convergence`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from calframe._base.arrays import Array
from calframe._data.variables import Variable
from calframe._report.sheet import Sheet, make_logarithmic, name_levels
from calframe._report.style import COLOURS, INK, styled
from calframe._report.words import series_label

# Dashes and markers keep curves that coincide visible.
_BARE: dict[str, Any] = {"linestyle": ""}
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "osD^vP"


@dataclass(frozen=True, eq=False)
class Transect:
    """Reality and the `fits` at the values `along` one input, with the measurements `x`, `y`."""

    variable: Variable
    along: Array
    reality: Array
    fits: Mapping[str, Array]
    x: Array
    y: Array


def _pen(index: int, marked: bool = True) -> dict[str, Any]:
    return {
        "color": COLOURS[index % len(COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)] if marked else "",
    }


@styled()
def draw_convergence(record: Mapping[str, Any]) -> Sheet:
    """Error against fill distance on logarithmic axes, with the theorems' slopes."""
    fill, series = np.array([row["fill_distance"] for row in record["designs"]]), record["series"]
    title = "Error on exact data (thin: the paper's order; hollow: at the floor)"
    sheet = Sheet.of(1, "Convergence", title, title=len(title), key=math.ceil(len(series) / 2))
    axes, key = sheet.panel("fill distance h", "error in θ", title, title), {}
    for i, line in enumerate(series):
        error = np.array([row["error"] or np.nan for row in line["rows"]])
        floor, label = np.array([row["at_floor"] for row in line["rows"]]), series_label(line)
        if line["order"] is not None:
            label += f", order {line['order']:.2f}"
        elif all(row["error"] == 0 for row in line["rows"]):
            label += ", no error"
        key[label], colour = axes.plot(fill, error, **_pen(i))[0], _pen(i)["color"]
        axes.plot(fill[floor], error[floor], **_pen(i) | _BARE, mfc="white")
        if (order := line["theorem"]["order"]) and np.isfinite(error[0]):
            bound = error[0] * (fill / fill[0]) ** order
            axes.plot(fill, bound, color=colour, linewidth=0.8, alpha=0.6)
            axes.text(fill[-1], bound[-1], f"slope {order}", va="top", size="small", color=colour)
    drawn = any(row["error"] for line in series for row in line["rows"])
    axes.set(xscale="log", yscale="log" if drawn else "linear")
    axes.set_xticks(fill, [f"{h:.3g}" for h in fill])
    axes.set_xticks([], minor=True)
    sheet.key(key, columns=2)
    return sheet


@styled()
def draw_comparison(
    transects: Sequence[Transect],
    measured: Array,
    at_data: Mapping[str, Array],
    distances: Mapping[str, float],
    response: str,
) -> Sheet:
    """A panel of curves for each input, and one of what each fit leaves unexplained."""
    labels = ["measurements", "field surrogate"]
    labels += [f"{name}, L2 distance {distance:.4g}" for name, distance in distances.items()]
    title = "Other inputs held central, with the measurements moved onto that slice"
    title = title if len(transects) > 1 else "Calibrated simulators"
    lines = math.ceil(len(labels) / 3)
    sheet = Sheet.of(len(transects) + 1, "Comparison", title, title=len(title), key=lines)
    for transect in transects:
        handles = _draw_transect(
            sheet.panel(transect.variable.name, response, title, title), transect
        )
    if len(transects) == 1:
        axes = sheet.panel(transect.variable.name, "field surrogate − simulator", "", "Discrepancy")
        for i, curve in enumerate(transect.fits.values()):
            axes.plot(
                transect.along, transect.reality - curve, **_pen(i, bool(transect.variable.levels))
            )
    else:
        axes = sheet.panel(f"measured {response}", "measured − simulator", "", "Residuals")
        for i, fitted in enumerate(at_data.values()):
            axes.plot(measured, measured - fitted, **_pen(i) | _BARE, mfc="none", ms=4)
    if len(transects) == 1 and transect.variable.log:
        make_logarithmic(axes.xaxis, transect.along)
    axes.axhline(0, color="0.3", linewidth=0.8)
    sheet.key(dict(zip(labels, handles, strict=True)), columns=3)
    return sheet


def _draw_transect(axes: Axes, transect: Transect) -> list[Any]:
    handles = axes.plot(transect.x, transect.y, ".", color=INK, markersize=5, zorder=3)
    wide: dict[str, Any] = {"color": "0.78", "linewidth": 4, "markersize": 18, "mew": 4}
    discrete = bool(transect.variable.levels)
    handles += axes.plot(transect.along, transect.reality, marker="_" if discrete else "", **wide)
    for i, curve in enumerate(transect.fits.values()):
        handles += axes.plot(transect.along, curve, **_pen(i, discrete))
    if transect.variable.log:
        make_logarithmic(axes.xaxis, transect.along)
    if discrete:
        name_levels(axes.xaxis, transect.variable.levels, transect.variable.labels)
    return handles
