"""A figure of equal panels, each of which keeps its labels inside its own cell.

The margins are fixed, which is twice as fast as a layout engine and lets the page cut the figure
into panels that reflow on a narrow screen.
"""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import Bbox, ScaledTranslation

from calframe._data.variables import Variable
from calframe._report.style import printable, styled

# The most panels in a figure. Chosen: more are slow to draw and hard to read.
MOST_PANELS = 24
# In inches.
_LEFT, _RIGHT, _BOTTOM, _TOP, _LETTER, _KEY = 0.85, 0.2, 0.58, 0.22, 0.08, 0.36


class Sheet(Figure):
    """A figure that can describe itself, and that shows in a notebook without pyplot.

    Attributes
    ----------
    heading, caption : str
    cells : list of Bbox
        Each panel's part of the figure, in inches.
    descriptions : list of str
        Each panel in words, for those who cannot see it.
    """

    heading: str
    caption: str
    cells: list[Bbox]
    descriptions: list[str]
    _margins: tuple[float, float]

    @classmethod
    def of(
        cls,
        count: int,
        heading: str,
        caption: str,
        *,
        rows: Sequence[str] = (),
        row_height: float = 0.27,
        title: int = 0,
        key: int = 1,
        columns: int = 0,
        wide: bool = False,
    ) -> Self:
        """Room for `count` panels with `rows` of names, `title` letters, and `key` legend lines."""
        columns = columns or (1 if count == 1 else 2 if count in (2, 4) or rows else 3)
        width, height = {1: (6.4, 3.6), 2: (4.6, 2.9), 3: (3.05, 2.2)}[columns]
        if wide:
            columns, width, height = 1, 9.15, 3.2 if count < 3 else 2.2
        left = _LEFT
        if rows:
            left = 0.25 + _LETTER * min(max(map(len, rows)), 26)
            width = min(width, left + 4.2)
            height = _BOTTOM + _TOP + row_height * max(len(rows), 2.5)
        top = _TOP + 0.17 * min(math.ceil(title / _letters(width - left)), 3)
        height += top - _TOP
        total = math.ceil(count / columns) * height + (_KEY + 0.19 * (key - 1) if key else 0)
        sheet = cls(figsize=(columns * width, total))
        sheet.heading, sheet.caption, sheet.descriptions = heading, caption, []
        sheet._margins = left, top
        corners = [(i % columns * width, total - (i // columns + 1) * height) for i in range(count)]
        sheet.cells = [Bbox.from_bounds(x, y, width, height) for x, y in corners]
        return sheet

    def panel(self, x: str, y: str, description: str, title: str = "") -> Axes:
        """The next panel, with its axes named `x` and `y`."""
        cell, (left, top) = self.cells[len(self.axes)], self._margins
        width, height = cell.width - left - _RIGHT, cell.height - _BOTTOM - top
        across, up = self.get_size_inches()
        axes = self.add_axes(
            ((cell.x0 + left) / across, (cell.y0 + _BOTTOM) / up, width / across, height / up)
        )
        self.descriptions.append(description)
        axes.set_xlabel(printable(x, _letters(width)), parse_math=False)
        axes.set_ylabel(printable(y, _letters(height + 0.4)), parse_math=False)
        # Places that are given spare matplotlib from measuring every tick label to find them.
        axes.xaxis.set_label_coords(0.5, -0.3 / height)
        axes.yaxis.set_label_coords((0.21 - left) / width, 0.5)
        lines = textwrap.wrap(printable(title), _letters(width), max_lines=3, placeholder="…")
        axes.set_title("\n".join(lines), y=1, fontsize=9, parse_math=False)
        axes.xaxis.set_major_locator(MaxNLocator(int(width / 0.62), steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(int(height / 0.3), steps=[1, 2, 5, 10]))
        # The common factor of the ticks goes above them, clear of the title.
        offset = axes.yaxis.get_offset_text()
        shift = ScaledTranslation(max(0.12 - left, -0.45), 0.03, self.dpi_scale_trans)
        offset.set(transform=offset.get_transform() + shift, fontsize=8)
        axes.xaxis.get_offset_text().set_fontsize(8)
        return axes

    def key(self, entries: Mapping[str, Any], columns: int = 0) -> None:
        """One legend for all panels, from each label's artists."""
        # The labels are set afterwards, because a legend drops those that begin with an underscore.
        blank, columns = ["x"] * len(entries), columns or len(entries)
        legend = self.legend(entries.values(), blank, loc="lower center", ncols=columns)
        for text, label in zip(legend.get_texts(), entries, strict=True):
            text.set(text=printable(label), parse_math=False)

    def draw(self, renderer: Any) -> None:
        # Ticks are made as they are drawn, from the settings in force then.
        with styled():
            super().draw(renderer)

    def png(self, dpi: int = 140) -> bytes:
        self.savefig(file := io.BytesIO(), format="png", dpi=dpi)
        return file.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png(100)


def _letters(inches: float) -> int:
    return int(inches / _LETTER)


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    """Make the vertical axis a list of `names`, from the top."""
    axes.set_yticks(range(len(names)), [printable(name, 26) for name in names], parse_math=False)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)


def name_levels(axis: Axis, levels: Sequence[float], labels: Sequence[str]) -> None:
    """Put ticks at the levels, with their `labels` if they are text."""
    assert axis.figure is not None
    inches = axis.axes.bbox.width / axis.figure.dpi
    names = list(labels) or [f"{level:g}" for level in levels]
    step = math.ceil(len(names) * min(max(map(len, names)) + 1, 6) / _letters(inches))
    most = 7 if axis is axis.axes.yaxis else max(_letters(inches) * step // len(names), 5)
    axis.set_ticks(levels[::step], [printable(n, most) for n in names[::step]], parse_math=False)
    gap = (max(levels) - min(levels)) / max(len(levels) - 1, 1) or 1
    limit = axis.axes.set_ylim if axis is axis.axes.yaxis else axis.axes.set_xlim
    limit(min(levels) - gap / 2, max(levels) + gap / 2)


def make_logarithmic(axis: Axis, values: Any) -> None:
    """A logarithmic scale if `values` span a decade; its ticks need no typesetting."""
    if not 0 < 10 * np.min(values) <= np.max(values):
        return
    (axis.axes.set_yscale if axis is axis.axes.yaxis else axis.axes.set_xscale)("log")
    few = np.max(values) < 100 * np.min(values)
    axis.set_major_locator(LogLocator(subs=(1, 3)) if few else LogLocator(numticks=4))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FormatStrFormatter("%g"))


def scale_axis(axis: Axis, variable: Variable, values: Any) -> None:
    """By the variable's levels, or its logarithm if it is on that scale."""
    if variable.levels:
        name_levels(axis, variable.levels, variable.labels)
    elif variable.log:
        make_logarithmic(axis, values)
