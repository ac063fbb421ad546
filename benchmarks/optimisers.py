"""Measures calframe's own optimisers against SciPy's, each put in its place in turn.

python benchmarks/optimisers.py
"""

import os
import sys
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.optimize import least_squares, minimize
from speed_problems import emulation

import calframe
from calframe._search.descent import Descent
from calframe_kernel import KernelSurrogate
from calframe_kernel._descent import LocalOptimum

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("CALFRAME_DATA") or ROOT.parent / "shared" / "data")
sys.path.insert(0, str(ROOT / "tests"))

import problems  # noqa: E402


def trust_region(residuals, jacobian_at, u, *, tolerance, iterations, **_):
    found = least_squares(
        residuals,
        u,
        lambda v: jacobian_at(v, residuals(v)),
        bounds=(0, 1),
        xtol=tolerance,
        ftol=None,
        gtol=1e-15,
        max_nfev=2 * iterations,
    )
    return Descent(found.x, found.fun, found.success, None)


def one_by_one(objective, cost, levels, starts, *, shifts, iterations, **_):
    fits = [
        least_squares(
            lambda u, shift=shift: objective.residuals(levels, u) + shift,
            start,
            bounds=(0, 1),
            max_nfev=iterations,
        )
        for start, shift in zip(starts, shifts, strict=True)
    ]
    return np.array([fit.x for fit in fits]), np.array([fit.cost for fit in fits])


def quasi_newton(evaluate, point, bounds, *, tolerances, **_):
    def value_and_gradient(at):
        here = evaluate(at)
        return here.value, here.derivatives()[0]

    found = minimize(
        value_and_gradient, point, jac=True, method="L-BFGS-B", bounds=bounds.T, tol=1e-7
    )
    here = evaluate(found.x)
    return LocalOptimum(here.value, found.x, here.weights, here.unexplained)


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


SEARCH = "calframe._search.objective.descend"
DRAWS = "calframe._intervals.drawn_projection.descend_many"
L1 = {"name": "lp", "p": 1}
TUNING = "calframe_kernel._tuning.descend"
CASES = {
    "search, 10 waves": (SEARCH, trust_region, noisy("wave_even")),
    "search, NIST": (SEARCH, trust_region, nist),
    "interval draws, 10 decays in L1": (DRAWS, one_by_one, noisy("decay", norm=L1)),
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
    for title, (target, replacement, work) in CASES.items():
        own = timed(work)
        with patch(target, replacement):
            print(f"| {title} | {own} | {timed(work)} |", flush=True)
