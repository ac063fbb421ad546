"""The measurements against the calibrated simulator, and the discrepancy between them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from calframe._base.arrays import Array
from calframe._report.sheet import Sheet, make_logarithmic, name_levels, name_rows
from calframe._report.style import BLUE, INK, RED
from calframe._report.views import View, Views

_SIMULATOR = "calibrated simulator"
_SLICES = (
    " Along each input the others are held central, and the measurements are moved onto that slice."
)
_BARS = " A thin bar spans 95% of a measurement's noise."
# Responses share an axis if their sizes are within this factor, and up to this many do. Chosen.
_ALIKE, _MOST_ROWS = 30, 24
# Gaps below this share of the measurements are rounding. Chosen.
_ROUNDING = 1e-10
# Up to this many series get panels of full width. Chosen.
_MOST_WIDE = 6
# The numbers of points up to which a panel has error bars, large dots and thick lines. Chosen.
_MOST_BARS, _FEW_DOTS, _FEW_VERTICES = 100, 150, 400


def draw_fit(views: Views) -> Sheet:
    caption = (
        "The calibrated simulator, and reality as the simulator and the measurements together "
        "suggest it, each with its 95% band. Where the two part, the simulator misses something."
    )
    return _draw(views, views.views, "Fit", caption, "", "reality")


def draw_discrepancy(views: Views) -> Sheet:
    caption = (
        "Reality and the measurements less the calibrated simulator, which lies at zero. Where "
        "the two bands part, the gap is more than their uncertainty explains."
    )
    less = []
    for view in views.views:
        simulator, reality = (band - view.simulator[0] for band in (view.simulator, view.reality))
        less.append(replace(view, simulator=simulator, reality=reality, y=view.y - view.fitted))
    pairs = zip(views.views, less, strict=True)
    if all((np.abs(gap.y) <= _ROUNDING * np.abs(view.y).max()).all() for view, gap in pairs):
        caption = "The simulator matches the measurements: what is left is of the size of rounding."
    return _draw(views, less, "Discrepancy", caption, " − simulator", "discrepancy")


def _draw(
    whole: Views, views: list[View], heading: str, caption: str, less: str, band: str
) -> Sheet:
    if whole.kind == "slices" and any(view.variable for view in views):
        caption += _SLICES
    if any(_barred(view.sd) for view in views):
        caption += _BARS
    caption = " ".join([caption, *whole.notes])
    key: dict[str, Any] = {}
    if whole.kind == "values":
        groups = _alike(whole.views)
        names = [view.response for view in views]
        rows = [max(names, key=len)] * max(map(len, groups))
        sheet = Sheet.of(len(groups), heading, caption, rows=rows, row_height=0.38)
        for group in groups:
            members = [views[i] for i in group]
            words = f"{heading} of {', '.join(view.response for view in members)}"
            key |= _rows(sheet.panel(f"value{less}", "", words), members, band)
    else:
        title = max(len(view.title) for view in views)
        wide = whole.kind == "series" and len(views) <= _MOST_WIDE
        sheet = Sheet.of(len(views), heading, caption, title=title, wide=wide)
        for view in views:
            x = view.variable.name if view.variable else _SIMULATOR
            x += f" ({view.variable.time})" if view.variable and view.variable.time else ""
            words = f"{view.response}{less} against {x}"
            if view.title:
                words += f", at {view.title}"
            axes = sheet.panel(x, view.response + less, f"{heading}: {words}", view.title)
            # A band, which is a pair of artists, stands for a curve better than a marker does.
            bands = {label: artists for label, artists in key.items() if isinstance(artists, tuple)}
            key |= _panel(axes, view, band) | bands
        _share_ranges(sheet.axes, views)
    sheet.key(key)
    return sheet


def _share_ranges(panels: Sequence[Axes], views: Sequence[View]) -> None:
    for name in {view.response for view in views}:
        sharing = [
            a for a, v in zip(panels, views, strict=True) if v.response == name and v.variable
        ]
        limits = [limit for axes in sharing for limit in axes.get_ylim()]
        for axes in sharing:
            axes.set_ylim(min(limits), max(limits))


def _panel(axes: Axes, view: View, band: str) -> dict[str, Any]:
    key = _marks(axes, view.x, view.y, view.sd, view.sides)
    if view.variable is None:
        order = np.argsort(view.along)
        line = axes.plot(view.along[order], view.simulator[0, order], color=BLUE)
        return key | {_SIMULATOR: line[0]}
    bands = (_SIMULATOR, view.simulator, BLUE, -1), (band, view.reality, RED, 1)
    for label, values, colour, side in bands:
        if view.variable.levels:
            shift = 0.18 * side * np.diff(view.along).min()
            key[label] = _bars(axes, view.along + shift, values, colour)
        else:
            key[label] = draw_band(axes, view.along, values, colour, "--" if side > 0 else "-")
    if view.variable.log:
        make_logarithmic(axes.xaxis, view.along)
    if view.variable.levels:
        name_levels(axes.xaxis, view.variable.levels, view.variable.labels)
    return key


def draw_band(axes: Axes, along: Array, band: Array, colour: str, dashes: str) -> tuple[Any, Any]:
    """A curve in its `band` (3, m). Returns the artists that stand for it in a legend."""
    fill = axes.fill_between(along, band[1], band[2], color=colour, alpha=0.2, linewidth=0)
    width = 1.6 if len(along) < _FEW_VERTICES else 0.9
    return fill, axes.plot(along, band[0], dashes, color=colour, linewidth=width, zorder=3)[0]


def _bars(axes: Axes, places: Array, band: Array, colour: str, flat: bool = False) -> Any:
    (axes.hlines if flat else axes.vlines)(places, band[1], band[2], colour, linewidth=2, alpha=0.6)
    points = (band[0], places) if flat else (places, band[0])
    return axes.plot(*points, "s" if colour == BLUE else "D", color=colour, markersize=4)[0]


def _barred(sd: Array) -> bool:
    return bool(sd.any()) and len(sd) <= _MOST_BARS


def _marks(
    axes: Axes, x: Array, y: Array, sd: Array, sides: Array, flat: bool = False
) -> dict[str, Any]:
    """Dots for the measurements, and for each limit a triangle that points to what it allows."""
    key = {"measurements": _dots(axes, x[sides == 0], y[sides == 0], sd[sides == 0], flat)}
    for side, label, markers in (-1, "at most", "v<"), (1, "at least", "^>"):
        if (rows := sides == side).any():
            points = (y[rows], x[rows]) if flat else (x[rows], y[rows])
            style: dict[str, Any] = {"markerfacecolor": "none", "markersize": 5, "zorder": 4}
            key[label] = axes.plot(*points, markers[flat], color=INK, **style)[0]
    return key


def _dots(axes: Axes, x: Array, y: Array, sd: Array, flat: bool = False) -> Any:
    few = len(y) <= _FEW_DOTS
    if _barred(sd):
        lines = axes.hlines if flat else axes.vlines
        lines(x, y - 1.96 * sd, y + 1.96 * sd, INK, linewidth=0.7, alpha=0.6)
    size, alpha = (3.8, 0.8) if few else (2.2, 0.6)
    style: dict[str, Any] = {"markersize": size, "alpha": alpha, "zorder": 4}
    return axes.plot(*((y, x) if flat else (x, y)), "o", color=INK, mew=0, **style)[0]


def _alike(views: Sequence[View]) -> list[list[int]]:
    """The responses in groups that can share an axis."""
    sizes = [float(np.abs(view.y).max()) for view in views]
    groups: list[list[int]] = []
    for i in sorted(range(len(views)), key=sizes.__getitem__):
        if not groups or len(groups[-1]) == _MOST_ROWS or sizes[i] > _ALIKE * sizes[groups[-1][0]]:
            groups.append([])
        groups[-1].append(i)
    return sorted(map(sorted, groups))


def _rows(axes: Axes, views: Sequence[View], band: str) -> dict[str, Any]:
    rows = np.arange(len(views), dtype=float)
    y, sd, sides = np.hstack([[view.y, view.sd, view.sides] for view in views])
    key = _marks(axes, np.repeat(rows, [len(view.y) for view in views]), y, sd, sides, True)
    simulator = np.hstack([view.simulator for view in views])
    key[_SIMULATOR] = _bars(axes, rows - 0.22, simulator, BLUE, True)
    key[band] = _bars(axes, rows + 0.22, np.hstack([view.reality for view in views]), RED, True)
    name_rows(axes, [view.response for view in views])
    return key
