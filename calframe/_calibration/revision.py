"""Checks a first fit for what could not be known before it, and then fits again.

That is: memory or randomness that shows only near θ̂, parameters far smaller than their bounds, and
which values of an integer are worth trying one by one.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError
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
from calframe._simulation.probe import Behaviour, examine

_MOST_FITS = 4
# A fit is poor if its residuals are above this share of the measurements' spread.
_POOR = 0.3


def fit(
    assembly: Assembly, estimate_of: Callable[[Assembly, Problem], Estimate], intervals: bool
) -> tuple[Assembly, Problem, Estimate]:
    """The assembly that the last fit used, with its problem and its estimate."""
    meter, start = assembly.caller.meter, assembly.caller.meter.calls * assembly.settled
    located = False
    for fits_left in range(_MOST_FITS - 1, -1, -1):
        problem, revised = assembly.problem(intervals=intervals), None
        with assembly.calling(meter.calls - start):
            try:
                estimate = estimate_of(assembly, problem)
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
        assembly, first, _ = fit(assembly, lambda _, problem: problem.least_squares(), False)
        assembly = replace(assembly, remembered=first.minimiser.setup.simulator)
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
                return _behaving(assembly, found)
        if assembly.behaviour.either and (revised := _sorted_if_better(assembly, thetas[0])):
            return revised
        unsure = any(warning["code"] == "not_identifiable" for warning in problem.warnings)
        ends = _closed_ends(problem.setup.parameters, estimate)[: len(space.names)]
        if revised := _rescaled(assembly, thetas[0], ends, unsure, located):
            return revised
    if estimate.interval and not assembly.estimator.takes_priors:
        narrowed = with_few_integers(space, estimate.interval, thetas)
        if len(narrowed.free) < len(space.free):
            return assembly.with_space(narrowed, [space.rounded(theta) for theta in thetas])
    return None


def _behaving(assembly: Assembly, behaviour: Behaviour) -> Assembly:
    fitted, caller = assembly.field_fit, assembly.caller
    parts = arranged(fitted.responses.given, behaviour, fitted.choice, assembly.settings, caller)
    return replace(assembly, behaviour=behaviour, field_fit=parts[0], domain=parts[1])


def _misfit(assembly: Assembly, theta: Array) -> float:
    """The residuals' size over the measurements' spread."""
    setup, (_, response) = assembly.setup, assembly.layout.split(assembly.setup.responses.x)
    x, y = setup.responses.x, setup.responses.y
    spread = y - (np.bincount(response, y) / np.bincount(response))[response]
    return math.dist(y, setup.simulate(x, theta)) / (math.hypot(*spread) or math.hypot(*y) or 1.0)


def _sorted_if_better(assembly: Assembly, theta: Array) -> Assembly | None:
    """With sorted rows, if those of the data fit poorly, as when an ODE's newest row is first."""
    if (misfit := _misfit(assembly, theta)) < _POOR:
        return None
    why = "found: a row's output changes with the others, and sorted rows fit far better"
    other = _behaving(assembly, replace(assembly.behaviour, ordered=True, either=False, why=why))
    with suppress(InputError):
        found = other.problem(intervals=False).least_squares().theta
        if _misfit(other, np.array([found[name] for name in other.space.names])) < misfit / 3:
            return other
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
        if (left := _misfit(assembly, theta)) < 1e-9:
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
