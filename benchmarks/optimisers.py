"""Measures calframe's own optimisers against SciPy's, each put in its place in turn.

python benchmarks/optimisers.py
"""

import os
import sys
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.optimize import least_squares, minimize
from speed_problems import emulation

import calframe
from calframe._search.basin import Basin
from calframe._search.descent import descend_all
from calframe_kernel import KernelSurrogate
from calframe_kernel._descent import LocalOptimum

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("CALFRAME_DATA") or ROOT.parent / "shared" / "data")
sys.path.insert(0, str(ROOT / "tests"))

import problems  # noqa: E402


def trust_region(objective, starts, effort=None, stops=None):
    """One descent after another. Those of a profile, which hold a parameter, stay calframe's."""
    if effort and effort.held is not None:
        return descend_all(objective, starts, effort, stops)
    rough, basins = bool(effort and effort.rough), []
    for start in starts:
        fit = least_squares(
            partial(objective.residuals, start.levels),
            start.u,
            lambda u, at=start.levels: objective.slopes(Basin(u.copy(), at), rough=rough),
            bounds=(0, 1),
            xtol=1e-4 if rough else 1e-13,
            ftol=None,
            gtol=1e-15,
        )
        distance = float(np.linalg.norm(fit.fun))
        basins.append(Basin(fit.x, start.levels, distance, fit.success, start.from_initial))
    return basins


def quasi_newton(evaluate, point, bounds, *, tolerances, **_):
    def value_and_gradient(at):
        here = evaluate(at)
        return here.value, here.derivatives()[0]

    fit = minimize(
        value_and_gradient, point, jac=True, method="L-BFGS-B", bounds=bounds.T, tol=1e-7
    )
    here = evaluate(fit.x)
    return LocalOptimum(here.value, fit.x, here.weights, here.unexplained)


def noisy(case, **settings):
    def work():
        results = [
            calframe.calibrate(**problems.experiment(case, seed), **settings) for seed in range(10)
        ]
        return f"{np.mean([result.simulator_calls for result in results]):,.0f} calls each"

    return work


def nist():
    digits, calls = [], 0
    for name in problems.NIST:
        arguments, certified, _ = problems.nist(DATA, name)
        result = calframe.calibrate(**arguments)
        digits.append(-np.log10(np.abs(list(result.theta.values()) / certified - 1).max()))
        calls += result.simulator_calls
    return f"{calls:,} calls, at least {min(digits):.1f} digits"


def emulator():
    x, y, new, truth = emulation(1000, 0)
    fitted = KernelSurrogate().fit(calframe.Observations.pool(x, y), np.random.default_rng(0))
    return f"held-out RMSE {np.sqrt(np.mean((fitted.mean(new) - truth) ** 2)):.4f}"


SEARCH = [f"calframe._search.{module}.descend_all" for module in ("descent", "minima", "tally")]
TUNING = ["calframe_kernel._tuning.descend"]
CASES = {
    "search, 10 waves": (SEARCH, trust_region, noisy("wave_even")),
    "search, NIST": (SEARCH, trust_region, nist),
    "kernel scales, 10 decays from 40 runs": (TUNING, quasi_newton, noisy("decay_40_runs")),
    "kernel scales, 1,000 runs": (TUNING, quasi_newton, emulator),
}


def timed(work):
    start = time.perf_counter()
    said = work()
    return f"{time.perf_counter() - start:.2f} s, {said}"


if __name__ == "__main__":
    noisy("decay_40_runs")()
    print("| Work | calframe's | SciPy's |\n|---|---|---|")
    for title, (targets, replacement, work) in CASES.items():
        ours = timed(work)
        with ExitStack() as patches:
            for target in targets:
                patches.enter_context(patch(target, replacement))
            print(f"| {title} | {ours} | {timed(work)} |", flush=True)
