"""Descents on an objective: how far they go, and how they follow the edge of a region of NaN."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calframe._base.arrays import Array, Mask
from calframe._linearisation.lineariser import LevelsOf
from calframe._linearisation.walls import Walls, survey
from calframe._search.basin import Basin
from calframe._search.discrete_norm import p_norm
from calframe._search.gauss_newton import FIRST_RADIUS, Asking, GaussNewton, Rules, side_by_side
from calframe._search.objective import Objective
from calframe._search.simplex import nelder_mead

# Entries of the Jacobians of the descents that run side by side.
_BATCH = 2**22
_ROUGH_ITERATIONS, _MOST_ITERATIONS = 60, 1000
# A rough descent takes this power for any higher one, whose minima lie close to its own.
_ROUGH_POWER = 16
# A rough descent follows an edge only within this factor of the least distance so far.
_WORTH_FOLLOWING = 2.0
_MOST_SURVEYS = 12
# How far inside an edge the first descent along it keeps, and the last.
_FIRST_MARGIN, _LAST_MARGIN = 1e-4, 1e-7
# Under a quadrature, rounding the kink of |r| over about this many nodes averages out their error.
_SMOOTHED_NODES = 40
# With noisy data, a gain in χ² below this is statistically nothing.
_FUTILE = 0.01
Stop = Callable[[Array, Array], bool]


@dataclass(frozen=True, kw_only=True, eq=False)
class Effort:
    """How to descend.

    Attributes
    ----------
    rough : bool
        Whether to go only far enough to tell basins apart.
    offset, radius, iterations
        See `Rules`. By default the objective and its policy set the first and the last.
    held : int or None
        A coordinate that stays where it starts.
    guide : (R, q) array or None
        See `GaussNewton`.
    """

    rough: bool = False
    offset: float | None = None
    radius: float = FIRST_RADIUS
    iterations: int | None = None
    held: int | None = None
    guide: Array | None = None


FULL, ROUGH = Effort(), Effort(rough=True)


def descend(objective: Objective, start: Basin, effort: Effort = FULL) -> Basin:
    """The local minimum near `start`."""
    return descend_all(objective, [start], effort)[0]


def descend_all(
    objective: Objective,
    starts: Sequence[Basin],
    effort: Effort = FULL,
    stops: Sequence[Stop] | None = None,
) -> list[Basin]:
    """The local minimum near each of the `starts`. Each ends early where its stop is true."""
    q = len(objective.space.free)
    # Under a limit on calls, the first descents should end before the last begin.
    width = batch_width(objective) if objective.side_by_side or objective.meter.unlimited else 1
    columns = None if effort.held is None else np.delete(np.arange(q), effort.held)
    slopes = partial(objective.many_slopes, rough=effort.rough, columns=columns)
    descents = [
        _Descender(objective, effort, stops[i] if stops else None).minimum(start)
        for i, start in enumerate(starts)
    ]
    minima: list[Basin] = []
    for first in range(0, len(starts), width):
        batch = slice(first, first + width)
        choices = [start.levels for start in starts[batch]]
        servers = (partial(_at_levels, serve, choices) for serve in (objective.many, slopes))
        minima += side_by_side(descents[batch], *servers)
    return minima


def batch_width(objective: Objective) -> int:
    """How many descents may run side by side, for the memory that their slopes take."""
    return max(_BATCH // (len(objective.target) * (2 * len(objective.space.free) + 1)), 1)


def _at_levels(
    serve: Callable[[LevelsOf, Array], Array],
    choices: list[tuple[float, ...]],
    numbers: list[int],
    units: Array,
) -> Array:
    """What `serve` gives for the descents with these `numbers`, each at its choice of levels."""
    chosen = [choices[number] for number in numbers]
    return serve(chosen[0] if len(set(chosen)) == 1 else np.array(chosen), units)


class _Descender:
    """Makes the generator of one descent."""

    def __init__(self, objective: Objective, effort: Effort, stop: Stop | None) -> None:
        self._objective, self._effort, self._stop = objective, effort, stop

    def minimum(self, start: Basin) -> Asking[Basin]:
        objective, effort = self._objective, self._effort
        follows = objective.policy.follows_edges and effort.held is None and len(start.u) > 1
        basin, blocked = yield from self._within_walls(start, halts=follows)
        if not follows or (blocked is None and basin.edge is None):
            return basin
        if effort.rough and basin.distance > _WORTH_FOLLOWING * objective.best.distance:
            return basin
        return (yield from self._along_edge(basin, blocked))

    def _along_edge(self, basin: Basin, blocked: Array | None) -> Asking[Basin]:
        """The minimum on the edge that holds `basin` back, surveyed ever more closely."""
        works, margin = partial(self._objective.works, basin.levels), _FIRST_MARGIN
        for _ in range(_MOST_SURVEYS):
            if blocked is None and (basin.edge is None or basin.edge.slack(basin.u) > 1e-6):
                return replace(basin, edge=None)
            outward = blocked if basin.edge is None else basin.edge.outward(basin.u)
            assert outward is not None
            edge, before = survey(works, basin.u, outward, margin / 1000), basin
            start = replace(basin.restarted(), edge=edge and edge.inset(margin))
            basin, blocked = yield from self._within_walls(start, halts=edge is not None)
            if edge is None or basin.distance == math.inf:
                return basin if basin.distance < math.inf else before
            if blocked is None and np.abs(basin.u - before.u).max() < 300 * margin:
                if self._effort.rough or margin < _LAST_MARGIN:
                    break
                margin /= 100
        # One surface does not describe a corner, and the best point may lie along it.
        return replace(basin, converged=basin.converged and blocked is None)

    def _within_walls(self, start: Basin, halts: bool) -> Asking[tuple[Basin, Array | None]]:
        """Where a descent ends, and the step that NaN blocked."""
        objective, held, guide = self._objective, self._effort.held, self._effort.guide
        levels, p = start.levels, objective.norm.p
        walls = objective.lineariser.walls(levels, start.edge)
        v, correction = start.u, start.hessian_correction
        embed: Callable[[Array], Array] = np.asarray
        if held is not None:
            moving = np.arange(len(v)) != held
            walls, embed = walls and walls.holding(held, v), partial(_embedded, v, moving)
            v, correction, guide = v[moving], None, None if guide is None else guide[:, moving]
        v = walls.restore(v) if walls else v
        if not len(v) or objective.norm.residuals is None:
            return self._without_slopes(start, v, walls, embed), None

        def watch(u: Array, r: Array) -> bool:
            objective.note(levels, u, p_norm(r, p))
            return self._stop is not None and self._stop(u, r)

        for smoothing in self._smoothings():
            rules = self._rules(smoothing, halts)
            end = yield from GaussNewton(
                v,
                rules,
                walls=walls,
                hessian_correction=correction,
                guide=guide,
                embed=embed,
                stop=watch,
            ).run()
            v = end.u
        learnt = end.hessian_correction if held is None else None
        reached = embed(v), levels, p_norm(end.r, p), end.converged
        return Basin(*reached, start.from_initial, learnt, start.edge), end.blocked

    def _without_slopes(
        self, start: Basin, v: Array, walls: Walls | None, embed: Callable[[Array], Array]
    ) -> Basin:
        distance, converged = partial(self._objective.distance, start.levels), True
        restore = walls.restore if walls else np.asarray

        def penalised(point: Array) -> float:
            inside = restore(point)
            return distance(embed(inside)) * (1 + math.dist(inside, point))

        if len(v):
            v, converged = nelder_mead(penalised, v, self._tolerance())
        u = embed(restore(v))
        return replace(start, u=u, distance=distance(u), converged=converged)

    def _tolerance(self) -> float:
        """Steps below the simulator's precision, or far below a quadrature's, gain nothing."""
        objective, norm = self._objective, self._objective.norm
        finest = 1e-13 if norm.exact else 1e-11 if norm.p == 2 else 1e-9
        rough = objective.policy.rough_step if self._effort.rough else 0.0
        return max(finest, rough, objective.steps.precision / 10)

    def _smoothings(self) -> list[float]:
        """How widely the kink of |r| is rounded, for each descent in turn."""
        norm = self._objective.norm
        if norm.p >= 2:
            return [0.0]
        # On fixed points it shrinks in stages here; a quadrature's levels do that themselves.
        stages = [*10.0 ** -np.arange(1, 11)] if norm.exact else []
        stages = stages or [_SMOOTHED_NODES / self._objective.size]
        return stages[:1] if self._effort.rough else stages

    def _rules(self, smoothing: float, halts: bool) -> Rules:
        objective, effort = self._objective, self._effort
        offset = objective.offset if effort.offset is None else effort.offset
        if effort.offset is None and effort.rough and objective.policy.rough_error:
            offset = objective.policy.rough_error / math.sqrt(objective.size)
        return Rules(
            p=min(objective.norm.p, _ROUGH_POWER) if effort.rough else objective.norm.p,
            smoothing=smoothing,
            rounding=objective.floor / 1000,
            tolerance=self._tolerance(),
            offset=offset,
            futile=_FUTILE / (2 * objective.size) if objective.offset else 0.0,
            iterations=effort.iterations
            or (_ROUGH_ITERATIONS if effort.rough else _MOST_ITERATIONS),
            radius=effort.radius,
            halts=halts,
        )


def _embedded(u: Array, moving: Mask, values: Array) -> Array:
    whole = u.copy()
    whole[moving] = values
    return whole
