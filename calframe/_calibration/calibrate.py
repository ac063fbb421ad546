"""Runs one calibration and reports on it."""

import hashlib
import platform
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from calframe import __version__
from calframe._base.arrays import Array
from calframe._base.limits import limited
from calframe._base.options import build
from calframe._base.text import plain_json
from calframe._calibration.assembly import Assembly
from calframe._calibration.budget import assemble
from calframe._calibration.diagnosis import diagnose, warn_of_unused
from calframe._calibration.result import Result, as_result
from calframe._data.measurements import Data
from calframe._data.variables import Space
from calframe._inference.discrepancy import PosteriorEstimate
from calframe._inference.prediction import make_predictor
from calframe._problem.problem import Problem
from calframe._registry.settings import Settings
from calframe._search.estimate import Estimate
from calframe._search.profile_curves import profile_curves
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
    **settings: Any,
) -> Result:
    """Find the parameters that bring a simulator closest to measurements.

    It writes no files unless it is given a `store`.

    Parameters
    ----------
    simulator : callable, Simulator or mapping
        A function ``f(x, theta)`` from (n, d) and (q,) to (n,) or (n, k), or a simulator component.
    x : (n, d) array, (n,) array, data frame or mapping of columns
        None if there are no inputs; `y` may then be one value for each response.
    y : (n,) array, (n, k) array, data frame, or the names of columns of `x`
    parameters, inputs : mappings
        Each name maps to (low, high) or to the study's mapping. Inputs default to the columns
        of `x` and their ranges.
    noise_sd : "estimate", "replicates", float, (n,) array, or the name of a column of `x`
        0 means exact data. For several responses, also a mapping or list with one of these each.
    noise_power : float
        A known `noise_sd` is multiplied by |y| to this power; 1 makes it a relative error.
    response : str or list of str, optional
        The outputs' names, as in a table of runs; by default those of `y`, or "y", "y1", "y2", …
    weight : mapping or list, optional
        The weight of each response's squared difference.
    **settings
        The study's keys `estimator`, `norm`, `surrogate`, `field_surrogate`, `domain`, `design`,
        `search`, `executor`, `store`, `plugins`, `threads` and `seed`. A component is a name, a
        mapping with `name`, or an instance.

    Raises
    ------
    InputError, ComputationError
    """
    given = {"simulator": simulator, "parameters": parameters, "inputs": inputs, **settings}
    names = (response,) if isinstance(response, str) else tuple(response or ())
    data = Data(
        x=x, y=y, noise_sd=noise_sd, noise_power=noise_power, responses=names, weight=weight
    )
    start = time.perf_counter()
    assembly = assemble(build(Settings, given, "", Path()), data, Path())
    return as_result(conclude(assembly, time.perf_counter() - start))


def conclude(assembly: Assembly, setup_seconds: float, *, intervals: bool = True) -> ResultData:
    """Run the estimator of an assembled problem."""
    problem, start = assembly.problem(intervals=intervals), time.perf_counter()
    warn_of_unused(problem, assembly.estimator)
    with limited(assembly.settings.threads):
        estimate = assembly.estimate(problem)
        diagnostics = {**estimate.diagnostics, **diagnose(assembly, problem, estimate)}
    layout, space = problem.setup.responses.layout, problem.setup.parameters
    if len(layout.responses) > 1:
        weights = dict(zip(layout.responses, layout.factors**2, strict=True))
        diagnostics.setdefault("weights", weights)
    seconds = time.perf_counter() - start
    checksums = {"data": _checksum(problem.x, problem.y, problem.noise_sd)}
    if assembly.emulator:
        outputs = [np.column_stack([t.data.x, t.values]) for t in assembly.training]
        checksums["runs"] = _checksum(np.concatenate([table.ravel() for table in outputs]))
    names = dict(assembly.names)
    if "field_surrogate" not in diagnostics:
        names["field_surrogate"] = None
    contents = {
        "format_version": FORMAT_VERSION,
        **names,
        "domain": problem.domain.kind,
        "theta": space.show(estimate.theta),
        **_uncertainty(estimate, space),
        "interval_for": assembly.estimator.interval_for if estimate.interval else None,
        "distance": estimate.distance,
        "alternatives": [
            {"theta": space.show(other.theta), "distance": other.distance}
            for other in estimate.alternatives
        ],
        "warnings": problem.warnings,
        "simulator_calls": assembly.direct.meter.calls,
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
    return ResultData(plain_json(contents), _fitted_model(assembly, problem, estimate))


def _fitted_model(assembly: Assembly, problem: Problem, estimate: Estimate) -> FittedModel:
    """What the result keeps. Whatever costs simulator calls waits until it is asked for."""
    setup, found, checks = problem.setup, problem.last_search, {}
    for name, training in zip(assembly.signature.responses, assembly.training, strict=False):
        if training.errors is not None:
            pairs = np.array([training.values.ravel(), (training.values - training.errors).ravel()])
            rows = np.linspace(0, pairs.shape[1] - 1, min(pairs.shape[1], _MOST_CHECKS))
            checks[name] = pairs[:, rows.astype(int)]
    origin = assembly.names["simulator"], assembly.direct.simulator, assembly.settings
    return FittedModel(
        space=setup.parameters,
        rho=setup.rho,
        readings=setup.responses.readings,
        chains=estimate.chains if isinstance(estimate, PosteriorEstimate) else {},
        checks=checks,
        make_predictor=lambda: make_predictor(setup, problem.field_fit, estimate),
        make_profiles=lambda: {} if found is None else profile_curves(found),
        recipe=lambda: (
            None if assembly.emulator else write_recipe(*origin, assembly.registry.folder)
        ),
    )


def _uncertainty(estimate: Estimate, space: Space) -> dict[str, Any]:
    interval: dict[str, Any] = dict(estimate.interval)
    error: dict[str, Any] = dict(estimate.standard_error)
    budget = dict(estimate.error_budget)
    for j, variable in enumerate(space.variables):
        if variable.labels and variable.name in interval and estimate.draws is not None:
            # Text has no order, so its interval is the fewest levels that hold 95% of the draws.
            shares = np.bincount(estimate.draws[:, j].astype(int)) / len(estimate.draws)
            order = np.argsort(-shares, kind="stable")
            kept = order[: np.searchsorted(np.cumsum(shares[order]), 0.95) + 1]
            interval[variable.name], error[variable.name] = [variable.labels[i] for i in kept], None
            budget.pop(variable.name, None)
    ranges = {name: own for name, own in estimate.ranges.items() if name not in space.texts}
    return {"interval": interval, "ranges": ranges, "standard_error": error, "error_budget": budget}


def _checksum(*columns: Array | None) -> str:
    table = np.column_stack([column for column in columns if column is not None])
    return hashlib.sha256(table.astype("<f8").tobytes()).hexdigest()
