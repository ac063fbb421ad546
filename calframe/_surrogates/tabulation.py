"""A table of the calibrated simulator, which stands in for it where it cannot be called."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import CalframeError
from calframe._data.curves import Curves, grid_points
from calframe._data.responses import ResponseLayout
from calframe._simulation.model import Model, Section

# Grid points along each continuous input, by the number of such inputs.
_GRID = {1: 257, 2: 41, 3: 13, 4: 7, 5: 5, 6: 4}
_MOST_POINTS = 20_000


@dataclass(frozen=True, eq=False)
class TabulatedModel(Model):
    """Basis `curves`, and their `scores` (responses, rows, curves) at the rows of `thetas`.

    `exact` holds the simulator's own values at the `measured` points, for the first θ.
    """

    layout: ResponseLayout
    curves: Curves
    scores: Array
    measured: Array
    exact: Array
    thetas: Array

    @cached_property
    def error(self) -> float:
        """The largest miss at those points, as a share of the simulator's spread."""
        miss = np.abs(self.at(self.measured).mean(self.thetas[:1])[0] - self.exact).max()
        return float(miss / (np.ptp(self.exact) or np.abs(self.exact).max() or 1.0))

    def at(self, x: Array) -> Section:
        points, response = self.layout.split(x)
        basis, values = (
            self.curves(self.layout.tabled(points)),
            np.empty((self.scores.shape[1], len(x))),
        )
        for j, scores in enumerate(self.scores):
            values[:, response == j] = scores @ basis[response == j].T
        return _TabulatedSection(self.thetas, values)


class _TabulatedSection(Section):
    def __init__(self, thetas: Array, values: Array) -> None:
        self.size = values.shape[1]
        self.rows = {theta.tobytes(): row for theta, row in zip(thetas, values, strict=True)}

    def mean(self, thetas: Array) -> Array:
        return np.array([self.rows[theta.tobytes()] for theta in thetas])


def tabulate(
    model: Model, layout: ResponseLayout, thetas: Array, measured: Array
) -> TabulatedModel | None:
    """`model` at `thetas` on a grid over the inputs; None if that is too large, or fails."""
    inputs, count = layout.inputs, _GRID.get(len(layout.inputs.free), 3)
    axes = tuple(np.array(v.levels or v.spaced(count)) for v in inputs.variables)
    k = len(layout.responses)
    if layout.series is not None:
        axes, grid = tuple(layout.series.grid.values()), layout.series.points
    elif math.prod(map(len, axes)) > _MOST_POINTS:
        return None
    else:
        grid = grid_points(axes)
        # Measurements may lie on the grid, where the table cannot miss.
        between = (
            inputs.from_cube(np.random.default_rng(0).random((16, len(axes)))) if axes else grid
        )
        measured = np.vstack([measured, *(layout.join(between, j) for j in range(k))])
    try:
        values = model.at(np.vstack([layout.join(grid, j) for j in range(k)])).mean(thetas)
        exact = model.at(measured).mean(thetas[:1])[0]
    except CalframeError:
        return None
    usable = np.asarray(np.isfinite(values).all(axis=1))
    if not usable[0]:
        return None
    values = values[np.where(usable, np.arange(len(thetas)), 0)].reshape(len(thetas), k, -1)
    sizes = np.abs(values).max(axis=(0, 2), keepdims=True) + 1e-300
    _, singular, right = np.linalg.svd((values / sizes).reshape(-1, len(grid)), full_matrices=False)
    basis = right[: max(int(np.sum(singular > 1e-15 * singular[0])), 1)].T
    scores = np.moveaxis(values @ basis, 1, 0)
    return TabulatedModel(layout, Curves(axes, basis), scores, measured, exact, thetas)
