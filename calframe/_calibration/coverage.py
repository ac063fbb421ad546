"""Warns where the measurements or the runs do not reach."""

from collections.abc import Mapping
from itertools import compress

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import KDTree

from calframe._base.arrays import Array
from calframe._calibration.assembly import Assembly
from calframe._data.curves import Curves
from calframe._data.observations import distinct_rows
from calframe._data.variables import Space
from calframe._prediction.predictor import BEYOND
from calframe._problem.problem import Problem
from calframe._search.estimate import Estimate
from calframe._simulation.simulator import Runs

# A grid is coarse if its interpolation error exceeds this share of the runs' spread.
_COARSE = 0.02


def check_inputs(problem: Problem, covered: Mapping[str, Array], what: str, way_out: str) -> None:
    domain = problem.domain
    lower, upper = domain.lower, domain.upper
    if domain.kind != "box":
        lower, upper = domain.points.min(axis=0), domain.points.max(axis=0)
    for v, low, high in zip(domain.space.variables, lower, upper, strict=True):
        if (name := v.name) in covered:
            least, most = covered[name].min(), covered[name].max()
            a, b, c, d = v.warp(np.array([low, max(least, low), most, high]))
            if max(b - a, d - c) > BEYOND * (d - a):
                problem.warn(
                    "extrapolation",
                    f"The {what} cover {name} from {least:g} to {most:g}, but the domain runs "
                    f"from {low:g} to {high:g}. Narrow its bounds, or {way_out}.",
                )


def check_runs(
    assembly: Assembly, problem: Problem, runs: Runs, failed: Array, estimate: Estimate
) -> None:
    space = assembly.space
    theta = space.vector(estimate.theta)
    if len(failed):
        near = _nearness(space, runs.theta, failed, theta)
        cause = "".join(
            f" The first: {first.rstrip('.')}. If the fault has passed, set "
            "simulator.retry_failed=true to make them again."
            for first in assembly.spent.causes[:1]
        )
        problem.warn(
            "failed_runs",
            f"{len(failed)} of {len(failed) + len(runs.y)} simulator runs have no output or a "
            f"missing value and were left out. {near}{cause}",
        )
    if assembly.layout.series is None:
        _check_run_inputs(assembly, problem, runs)
    beyond = [
        not column.min() <= value <= column.max()
        for value, column in zip(theta, runs.theta.T, strict=True)
    ]
    for j in np.flatnonzero(beyond):
        problem.warn(
            "extrapolation",
            f"{space.names[j]}={theta[j]:.6g} lies outside the simulator runs "
            f"({runs.theta[:, j].min():g} to {runs.theta[:, j].max():g}). Add runs there.",
        )
    if not any(beyond) and (nearest := _stranded(space, runs.theta, theta)) is not None:
        problem.warn(
            "extrapolation",
            f"The estimate lies outside the cloud of simulator runs; the nearest is at "
            f"{space.format(nearest)}. Add runs around the estimate, or state under `constraints` "
            "what keeps them away.",
        )


def _stranded(space: Space, runs: Array, theta: Array) -> Array | None:
    """The run nearest to θ̂, if θ̂ lies much further from the runs than they do from each other."""
    runs = distinct_rows(runs)[0]
    features = space.features(np.vstack([theta, runs]))
    gaps = (features[1:] - features[0]) / np.maximum(np.ptp(features, axis=0), 1e-300)
    if len(runs) < 3:
        return None
    apart = KDTree(gaps).query(gaps[:: len(gaps) // 2000 + 1], 2)[0][:, 1]
    usual, lengths = np.quantile(apart, 0.95), np.linalg.norm(gaps, axis=1)
    # The last row makes the weights sum to one, which gives the distance from the convex hull.
    hull = nnls(np.vstack([gaps.T, np.full(len(gaps), 100.0)]), np.append(0 * gaps[0], 100))[1]
    return runs[lengths.argmin()] if hull > 1.25 * usual or lengths.min() > 2.5 * usual else None


def _check_run_inputs(assembly: Assembly, problem: Problem, runs: Runs) -> None:
    across = [name for name in assembly.signature.inputs if name not in runs.grid]
    covered = dict(zip(across, runs.x.T, strict=True)) | dict(runs.grid)
    check_inputs(problem, covered, "simulator runs", "add runs there")
    continuous = [not v.levels for v in problem.domain.inputs.variables if v.name in runs.grid]
    if any(continuous) and not assembly.behaviour.scatter:
        sample = runs.y[:: len(runs.y) // 50 + 1]
        error = float(np.mean(Curves(tuple(runs.grid.values()), sample.T).roughness(continuous)))
        fewest = min(map(len, compress(runs.grid.values(), continuous)))
        if fewest < 4 or error > _COARSE * np.sqrt(np.mean(runs.y.var(axis=0))):
            problem.warn(
                "poor_surrogate",
                f"The curves have too few points ({fewest} along an input) to be interpolated "
                "well, and the intervals leave that error out. Raise design.grid, or add columns.",
            )


def _nearness(space: Space, finished: Array, failed: Array, theta: Array) -> str:
    """A sentence on how many of the runs nearest to θ̂ failed."""
    failed = failed[np.isfinite(failed).all(axis=1)]
    with np.errstate(all="ignore"):
        features = space.features(np.vstack([theta, failed, finished]))
    span = np.maximum(np.ptp(features, axis=0), 1e-300)
    gaps = np.linalg.norm((features[1:] - features[0]) / span, axis=1)
    nearest = np.argsort(gaps, kind="stable")[: int(np.clip(len(gaps) // 5, 3, 20))]
    near = nearest[nearest < len(failed)]
    if not len(near):
        return f"None is among the {len(nearest)} runs nearest the estimate."
    return (
        f"{len(near)} of the {len(nearest)} runs nearest the estimate failed, the nearest at "
        f"{space.format(failed[near[0]])}, so it may be off: mend the cause and run them again."
    )
