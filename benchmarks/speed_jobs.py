"""calframe's side of each measurement. Each function runs in a child process."""

from pathlib import Path

import numpy as np
from speed_child import ROOT
from speed_problems import Cosines, emulation
from speed_timing import medians, timed

import calframe
import problems

SPOT_WELD = ROOT / "examples" / "spotweld" / "study.yaml"


def _figures(seconds: float, result: calframe.Result) -> dict:
    """The time, the first parameter's estimate and interval, and the least ESS a second."""
    name = next(iter(result.theta))
    figures = {"seconds": seconds, "theta": result.theta[name]}
    if name in result.interval:
        figures["low"], figures["high"] = result.interval[name]
    if sizes := result.diagnostics.get("ess_bulk"):
        figures["rate"] = min(sizes.values()) / seconds
    return figures


def experiment(case: str, size: int, seeds: int, **settings) -> dict:
    """`calibrate` on one of the tests' noisy experiments."""

    def trial(seed: int, size: int = size) -> dict:
        arguments = problems.experiment(case, seed, size) | settings
        return _figures(*timed(calframe.calibrate, **arguments))

    return medians(trial, seeds, lambda seed: trial(seed, min(size, 51)))


def spot_weld(seeds: int) -> dict:
    """`bayes_ko`, from reading the tables to the diagnostics, without the run folder's files."""

    def trial(seed: int) -> dict:
        overrides = ["estimator=bayes_ko", "report=false", f"seed={seed}"]
        result = calframe.run(SPOT_WELD, [*overrides, f"output_dir='{Path.cwd()}'"])
        return _figures(result.to_dict()["timing"]["total"], result)

    return medians(trial, seeds)


def emulator(runs: int, seeds: int) -> dict:
    """The time of the default surrogate's fit, and its held-out RMSE."""
    from calframe_kernel import KernelSurrogate

    def trial(seed: int, runs: int = runs) -> dict:
        x, y, new_x, new_y = emulation(runs, seed)
        rng = np.random.default_rng(seed)
        seconds, fit = timed(lambda: KernelSurrogate().fit(calframe.Observations.pool(x, y), rng))
        return {"seconds": seconds, "error": np.sqrt(np.mean((fit.mean(new_x) - new_y) ** 2))}

    return medians(trial, seeds, lambda seed: trial(seed, 50))


def cosines(
    observations: int,
    inputs: int,
    parameters: int,
    noise: float = 0.1,
    runs: int | None = None,
    scatter: float = 0.0,
) -> dict:
    """One `l2` calibration, on a table if there are `runs`, or its `refusal`.

    The time includes reading the table, and loading PyTorch if the size calls for it.
    """
    problem = Cosines(inputs, parameters)
    arguments = problem.experiment(observations, noise)
    if runs:
        problem.write_runs(Path("runs.csv"), runs, scatter)
        arguments["simulator"] = {"name": "table", "path": "runs.csv"}
    calframe.calibrate(**Cosines(1, 1).experiment(20, 0.1))
    try:
        seconds, result = timed(calframe.calibrate, **arguments)
    except calframe.InputError as error:
        return {"refusal": " ".join(str(error).split())}
    return {
        "seconds": seconds,
        "error": np.abs(np.array(list(result.theta.values())) - problem.star).max(),
        "surrogate": result.to_dict()["surrogate" if runs else "field_surrogate"],
        "warnings": sorted({warning["code"] for warning in result.warnings}),
    }
