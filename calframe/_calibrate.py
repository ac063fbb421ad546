"""Runs one calibration and reports on it."""

import hashlib
import platform
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from calframe import __version__
from calframe._assembly import Assembly, Data, Settings, assemble
from calframe._diagnosis import diagnose
from calframe._interfaces import Simulator
from calframe._kernels import Array
from calframe._options import build
from calframe._result import Result


def calibrate(
    simulator: Callable[..., Any] | Simulator | Mapping[str, Any],
    x: Any,
    y: Any,
    *,
    parameters: Mapping[str, Any],
    inputs: Mapping[str, Any] | Sequence[str] | None = None,
    noise_sd: str | ArrayLike = "estimate",
    response: str | None = None,
    **settings: Any,
) -> Result:
    """Find the parameters that bring a simulator closest to measurements. Writes no files.

    Parameters
    ----------
    simulator : callable, Simulator or mapping
        A function ``f(x, theta)`` from (n, d) and (q,) to (n,), or a simulator component.
    x : (n, d) array, (n,) array, data frame or mapping of columns
    y : (n,) array, or the name of a column of `x`
    parameters, inputs : mappings
        Each name maps to (low, high) or to the study's mapping. Inputs default to the columns
        of `x` and their ranges.
    noise_sd : "estimate", float, (n,) array, or the name of a column of `x`
        0 means exact data.
    response : str, optional
        The output's column in a table of runs; by default the name of `y`, or "y".
    **settings
        The study's keys `estimator`, `norm`, `surrogate`, `field_surrogate`, `domain`, `design`,
        `plugins` and `seed`. A component is a name, a mapping with `name`, or an instance.

    Raises
    ------
    InputError, ComputationError
    """
    given = {"simulator": simulator, "parameters": parameters, "inputs": inputs, **settings}
    label = response or (y if isinstance(y, str) else getattr(y, "name", None)) or "y"
    data = Data(x=x, y=y, noise_sd=noise_sd, response=str(label))
    return solve(build(Settings, given, "", Path()), data, Path())


def solve(settings: Settings, data: Data, folder: Path) -> Result:
    """Assemble the problem and estimate."""
    start = time.perf_counter()
    assembly = assemble(settings, data, folder)
    return conclude(assembly, time.perf_counter() - start)


def conclude(assembly: Assembly, setup_seconds: float) -> Result:
    """Run the estimator of an assembled problem."""
    problem, start = assembly.problem, time.perf_counter()
    estimate = assembly.estimator.estimate(problem)
    diagnostics = {**estimate.diagnostics, **diagnose(assembly, estimate)}
    seconds = time.perf_counter() - start
    checksums = {"data": _checksum(problem.x, problem.y, problem.noise_sd)}
    if assembly.emulator:
        checksums["runs"] = _checksum(assembly.emulator.data.x, assembly.emulator.data.y)
    names = dict(assembly.names)
    if "reality" not in vars(problem):
        names["field_surrogate"] = None
    return Result._from_record(
        {
            **names,
            "domain": problem.domain.kind,
            "theta": dict(estimate.theta),
            "distance": estimate.distance,
            "alternatives": [asdict(minimum) for minimum in estimate.alternatives],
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
        }
    )


def _checksum(*columns: Array | None) -> str:
    table = np.column_stack([column for column in columns if column is not None])
    return hashlib.sha256(table.astype("<f8").tobytes()).hexdigest()
