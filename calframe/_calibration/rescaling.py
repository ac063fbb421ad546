"""Gives parameters coordinates that suit their size, where generous bounds hid it from a fit."""

import math

import numpy as np

from calframe._algebra.covariance import Diagonal
from calframe._base.arrays import Array, Mask
from calframe._calibration.assembly import Assembly
from calframe._data.variable import GENEROUS
from calframe._data.variables import Space
from calframe._linearisation.lineariser import Lineariser
from calframe._problem.problem import Problem
from calframe._search.estimate import Estimate
from calframe._search.objective import ONE_SIDED_OFFSET, Objective
from calframe._search.scales import ObjectiveIn, focused, locate, parameter_sizes, reaches_zero
from calframe._search.starts import initial_basin
from calframe._search.tally import EXPLAINED
from calframe._search.widths import VISIBLE, with_narrow_foci

# A fit is poor if its residuals are above this share of the measurements' spread, and exact below
# the second.
POOR, _EXACT = EXPLAINED, 1e-9
# A scan can have missed the size of a parameter that lies within this share of its range from 0.
_SMALL = 0.01


def misfit(assembly: Assembly, theta: Array) -> float:
    """The residuals' size over the measurements' spread."""
    setup, (_, response) = assembly.setup, assembly.layout.split(assembly.setup.responses.x)
    x, y = setup.responses.x, setup.responses.y
    spread = y - (np.bincount(response, y) / np.bincount(response))[response]
    return math.dist(y, setup.simulate(x, theta)) / (math.hypot(*spread) or math.hypot(*y) or 1.0)


class Rescaling:
    """That of one calibration, which looks for θ at every scale until it has rescaled once."""

    def __init__(self) -> None:
        self._rescaled = False

    def without_fit(self, assembly: Assembly) -> Assembly | None:
        """After a fit in which no θ gave a distance."""
        if assembly.emulator or not _could_hide(assembly.space).any():
            return None
        return self._located(assembly, _least_squares_in(assembly), None)

    def after_fit(
        self, assembly: Assembly, problem: Problem, estimate: Estimate
    ) -> Assembly | None:
        space = assembly.space
        if not (hiding := _could_hide(space)).any():
            return None
        theta, ends = space.vector(estimate.theta), _closed_ends(space, estimate)
        small = hiding & (
            ends < _SMALL * np.array([v.scanned[1] - v.scanned[0] for v in space.variables])
        )
        unsure = any(warning["code"] == "not_identifiable" for warning in problem.warnings)
        search = problem.minimiser.latest
        # Other coordinates would bend a narrow, straight valley that has already been resolved.
        if not unsure and search and (search.objective.steps.resolved or math.inf) < math.inf:
            return None
        if not (small.any() or unsure) or (left := misfit(assembly, theta)) < _EXACT:
            return None
        objective_in = _least_squares_in(assembly)
        if (unsure or not left < POOR) and (
            located := self._located(assembly, objective_in, theta)
        ):
            return located
        if not small.any():
            return None
        # On a plateau, θ̂ says nothing of the size, and the interval's one end does.
        sizes = np.maximum(parameter_sizes(objective_in(space), theta), ends)
        sizes = np.where(np.abs(theta) > ends, ends, sizes)
        revised = focused(space, np.where(small, sizes, 0), 10 * GENEROUS)
        return (
            None if revised.variables == space.variables else self._with(assembly, revised, theta)
        )

    def _located(
        self, assembly: Assembly, objective_in: ObjectiveIn, theta: Array | None
    ) -> Assembly | None:
        """With a focus on a θ at any scale that fits clearly better than `theta`, if one does."""
        if self._rescaled or assembly.search.method != "global":
            return None
        if (located := locate(objective_in, assembly.space, assembly.settings.seed, theta)) is None:
            return None
        return self._with(assembly, focused(assembly.space, located[1]), located[0])

    def _with(self, assembly: Assembly, space: Space, start: Array) -> Assembly:
        self._rescaled = True
        return assembly.with_space(space, [start])


def narrowed_at_start(assembly: Assembly) -> Assembly:
    """With a focus on each initial value that is far larger than the feature that it places."""
    space = assembly.space
    suspects = [j for j, v in enumerate(space.variables) if v.focus and v.initial and not v.integer]
    starts = [start for levels in space.combinations() for start in initial_basin(space, levels)]
    if assembly.emulator or not (suspects and starts):
        return assembly
    theta = space.from_unit(starts[0].u, starts[0].levels)
    theta[suspects] = [space.variables[j].initial for j in suspects]
    revised = with_narrow_foci(_least_squares_in(assembly)(space), theta, suspects)
    return assembly if revised.variables == space.variables else assembly.with_space(revised, [])


def narrowed_after_fit(
    assembly: Assembly, problem: Problem, minima: list[Array]
) -> Assembly | None:
    """The same at the first of the `minima`, for parameters whose steps change the fit visibly."""
    space, search = assembly.space, problem.minimiser.latest
    # A narrower scan would not see that the whole range has more minima than were found.
    if problem.minimiser.search.unfinished is not None:
        return None
    if search is None or not (space.free and search.objective.linear):
        return None
    objective, best = search.objective, search.best
    changes = np.linalg.norm(objective.slopes(best), axis=0) * objective.steps.central(best.u)
    visible = changes > VISIBLE * objective.norm(objective.target - objective.target.mean())
    places = np.flatnonzero(space.continuous)[visible[: len(space.free)]].tolist()
    suspects = [j for j in places if not (space.variables[j].integer or space.variables[j].period)]
    if not suspects or objective.steps.coarse:
        return None
    revised = with_narrow_foci(_least_squares_in(assembly)(space), minima[0], suspects)
    return None if revised.variables == space.variables else assembly.with_space(revised, minima)


def _could_hide(space: Space) -> Mask:
    return np.array([reaches_zero(variable) for variable in space.variables])


def _least_squares_in(assembly: Assembly) -> ObjectiveIn:
    setup = assembly.setup
    data = setup.responses.pooled
    section, covariance = setup.simulator.remembering().at(data.x), Diagonal(1 / data.counts)

    def objective_in(space: Space) -> Objective:
        lineariser = Lineariser(space, section)
        return Objective.whitened(lineariser, data.x, data.y, covariance, ONE_SIDED_OFFSET)

    return objective_in


def _closed_ends(space: Space, estimate: Estimate) -> Array:
    """For each parameter, the size of the largest value that the data set."""
    sides, sizes = estimate.diagnostics.get("uncertainty", {}).get("open", {}), []
    for name in space.names:
        ends = zip(("below", "above"), estimate.interval.get(name, ()), strict=False)
        closed = [abs(end) for side, end in ends if side not in sides.get(name, ())]
        sizes.append(max(closed) if any(closed) else abs(estimate.theta[name]))
    return np.array(sizes)
