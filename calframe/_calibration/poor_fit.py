"""Warns of an estimate at which the simulator lies far from the measurements."""

from contextlib import suppress

import numpy as np

from calframe._base.arrays import Array
from calframe._calibration.assembly import Assembly
from calframe._data.responses import Responses
from calframe._likelihood.normal_likelihood import NormalLikelihood
from calframe._problem.problem import Problem
from calframe._search.basin import basin_at
from calframe._search.descent import ROUGH, descend
from calframe._search.estimate import Estimate
from calframe._simulation.meter import CallsSpent

# A fit is poor with this many times the root mean square error of least squares.
_WORSE = 2.0
# The limits below are chosen. Least squares is tried if its first step promises this factor.
_PROMISING = 1.5
# Errors below this share of the measurements' spread are too small to compare.
_NEGLIGIBLE = 1e-3
# A simulator that varies by less than this share of the measurements is nearly a constant. Even the
# right constant misses their mean, by up to three standard errors.
_FLAT, _SQUARED_ERRORS = 0.5, 9


def poor_fit(
    assembly: Assembly, problem: Problem, estimate: Estimate, values: Array, slopes: Array | None
) -> str:
    """The warning for the stacked `values` and `slopes` at the estimate; empty if they fit."""
    responses = problem.setup.responses
    least = _least_squares(assembly, problem, estimate, values, slopes)
    at_bound = any(warning["code"] == "at_bound" for warning in problem.warnings)
    each = zip(responses.readings, responses.split(values), responses.split(least), strict=True)
    for readings, fitted, best in each:
        of = f" of {readings.name}" if len(responses.readings) > 1 else ""
        y = readings.against(fitted)
        error, least_error, spread = (
            _size(y - fitted),
            _size(readings.against(best) - best),
            float(np.std(y)),
        )
        worse = error > max(_WORSE * least_error, _NEGLIGIBLE * (spread or np.abs(y).max()))
        varies = len(np.unique(readings.x, axis=0)) > 1 and spread > 1e-12 * np.abs(y).max()
        negative = varies and _is_worse_than_mean(y, fitted, at_bound)
        if not ((worse and varies) or negative):
            continue
        said = (
            f"The calibrated simulator misses the measurements{of} by {error:.3g} "
            f"in root mean square (R² {1 - (error / spread) ** 2:.3g})"
        )
        if worse or not _is_worse_than_mean(y, best, at_bound):
            return f"{said}, and least squares by {least_error:.3g}. {_cause(assembly, problem)}"
        return (
            f"{said}, which is worse than their mean does. Check the simulator, the units of the "
            "inputs and the response, and that the bounds hold the right values."
        )
    return ""


def _size(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _is_worse_than_mean(y: Array, fitted: Array, at_bound: bool) -> bool:
    """Whether R² is negative, unless chance, or a constant that is `at_bound`, accounts for it."""
    is_flat = np.std(fitted) < _FLAT * np.std(y)
    # If neighbours differ as noise does, there is no variation for the simulator to explain.
    if is_flat and at_bound and np.mean(np.diff(y) ** 2) > np.var(y):
        return False
    chance = _SQUARED_ERRORS / len(y) if is_flat else 0.0
    return bool(np.mean((y - fitted) ** 2) > (1 + chance) * np.var(y))


def _cause(assembly: Assembly, problem: Problem) -> str:
    if not assembly.estimator.takes_norm:
        return (
            "This estimator does not seek the closest fit, so use its θ only together with its "
            "discrepancy or priors. For the closest fit, use estimator=l2."
        )
    if problem.domain.kind == "points":
        return "The norm or the weights favour other measurements. Compare with estimator=ols."
    return (
        "The fit is steered by parts of the domain that have few measurements or none. Use "
        "domain: points, or estimator=ols."
    )


def _least_squares(
    assembly: Assembly, problem: Problem, estimate: Estimate, values: Array, slopes: Array | None
) -> Array:
    """The values of the least-squares fit near the estimate, unless they can gain little."""
    setup = problem.minimiser.setup
    if anchored := estimate.local and estimate.local.anchored:
        pilot = anchored.pilot
        return pilot.objective.lineariser.values(pilot.best.levels, pilot.best.u[None])[0]
    apart = assembly.estimator.allows_discrepancy and not assembly.layout.has_random
    if apart and _promises(setup.responses, values, slopes):
        objective = NormalLikelihood(setup, pilot=True).first_objective()
        start = basin_at(setup.parameters, setup.parameters.vector(estimate.theta))
        with assembly.calling_again(), suppress(CallsSpent):
            best = descend(objective, start, ROUGH)
            return objective.lineariser.values(best.levels, best.u[None])[0]
    return values


def _promises(responses: Responses, values: Array, slopes: Array | None) -> bool:
    if slopes is None or not slopes.size or len(values) <= slopes.shape[1]:
        return False
    errors = responses.y - values
    if _size(errors) <= _NEGLIGIBLE * np.std(responses.y):
        return False
    unit = slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
    left = errors - unit @ np.linalg.lstsq(unit, errors, rcond=1e-7)[0]
    return _size(errors) > _PROMISING * _size(left)
