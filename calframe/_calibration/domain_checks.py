"""Says what Ω was, and warns where it reaches beyond what the measurements can tell."""

from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._calibration.assembly import Assembly
from calframe._calibration.coverage import check_inputs
from calframe._data.domain import Domain
from calframe._data.footprint import footprint, widest_gap
from calframe._data.observations import distinct_rows
from calframe._intervals.propagation import Propagation
from calframe._problem.conclusion import pilot_error
from calframe._problem.problem import Problem
from calframe._reality.anchoring import AnchoredFit
from calframe._search.estimate import Estimate

# The limits here are chosen. With a gap over this share of a range, or inputs whose correlations
# have an eigenvalue below the second, a box is mostly empty whatever the simulator does.
_GAP, _TOGETHER = 0.7, 0.05
# An emptier part matters if it widens an interval by this factor.
_WIDER = 2.0
# Up to this many settings for each input do not show what a misfit does between them. Nor do more,
# if their neighbours predict it to no better than this share of its size and this many times the
# noise.
_FEW_SETTINGS, _OF_MISFIT, _OF_NOISE = 9, 0.8, 2.0


def describe_domain(domain: Domain) -> dict[str, Any]:
    """Ω for the result's diagnostics."""
    variables = domain.space.variables[: len(domain.inputs.names)]
    return {
        "description": domain.describe(),
        "why": domain.why,
        "discrete": [v.name for v in variables if v.levels],
        "logarithmic": [v.name for v in variables if v.log],
    }


def check_domain(assembly: Assembly, problem: Problem, estimate: Estimate) -> None:
    """For an estimate that rests on reality all over Ω."""
    domain = problem.domain
    if domain.kind == "box":
        covered = dict(zip(assembly.signature.inputs, problem.x.T, strict=False))
        check_inputs(problem, covered, "measurements", "use domain: hull")
    if domain.finite or "anchored" not in estimate.diagnostics:
        return
    anchored = estimate.local and estimate.local.anchored
    if message := _unfilled(assembly, problem, estimate, anchored) or (
        anchored and _unresolved(problem, anchored)
    ):
        problem.warn("extrapolation", message)


def _unfilled(
    assembly: Assembly, problem: Problem, estimate: Estimate, anchored: AnchoredFit | None
) -> str:
    """If the study fixed an Ω that the measurements leave empty, and that matters."""
    domain, responses = problem.domain, assembly.field_fit.responses
    if assembly.settings.domain != "box" and domain.why and not responses.given.bounded:
        return ""
    box = responses.box()
    if not footprint(box.space, box.points, (), responses.given.scaled).why:
        return ""
    measured = responses.domain("measured", problem.seed)
    if measured.describe() == domain.describe():
        return ""
    if not (_mostly_empty(domain) or anchored is None or _matters(estimate, anchored)):
        return ""
    points = "" if measured.finite else "; or use domain: points"
    return (
        f"The measurements fill little of the domain ({domain.describe()}): {measured.why}. The "
        "closest fit over it then rests on assumptions about the rest. Use domain: "
        f"{'points' if measured.finite else 'measured'}, which is {measured.describe()}{points}."
    )


def _mostly_empty(domain: Domain) -> bool:
    unit = distinct_rows(domain.space.to_unit(domain.points))[0]
    unit = unit[:, np.ptp(unit, axis=0) > 0]
    (n, d), gap = unit.shape, max(map(widest_gap, unit.T), default=0)
    if n <= 2 * d + 1 or gap > _GAP:
        return True
    if d == 1 or domain.hulls or n <= 3 * d:
        return False
    return bool(np.linalg.eigvalsh(np.corrcoef(unit.T))[0] < _TOGETHER)


def _matters(estimate: Estimate, anchored: AnchoredFit) -> bool:
    """Whether there is a discrepancy to guess at, or its mere possibility widens the intervals."""
    if anchored.reality.discrepant.any():
        return True
    if (error := pilot_error(anchored)) is None or not estimate.standard_error:
        return False
    space = anchored.pilot.objective.space
    at_points = np.sqrt(Propagation(anchored.pilot, error).field_variances)
    errors = np.array([estimate.error_budget[v.name]["field"] for v in space.free])
    return bool(np.any(errors > _WIDER * at_points * space.stretch(space.vector(estimate.theta))))


def _unresolved(problem: Problem, anchored: AnchoredFit) -> str:
    """If the simulator misses the settings by amounts that say little of the misfit between."""
    if not anchored.reality.discrepant.any():
        return ""
    setup, reality = problem.minimiser.used.setup, anchored.reality
    responses = setup.responses
    misfits = responses.residuals(reality.anchor.terms(reality.model, responses.pooled.x)[0])
    each = zip(misfits, anchored.checks, responses.layout.factors, reality.discrepant, strict=True)
    for misfit, (settings, errors), factor, wrong in each:
        noise = settings["noise_sd"] * _size(np.sqrt(misfit.noise.relative))
        few = len(misfit.y) <= _FEW_SETTINGS * len(problem.domain.space.free)
        rough = _size(errors) > max(_OF_MISFIT * _size(misfit.y) / factor, _OF_NOISE * noise)
        if wrong and (few or rough):
            return (
                f"The simulator clearly misses the measurements, and their {len(misfit.y)} "
                "settings are too far apart to show what it misses between them. The closest fit "
                "over the domain may lie outside the intervals. Measure at more settings, or use "
                "domain: points for the closest fit at these."
            )
    return ""


def _size(values: Array) -> float:
    """The median size, since the settings at the ends are always predicted poorly."""
    return float(np.median(np.abs(values)))
