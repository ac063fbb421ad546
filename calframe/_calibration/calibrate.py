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
from calframe._base.options import build
from calframe._base.threads import limited
from calframe._calibration.assembly import assemble
from calframe._calibration.diagnosis import diagnose
from calframe._calibration.preparation import Assembly
from calframe._calibration.result import Result
from calframe._data.measurements import Data
from calframe._data.variables import Space
from calframe._registry.settings import Settings
from calframe._search.estimate import Estimate
from calframe._simulation.simulator import Simulator
from calframe._storage.fitted_model import gather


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
        `executor`, `store`, `plugins`, `threads` and `seed`. A component is a name, a mapping with
        `name`, or an instance.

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
    return conclude(assembly, time.perf_counter() - start)


def conclude(assembly: Assembly, setup_seconds: float) -> Result:
    """Run the estimator of an assembled problem."""
    problem, start = assembly.problem, time.perf_counter()
    with limited(assembly.settings.threads):
        estimate = assembly.estimator.estimate(problem)
        diagnostics = {**estimate.diagnostics, **diagnose(assembly, estimate)}
    layout, space = problem._field.layout, problem._space
    if len(layout.responses) > 1:
        diagnostics["weights"] = dict(zip(layout.responses, layout.factors**2, strict=True))
    seconds = time.perf_counter() - start
    checksums = {"data": _checksum(problem.x, problem.y, problem.noise_sd)}
    if assembly.emulator:
        outputs = [np.column_stack([t.data.x, t.values]) for t in assembly.training]
        checksums["runs"] = _checksum(np.concatenate([table.ravel() for table in outputs]))
    names = dict(assembly.names)
    if "_reality" not in vars(problem):
        names["field_surrogate"] = None
    return Result._from_record(
        {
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
            "warnings": problem._warnings,
            "simulator_calls": assembly.cheap.calls,
            "diagnostics": diagnostics,
            "timing": {
                "setup": setup_seconds,
                "estimate": seconds,
                "total": setup_seconds + seconds,
            },
            "versions": {
                "calframe": __version__,
                "python": platform.python_version(),
                "numpy": np.__version__,
                "scipy": scipy.__version__,
            },
            "seed": problem.seed,
            "checksums": checksums,
        },
        _evidence=gather(assembly, estimate),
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
    return {"interval": interval, "standard_error": error, "error_budget": budget}


def _checksum(*columns: Array | None) -> str:
    table = np.column_stack([column for column in columns if column is not None])
    return hashlib.sha256(table.astype("<f8").tobytes()).hexdigest()
