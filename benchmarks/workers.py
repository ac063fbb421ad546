"""How much faster 8 workers make runs than one, on a simulator that sleeps.

    python benchmarks/workers.py

Each time is that of a whole batch: starting the workers, the runs, the store, and shutting down.
"""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from calframe import Executor, Signature
from calframe._runs.runner import Runner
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
        with Runner(simulator, signature, executor, Path(folder, "runs.sqlite")) as runner:
            outcomes = runner.run([(np.ones((1, 1)), np.array([k])) for k in range(runs)])
        taken = time.perf_counter() - start
    assert [outcome.y.item() for outcome in outcomes] == list(range(runs))
    return taken


def measure(runs: int = 40, seconds: float = 3.0) -> dict:
    """By executor: the seconds with `one` worker and with `eight`, and their `ratio`."""
    figures = {}
    for name, kind in ("local", LocalExecutor), ("dask", DaskExecutor):
        many, one = (elapsed(kind(workers=count), runs, seconds) for count in (WORKERS, 1))
        figures[name] = {"one": one, "eight": many, "ratio": one / many}
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--seconds", type=float, default=3.0, help="the length of a run")
    for name, row in measure(**vars(parser.parse_args())).items():
        print(
            f"{name}: {row['one']:.1f} s with 1 worker, {row['eight']:.1f} s with {WORKERS}; "
            f"ratio {row['ratio']:.2f} (target at least {TARGET})"
        )
