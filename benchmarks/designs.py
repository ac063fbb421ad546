"""The default `l2` beside least squares, on the designs that laboratories use.

python benchmarks/designs.py [REPEATS] [CASE ...]
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import laboratory

CASES = laboratory.RIGHT | laboratory.WRONG


def measure(repeats, name):
    """Each figure is that of the parameter for which it is worst."""
    errors, widths, covered, results = CASES[name].repeat(range(repeats))
    plain, _, plain_covered, _ = CASES[name].repeat(range(repeats), estimator="ols")
    rmse, plain_rmse = (np.sqrt(np.mean(own**2, axis=0)) for own in (errors, plain))
    warned = Counter(code for r in results for code in {w["code"] for w in r.warnings})
    cells = [
        name,
        f"{np.max(rmse / plain_rmse):.2f}",
        f"{covered.mean(axis=0).min():.1%}",
        f"{plain_covered.mean(axis=0).min():.1%}",
        f"{np.max(widths.mean(axis=0) / (2 * 1.96 * rmse)):.2f}",
        f"{np.median([r.simulator_calls for r in results]):.0f}",
        ", ".join(f"{code} {count / repeats:.0%}" for code, count in warned.items()),
    ]
    return " | ".join(cells)


if __name__ == "__main__":
    print("case | RMSE over ols's | l2 covers | ols covers | width over 3.92 RMSE | calls | warns")
    with ProcessPoolExecutor() as pool:
        each = partial(measure, int(sys.argv[1]) if sys.argv[1:] else 400)
        for row in pool.map(each, sys.argv[2:] or CASES):
            print(row, flush=True)
