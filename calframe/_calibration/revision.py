"""Checks a first fit for what could not be known before it, and then fits again.

That is: memory or randomness that shows only near θ̂, parameters far smaller than their bounds, and
which values of an integer are worth trying one by one.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from calframe._base.arrays import Array
from calframe._calibration.assembly import Assembly
from calframe._calibration.budget import emulate_random
from calframe._calibration.preparation import arranged
from calframe._data.variables import GENEROUS, Space
from calframe._problem.problem import Problem
from calframe._search.discrete_norm import DiscreteNorm
from calframe._search.estimate import Estimate
from calframe._search.objective import ONE_SIDED_OFFSET, Objective
from calframe._search.scales import focused, locate, reaches_zero, sizes
from calframe._search.search import NoDistance
from calframe._simulation.integers import with_few_integers
from calframe._simulation.meter import CallsSpent
from calframe._simulation.probe import examine

_MOST_FITS = 4
# A fit is poor if its residuals are above this share of the measurements' spread.
_POOR = 0.3


def fit(
    assembly: Assembly, estimate_of: Callable[[Problem], Estimate], intervals: bool
) -> tuple[Assembly, Problem, Estimate]:
    """The assembly that the last fit used, with its problem and its estimate."""
    meter, start = assembly.caller.meter, assembly.caller.meter.calls * assembly.settled
    located = False
    for fits_left in range(_MOST_FITS - 1, -1, -1):
        problem, revised = assembly.problem(intervals=intervals), None
        with assembly.calling(meter.calls - start):
            try:
                estimate = estimate_of(problem)
            except NoDistance:
                with suppress(CallsSpent):
                    revised = None if located else _rescaled(assembly, None, [], True)
                if revised is None:
                    raise
                assembly, located = revised, True
                continue
            if fits_left and not meter.reached:
                with suppress(CallsSpent):
                    revised = _revised(assembly, problem, estimate, located)
        if revised is None:
            break
        located |= revised.space is not assembly.space
        assembly.caller.failures.clear()
        assembly = emulate_random(revised)
    return assembly, problem, estimate


def settled(assembly: Assembly) -> Assembly:
    """The assembly after a least-squares fit, for work that is too long to do twice."""
    setup = assembly.setup
    if not (
        assembly.settled
        or assembly.emulator
        or len(setup.responses.pooled.y) < len(setup.parameters.free)
    ):
        assembly = fit(assembly, Problem.least_squares, False)[0]
        assembly.caller.failures.clear()
    return replace(assembly, settled=True)


def _revised(
    assembly: Assembly, problem: Problem, estimate: Estimate, located: bool
) -> Assembly | None:
    space, settings = assembly.space, assembly.settings
    minima = [estimate.theta, *(own.theta for own in estimate.alternatives[:3])]
    thetas = [np.array([own[name] for name in space.names], np.float64) for own in minima]
    if not (assembly.settled or assembly.emulator):
        given, whole = assembly.field_fit.responses.given, space.rounded(thetas[0])
        if assembly.behaviour.checked and space.allows(whole):
            found = examine(assembly.caller, given, settings.rows, whole[None])
            if found.series or found.scatter:
                parts = arranged(given, found, assembly.field_fit.choice, settings, assembly.caller)
                return replace(assembly, behaviour=found, field_fit=parts[0], domain=parts[1])
        unsure = any(warning["code"] == "not_identifiable" for warning in problem.warnings)
        ends = _closed_ends(problem.setup.parameters, estimate)[: len(space.names)]
        if revised := _rescaled(assembly, thetas[0], ends, unsure, located):
            return revised
    if estimate.interval and not assembly.estimator.takes_priors:
        narrowed = with_few_integers(space, estimate.interval, thetas)
        if len(narrowed.free) < len(space.free):
            return assembly.with_space(narrowed, [space.rounded(theta) for theta in thetas])
    return None


def _closed_ends(space: Space, estimate: Estimate) -> list[float]:
    """For each parameter, the size of the largest value that the data set."""
    sides, found = estimate.diagnostics.get("uncertainty", {}).get("open", {}), []
    for name in space.names:
        ends = zip(("below", "above"), estimate.interval.get(name, ()), strict=False)
        own = [abs(end) for side, end in ends if side not in sides.get(name, ())]
        found.append(max(own if any(own) else [abs(estimate.theta[name])]))
    return found


def _rescaled(
    assembly: Assembly, theta: Array | None, ends: list[float], unsure: bool, located: bool = False
) -> Assembly | None:
    """With coordinates that suit the parameters' sizes, if those in use do not."""
    space, setup = assembly.space, assembly.setup
    hiding = np.array([reaches_zero(v) for v in space.variables])
    widths = np.ptp([v.scanned for v in space.variables], axis=1)
    small = hiding & (100 * np.array(ends or widths) < widths)
    if assembly.emulator or not (small.any() or (unsure and hiding.any())):
        return None
    data = setup.responses.pooled
    section, weights = setup.simulator.remembering().at(data.x), np.sqrt(data.counts)
    norm = DiscreteNorm(points=data.x, residuals=lambda f: weights * f, exact=True)

    def objective_in(own: Space) -> Objective:
        return Objective(own, norm, data.y, section, offset=ONE_SIDED_OFFSET)

    if theta is not None:
        left = norm(data.y - section.mean(theta[None])[0]) / (norm(data.y - data.y.mean()) + 1e-300)
        if left < 1e-9:
            return None
        unsure |= not left < _POOR
    wanted = unsure and not located and assembly.search.method == "global"
    if wanted and (found := locate(objective_in, space, assembly.settings.seed, theta)):
        return assembly.with_space(focused(space, found[1]), [found[0]])
    if theta is None or not small.any():
        return None
    # On a plateau, θ̂ says nothing of the size, and the interval's one end does.
    own = np.where(np.abs(theta) > ends, ends, np.maximum(sizes(objective_in(space), theta), ends))
    revised = focused(space, np.where(small, own, 0), 10 * GENEROUS)
    return None if revised.variables == space.variables else assembly.with_space(revised, [theta])
