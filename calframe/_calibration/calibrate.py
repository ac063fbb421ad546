"""Runs one calibration and reports on it."""

import hashlib
import math
import platform
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike

from calframe import __version__
from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._base.options import build
from calframe._base.text import plain_json
from calframe._calibration.assembly import Assembly
from calframe._calibration.budget import assemble
from calframe._calibration.diagnosis import diagnose, with_chains_judged
from calframe._calibration.jacobian_check import check_jacobian
from calframe._calibration.noise_checks import noise_warnings
from calframe._calibration.noise_choice import fit_with_noise
from calframe._calibration.result import Result, as_result
from calframe._calibration.revision import settled
from calframe._data.given import Data
from calframe._data.variables import Space, Variable
from calframe._intervals.profile_curves import profile_curves
from calframe._intervals.uncertainty import merged
from calframe._prediction.calibrated import make_predictor
from calframe._prediction.discrepancy import PopulationEstimate
from calframe._problem.problem import Estimator, Problem
from calframe._registry.settings import Settings
from calframe._search.estimate import Estimate
from calframe._simulation.meter import CallsSpent
from calframe._simulation.probe import tolerance
from calframe._simulation.setup import Setup
from calframe._simulation.simulator import Simulator
from calframe._storage.fitted_model import FittedModel
from calframe._storage.recipe import write_recipe
from calframe._storage.record import FORMAT_VERSION
from calframe._storage.run_folder import ResultData

_MOST_CHECKS = 2000


def calibrate(
    simulator: Callable[..., Any] | Simulator | Mapping[str, Any],
    x: Any,
    y: Any,
    *,
    parameters: Mapping[str, Any],
    inputs: Mapping[str, Any] | Sequence[str] | None = None,
    noise_sd: str | ArrayLike | Mapping[str, Any] = "estimate",
    noise_power: float = 0.0,
    response: str | Sequence[str] | None = None,
    weight: Mapping[str, float] | Sequence[float] | None = None,
    group: str | ArrayLike | None = None,
    where: Mapping[str, Any] | None = None,
    duplicates: Literal["auto", "keep", "drop"] = "auto",
    censored: str | ArrayLike | Mapping[str, Any] | None = None,
    jacobian: Callable[..., Any] | Literal["torch", "jax"] | None = None,
    **settings: Any,
) -> Result:
    """Find the parameters that bring a simulator closest to measurements.

    By default it estimates θ* = argmin ∫ (ζ(x) − y_s(x, θ))² dx over Ω, for reality ζ.

    It writes no files unless it is given a `store`.

    Parameters
    ----------
    simulator : callable, Simulator or mapping
        A function ``f(x, theta)`` from (n, d) and (q,) to (n,) or (n, k); one that takes inputs
        and parameters by name, as ``f(t, a, k)`` does; or a simulator component.
    x : (n, d) array, (n,) array, data frame or mapping of columns
        None if there are no inputs; `y` may then be one value for each response.
    y : (n,) array, (n, k) array, data frame, or the names of columns of `x`
    parameters, inputs : mappings
        Each name maps to (low, high) or to the study's mapping. Inputs default to the columns
        of `x` that the simulator takes.
    noise_sd : "estimate", "replicates", float, (n,) array, or the name of a column of `x`
        0 means exact data. For several responses, also a mapping or list with one of these each.
    noise_power : float
        A known `noise_sd` is multiplied by |y| to this power; 1 makes it a relative error.
    response : str or list of str, optional
        The outputs' names, as in a table of runs; by default those of `y`, or "y", "y1", "y2", …
    weight : mapping or list, optional
        The weight of each response's squared difference.
    group : the name of a column of `x`, or (n,) labels, optional
        Sets experiments apart. The simulator is called for each by itself.
    where : mapping, optional
        The rows to use: by column of `x`, a value, a list of values, or a mapping of min and max.
    duplicates : "auto", "keep" or "drop"
        Which rows that repeat others count once: a block that was evidently pasted, none, or all.
    censored : the name of a column of `x`, or (n,) array, optional
        -1 where y is only an upper limit, 1 where it is a lower one, and 0 for a measurement; or a
        mapping of those by response. Cells of `y` such as "<0.5" need no flag.
    jacobian : callable, "torch" or "jax", optional
        The exact slopes of a function: the study's `simulator.jacobian`.
    **settings
        The study's keys `rows`, `constraints`, `derived`, `noise`, `estimator`, `norm`,
        `surrogate`, `field_surrogate`, `domain`, `design`, `search`, `executor`, `store`,
        `adopt_runs`, `plugins`, `threads` and `seed`. A component is a name, a mapping with
        `name`, or an instance.

    Raises
    ------
    InputError, ComputationError

    Examples
    --------
    >>> x = np.linspace(0, 1, 11)
    >>> line, box = lambda x, *, slope: slope * x, {"slope": (0, 5)}
    >>> result = calframe.calibrate(line, x, 2 * x + 0.05 * np.cos(40 * x), parameters=box)
    >>> round(result.theta["slope"], 1)
    2.0
    """
    if jacobian is not None:
        if isinstance(simulator, Simulator):
            raise InputError(
                "`jacobian` is for a function. Give the Simulator a `jacobian` method."
            )
        options = simulator if isinstance(simulator, Mapping) else {"function": simulator}
        simulator = {**options, "jacobian": jacobian}
    given = {"simulator": simulator, "parameters": parameters, "inputs": inputs, **settings}
    names = (response,) if isinstance(response, str) else tuple(response or ())
    data = Data(
        x=x,
        y=y,
        noise_sd=noise_sd,
        noise_power=noise_power,
        responses=names,
        weight=weight,
        group=group,
        duplicates=duplicates,
        censored=censored,
    )
    start = time.perf_counter()
    assembly = assemble(build(Settings, given, "", Path()), data.where(where), Path())
    return as_result(conclude(assembly, time.perf_counter() - start))


def conclude(assembly: Assembly, setup_seconds: float, *, intervals: bool = True) -> ResultData:
    """Run the estimator of an assembled problem."""
    start, estimator = time.perf_counter(), assembly.estimator
    with assembly.computing():
        assembly = settled(assembly) if "sampler" in estimator.parts() else assembly
        fitted = fit_with_noise(assembly, intervals)
        assembly, problem, estimate = fitted.assembly, fitted.problem, fitted.estimate
        if problem.minimiser.search.latest is not None:
            check_jacobian(assembly, assembly.space.vector(estimate.theta)[None])
        fitted = replace(fitted, estimate=(estimate := with_chains_judged(estimate, problem)))
        diagnostics = {**estimate.diagnostics, **diagnose(assembly, problem, estimate)}
    diagnostics |= fitted.report.diagnostics
    if notes := fitted.all_notes:
        diagnostics["data_notes"] = [*diagnostics.get("data_notes", ()), *notes]
    for warning in *fitted.notices, *noise_warnings(assembly, fitted.report.verdicts):
        problem.warn(*warning)
    warnings, residuals = problem.warnings, fitted.report.residuals
    if fitted.report.poor_fit:
        warnings = [{"code": "poor_fit", "message": fitted.report.poor_fit}, *warnings]
    layout, space = assembly.layout, assembly.named_space(problem.setup.parameters)
    if len(layout.responses) > 1:
        weights = dict(zip(layout.responses, layout.factors**2, strict=True))
        diagnostics.setdefault("weights", weights)
    seconds = time.perf_counter() - start
    measured = assembly.setup.responses
    checksums = {"data": _checksum(measured.x, measured.y, measured.noise_sd)}
    if assembly.emulator:
        trainings = [*assembly.training, *(t for fit in assembly.local_fits for t in fit.training)]
        outputs = [np.column_stack([t.data.x, t.values]) for t in trainings]
        checksums["runs"] = _checksum(np.concatenate([table.ravel() for table in outputs]))
    names = dict(assembly.names)
    if "field_surrogate" not in diagnostics:
        names["field_surrogate"] = None
    contents = {
        "format_version": FORMAT_VERSION,
        **names,
        "domain": problem.domain.kind,
        "theta": space.show(fitted.named.theta),
        **_uncertainty(fitted.named, space),
        "random": estimate.random if isinstance(estimate, PopulationEstimate) else {},
        "discrepancy_range": estimate.discrepancy_range,
        "derived": {name: fitted.derived(formula) for name, formula in assembly.derived.items()},
        "interval_for": assembly.estimator.interval_for if estimate.interval else None,
        "distance": estimate.distance,
        "alternatives": [
            {"theta": space.show(other.theta), "distance": other.distance}
            for other in fitted.named.alternatives
        ],
        "warnings": warnings,
        "simulator_calls": assembly.caller.meter.calls,
        "diagnostics": diagnostics,
        "timing": {"setup": setup_seconds, "estimate": seconds, "total": setup_seconds + seconds},
        "versions": {
            "calframe": __version__,
            "python": platform.python_version(),
            "numpy": np.__version__,
            "scipy": scipy.__version__,
        },
        "seed": problem.seed,
        "checksums": checksums,
    }
    return ResultData(plain_json(contents), _fitted_model(assembly, problem, estimate, residuals))


def _fitted_model(
    assembly: Assembly, problem: Problem, estimate: Estimate, residuals: dict[str, Array]
) -> FittedModel:
    """What the result keeps. Whatever costs simulator calls waits until it is asked for."""
    setup, search, checks = problem.setup, problem.minimiser.latest, {}
    theta, values = setup.parameters.vector(estimate.theta), None
    if not assembly.emulator:
        with assembly.calling_again(), suppress(CallsSpent):
            values = problem.minimiser.setup.simulate(setup.responses.x, theta)
    serving = assembly.local_fit_at(assembly.space.vector(estimate.theta))
    trainings = serving.training if serving else assembly.training
    for name, training in zip(assembly.signature.responses, trainings, strict=False):
        if training.errors is not None:
            pairs = np.array([training.values.ravel(), (training.values - training.errors).ravel()])
            rows = np.linspace(0, pairs.shape[1] - 1, min(pairs.shape[1], _MOST_CHECKS))
            checks[name] = pairs[:, rows.astype(int)]
    origin = assembly.names["simulator"], assembly.caller, assembly.settings, assembly.registry
    return FittedModel(
        space=setup.parameters,
        rho=setup.rho,
        readings=assembly.setup.responses.readings,
        residuals=residuals,
        plugins=[str(path.absolute()) for path in assembly.settings.plugins],
        chains=_chains(assembly.estimator, estimate, setup.parameters),
        checks=checks,
        make_predictor=lambda: make_predictor(setup, estimate, problem.minimiser.noise),
        make_profiles=lambda: {} if search is None else profile_curves(search),
        recipe=lambda: None if assembly.emulator else write_recipe(*origin),
        require_unchanged=partial(_require_unchanged, setup, theta, values),
    )


def _require_unchanged(setup: Setup, theta: Array, then: Array | None) -> None:
    """A function can change after its calibration, as when a loop moves a value that it reads."""
    if then is None:
        return
    responses, now = setup.responses, setup.simulate(setup.responses.x, theta)
    each = responses.readings, responses.split(then), responses.split(now)
    for readings, before, after in zip(*each, strict=True):
        misfit = np.sqrt(np.mean((readings.y - before) ** 2))
        if np.isfinite(misfit) and not np.all(np.abs(after - before) <= tolerance(before, misfit)):
            raise InputError(
                "The simulator no longer gives what it gave in this calibration: at the estimate, "
                f"{readings.name} has moved by up to {np.abs(after - before).max():.3g}. Something "
                "that it reads has changed, such as a variable of a loop or a notebook. Restore "
                "that, or bind it with functools.partial and calibrate again."
            )


def _chains(estimator: Estimator, estimate: Estimate, space: Space) -> dict[str, Array]:
    # A population's draws are those of every group, which the result does not name.
    exported = estimator.exports_draws and not isinstance(estimate, PopulationEstimate)
    if estimate.chains or not exported or estimate.draws is None:
        return dict(estimate.chains)
    return {name: draws[None] for name, draws in zip(space.names, estimate.draws.T, strict=True)}


def _uncertainty(estimate: Estimate, space: Space) -> dict[str, Any]:
    interval: dict[str, Any] = dict(estimate.interval)
    error: dict[str, Any] = dict(estimate.standard_error)
    budget = dict(estimate.error_budget)
    ranges: dict[str, Any] = {}
    for j, variable in enumerate(space.variables):
        if variable.labels and variable.name in interval and estimate.draws is not None:
            # Text has no order, so its interval is the fewest levels that hold 95% of the draws.
            shares = np.bincount(estimate.draws[:, j].astype(int)) / len(estimate.draws)
            order = np.argsort(-shares, kind="stable")
            kept = order[: np.searchsorted(np.cumsum(shares[order]), 0.95) + 1]
            interval[variable.name], error[variable.name] = [variable.labels[i] for i in kept], None
            budget.pop(variable.name, None)
        elif variable.name in interval and not variable.labels:
            pieces = estimate.ranges.get(variable.name, [interval[variable.name]])
            pieces = _as_declared(variable, pieces, estimate.theta[variable.name])
            interval[variable.name] = pieces[0][0], pieces[-1][1]
            pieces = _within_period(variable, pieces)
            ranges |= {variable.name: pieces} if len(pieces) > 1 else {}
    return {"interval": interval, "ranges": ranges, "standard_error": error, "error_budget": budget}


def _as_declared(variable: Variable, pieces: Any, value: float) -> list[list[float]]:
    """The `pieces` of an interval, out to the bounds beyond the search's limits, and whole."""
    ends, (low, high) = np.array(pieces, dtype=float), variable.limits
    ends = np.where(ends == low, variable.low, np.where(ends == high, variable.high, ends))
    if not variable.integer:
        return ends.tolist()
    ends = np.column_stack([np.ceil(ends[:, 0] - 1e-9), np.floor(ends[:, 1] + 1e-9)])
    whole = [
        [round(end) if math.isfinite(end) else end for end in piece] for piece in ends.tolist()
    ]
    return [piece for piece in whole if piece[0] <= piece[1]] or [[round(value)] * 2]


def _within_period(variable: Variable, pieces: list[list[float]]) -> list[list[float]]:
    """The `pieces` of an interval, cut where they wrap around."""
    if variable.period is None:
        return pieces
    (low, high), length = variable.period, variable.high - variable.low
    moved = [(a + shift, b + shift) for a, b in pieces for shift in (-length, 0, length)]
    inside = [(max(a, low), min(b, high)) for a, b in moved if a < high and b > low]
    return [list(piece) for piece in merged(inside, 1e-9 * length)]


def _checksum(*columns: Array | None) -> str:
    table = np.column_stack([column for column in columns if column is not None])
    return hashlib.sha256(table.astype("<f8").tobytes()).hexdigest()
