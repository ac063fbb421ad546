"""Says how well the calibrated simulator fits, and has its residuals checked."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._calibration.assembly import Assembly
from calframe._calibration.noise_checks import Checked, check_noise, warn_of_duplicates
from calframe._checks.residual_models import Residuals
from calframe._data.noise_model import NormalNoise
from calframe._data.response_noise import ResponseNoise
from calframe._prediction.discrepancy import PosteriorEstimate
from calframe._problem.problem import Problem
from calframe._search.basin import Basin
from calframe._search.discrete_norm import DiscreteNorm
from calframe._search.estimate import Estimate
from calframe._search.objective import Objective
from calframe._simulation.meter import CallsSpent

# Residuals kept for the report, for each response.
_MOST_KEPT = 20_000


def judge_fit(
    assembly: Assembly, problem: Problem, estimate: Estimate
) -> tuple[dict[str, Any], dict[str, Array]]:
    """The diagnostics "fit" and "noise", and the residuals to draw. Warnings go to the problem."""
    responses, fit = assembly.setup.responses, problem.minimiser.noise
    warn_of_duplicates(responses.given, problem.warn)
    if (linear := _linearised(assembly, problem, estimate)) is None:
        return {}, {}
    noises, ends = responses.noises, np.cumsum([len(own.y) for own in responses.readings])[:-1]
    values = (isinstance(estimate, PosteriorEstimate) and estimate.noise_values) or (
        fit.latest if fit else []
    )
    if noises and not values:  # the calls ran out first
        return {}, {}
    quality, described, drawn, checked = {}, {}, {}, []
    for j, (own, block) in enumerate(zip(responses.readings, np.split(linear, ends), strict=True)):
        mean = (block := block / responses.layout.factors[j])[:, -1]
        errors, exact = own.y - mean, own.noise.exact
        data = responses.given.noise_data(own)
        noise = (
            noises[j]
            if noises
            else ResponseNoise("normal", NormalNoise(), replace(data, sd=None) if exact else data)
        )
        fitted = values[j] if noises else noise.guess(mean)
        spread = np.sum((own.y - own.y.mean()) ** 2)
        quality[own.name] = {
            "rmse": math.sqrt(np.mean(errors**2)),
            "r_squared": 1 - errors @ errors / spread if spread else None,
            "log_likelihood": None if exact else noise.log_likelihood(mean, fitted),
        }
        described[own.name] = {
            "name": noise.name,
            **({} if exact else noise.model.describe(data, fitted)),
        }
        if exact or np.abs(errors).max() <= 1e-7 * np.abs(own.y).max():
            continue
        working = (
            problem.setup.responses.working[j] if problem.working else noise.working(mean, fitted)
        )
        if not (np.isfinite(working.y).all() and np.isfinite(working.variance).all()):
            continue
        features = responses.layout.features(own.x)
        unit = (features - features.min(axis=0)) / np.maximum(np.ptp(features, axis=0), 1e-300)
        residuals = Residuals(np.column_stack([block[:, :-1], working.y - mean]), working, unit)
        checked.append(Checked(own.name, noise, residuals, mean))
        series = responses.layout.series
        place = (
            own.x[:, series.along if series else 0] if own.x.shape[1] == 1 or series else data.row
        )
        order = np.lexsort((data.row, place, data.group))[:_MOST_KEPT]
        drawn[own.name] = np.array([mean, noise.deviance(mean, fitted)(mean), data.group])[:, order]
    for name, variance in check_noise(assembly, problem, estimate, checked).items():
        # The residuals' own size includes any discrepancy.
        if not noises and "sd" in described[name]:
            described[name]["sd"] *= math.sqrt(variance)
    one = next(iter(described.values()))
    return {
        "fit": quality,
        "noise": one if len(described) == 1 else {"responses": described},
    }, drawn


def _linearised(assembly: Assembly, problem: Problem, estimate: Estimate) -> Array | None:
    """Columns (N, q + 1) of the simulator's slopes and values at θ̂; None if they cannot be had."""
    setup, found = problem.minimiser.setup, problem.last_search
    space, x = setup.parameters, assembly.setup.responses.x
    theta = np.array([estimate.theta[name] for name in space.names], dtype=float)
    with np.errstate(all="ignore"):
        basin = Basin(np.clip(space.to_unit(theta), 0, 1), tuple(theta[~space.continuous]))
    norm = DiscreteNorm(points=x, residuals=lambda f: f, exact=True)
    objective = Objective(space, norm, np.zeros(len(x)), setup.model.at(x))
    if found is not None:
        objective.adopt_noise(found.objective)
        best = found.basins[0]
        basin = best if np.array_equal(space.from_unit(best.u, best.levels), theta) else basin
    # The slopes at a pilot are as good, and are known already.
    anchored = estimate.local and estimate.local.anchored
    near = anchored.pilot.found.basins[0] if anchored else basin
    with (
        assembly.calling(assembly.caller.meter.calls * (not assembly.settled)),
        suppress(CallsSpent),
    ):
        values, slopes = objective.section.mean(theta[None])[0], np.empty((len(x), 0))
        if len(near.u):
            slopes = -objective.slopes(
                near.levels, near.u, objective.residuals(near.levels, near.u), rough=True
            )
        if np.isfinite(values).all() and np.abs(values).max() < 1e100:
            return np.column_stack([np.nan_to_num(slopes), values])
    return None
