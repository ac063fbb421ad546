"""Past runs that each left a file of their own, on their own steps."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe import InputError, read_labels

Array = NDArray[np.float64]
# Points of the common grid; chosen.
_MOST_POINTS = 2000


def run_files(table: Path, pattern: str, options: Mapping[str, Any]) -> list[Path]:
    """The file of each row. A field in braces may have a format, as {run:03d} has."""
    pieces = re.split(r"\{([^{}]+)\}", pattern if "{" in pattern else f"{{{pattern}}}")
    columns = []
    for name, _, form in (field.partition(":") for field in pieces[1::2]):
        texts = read_labels(table, name, **options)
        try:
            convert = int if form.endswith("d") else float
            columns.append(
                [format(convert(float(text)), form) for text in texts] if form else texts
            )
        except ValueError as error:
            raise InputError(
                f"simulator.curves cannot write {name} as {form!r}: {error}."
            ) from None
    files = []
    for cells in zip(*columns, strict=True):
        pieces[1::2] = cells
        files.append(table.parent / "".join(pieces))
    return files


def on_one_grid(runs: Sequence[tuple[Path, Array | None]]) -> tuple[Array, Array]:
    """The grid, and the responses (responses, runs, grid) on it, from rows of (step, responses).

    A run with no file, or one that stopped well short of the others, is NaN, and so has failed.
    """
    from scipy.interpolate import Akima1DInterpolator  # slow, and every study loads this plugin

    tables = [None if rows is None else _rising(file, rows) for file, rows in runs]
    usable = [rows for rows in tables if rows is not None and len(rows) > 1]
    if not usable:
        raise InputError(f"No run's file, such as {runs[0][0]}, has two rows of values.")
    starts, ends = np.array([rows[[0, -1], 0] for rows in usable]).T
    usual = np.median(ends) - np.median(starts)
    whole = (starts <= np.median(starts) + 0.1 * usual) & (ends >= np.median(ends) - 0.1 * usual)
    if not whole.any():
        raise InputError("The runs' files cover different ranges. Cut them to one that they share.")
    low, high = starts[whole].max(), ends[whole].min()
    steps = np.concatenate([rows[:, 0] for rows in usable])
    grid = np.unique(steps := steps[(low <= steps) & (steps <= high)])
    if len(grid) > (count := min(max(map(len, usable)), _MOST_POINTS)):
        # As dense as the solvers' own steps, which are short where the curves change fast.
        grid = np.unique([low, *np.quantile(steps, np.linspace(0, 1, count))[1:-1], high])
    curves = np.full((usable[0].shape[1] - 1, len(runs), len(grid)), np.nan)
    for i, rows in enumerate(tables):
        if rows is None:
            continue
        for j in range(len(curves)):
            finite = rows[np.isfinite(rows[:, j + 1])]
            if len(finite) > 1 and finite[0, 0] <= low and finite[-1, 0] >= high:
                curves[j, i] = Akima1DInterpolator(finite[:, 0], finite[:, j + 1], method="makima")(
                    grid
                )
    return grid, curves


def _rising(file: Path, rows: Array) -> Array:
    """Of a step that stands twice, as at an event or a restart, the later row is kept."""
    rows = rows[np.isfinite(rows[:, 0])]
    if len(rows) > 1 and np.all(np.diff(rows[:, 0]) <= 0):
        return rows[np.unique(rows[:, 0], return_index=True)[1]]
    if np.sum(np.diff(rows[:, 0]) < 0) > max(len(rows) // 10, 1):
        raise InputError(
            f"In {file} the input goes up and down, so it is no single curve. Sort it."
        )
    return rows[::-1][np.unique(rows[::-1, 0], return_index=True)[1]]
