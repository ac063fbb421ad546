"""Coverage under noise that is not independent and normal, and the choice on noise that is.

python benchmarks/noise.py [REPEATS] [FIRST_SEED] [CASE ...]
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import calframe
import noisy
import problems


def row(name, *shares):
    return " | ".join([name, *(f"{share:.1%}" for share in shares)])


def by_default(seeds, name):
    case = noisy.CASES[name]
    covered, results = case.repeat(seeds)
    warned = np.array([bool(noisy.codes(result) & noisy.CHECKS) for result in results])
    chosen = np.mean([not noisy.stays_normal(result) for result in results])
    either = (covered | warned[:, None]).mean(axis=0).min()
    return row(name, covered.mean(axis=0).min(), either, chosen)


def by_least_squares(seeds, name):
    case = noisy.CASES[name]
    modelled, _ = case.repeat(seeds, estimator="ols", noise=case.noise)
    covered, results = case.repeat(seeds, estimator="ols")
    warned = np.array([bool(noisy.codes(result) & noisy.CHECKS) for result in results])
    either = (covered | warned[:, None]).mean(axis=0).min()
    return row(name, modelled.mean(axis=0).min(), covered.mean(axis=0).min(), either)


def on_clean_noise(seeds, name):
    pairs = [
        [calframe.calibrate(**problems.experiment(name, seed), noise=n) for n in (None, "normal")]
        for seed in seeds
    ]
    same = [auto.simulator_calls == normal.simulator_calls for auto, normal in pairs]
    return row(name, np.mean([noisy.stays_normal(auto) for auto, _ in pairs]), np.mean(same))


TABLES = {
    "l2 by default | covers | covers or warns | takes another model": (by_default, [*noisy.CASES]),
    "ols | covers with its model | with normal noise | that, or warns": (
        by_least_squares,
        [name for name, case in noisy.CASES.items() if not case.wrong],
    ),
    "clean noise | stays normal | as many calls as noise=normal": (
        on_clean_noise,
        [*problems.EXPERIMENTS],
    ),
}

if __name__ == "__main__":
    repeats = int(sys.argv[1]) if sys.argv[1:] else 400
    first = int(sys.argv[2]) if sys.argv[2:] else 0
    with ProcessPoolExecutor() as pool:
        for heading, (measure, names) in TABLES.items():
            print(heading)
            wanted = [name for name in names if name in (sys.argv[3:] or names)]
            for line in pool.map(partial(measure, range(first, first + repeats)), wanted):
                print(line, flush=True)
