"""The pictures of `compare` and `convergence`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._report.style import COLOURS, add_legend, name_axes, styled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Dashes and markers keep curves that coincide visible.
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "osD^vP"
_BELOW = "outside lower center"


@dataclass(frozen=True, kw_only=True, eq=False)
class Slice:
    """Reality and the `fits` at the values `along` one input, with the measurements `x`, `y`."""

    name: str
    discrete: bool
    along: Array
    reality: Array
    fits: Mapping[str, Array]
    x: Array
    y: Array


@contextmanager
def _picture(path: Path, width: float, height: float) -> Iterator[Figure]:
    from matplotlib.figure import Figure

    with styled():
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        try:
            with path.open("xb") as file:
                figure.savefig(file, format="png", dpi=140)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Use a new folder.") from None


def _pen(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def _marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def draw_convergence(record: Mapping[str, Any], labels: Sequence[str], path: Path) -> None:
    """Error against fill distance on logarithmic axes, with the theorems' slopes."""
    fill = np.array([design["fill_distance"] for design in record["designs"]])
    with _picture(path, 7.5, 5.8) as figure:
        axes = figure.subplots()
        handles, texts, guide, hollow = [], [], [], False
        for i, (line, label) in enumerate(zip(record["series"], labels, strict=True)):
            error = np.array([row["error"] or np.nan for row in line["rows"]])
            floor = np.array([row["at_floor"] for row in line["rows"]])
            style = {**_pen(i), "marker": _marker(i)}
            handles += axes.plot(fill, error, **style)
            axes.plot(fill[floor], error[floor], **style | {"linestyle": "", "mfc": "white"})
            hollow |= bool(np.isfinite(error[floor]).any())
            if line["order"] is not None:
                label += f", order {line['order']:.2f}"
            elif all(row["error"] == 0 for row in line["rows"]):
                label += ", no error"
            texts.append(label)
            if (order := line["theorem"]["order"]) and np.isfinite(error[0]):
                bound = error[0] * (fill / fill[0]) ** order
                axes.plot(fill, bound, color=style["color"], linewidth=0.8, alpha=0.6)
                axes.annotate(f"slope {order}", (fill[-1], bound[-1]), (0, -12), "data", **_note(i))
                guide.append(order)
        drawn = any(row["error"] for line in record["series"] for row in line["rows"])
        axes.set(xscale="log", yscale="log" if drawn else "linear")
        axes.set_xticks(fill, [f"{h:.3g}" for h in fill])
        axes.set_xticks([], minor=True)
        name_axes(axes, "fill distance h", "error in θ")
        keys = ["thin lines: the paper's order"] * bool(guide) + ["hollow: at the floor"] * hollow
        axes.set_title("Error on exact data" + (f" ({'; '.join(keys)})" if keys else ""))
        add_legend(figure, handles, texts, loc=_BELOW, ncols=2)


def _note(index: int) -> dict[str, Any]:
    return {"textcoords": "offset points", "fontsize": "small", "color": _pen(index)["color"]}


def draw_comparison(
    slices: Sequence[Slice],
    measured: Array,
    at_data: Mapping[str, Array],
    distances: Mapping[str, float],
    response: str,
    path: Path,
) -> None:
    """A panel of curves for each input, and one of what each fit leaves unexplained."""
    count = len(slices) + 1
    columns = 2 if count in (2, 4) else 3 if count <= 9 else 4
    rows = -(-count // columns)
    with _picture(path, 4.8 * columns, 3.5 * rows + 1.1) as figure:
        *panels, last = (figure.add_subplot(rows, columns, i + 1) for i in range(count))
        for axes, piece in zip(panels, slices, strict=True):
            handles = _draw_slice(axes, piece)
            name_axes(axes, piece.name, response)
        last.axhline(0, color="0.3", linewidth=0.8)
        if len(slices) == 1:
            piece = slices[0]
            for i, curve in enumerate(piece.fits.values()):
                marker = _marker(i) if piece.discrete else ""
                last.plot(piece.along, piece.reality - curve, marker=marker, **_pen(i))
            name_axes(last, piece.name, "field surrogate − simulator")
            panels[0].set_title("Calibrated simulators")
            last.set_title("Discrepancy")
        else:
            for i, fitted in enumerate(at_data.values()):
                style = {"color": _pen(i)["color"], "mfc": "none", "markersize": 4}
                last.plot(measured, measured - fitted, _marker(i), **style)
            name_axes(last, f"measured {response}", "measured − simulator")
            figure.suptitle(
                "Each input varied with the others held central; "
                "measurements are moved onto each slice",
                fontsize="medium",
            )
        labels = [f"{name}, L2 distance {distance:.4g}" for name, distance in distances.items()]
        add_legend(
            figure, handles, ["measurements", "field surrogate", *labels], loc=_BELOW, ncols=3
        )


def _draw_slice(axes: Axes, piece: Slice) -> list[Any]:
    handles = axes.plot(piece.x, piece.y, ".", color="0.15", markersize=5, zorder=3)
    marker = "_" if piece.discrete else ""
    wide: dict[str, Any] = {"linewidth": 4, "markersize": 18, "markeredgewidth": 4}
    handles += axes.plot(piece.along, piece.reality, color="0.78", marker=marker, **wide)
    for i, curve in enumerate(piece.fits.values()):
        marker = _marker(i) if piece.discrete else ""
        handles += axes.plot(piece.along, curve, marker=marker, **_pen(i))
    if piece.discrete and len(piece.along) <= 10:
        axes.set_xticks(piece.along)
    return handles
