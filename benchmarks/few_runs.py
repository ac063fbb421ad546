"""Few runs of an expensive simulator, against the same estimator on the simulator itself.

    python benchmarks/few_runs.py [SEEDS] [SETTING ...]

The row for DFO-LS needs that package, which is under the GPL and so in no extra.
"""

import logging
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
from scipy.stats import qmc

import calframe
from calframe._design.chooser import Chooser

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import problems
from expensive import CASES, against

NONE = {"name": "bayes_ko", "discrepancy": "none"}


def curves(each=None, **keys):
    return lambda q: {"per_run": "curve", **({"runs": each * q} if each else {}), **keys}


def points(each, **keys):
    return lambda q: {"runs": each * (q + 1), **keys}


def from_table(case, seed, design, keys):
    """The calibration from a file of the `design`'s runs, which lie on a Latin hypercube."""
    q, count = len(case.truth), design["runs"]
    unit = qmc.LatinHypercube(q + 1, rng=seed).random(count)
    rows = []
    for share, *u in unit:
        theta = theta_at(case, u)
        t = case.t if "per_run" in design else np.array([case.t.min() + share * np.ptp(case.t)])
        rows.append(np.c_[t, np.tile(theta, (len(t), 1)), case.function(t, theta)])
    header = ",".join(["x", *(f"p{j}" for j in range(q)), "y"])
    with TemporaryDirectory() as folder:
        path = Path(folder, "runs.csv")
        np.savetxt(path, np.vstack(rows), delimiter=",", header=header, comments="")
        return case.calibrate(seed, simulator={"name": "table", "path": path}, **keys)


def theta_at(case, u):
    """The θ at `u` in the unit cube, on the parameters' scales."""
    logs = np.isin(np.arange(len(case.truth)), case.logs)
    low, high = np.log(np.transpose(case.bounds), where=logs, out=np.array(case.bounds, float).T)
    theta = low + u * (high - low)
    theta[logs] = np.exp(theta[logs])
    return theta


# The design for q parameters, the other keys, and the error and width that count as right.
SETTINGS = {
    "curves": (curves(15), {}, 0.3, 1.3),
    "polynomial": (curves(15), {"surrogate": "polynomial"}, 0.3, 1.3),
    "gpytorch": (curves(15), {"surrogate": "gpytorch"}, 0.3, 1.3),
    "batches": (curves(25, batch=8), {}, 0.3, 1.3),
    "open": (curves(), {}, 0.3, 1.3),
    "points": (points(60), {}, 1.0, 1.5),
    "bayes": (curves(20), {"estimator": NONE}, 0.2, 1.3),
    "few-curves": (curves(5), {}, 0.3, 1.3),
    "few-points": (points(15), {}, 1.0, 1.5),
    "filling": (curves(20, sequential=False), {}, 0.3, 1.3),
    "table-curves": (curves(20), {}, 0.3, 1.3),
    "table-points": (points(20), {}, 1.0, 1.5),
}


def trial(task):
    setting, name, seed = task
    (design, keys, most_error, most_width), case = SETTINGS[setting], CASES[name]
    q, seconds, after = len(case.truth), [0.0], Chooser.after

    def timed(chooser, runs):
        start, batch = time.process_time(), after(chooser, runs)
        seconds.append(time.process_time() - start)
        return batch

    direct = case.calibrate(seed, **{key: keys[key] for key in keys.keys() - {"surrogate"}})
    with patch.object(Chooser, "after", timed):
        if setting.startswith("table"):
            result = from_table(case, seed, design(q), keys)
        else:
            result = case.calibrate(seed, design=design(q), **keys)
    error, width, held = against(result, direct)
    warned = any(warning["code"] == "poor_surrogate" for warning in result.warnings)
    right = error <= most_error and width <= most_width
    return right, held or warned, warned and right, error, result.simulator_calls / q, max(seconds)


def dfo_ls(task):
    """Whether it is within 0.3 standard errors of `ols` after 15 curves a parameter."""
    import dfols

    name, seed = task
    case, seen = CASES[name], []
    y, direct = case.arguments(seed)["y"], case.calibrate(seed, estimator="ols")
    q = len(case.truth)

    def residuals(u):
        theta = theta_at(case, u)
        r = case.function(case.t, theta) - y
        misses = np.abs(theta - list(direct.theta.values())) / list(direct.standard_error.values())
        seen.append((r @ r, misses.max()))
        return r

    with warnings.catch_warnings(action="ignore"):
        dfols.solve(residuals, np.full(q, 0.5), bounds=(np.zeros(q), np.ones(q)), maxfun=15 * q)
    return min(seen)[1] <= 0.3


def wave(seed):
    arguments = problems.experiment("wave_even", seed) | {"seed": seed}
    result = calframe.calibrate(**arguments | {"design": {"runs": 30, "per_run": "curve"}})
    return against(result, calframe.calibrate(**arguments))[0] <= 1


def main(seeds, settings):
    print("| Setting | Trials | Right | Holds or warns | Right, yet warns | Median error | Runs |")
    with ProcessPoolExecutor(initializer=logging.disable, initargs=[logging.WARNING]) as pool:
        for setting in (name for name in settings if name in SETTINGS):
            rows = np.array(list(pool.map(trial, product([setting], CASES, range(seeds)))), float)
            shares = " | ".join(f"{share:.1%}" for share in rows[:, :3].mean(axis=0))
            error, runs = np.median(rows[:, 3:5], axis=0)
            print(f"| {setting} | {len(rows)} | {shares} | {error:.2g} | {runs:.1f} |")
            by_case = dict(zip(CASES, rows.reshape(len(CASES), seeds, -1), strict=True))
            misses = {name: int(seeds - each[:, 0].sum()) for name, each in by_case.items()}
            print("  Not right:", {name: count for name, count in misses.items() if count})
            slowest = by_case["layers"][:, 5].max()
            print(f"  The slowest choice at ten parameters took {slowest:.2f} s.", flush=True)
        if "wave" in settings:
            print(f"The wave's best basin: {sum(pool.map(wave, range(20)))} of 20 seeds")
        with suppress(ImportError):
            if "dfo-ls" in settings:
                right = np.mean(list(pool.map(dfo_ls, product(CASES, range(seeds)))))
                print(f"DFO-LS, with no intervals: {right:.1%} right")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10, sys.argv[2:] or [*SETTINGS, "wave", "dfo-ls"])
