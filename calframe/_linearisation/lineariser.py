"""The values and slopes of the simulator, or its emulator, at batches of θ.

Slopes are exact where the section has them. The rest are differenced, with steps from the measured
precision that keep inside the bounds and the constraints, and away from NaN. Each batch of points
goes to the section at once, and so over the executor or into one call of a vectorized function.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from calframe._base.arrays import Array, Indices, Mask
from calframe._data.variables import Space
from calframe._linearisation.steps import StepSizes
from calframe._linearisation.walls import Edge, Walls
from calframe._simulation.model import Section

# One choice of levels for all points, or an array with a row for each point.
LevelsOf = Sequence[float] | Array
_KEPT_SLOPES = 16
# A point in a corner moves this many steps inside, which leaves room for differences both ways.
_ROOM = 5


class Lineariser:
    """A `section` of n points, as a function of the unit coordinates of `space`."""

    def __init__(self, space: Space, section: Section, steps: StepSizes | None = None) -> None:
        self.space, self.section, self.steps = space, section, steps or StepSizes(space)
        self._every = np.arange(len(space.free))
        self._kept: dict[object, Array] = {}

    def values(self, levels: LevelsOf, units: Array) -> Array:
        """The values (m, n) at `units` (m, q). They are NaN, at no call, beyond a constraint."""
        thetas = self.space.from_unit(units, levels)
        if not self.space.constraints:
            return self.section.mean(thetas)
        values = np.full((len(thetas), self.section.size), np.nan)
        if (allowed := self.space.allows(thetas)).any():
            values[allowed] = self.section.mean(thetas[allowed])
        return values

    def exact_slopes(self, levels: LevelsOf, units: Array) -> Array | None:
        """The section's own slopes (m, n, q), with NaN for any that it lacks; or None."""
        if not self.section.has_slopes:
            return None
        thetas = self.space.from_unit(units, levels)
        if (slopes := self.section.slopes(thetas)) is None:
            return None
        return slopes[..., self.space.continuous] * self.space.stretch(thetas)[:, None]

    def linearise(
        self, levels: LevelsOf, units: Array, *, central: bool = False
    ) -> tuple[Array, Array]:
        """The values (m, n) and the slopes (m, n, q) at `units`, with no point asked for twice."""
        if self.section.has_slopes:
            return self.values(levels, units), self.slopes(levels, units, central=central)
        return self.differenced(levels, units, central, self._every)

    def slopes(
        self, levels: LevelsOf, units: Array, *, central: bool, columns: Indices | None = None
    ) -> Array:
        """The slopes (m, n, q) at `units`, or some `columns` of them; 0 where there are none.

        `central` differences take twice the calls of one-sided ones, and are good to more digits.
        """
        wanted = self._every if columns is None else columns
        if (slopes := self.exact_slopes(levels, units)) is None:
            return self.differenced(levels, units, central, wanted)[1]
        slopes = slopes[..., wanted]
        lacking: Any = ~np.isfinite(slopes).all(axis=1)
        if lacking.any():
            rows, places = np.flatnonzero(lacking.any(axis=1)), np.flatnonzero(lacking.any(axis=0))
            filled = self.differenced(_rows_of(levels, rows), units[rows], central, wanted[places])
            slopes[np.ix_(rows, np.arange(slopes.shape[1]), places)] = filled[1]
        return slopes

    def columns_at(self, levels: tuple[float, ...], u: Array, target: Array) -> Array:
        """The linear model (n, q + 1) about one point: the slopes, then `target` less the values.

        The slopes are one-sided where calls are counted.
        """
        slopes = self.slopes_at(levels, u, central=self.section.meter is None)
        return np.column_stack([slopes, target - self.values(levels, u[None])[0]])

    def slopes_at(self, levels: tuple[float, ...], u: Array, *, central: bool) -> Array:
        """The slopes (n, q) at one point. The last few are kept, so do not write to them."""
        key = levels, u.tobytes(), central, self.steps.precision, self.steps.resolved
        if key not in self._kept:
            if len(self._kept) == _KEPT_SLOPES:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = self.slopes(levels, u[None], central=central)[0]
        return self._kept[key]

    def differenced(
        self, levels: LevelsOf, units: Array, central: bool, columns: Indices
    ) -> tuple[Array, Array]:
        """The values, and some `columns` of the slopes, by differences alone."""
        if not len(columns):
            values = self.values(levels, units)
            return values, np.empty((*values.shape, 0))
        central = central or self.steps.coarse
        lengths = self.steps.central(units) if central else self.steps.one_sided(units)
        units, lengths = self.with_room(levels, units, lengths), lengths[:, columns]
        if central:
            centre, slopes = self._central(levels, units, columns, lengths)
        else:
            centre, steps, beside = self.one_sided_steps(levels, units, columns, lengths)
            with np.errstate(all="ignore"):
                slopes = _finite_or_zero((beside - centre) / steps[..., None])
        return centre[:, 0], slopes.mT

    def one_sided_steps(
        self, levels: LevelsOf, units: Array, columns: Indices, lengths: Array
    ) -> tuple[Array, Array, Array]:
        """The values (m, 1, n) at `units`, steps (m, c) that meet no bound or NaN, and their ends.

        A step that meets NaN on both sides keeps it.
        """
        here = units[:, columns]
        steps = np.where(here + lengths > 1, -lengths, lengths)
        values = self._around(levels, units, columns, steps)
        centre, beside = values[:, :1], values[:, 1:]
        if not np.isfinite(beside).all():
            turned = ~np.isfinite(beside).all(axis=2) & (np.abs(here - steps - 0.5) <= 0.5)
            steps[turned] *= -1
            beside[turned] = self._some(levels, units, columns, steps, turned)
        return centre, steps, beside

    @np.errstate(all="ignore")
    def _central(
        self, levels: LevelsOf, units: Array, columns: Indices, steps: Array
    ) -> tuple[Array, Array]:
        both = np.concatenate([columns, columns]), np.concatenate([steps, -steps], axis=1)
        values, count = self._around(levels, units, *both), len(columns)
        centre, above, below = values[:, :1], values[:, 1 : count + 1], values[:, count + 1 :]
        slopes = (above - below) / (2 * steps[..., None])
        whole = bool(np.isfinite(slopes).all())
        if self.section.meter is not None:
            bending = np.full(count, np.inf)
            if whole:
                second = np.abs(above + below - 2 * centre).max(axis=(0, 2))
                bending = (second + 1e-300) / (np.abs(above - below).max(axis=(0, 2)) + 1e-300)
            self.steps.note_bending(columns, bending)
        if whole:
            return centre, slopes
        # Beside a bound or NaN, two steps to the same side give the same order of accuracy.
        works_above, works_below = (np.all(np.isfinite(side), axis=2) for side in (above, below))
        lone, signed = works_above != works_below, np.where(works_above, steps, -steps)
        near = np.where(works_above[..., None], above, below)[lone]
        start = np.broadcast_to(centre, above.shape)[lone]
        second = self._some(levels, units, columns, 2 * signed, lone) - 2 * near + start
        slopes[lone] = (near - start - _finite_or_zero(second) / 2) / signed[lone][:, None]
        return centre, _finite_or_zero(slopes)

    def _around(self, levels: LevelsOf, units: Array, columns: Indices, steps: Array) -> Array:
        """The values (m, 1 + c, n) at `units`, and after each of the `steps` (m, c)."""
        (m, q), count = units.shape, len(columns)
        points = units[:, None].repeat(1 + count, axis=1)
        points[:, np.arange(1, 1 + count), columns] += steps
        if isinstance(levels, np.ndarray):
            levels = levels.repeat(1 + count, axis=0)
        return self._inside(levels, points.reshape(-1, q)).reshape(m, 1 + count, -1)

    def _some(
        self, levels: LevelsOf, units: Array, columns: Indices, steps: Array, chosen: Mask
    ) -> Array:
        """The values after the `chosen` (m, c) of the `steps` alone."""
        rows, places = np.nonzero(chosen)
        points = units[rows]
        points[np.arange(len(rows)), columns[places]] += steps[chosen]
        return self._inside(_rows_of(levels, rows), points)

    def _inside(self, levels: LevelsOf, units: Array) -> Array:
        """As `values`, with NaN at no call beyond the bounds too."""
        if len(units) and units.min() >= 0 and units.max() <= 1:
            return self.values(levels, units)
        inside = (np.abs(units - 0.5) <= 0.5).all(axis=1)
        values = np.full((len(units), self.section.size), np.nan)
        if inside.any():
            values[inside] = self.values(_rows_of(levels, np.flatnonzero(inside)), units[inside])
        return values

    def walls(self, levels: LevelsOf, edge: Edge | None = None) -> Walls | None:
        """The constraints and the `edge`, if there are any."""
        space = self.space
        if not (space.free and (space.constraints or edge)):
            return None

        def slack(units: Array) -> Array:
            parts = [space.slack(space.from_unit(units, levels))] if space.constraints else []
            return np.column_stack(parts if edge is None else [*parts, edge.slack(units)])

        return Walls(slack)

    def with_room(self, levels: LevelsOf, units: Array, lengths: Array) -> Array:
        """`units`, each moved just inside if a corner blocks one of its steps both ways."""
        if not (self.space.constraints and self.space.free):
            return units
        moves = lengths[..., None] * np.eye(units.shape[1])
        points = units[:, None, None] + np.stack([moves, -moves], axis=1)
        each = levels[:, None, None] if isinstance(levels, np.ndarray) else levels
        allowed: Any = (self.space.slack(self.space.from_unit(points, each)) > 0).all(axis=-1)
        allowed &= (np.abs(points - 0.5) <= 0.5).all(axis=-1)
        units = units.copy()
        for row in np.flatnonzero(~allowed.any(axis=1).all(axis=1)).tolist():
            walls = self.walls(_rows_of(levels, row))
            assert walls is not None
            units[row] = walls.restore(units[row], _ROOM * float(lengths[row].max()))
        return units


def chain(function: Callable[[Array], Array], values: Array, slopes: Array, change: float) -> Array:
    """The slopes (R, q) of a cheap, smooth `function` of the `values` (n,), from theirs (n, q).

    It is differenced along the simulator's tangents, which takes no call, by steps that `change`
    the values by this much.
    """
    lengths = np.linalg.norm(slopes, axis=0)
    steps = change / np.where(lengths > 0, lengths, 1.0)
    with np.errstate(all="ignore"):
        rises = [function(values + move) - function(values - move) for move in (slopes * steps).T]
        return np.array(rises).T / (2 * steps)


def _rows_of(levels: LevelsOf, rows: Indices | int) -> LevelsOf:
    return levels[rows] if isinstance(levels, np.ndarray) else levels


def _finite_or_zero(rows: Array) -> Array:
    finite = np.isfinite(rows)
    return rows if finite.all() else np.where(finite.all(axis=-1, keepdims=True), rows, 0.0)
