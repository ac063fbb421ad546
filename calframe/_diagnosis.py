"""Judges the surrogates and simulator calls behind an estimate."""

from typing import Any

import numpy as np

from calframe._assembly import Assembly
from calframe._interfaces import Estimate, FittedSurrogate
from calframe._kernels import Array
from calframe._model import Emulator
from calframe._observations import Observations
from calframe._problem import Problem

# A surrogate is poor if its leave-one-out error exceeds this share of the response's spread.
_POOR = 0.7
# Points this share of a range beyond the data count as extrapolation.
_BEYOND = 0.1


def diagnose(assembly: Assembly, estimate: Estimate) -> dict[str, Any]:
    """The surrogates' diagnostics. Warnings are added to the problem."""
    problem, emulator, cheap = assembly.problem, assembly.emulator, assembly.cheap
    report: dict[str, Any] = {}
    if "reality" in vars(problem):
        data = problem.observations
        report["field_surrogate"] = _judge(problem, "field_surrogate", problem.reality, data)
        if problem.domain.kind == "box":
            _check_inputs(problem, data.x, "measurements", "use domain: hull")
    if emulator:
        report["surrogate"] = _judge(problem, "surrogate", emulator.fitted, emulator.data)
        report["surrogate"] |= {"runs": len(emulator.x), "failed_runs": emulator.failed}
        _check_runs(problem, emulator, estimate)
    elif cheap.failures:
        failed = np.array(cheap.failures)
        ranges = zip(cheap.space.names, failed.min(axis=0), failed.max(axis=0), strict=True)
        region = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, low, high in ranges)
        problem.warn(
            "failed_runs",
            f"The simulator returned NaN or infinity in {len(failed)} of {cheap.calls} calls "
            f"({region}). The search stepped around them; check that the best θ is not there.",
        )
    for role, settings in {**estimate.diagnostics, **report}.items():
        if isinstance(settings, dict) and settings.get("jitter"):
            problem.warn(
                "jitter",
                f"The kernel matrix of the {role} is singular to rounding, so "
                f"{settings['jitter']:.1e} was added to its diagonal. "
                + (
                    "This changes the native norm, and can change θ: use a Matérn kernel or a "
                    "larger phi."
                    if role == "norm"
                    else "That is usual for smooth exact data; a Matérn kernel avoids it."
                ),
            )
    return report


def _judge(
    problem: Problem, role: str, fitted: FittedSurrogate, data: Observations
) -> dict[str, Any]:
    report = dict(fitted.describe())
    residuals = fitted.leave_one_out()
    if residuals is not None:
        error, spread = float(np.sqrt(np.mean(residuals**2))), float(np.std(data.y))
        report["loo_rmse"] = error
        if error > _POOR * spread > 0:
            more = "runs" if role == "surrogate" else "measurements"
            problem.warn(
                "poor_surrogate",
                f"The {role} predicts left-out points poorly: error {error:.3g} against a spread "
                f"of {spread:.3g}. Add {more}, or try another kernel or mean.",
            )
    return report


def _check_inputs(problem: Problem, x: Array, what: str, way_out: str) -> None:
    domain = problem.domain
    low, high = domain.lower, domain.upper
    if domain.kind != "box":
        low, high = domain.points.min(axis=0), domain.points.max(axis=0)
    beyond = np.maximum(x.min(axis=0) - low, high - x.max(axis=0)) > _BEYOND * (high - low)
    for j in np.flatnonzero(beyond):
        problem.warn(
            "extrapolation",
            f"The {what} cover {domain.names[j]} from {x[:, j].min():g} to {x[:, j].max():g}, but "
            f"the domain runs from {low[j]:g} to {high[j]:g}. Narrow its bounds, or {way_out}.",
        )


def _check_runs(problem: Problem, emulator: Emulator, estimate: Estimate) -> None:
    if emulator.failed:
        problem.warn(
            "failed_runs",
            f"{emulator.failed} of {emulator.total} simulator runs have no output or a missing "
            "value and were left out. If they lie near the estimate, run them again.",
        )
    _check_inputs(problem, emulator.x, "simulator runs", "add runs there")
    for name, column in zip(emulator.space.names, emulator.theta.T, strict=True):
        if not column.min() <= estimate.theta[name] <= column.max():
            problem.warn(
                "extrapolation",
                f"{name}={estimate.theta[name]:.6g} lies outside the simulator runs "
                f"({column.min():g} to {column.max():g}). Add runs there.",
            )
