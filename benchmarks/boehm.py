"""Boehm's ODE, whose six rates each have ten decades: the fit and its cost, seed by seed.

python benchmarks/boehm.py [SEEDS]
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import calframe

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("CALFRAME_DATA") or ROOT.parent / "shared" / "data")
sys.path.insert(0, str(ROOT / "tests"))

import problems  # noqa: E402


def measure(seed):
    arguments = problems.boehm(DATA)
    result = calframe.calibrate(**arguments, seed=seed)
    likelihood = problems.boehm_likelihood(arguments, result)
    sides = result.diagnostics["uncertainty"]["open"]
    return f"{seed} | {likelihood:.3f} | {result.simulator_calls} | {sides}"


if __name__ == "__main__":
    print("seed | minus the log-likelihood (published: 138.222) | calls | open")
    with ProcessPoolExecutor() as pool:
        for row in pool.map(measure, range(int(sys.argv[1]) if sys.argv[1:] else 5)):
            print(row, flush=True)
