"""Where a budget of simulator runs is spent before anything is known."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Literal

import numpy as np

from calframe._base.arrays import Array, Mask
from calframe._base.errors import InputError, unknown
from calframe._data.curves import Curves, grid_points
from calframe._data.observations import distinct_rows
from calframe._data.quadrature import sobol
from calframe._data.responses import ResponseLayout
from calframe._data.series import Series
from calframe._data.variables import Space
from calframe._simulation.simulator import Runs

# Grid points along each continuous input of a curve, by the number of such inputs.
_GRID = {1: 101, 2: 21, 3: 9, 4: 6, 5: 4}
_MOST_GRID = 100_000
# A table with this many points at each θ is a table of curves.
_LEAST_CURVE = 30
# Points tried in order to find those that meet the constraints.
_MOST_TRIED = 2**18


@dataclass(frozen=True, kw_only=True)
class Design:
    """The study's `design`."""

    runs: int | None = None
    per_run: Literal["point", "curve"] = "point"
    grid: int | Mapping[str, Any] | None = None
    sequential: Literal["auto"] | bool = "auto"
    batch: int | None = None
    noise_sd: Literal["estimate"] | float | None = None

    def __post_init__(self) -> None:
        for key, value in (("runs", self.runs), ("batch", self.batch)):
            if value is not None and value < 1:
                raise InputError(f"design.{key} must be positive, not {value}.")
        if self.grid is not None and self.per_run != "curve":
            raise InputError(
                "design.grid is for curves. Set design.per_run to curve, or remove it."
            )
        if isinstance(self.noise_sd, float) and not 0 <= self.noise_sd < math.inf:
            raise InputError(
                f"design.noise_sd must be 'estimate' or at least 0, not {self.noise_sd}."
            )


def toward_edges(unit: Array) -> Array:
    """Unit coordinates of x moved toward the edges, where a surrogate is weakest."""
    return (unit + (1 - np.cos(np.pi * unit)) / 2) / 2


class Plan:
    """What one run fixes: θ, and the inputs that are not `along` its `grid`.

    A point of the plan is a row of those inputs followed by θ. For `series` it is θ alone, and
    takes one run for each experiment.
    """

    def __init__(
        self, inputs: Space, space: Space, grid: Mapping[str, Array], series: Series | None = None
    ) -> None:
        self.space, self.grid, self.series = space, dict(grid), series
        self.cost = len(series.experiments) if series else 1
        self.along: Mask = np.array([name in grid for name in inputs.names], bool)
        self.across = inputs.without(self.along)
        self.joint = Space([*self.across.variables, *space.variables], space.constraints)
        self.size = max(sum(v.low < v.high for v in self.joint.variables), 1)

    @classmethod
    def of(cls, design: Design, layout: ResponseLayout, space: Space) -> "Plan":
        inputs = layout.tabled_inputs
        if layout.series is None:
            return cls(
                inputs, space, _grid(design.grid, inputs) if design.per_run == "curve" else {}
            )
        if design.grid is not None:
            raise InputError("A run of a series has the data's own rows. Remove design.grid.")
        return cls(inputs, space, layout.series.grid, layout.series)

    @property
    def least_start(self) -> int:
        """The points that an emulator needs before it can choose others."""
        return 5 * self.size + 5

    @property
    def usual(self) -> int:
        """The points of a space-filling design whose runs are not given."""
        return max(20 * self.size, 30)

    def budget(self, design: Design) -> int:
        """How many points it pays for. With no `runs`, a sequential design seldom needs all."""
        if design.runs:
            return max(design.runs // self.cost, 1)
        return self.usual * (1 if not design.sequential else 5 if self.across.names else 2)

    def point_of(self, x: Array, theta: Array) -> Array | None:
        """The point that asks for this run, if there is one inside the bounds and constraints."""
        point = theta if self.series else np.append(x[0, ~self.along], theta)
        joint, asked = self.joint, self.requests(point)
        inside = np.all((joint.lower <= point) & (point <= joint.upper)) and joint.allows(point)
        levels = all(p in v.levels for v, p in zip(joint.variables, point, strict=True) if v.levels)
        return point if inside and levels and any(np.array_equal(x, a) for a, _ in asked) else None

    def start(self, count: int, seed: int) -> Array:
        """Space-filling points. A larger `count` keeps them all, and adds more."""
        size = 2 ** math.ceil(math.log2(count) + 1)
        while True:
            unit = sobol(len(self.joint.names), size, np.random.default_rng([seed, 0]))
            in_x = np.flatnonzero(self.across.continuous)
            unit[:, in_x] = toward_edges(unit[:, in_x])
            points = self.joint.from_cube(unit)
            points = points[self.joint.allows(points)]
            if len(points) >= 2 * count or size >= _MOST_TRIED:
                break
            size *= 4
        # With levels alone, points can repeat, and a repeated run tells nothing new.
        first = np.sort(np.unique(distinct_rows(points)[1], return_index=True)[1])
        return points[first[:count]]

    def requests(self, point: Array) -> list[tuple[Array, Array]]:
        """The x (n, d) and θ of each run that a point takes."""
        if self.series:
            return [(x, point) for x in self.series.experiments]
        curve, width = grid_points(list(self.grid.values())), len(self.across.names)
        x = np.empty((len(curve), len(self.along)))
        x[:, self.along], x[:, ~self.along] = curve, point[:width]
        return [(x, point[width:])]

    def runs(self, points: Array, outputs: Sequence[Array], noise_sd: Any) -> list[Runs]:
        """Each response's runs, from the `outputs` (n, responses) of the points' requests."""
        x, theta = np.hsplit(points, [len(self.across.names)])
        return [
            Runs(x=x, theta=theta, y=y if self.grid else y[:, 0], noise_sd=noise_sd, grid=self.grid)
            for y in np.moveaxis(
                np.vstack(outputs).reshape(len(points), -1, outputs[0].shape[1]), 2, 0
            )
        ]


def _grid(given: int | Mapping[str, Any] | None, inputs: Space) -> dict[str, Array]:
    choices = dict(given) if isinstance(given, Mapping) else {}
    continuous = [v.name for v in inputs.free]
    for name in choices:
        if name not in continuous:
            raise unknown("continuous input in design.grid:", name, continuous)
    usual = given if isinstance(given, int) else _GRID.get(len(continuous), 3)
    grid = {}
    for v in inputs.variables:
        choice: Any = v.levels or choices.get(v.name, usual)
        try:
            even = isinstance(choice, int) and choice <= _MOST_GRID
            axis = v.spaced(choice) if even else np.array(choice, dtype=float)
            rising = len(axis) > 1 and np.all(np.diff(axis) > 0)
            sound = rising and v.low <= axis[0] <= axis[-1] <= v.high
        except (TypeError, ValueError):
            sound = False
        if not sound and not v.levels:
            raise InputError(
                f"design.grid must give {v.name} a number of points from 2 to {_MOST_GRID:,}, or "
                f"rising values inside [{v.low:g}, {v.high:g}], not {choice!r}."
            )
        grid[v.name] = axis
    if (size := math.prod(map(len, grid.values()))) > _MOST_GRID:
        raise InputError(
            f"Each curve would have {size:,} points, and the limit is {_MOST_GRID:,}. "
            "Set a smaller design.grid, or design.per_run: point."
        )
    return grid


def as_curves(runs: Runs, inputs: Sequence[str], asked: bool) -> Runs:
    """A long table as curves, if every run has the same full grid of x; otherwise unchanged.

    A run is one θ, with one value of each input that is not on the grid.
    """
    if runs.grid or not len(inputs) or not np.isfinite(np.hstack([runs.x, runs.theta])).all():
        return runs
    which = distinct_rows(runs.theta)[1]
    # The inputs with the fewest values at each θ are the likeliest to be settings of the runs.
    pairs = [len(distinct_rows(np.column_stack([which, column]))[0]) for column in runs.x.T]
    for count in range(len(inputs)):
        along = np.isin(np.arange(len(inputs)), np.argsort(pairs, kind="stable")[count:])
        settings, run = distinct_rows(np.hstack([runs.x[:, ~along], runs.theta]))
        axes, x = [np.unique(column) for column in runs.x.T[along]], runs.x[:, along]
        size = math.prod(map(len, axes))
        enough = (asked and size > 1) or (
            size >= _LEAST_CURVE and len(settings) >= settings.shape[1] + 2
        )
        if size * len(settings) == len(runs.y) and (enough or (asked and not count)):
            order = np.lexsort((*x.T[::-1], run))
            if np.array_equal(x[order], np.tile(grid_points(axes), (len(settings), 1))):
                y, grid = (
                    runs.y[order].reshape(-1, size),
                    dict(zip(compress(inputs, along), axes, strict=True)),
                )
                across, thetas = np.hsplit(settings, [count])
                return replace(runs, x=across, theta=thetas, y=y, grid=grid)
    return runs


def as_series_runs(runs: Runs, series: Series) -> Runs:
    """A table's runs as curves along the rows of the `series`."""
    if len(runs.grid) == len(series.inputs.names):
        failed, axes = ~np.isfinite(runs.y).all(axis=1, keepdims=True), tuple(runs.grid.values())
        if all(a[0] <= c.min() and c.max() <= a[-1] for a, c in zip(axes, series.x.T, strict=True)):
            y = Curves(axes, np.where(failed, 0, runs.y).T)(series.x).T
            return replace(runs, y=np.where(failed, np.nan, y), grid=series.grid)
    elif not runs.grid:
        thetas, which = distinct_rows(runs.theta)
        order, n = np.argsort(which, kind="stable"), len(series.x)
        whole = np.tile(series.x, (len(thetas), 1))
        if whole.shape == runs.x.shape and np.allclose(runs.x[order], whole, 1e-6, 0):
            y = runs.y[order].reshape(-1, n)
            return replace(runs, x=np.empty((len(y), 0)), theta=thetas, y=y, grid=series.grid)
    raise InputError(
        f"The rows are a series, so the table of runs must have all {len(series.x)} of them, in "
        "the data's order, for each θ, as `calframe design` writes them. If the inputs alone "
        "decide a row's output, set rows: independent."
    )
