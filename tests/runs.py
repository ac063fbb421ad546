"""What the tests of runs, stores and executors share."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil

from calframe import Signature, Simulator
from calframe._base.project import Project
from calframe._registry.registry import Registry
from calframe._simulation.runner import Runner
from calframe._simulation.serialization import PortableSimulator
from calframe_executors import SerialExecutor
from calframe_simulators import PythonSimulator

SIGNATURE = Signature(inputs=("t",), parameters=("k",), responses=("y",))
X = np.array([[1.0], [2.0]])


def requests(values):
    return [(X, np.array([float(k)])) for k in values]


def runner_of(simulator, store=None, executor=None, signature=SIGNATURE, adopt=None, folders=()):
    if not isinstance(simulator, Simulator):
        simulator = PythonSimulator(function=simulator)
    portable = PortableSimulator(simulator.for_study(signature), Project(folders))
    fallback = Registry().as_simulator
    return Runner(portable, signature, executor or SerialExecutor(), store, fallback, adopt)


def run(simulator, values, store=None, executor=None, signature=SIGNATURE, folders=()):
    """The outcomes for each k of `values`, and the counts of runs (made, reused)."""
    with runner_of(simulator, store, executor, signature, folders=folders) as runner:
        asked = values if values and isinstance(values[0], tuple) else requests(values)
        return runner.run(asked), (runner.made, runner.reused)


def until(condition, process=None):
    """Wait for something that must happen. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + 120
    while not condition():
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


@contextmanager
def started(*arguments, cwd, **environment):
    """A new interpreter, which is killed at the end if it still runs."""
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {name: str(value) for name, value in environment.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()
