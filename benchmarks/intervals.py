"""How often L2's 95% interval covers θ*, over repeated noisy experiments.

python benchmarks/intervals.py [REPEATS] [CASE ...]
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import problems


def main(repeats, cases):
    print("case | coverage by parameter | RMSE | least squares' RMSE | share by profiles")
    for case in cases or problems.EXPERIMENTS:
        covered, errors, drawn = problems.repeat(case, range(repeats))
        plain = problems.repeat(case, range(repeats), estimator="ols")[1]
        rmse = [" ".join(f"{v:.2g}" for v in np.sqrt(np.mean(e**2, 0))) for e in (errors, plain)]
        shares = " ".join(f"{share:.1%}" for share in covered.mean(axis=0))
        print(f"{case} | {shares} | {rmse[0]} | {rmse[1]} | {drawn.mean():.0%}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 400, sys.argv[2:])
