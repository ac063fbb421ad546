"""Judges the surrogates and simulator calls behind an estimate."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._base.text import listed_rows
from calframe._calibration.assembly import Assembly
from calframe._calibration.coverage import check_runs
from calframe._calibration.domain_checks import check_domain, describe_domain
from calframe._calibration.emulator_checks import EmulatorCheck
from calframe._data.readings import Measurements
from calframe._posterior.running import R_HAT, judge_chains
from calframe._prediction.discrepancy import PosteriorEstimate
from calframe._problem.problem import Estimator, Problem
from calframe._search.estimate import Estimate
from calframe._simulation.caller import Caller

# A surrogate is poor if its leave-one-out error exceeds this share of the response's spread: it
# then explains under half of the variance.
_POOR = 0.7
_JITTER_ADVICE = {
    True: "This changes the native norm, and can change θ: use a Matérn kernel or a larger phi.",
    False: "That is usual for smooth exact data; a rougher kernel avoids it.",
}


def data_warnings(given: Measurements) -> Iterator[tuple[str, str]]:
    """What the reader doubted, and the rows that were left out."""
    yield from given.notes
    if count := len(given.dropped):
        rows, were = ("rows", "were") if count > 1 else ("row", "was")
        partly = " of the responses concerned" if len(given.readings) > 1 else ""
        yield (
            "dropped_rows",
            f"{given.source}: {count} {rows} with a missing value {were} left out{partly} "
            f"({listed_rows(given.dropped)}). Fill in what is missing to use all the data.",
        )


def _warn_of_unused(problem: Problem, estimator: Estimator) -> None:
    """Say what the user gave that the estimate leaves out."""
    for note in data_warnings(problem.setup.responses.given):
        problem.warn(*note)
    unused = [v.name for v in problem.setup.parameters.variables if v.prior]
    if unused and not estimator.takes_priors:
        problem.warn(
            "unused_prior",
            f"This estimator uses no priors, so those of {', '.join(unused)} were left out. "
            "Use estimator=bayes_ko, or narrow the bounds.",
        )


def diagnose(assembly: Assembly, problem: Problem, estimate: Estimate) -> dict[str, Any]:
    """The diagnostics of the simulator and the surrogates. Warnings are added to the problem."""
    _warn_of_unused(problem, assembly.estimator)
    report, caller = _describe_rows(assembly, problem), assembly.caller
    if notes := [*caller.simulator.notes_for_result(), *assembly.notes]:
        report["simulator_notes"] = notes
    if choices := problem.setup.responses.given.choices:
        report["data_notes"] = list(choices)
    if assembly.estimator.takes_norm and assembly.layout.inputs.names:
        report["domain"] = describe_domain(problem.domain)
    if caller.has_jacobian and caller.meter.jacobians:
        report["jacobian_calls"] = caller.meter.jacobians
    _check_integers(problem, estimate)
    report |= _judge_reality(assembly, problem, estimate)
    if assembly.emulator:
        report["surrogate"] = _judge_emulator(assembly, problem, estimate)
    elif _failures_matter(caller, estimate):
        problem.warn("failed_runs", _failed_calls(caller))
    for role, settings in {**estimate.diagnostics, **report}.items():
        # That of an emulator does not bear on an estimate that lies in a patch over it.
        if (jitter := max(_jitters(settings), default=0)) and "check" not in settings:
            problem.warn(
                "jitter",
                f"The kernel matrix of the {role} is singular to rounding, so "
                f"{jitter:.1e} was added to its diagonal. " + _JITTER_ADVICE[role == "norm"],
            )
    return report


def _judge_reality(assembly: Assembly, problem: Problem, estimate: Estimate) -> dict[str, Any]:
    used = problem.minimiser.used
    parts, poor = used.setup.responses.parts, _POOR
    if anchored := estimate.local and estimate.local.anchored:
        # The noise that such a fit leaves is in the intervals, however large it is.
        checks, poor = anchored.checks, math.inf
    elif reality := used.fit.fitted:
        checks = [(fitted.describe(), fitted.leave_one_out()) for fitted in reality.parts]
    else:
        return {}
    fits = [
        (settings, part.y, errors) for (settings, errors), part in zip(checks, parts, strict=True)
    ]
    report = {"field_surrogate": _judge(problem, "field_surrogate", fits, poor)}
    check_domain(assembly, problem, estimate)
    return report


def _judge_emulator(assembly: Assembly, problem: Problem, estimate: Estimate) -> dict[str, Any]:
    assert assembly.emulator is not None
    fits, spent = [], assembly.spent
    for part, training in zip(assembly.emulator.parts, assembly.training, strict=True):
        terms = {"terms": len(part.terms)} if training.runs.grid else {}
        fits.append(({**part.terms[0].describe(), **terms}, training.values, training.errors))
    worst = max(assembly.training, key=lambda training: len(training.failed))
    check = EmulatorCheck(assembly, problem, estimate)
    report = _judge(problem, "surrogate", fits, math.inf if check.serves else _POOR)
    report |= check.describe()
    check.warn()
    report |= {
        "runs": len(worst.runs.y),
        "failed_runs": len(worst.failed),
        "reused_runs": spent.reused,
    }
    if spent.earlier:
        report["earlier_runs"] = spent.earlier
    if spent.unused:
        report["not_reused"] = spent.unused
    if spent.rechecked:
        report["rechecked"] = spent.rechecked
    for warning in spent.warnings:
        problem.warn(*warning)
    check_runs(assembly, problem, worst.runs, worst.failed, estimate)
    return report


def _failures_matter(caller: Caller, estimate: Estimate) -> bool:
    """Whether any failed, other than just on a bound that no interval reaches, as 0/0 does."""
    if not caller.failures:
        return False
    harmless = np.zeros(len(caller.failures), dtype=bool)
    for v, column in zip(caller.space.variables, np.transpose(caller.failures), strict=True):
        ends = estimate.interval.get(v.name) if not v.levels else None
        if ends is not None:
            harmless |= ((column == v.low) & (ends[0] > v.low)) | (
                (column == v.high) & (ends[1] < v.high)
            )
    return not harmless.all()


def _failed_calls(caller: Caller) -> str:
    failed = np.array(caller.failures)
    cause = f" Last cause: {caller.meter.cause}" if caller.meter.cause else ""
    ranges = zip(caller.space.names, failed.min(axis=0), failed.max(axis=0), strict=True)
    region = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, low, high in ranges)
    return (
        f"The simulator returned NaN or infinity in {len(failed)} of {caller.meter.calls} calls "
        f"({region}). The search stepped around them; check that the best θ is not there.{cause}"
    )


def _describe_rows(assembly: Assembly, problem: Problem) -> dict[str, Any]:
    behaviour, layout = assembly.behaviour, assembly.layout
    rows: dict[str, Any] = {
        "kind": "series" if behaviour.series else "independent",
        "why": behaviour.why,
    }
    if (series := layout.series) is not None:
        measured = np.unique(series.rows(layout.split(problem.x)[0]))
        rows |= {"experiments": len(series.experiments), "rows": len(series.x)}
        rows |= {"unmeasured": len(series.x) - len(measured), "sorted": behaviour.ordered}
        rows["along"] = series.axes.names[series.along]
    if behaviour.scatter:
        problem.warn(
            "stochastic_simulator",
            f"The simulator is random: two calls with the same arguments scatter by about "
            f"{behaviour.scatter:.2g}. Its mean was calibrated, through an emulator of "
            f"{assembly.caller.meter.calls} runs whose scatter is in the intervals, and another "
            "calibration will differ. For narrower intervals, average several runs inside it, or "
            "set a larger design.runs with design.noise_sd=estimate.",
        )
    times = {v.name: str(v.time) for v in layout.own_inputs.variables if v.time}
    return ({"rows": rows} if layout.inputs.names else {}) | ({"times": times} if times else {})


def _check_integers(problem: Problem, estimate: Estimate) -> None:
    for v in problem.setup.parameters.variables:
        if (
            v.integer
            and v.levels
            and v.high - v.low > 1
            and estimate.theta[v.name] in (v.low, v.high)
        ):
            problem.warn(
                "at_bound",
                f"{v.name} lies at its bound, {estimate.theta[v.name]:g}. Widen the bounds if that "
                "is physically possible.",
            )


def _jitters(settings: Any) -> Iterator[float]:
    if isinstance(settings, Mapping):
        for each in [settings, *settings.get("responses", {}).values()]:
            yield each.get("jitter") or 0


def _judge(
    problem: Problem,
    role: str,
    fits: Sequence[tuple[Mapping[str, Any], Array, Array | None]],
    poor: float = _POOR,
) -> dict[str, Any]:
    reports, names = [], problem.setup.responses.layout.responses
    for name, (settings, values, errors) in zip(names, fits, strict=True):
        reports.append(dict(settings))
        if errors is None:
            continue
        # For curves, what counts is how they differ from one run to the next.
        error, spread = (float(np.sqrt(np.mean(a**2))) for a in (errors, values - values.mean(0)))
        reports[-1]["loo_rmse"] = error
        if spread > 0 and error > poor * spread:
            more = "runs" if role == "surrogate" else "measurements"
            of = f" of {name}" if len(names) > 1 else ""
            problem.warn(
                "poor_surrogate",
                f"The {role}{of} predicts left-out points poorly: "
                f"error {error:.3g} against a spread of {spread:.3g}. Add {more}, or try another "
                "kernel or mean.",
            )
    return reports[0] if len(names) == 1 else {"responses": dict(zip(names, reports, strict=True))}


def with_chains_judged(estimate: Estimate, problem: Problem) -> Estimate:
    """An estimator's own `chains` get the diagnostics, draws and intervals that it left out."""
    names = problem.parameter_names
    if not estimate.chains or isinstance(estimate, PosteriorEstimate):
        return estimate
    chains = {name: np.asarray(draws, dtype=float) for name, draws in estimate.chains.items()}
    shapes = {chains[name].shape if name in chains else () for name in names}
    if len(shapes) > 1 or len(shape := shapes.pop()) != 2 or shape[1] < 8:
        raise InputError(
            f"Estimate.chains must have each of {', '.join(names)} as an array (chains, draws), "
            "with at least 8 draws. Mend the estimator."
        )
    judged = judge_chains(chains, names)
    if (r_hat := max(judged["r_hat"].values())) > R_HAT or min(judged["ess_bulk"].values()) < 100:
        problem.warn(
            "not_converged",
            f"The chains have R-hat up to {r_hat:.3f}, and {min(judged['ess_bulk'].values()):.0f} "
            "effective draws at the least. Run them for longer.",
        )
    flat = np.column_stack([chains[name].ravel() for name in names])
    ends = zip(*np.quantile(flat, [0.025, 0.975], axis=0).tolist(), strict=True)
    return replace(
        estimate,
        chains=chains,
        diagnostics={**judged, **estimate.diagnostics},
        draws=flat[:: len(flat) // 400 + 1] if estimate.draws is None else estimate.draws,
        interval=estimate.interval or dict(zip(names, ends, strict=True)),
        standard_error=estimate.standard_error or dict(zip(names, flat.std(axis=0), strict=True)),
    )
