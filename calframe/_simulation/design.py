"""Where a budget of simulator runs is spent before anything is known."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from calframe._base.arrays import Array, Mask
from calframe._base.errors import InputError, unknown
from calframe._data.curves import grid_points
from calframe._data.observations import distinct_rows
from calframe._data.quadrature import sobol
from calframe._data.variables import Space
from calframe._simulation.simulator import Runs

# Grid points along each continuous input of a curve, by the number of such inputs.
_GRID = {1: 101, 2: 21, 3: 9, 4: 6, 5: 4}
_MOST_GRID = 100_000
# A table with this many points at each θ is a table of curves.
_LEAST_CURVE = 30


@dataclass(frozen=True, kw_only=True)
class Design:
    """The study's `design`."""

    runs: int | None = None
    per_run: Literal["point", "curve"] = "point"
    grid: int | Mapping[str, Any] | None = None
    sequential: bool = False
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

    A point of the plan is a row of those inputs followed by θ.
    """

    def __init__(self, inputs: Space, space: Space, grid: Mapping[str, Array]) -> None:
        self.space, self.grid = space, dict(grid)
        self.along: Mask = np.array([name in grid for name in inputs.names], bool)
        self.across = inputs.without(self.along)
        self.joint = Space([*self.across.variables, *space.variables])
        self.size = max(sum(v.low < v.high for v in self.joint.variables), 1)

    @classmethod
    def of(cls, design: Design, inputs: Space, space: Space) -> "Plan":
        return cls(inputs, space, _grid(design.grid, inputs) if design.per_run == "curve" else {})

    def budget(self, design: Design) -> int:
        return design.runs or max(20 * self.size, 30)

    def start(self, count: int, seed: int) -> Array:
        """Space-filling points. A larger `count` keeps them all, and adds more."""
        size = 2 ** math.ceil(math.log2(count) + 1)
        unit = sobol(len(self.joint.names), size, np.random.default_rng([seed, 0]))
        in_x = np.flatnonzero(self.across.continuous)
        unit[:, in_x] = toward_edges(unit[:, in_x])
        points = self.joint.fill(unit)
        # With levels alone, points can repeat, and a repeated run tells nothing new.
        first = np.sort(np.unique(distinct_rows(points)[1], return_index=True)[1])
        return points[first[:count]]

    def request(self, point: Array) -> tuple[Array, Array]:
        """The x (n, d) and θ that the simulator gets for a point."""
        curve, width = grid_points(list(self.grid.values())), len(self.across.names)
        x = np.empty((len(curve), len(self.along)))
        x[:, self.along], x[:, ~self.along] = curve, point[:width]
        return x, point[width:]

    def runs(self, points: Array, outputs: Sequence[Array], noise_sd: Any) -> list[Runs]:
        """Each response's runs, from the `outputs` (n, responses) at each point."""
        x, theta = np.hsplit(points, [len(self.across.names)])
        return [
            Runs(x=x, theta=theta, y=y if self.grid else y[:, 0], noise_sd=noise_sd, grid=self.grid)
            for y in np.moveaxis(np.array(outputs), 2, 0)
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
    """A long table as curves, if every θ has the same full grid of x; otherwise unchanged."""
    if runs.grid or not len(inputs) or not np.isfinite(np.hstack([runs.x, runs.theta])).all():
        return runs
    thetas, which = distinct_rows(runs.theta)
    axes = [np.unique(column) for column in runs.x.T]
    size = math.prod(map(len, axes))
    if size * len(thetas) == len(runs.y) and (asked or size >= _LEAST_CURVE):
        order = np.lexsort((*runs.x.T[::-1], which))
        if np.array_equal(runs.x[order], np.tile(grid_points(axes), (len(thetas), 1))):
            y, grid = runs.y[order].reshape(-1, size), dict(zip(inputs, axes, strict=True))
            if asked or len(thetas) >= thetas.shape[1] + 2:
                return replace(runs, x=np.empty((len(y), 0)), theta=thetas, y=y, grid=grid)
    return runs
