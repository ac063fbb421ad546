"""How much faster 8 workers make runs than one, on a simulator that sleeps.

    python benchmarks/workers.py

Each time is that of a whole batch: starting the workers, the runs, the store, and shutting down.
"""

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from calframe import Executor, Signature
from calframe._registry.registry import Registry
from calframe._simulation.runner import Runner
from calframe_executors import DaskExecutor, LocalExecutor
from calframe_simulators import PythonSimulator

WORKERS = 8
TARGET = 6


def sleeper(x: np.ndarray, theta: np.ndarray, seconds: float) -> np.ndarray:
    time.sleep(seconds)
    return theta[0] * x[:, 0]


def elapsed(executor: Executor, runs: int, seconds: float) -> float:
    simulator = PythonSimulator(function=partial(sleeper, seconds=seconds))
    signature = Signature(inputs=("t",), parameters=("k",), responses=("y",))
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        store = Path(folder, "runs.sqlite")
        with Runner(simulator, signature, executor, store, Registry().fingerprint) as runner:
            outcomes = runner.run([(np.ones((1, 1)), np.array([k])) for k in range(runs)])
        taken = time.perf_counter() - start
    assert [outcome.y.item() for outcome in outcomes] == list(range(runs))
    return taken


def measure(runs: int = 40, seconds: float = 5.0) -> dict:
    """By executor: the seconds with `one` worker and with `eight`, and their `ratio`."""
    kinds = {"local": LocalExecutor, "dask": DaskExecutor}
    many = [elapsed(kind(workers=WORKERS), runs, seconds) for kind in kinds.values()]
    # The single workers sleep nearly all the time, so they can be timed side by side.
    with ThreadPoolExecutor() as threads:
        one = list(
            threads.map(lambda kind: elapsed(kind(workers=1), runs, seconds), kinds.values())
        )
    return {
        name: {"one": slow, "eight": fast, "ratio": slow / fast}
        for name, slow, fast in zip(kinds, one, many, strict=True)
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--seconds", type=float, default=5.0, help="the length of a run")
    for name, row in measure(**vars(parser.parse_args())).items():
        print(
            f"{name}: {row['one']:.1f} s with 1 worker, {row['eight']:.1f} s with {WORKERS}; "
            f"ratio {row['ratio']:.2f} (target at least {TARGET})"
        )
