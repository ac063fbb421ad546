"""Runs one measurement in a child process, with its own threads, time limit and peak memory.

The parent imports nothing large, because on Linux a child's peak memory starts at its parent's.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("CALFRAME_DATA") or ROOT.parent / "shared" / "data").resolve()
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class Failed(Exception):
    """A child process ended with an error."""


class Stopped(Failed):
    """A child process reached its time limit."""


def command(words: list, limit: float, *, one_thread: bool = True) -> tuple[float, str]:
    """The seconds that a whole process takes in an empty folder, and what it prints."""
    environment = {key: value for key, value in os.environ.items() if key not in _THREADS}
    environment["CALFRAME_DATA"] = str(DATA)
    if one_thread:
        environment |= dict.fromkeys(_THREADS, "1")
    with tempfile.TemporaryDirectory() as folder:
        # A child that is stopped cannot remove its own temporary files.
        environment["TMPDIR"] = folder
        start = time.perf_counter()
        try:
            done = subprocess.run(
                words, cwd=folder, env=environment, capture_output=True, text=True, timeout=limit
            )
        except subprocess.TimeoutExpired:
            raise Stopped(f"stopped at the time limit of {limit:g} s") from None
        seconds = time.perf_counter() - start
    if done.returncode:
        sys.stderr.write(done.stderr)
        last = done.stderr.strip().rpartition("\n")[2]
        raise Failed(f"exit code {done.returncode}: {last}")
    return seconds, done.stdout


def call(job: str, limit: float = 120, *, one_thread: bool = True, **arguments) -> dict:
    """What the function `job`, "module.name", returns in a child, with its peak `bytes`."""
    words = [sys.executable, Path(__file__).resolve(), job, json.dumps(arguments)]
    return json.loads(command(words, limit, one_thread=one_thread)[1].splitlines()[-1])


def _serve(job: str, arguments: str) -> None:
    sys.path.insert(0, str(ROOT / "tests"))
    module, name = job.split(".")
    found = getattr(import_module(module), name)(**json.loads(arguments))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print("\n" + json.dumps({**found, "bytes": peak}))


if __name__ == "__main__":
    _serve(*sys.argv[1:])
