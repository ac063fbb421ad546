"""Checks a first fit for what could not be known before it, and then fits again.

That is: memory or randomness that shows only near θ̂, parameters far smaller than their bounds or
far larger than their features, where a period is best cut, and which values of an integer are worth
trying one by one.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._calibration.assembly import Assembly
from calframe._calibration.budget import emulate_random
from calframe._calibration.label_starts import with_labels_searched
from calframe._calibration.preparation import arranged
from calframe._calibration.rescaling import (
    POOR,
    Rescaling,
    misfit,
    narrowed_after_fit,
    narrowed_at_start,
)
from calframe._data.variable import Variable
from calframe._problem.problem import Problem
from calframe._search.estimate import Estimate
from calframe._search.minima import NoDistance
from calframe._simulation.integers import with_few_integers
from calframe._simulation.meter import CallsSpent
from calframe._simulation.probe import Behaviour, examine

# One fit, and one more for each thing that can be revised.
_MOST_FITS = 6
# Sorted rows are taken if they leave less than this share of the misfit.
_FAR_BETTER = 1 / 3
# A periodic parameter is near an end beyond this share of the way from the middle. Chosen.
_OFF_CENTRE = 0.5


def fit(
    assembly: Assembly, estimate_of: Callable[[Assembly, Problem], Estimate], intervals: bool
) -> tuple[Assembly, Problem, Estimate]:
    """The assembly that the last fit used, with its problem and its estimate."""
    meter = assembly.caller.meter
    uncounted, rescaling = meter.calls if assembly.settled else 0, Rescaling()
    if not assembly.settled:
        with assembly.calling(meter.calls), suppress(CallsSpent):
            assembly = with_labels_searched(narrowed_at_start(assembly))
    for fits_left in reversed(range(_MOST_FITS)):
        problem, revised = assembly.problem(intervals=intervals), None
        with assembly.calling(meter.calls - uncounted):
            try:
                estimate = estimate_of(assembly, problem)
            except NoDistance:
                with suppress(CallsSpent):
                    revised = rescaling.without_fit(assembly) if fits_left else None
                if revised is None:
                    raise
                assembly = revised
                continue
            if fits_left and not meter.reached:
                with suppress(CallsSpent):
                    revised = _revised(assembly, problem, estimate, rescaling)
        if revised is None:
            break
        assembly.caller.failures.clear()
        assembly = emulate_random(revised)
    return assembly, problem, estimate


def settled(assembly: Assembly) -> Assembly:
    """The assembly after a least-squares fit, for work that is too long to do twice."""
    setup, search = assembly.setup, assembly.search
    enough = len(setup.responses.pooled.y) >= len(setup.parameters.free)
    if enough and not (assembly.settled or assembly.emulator):
        assembly, first, _ = fit(assembly, lambda _, problem: problem.least_squares(), False)
        assembly = replace(assembly, remembered=first.minimiser.setup.simulator)
        assembly.caller.failures.clear()
    return replace(assembly, settled=True, search=search)


def _revised(
    assembly: Assembly, problem: Problem, estimate: Estimate, rescaling: Rescaling
) -> Assembly | None:
    """The assembly to fit again with, if the `estimate` calls for one."""
    minima = [estimate.theta, *(other.theta for other in estimate.alternatives[:3])]
    thetas = [assembly.space.vector(theta) for theta in minima]
    direct = not (assembly.settled or assembly.emulator)
    if direct and (revised := _with_behaviour_at(assembly, thetas[0])):
        return revised
    # The rest could change nothing for an estimator that has used neither search nor coordinates.
    if problem.minimiser.search.latest is None and "parameters" not in vars(problem):
        return None
    revised = None
    if direct:
        revised = (
            _sorted_if_better(assembly, thetas[0])
            or narrowed_after_fit(assembly, problem, thetas)
            or rescaling.after_fit(assembly, problem, estimate)
            or _with_periods_centred(assembly, thetas[0])
        )
    return revised or _with_integers_listed(assembly, estimate, thetas)


def _with_periods_centred(assembly: Assembly, theta: Array) -> Assembly | None:
    """With θ̂ in the middle of each period, if it lies near an end, so that intervals can cross."""
    space, values = assembly.space, assembly.space.label(theta)

    def centred(v: Variable) -> Variable:
        off_centre = abs(2 * values[v.name] - v.low - v.high) > _OFF_CENTRE * (v.high - v.low)
        declared = v.period == (v.low, v.high)
        return v.centred_on(values[v.name]) if declared and off_centre else v

    revised = space.changed(centred)
    return None if revised.variables == space.variables else assembly.with_space(revised, [theta])


def _with_behaviour_at(assembly: Assembly, theta: Array) -> Assembly | None:
    """With the memory or randomness that the simulator shows at `theta`, if it has any."""
    space, given = assembly.space, assembly.field_fit.responses.given
    if not (assembly.behaviour.checked and space.allows(whole := space.rounded(theta))):
        return None
    behaviour = examine(assembly.caller, given, assembly.settings.rows, whole[None])
    return _behaving(assembly, behaviour) if behaviour.series or behaviour.scatter else None


def _behaving(assembly: Assembly, behaviour: Behaviour) -> Assembly:
    fitted, caller = assembly.field_fit, assembly.caller
    parts = arranged(fitted.responses.given, behaviour, fitted.choice, assembly.settings, caller)
    return replace(
        assembly, behaviour=behaviour, field_fit=parts[0], domain=parts[1], remembered=None
    ).checked()


def _sorted_if_better(assembly: Assembly, theta: Array) -> Assembly | None:
    """With sorted rows, if those of the data fit poorly, as when an ODE's newest row is first."""
    if not assembly.behaviour.either or (unsorted := misfit(assembly, theta)) < POOR:
        return None
    why = "found: a row's output changes with the others, and sorted rows fit far better"
    other = _behaving(assembly, replace(assembly.behaviour, ordered=True, either=False, why=why))
    with suppress(InputError):
        best = other.space.vector(other.problem(intervals=False).least_squares().theta)
        if misfit(other, best) < _FAR_BETTER * unsorted:
            return other
    return None


def _with_integers_listed(
    assembly: Assembly, estimate: Estimate, thetas: list[Array]
) -> Assembly | None:
    """With the values of integers as levels, where their intervals hold few."""
    space = assembly.space
    if not estimate.interval or assembly.estimator.takes_priors:
        return None
    if not any(v.integer for v in space.free):
        return None
    narrowed = with_few_integers(space, estimate.interval, thetas)
    if len(narrowed.free) == len(space.free):
        return None
    return assembly.with_space(narrowed, [space.rounded(theta) for theta in thetas])
