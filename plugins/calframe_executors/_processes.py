"""Starts helper processes that share the cores fairly, and ends them with all they started."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from calframe import ComputationError, InputError, end_process_trees

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
# Seconds between SIGTERM and SIGKILL; chosen.
_GRACE = 0.5
# Longer than a command's supervisor, in a group of its own, takes to end its program.
_GROUP_GRACE = 5.0


def usable_cores() -> int:
    """The cores this process may use, within its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(OSError, ValueError):  # no such file, or no quota
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores or 1, -(-quota // period))
    return cores or 1


def check_workers(workers: int | None) -> None:
    if workers is not None and workers < 1:
        raise InputError(f"executor.workers must be at least 1, not {workers}.")


class Helper(subprocess.Popen[bytes]):
    """A process whose guard waits for the end of the `lifeline`, a pipe that carries no data."""

    lifeline: BinaryIO | None = None


def start(module: str, workers: int, *arguments: str) -> Helper:
    """Run `main` of one of this package's modules, with the threads due to one of `workers`.

    Not through `multiprocessing`: it would run the user's script again, or fork its threads.
    """
    # The other libraries defer to OpenMP's setting, so a user who gave that meant them too.
    threads = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    limits = dict.fromkeys(_THREAD_VARIABLES, threads or str(max(1, usable_cores() // workers)))
    path = [str(entry) for entry in sys.path]
    code = f"import sys; sys.path[:] = {path!a}; from {__package__}.{module} import main; main()"
    theirs, ours = os.pipe()
    lifeline = open(ours, "wb")  # noqa: SIM115
    try:
        helper = Helper(
            [sys.executable, "-c", code, *arguments, str(theirs)],
            pass_fds=[theirs] if os.name == "posix" else [],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=limits | dict(os.environ),
            # Ctrl-C is for the study alone; a run that it broke would be stored as failed.
            start_new_session=True,
        )
    except OSError as error:
        lifeline.close()
        raise ComputationError(
            f"Cannot start a worker: {error.strerror}. Lower executor.workers."
        ) from None
    finally:
        os.close(theirs)
    helper.lifeline = lifeline
    return helper


def take_pipes(scratch: str | None = None) -> tuple[Any, Any]:
    """In a helper: the pipes from and to the study, put out of the simulator's reach.

    From now on the helper, its process group and its `scratch` folder go when the study does.
    """
    lifeline = int(sys.argv.pop())
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)
    if hasattr(os, "fork"):
        # A child that kept this open would hide the helper's death from the study.
        os.register_at_fork(after_in_child=outgoing.close)
        if os.fork() == 0:
            _guard(lifeline, scratch)
        os.close(lifeline)
    return incoming, outgoing


def _guard(lifeline: int, scratch: str | None) -> None:
    """End this process group once the study is gone, however it went.

    A process rather than a thread, because compiled code can hold the interpreter for hours.
    Polling the tasks' pipe for a hang-up will not do: macOS drops the watch once data arrive.
    """
    try:
        os.read(lifeline, 1)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        os.killpg(0, signal.SIGTERM)
        time.sleep(_GRACE)
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)
    finally:
        os.killpg(0, signal.SIGKILL)


def end(processes: list[Helper]) -> None:
    """End helpers, and return once all that they started is gone too."""
    running = [process for process in processes if process.returncode is None]
    try:
        # A command's supervisor asks its own program, and MPI aborts if it is asked twice.
        end_process_trees([process.pid for process in running], grace=_GROUP_GRACE, ask_all=False)
    finally:
        for process in running:
            process.wait()


def close_pipes(process: Helper) -> None:
    for pipe in (process.stdin, process.stdout, process.lifeline):
        assert pipe is not None
        with suppress(OSError):
            pipe.close()
