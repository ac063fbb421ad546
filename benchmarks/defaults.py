"""The default answer on the random problems of tests/random_problems.py, by class of design.

    python benchmarks/defaults.py [PROBLEMS] [FIRST_SEED] [--boxed]

Each class gets that many problems with a right simulator, a slight misfit and a clear one. With
--boxed, the user gives every input its bounds.
"""

import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from random_problems import DESIGNS, MISFITS, Problem

# The warnings that say that an interval may miss θ*. One about the noise would not be true.
TRUE = {"extrapolation", "poor_fit", "not_converged", "several_minima", "not_identifiable"}


def measure(task):
    problem = Problem(*task)
    with warnings.catch_warnings(action="ignore"):
        result, ols = problem.calibrate(), problem.calibrate(estimator="ols")
        star = problem.star(result)
    (low, high), codes = np.transpose(list(result.interval.values())), result.warnings
    codes = {warning["code"] for warning in codes}
    # Errors are in units of least squares' standard errors, so that problems weigh alike.
    unit = np.array([error or np.nan for error in ols.standard_error.values()])
    errors = [np.nanmean(((list(r.theta.values()) - star) / unit) ** 2) for r in (result, ols)]
    held = (low - 1e-6 <= star) & (star <= high + 1e-6)
    return held.mean(), 1.0 if codes & TRUE else held.mean(), *errors, codes


def main(count, first, boxed):
    print("| Design | Holds θ* | Holds or warns | Warns, if right | Error, right | Error, wrong |")
    totals, warned = [], Counter()
    with ProcessPoolExecutor() as pool:
        for design in DESIGNS:
            tasks = product([design], MISFITS, range(first, first + count), [boxed])
            rows = list(pool.map(measure, tasks, chunksize=8))
            table = np.array([[*row[:4], bool(row[4])] for row in rows]).reshape(3, count, -1)
            warned.update(code for row in rows[:count] for code in row[4])
            totals.append(table)
            show(design, table)
    show("All", np.concatenate(totals, axis=1))
    print("Warnings with a right simulator:", dict(warned))


def show(name, table):
    right, _, wrong = table
    ratios = [np.sqrt(np.nanmean(rows[:, 2]) / np.nanmean(rows[:, 3])) for rows in (right, wrong)]
    shares = [table[..., 0].mean(), table[..., 1].mean(), right[:, 4].mean()]
    cells = [name, *(f"{share:.1%}" for share in shares), *(f"{ratio:.2f}" for ratio in ratios)]
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if word.isdigit()]
    main(*numbers, *(100, 2000)[len(numbers) :], "--boxed" in sys.argv)
