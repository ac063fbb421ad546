"""Coverage under noise that is not independent and normal: with its model, and with the defaults.

python benchmarks/noise.py [REPEATS] [CASE ...]
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import noisy


def measure(repeats, task):
    name, estimator = task
    case = noisy.CASES[name]
    covered, codes = case.repeat(range(repeats), estimator=estimator, noise=case.noise)
    plain, plain_codes = case.repeat(range(repeats), estimator=estimator)
    warned = np.array([case.code in own for own in plain_codes])
    shares = [
        *covered.mean(axis=0),
        np.mean([bool(own & noisy.CHECKS) for own in codes]),
        plain.mean(axis=0).min(),
        np.mean(plain.all(axis=1) | warned),
    ]
    return " | ".join([name, estimator, *(f"{share:.1%}" for share in shares)])


if __name__ == "__main__":
    print("case | estimator | a covered | k covered | warns | defaults: cover | cover or warn")
    tasks = [
        (name, estimator)
        for name in sys.argv[2:] or noisy.CASES
        for estimator in ("l2", "ols")[: 2 - noisy.CASES[name].wrong]
    ]
    with ProcessPoolExecutor() as pool:
        for row in pool.map(partial(measure, int(sys.argv[1]) if sys.argv[1:] else 400), tasks):
            print(row, flush=True)
