"""Says how well the calibrated simulator fits, and has its residuals checked."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._calibration.assembly import Assembly
from calframe._calibration.noise_checks import check_noise
from calframe._calibration.noise_verdicts import Checked, NoiseVerdict
from calframe._calibration.poor_fit import poor_fit
from calframe._checks.residual_models import Residuals, swings
from calframe._data.readings import Readings
from calframe._data.response_noise import ResponseNoise, Values, Working
from calframe._data.responses import ResponseLayout, Responses
from calframe._likelihood.hyperparameters import likeliest
from calframe._linearisation.lineariser import Lineariser
from calframe._prediction.discrepancy import PopulationEstimate, PosteriorEstimate
from calframe._problem.problem import Problem
from calframe._search.basin import basin_at
from calframe._search.estimate import Estimate
from calframe._simulation.meter import CallsSpent

# Residuals kept for the report, for each response.
_MOST_KEPT = 20_000
# The entries of θ, up to which a population's residuals are tested. Chosen.
_MOST_TESTED = 200
# Residuals below this share of the measurements are the search's own error, and show no noise.
_EXACT_FIT = 1e-7


@dataclass(frozen=True, eq=False)
class _ResponseFit:
    """One response's `readings`, the simulator's `mean` there, and the `noise` at its `values`."""

    readings: Readings
    noise: ResponseNoise
    mean: Array
    values: Values

    @property
    def shows_noise(self) -> bool:
        y = self.readings.y
        return (
            not self.readings.noise.exact
            and np.abs(y - self.mean).max() > _EXACT_FIT * np.abs(y).max()
        )

    def quality(self) -> dict[str, Any]:
        y, exact = self.readings.against(self.mean), self.readings.noise.exact
        errors, spread = y - self.mean, y - y.mean()
        return {
            "rmse": math.sqrt(errors @ errors / len(y)),
            "r_squared": 1 - errors @ errors / (spread @ spread) if spread.any() else None,
            "log_likelihood": None if exact else self.noise.log_likelihood(self.mean, self.values),
        }

    def described(self) -> dict[str, Any]:
        noise, exact = self.noise, self.readings.noise.exact
        return {
            "name": noise.name,
            **({} if exact else noise.model.describe(noise.data, self.values)),
        }

    def checked(
        self, layout: ResponseLayout, slopes: Array, working: Working, reality: Array, x: Array
    ) -> Checked:
        """With the inputs at `x`, as an error in an input is part of its row's residual."""
        features = layout.features(x)
        unit = features - features.min(axis=0)
        unit /= np.maximum(unit.max(axis=0), 1e-300)
        residuals = Residuals(np.column_stack([slopes, working.y - self.mean]), working, unit)
        return Checked(self.readings.name, self.noise, residuals, self.mean, reality, x)

    def drawn(self, layout: ResponseLayout) -> Array:
        """See `FittedModel.residuals`."""
        data, x = self.noise.data, self.readings.x
        place = data.row.astype(float)
        if layout.series or x.shape[1] == 1:
            place = x[:, layout.series.along if layout.series else 0]
        standardised = self.noise.deviance(self.mean, self.values)(self.mean)
        order = np.lexsort((data.row, place, data.group))[:_MOST_KEPT]
        return np.array([self.mean, standardised, data.group])[:, order]


@dataclass(frozen=True, eq=False)
class FitReport:
    """The `diagnostics` "fit" and "noise", the `residuals` to draw, and what is wrong with them.

    `swings` are the fewest of any response's correlated noise.
    """

    diagnostics: dict[str, Any] = field(default_factory=dict)
    residuals: dict[str, Array] = field(default_factory=dict)
    poor_fit: str = ""
    verdicts: list[NoiseVerdict] = field(default_factory=list)
    swings: float = math.inf


def too_many_groups(assembly: Assembly) -> bool:
    """Whether the tests of the residuals, which take every group's slopes, would take too long."""
    return assembly.layout.has_random and len(assembly.space.free) > _MOST_TESTED


def judge_fit(assembly: Assembly, problem: Problem, estimate: Estimate) -> FitReport:
    values, slopes = _linearised(assembly, problem, estimate)
    if values is None:
        return FitReport()
    measured, layout = problem.setup.responses, assembly.layout
    is_poor = poor_fit(assembly, problem, estimate, values, slopes)
    effective = problem.minimiser.noise.with_exact_inputs
    responses = effective.setup.responses if effective else measured
    means, realities = (
        responses.split(values),
        responses.split(_reality(estimate, responses, values)),
    )
    each = (
        measured.readings,
        responses.noises,
        means,
        _noise_values(problem, estimate, responses, means),
    )
    fits = [_ResponseFit(*response) for response in zip(*each, strict=True)]
    about_reality, drawn, checked = problem.minimiser.used.setup.responses.working, {}, []
    for j, fit in enumerate(fits):
        if not fit.shows_noise:
            continue
        working = about_reality[j] if about_reality else fit.noise.working(fit.mean, fit.values)
        if np.isfinite(working.y).all() and np.isfinite(working.variance).all():
            drawn[fit.readings.name] = fit.drawn(layout)
            # The residuals of a poor fit do not say what the noise is like.
            if slopes is not None and not is_poor:
                columns, x = responses.split(slopes)[j], fit.readings.x
                x = x + problem.minimiser.noise.shifts if effective else x
                checked.append(fit.checked(layout, columns, working, realities[j], x))
    described = {fit.readings.name: fit.described() for fit in fits}
    verdicts, variances = check_noise(assembly, problem, estimate, checked)
    for name, variance in variances.items():
        # The residuals' own size includes any discrepancy.
        if responses.plain and "sd" in described[name] and not layout.has_random:
            described[name]["sd"] *= math.sqrt(variance)
    noise = {"responses": described} if len(fits) > 1 else described[layout.responses[0]]
    if effective:
        noise |= {**problem.minimiser.noise.latest[0], "chi_squared": estimate.distance**2}
    qualities = _qualities(fits, estimate)
    fewest = min(
        swings(len(f.mean), described[f.readings.name].get("correlation", 0)) for f in fits
    )
    return FitReport({"fit": qualities, "noise": noise}, drawn, is_poor, verdicts, fewest)


def _qualities(fits: list[_ResponseFit], estimate: Estimate) -> dict[str, dict[str, Any]]:
    qualities = {fit.readings.name: fit.quality() for fit in fits}
    if not isinstance(estimate, PopulationEstimate):
        return qualities
    # Given their own values, the groups are likelier than they are in the population.
    whole = estimate.diagnostics["population"]["log_likelihood"] if len(fits) == 1 else None
    return {name: quality | {"log_likelihood": whole} for name, quality in qualities.items()}


def _reality(estimate: Estimate, responses: Responses, values: Array) -> Array:
    """At the measurements, where the checks cannot find it; or else the simulator's `values`."""
    anchored = estimate.local and estimate.local.anchored
    hidden = not responses.plain and any(
        noise.correlated or noise.data.censored is not None for noise in responses.noises
    )
    return anchored.reality.mean(responses.x) if anchored and hidden else values


def _noise_values(
    problem: Problem, estimate: Estimate, responses: Responses, means: list[Array]
) -> list[Values]:
    """The hyperparameters that the estimate rests on, or else the likeliest at its `means`."""
    if isinstance(estimate, PopulationEstimate):
        return estimate.noise_values
    if responses.plain:
        return [noise.guess(mean) for noise, mean in zip(responses.noises, means, strict=True)]
    if isinstance(estimate, PosteriorEstimate) and estimate.noise_values:
        return estimate.noise_values
    return problem.minimiser.noise.latest or list(map(likeliest, responses.noises, means))


def _linearised(
    assembly: Assembly, problem: Problem, estimate: Estimate
) -> tuple[Array | None, Array | None]:
    """The simulator's values (N,) at θ̂, and its slopes (N, q); None for what cannot be had.

    An estimator that has made no search and gives no intervals is not charged for slopes.
    """
    setup, search = problem.minimiser.setup, problem.minimiser.latest
    space, section = setup.parameters, setup.model.at(setup.responses.x)
    theta, central = space.vector(estimate.theta), section.meter is None
    lineariser = Lineariser(space, section, search.objective.steps if search else None)
    with np.errstate(all="ignore"):
        basin = basin_at(space, theta)
    if search and np.array_equal(space.from_unit(search.best.u, search.best.levels), theta):
        basin = search.best
        # Inputs with errors have their slopes where the fit has put them.
        if search.objective.section is section or assembly.has_noisy_inputs:
            lineariser, central = search.objective.lineariser, search.objective.central
    if anchored := estimate.local and estimate.local.anchored:
        # The slopes at a pilot are as good, and are known already.
        basin, central = anchored.pilot.best, section.meter is None
    values = slopes = None
    with assembly.calling_again(), suppress(CallsSpent):
        values = section.mean(theta[None])[0]
        if not np.abs(values).max() < 1e100:
            return None, None
        if search or (estimate.interval and not too_many_groups(assembly)):
            slopes = lineariser.slopes_at(basin.levels, basin.u, central=central)
    return values, slopes
