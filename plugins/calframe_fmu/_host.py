"""Starts an FMU's process, talks to it, and says why it ended."""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import weakref
import zipfile
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from calframe import InputError, RunFailed, end_process_trees
from calframe_fmu._description import contents_digest
from calframe_fmu._experiment import Array, Experiment, Interface

# Seconds that a process gets to end by itself, and again after SIGTERM. Chosen.
_GRACE = 0.5
# How many characters from the end of the FMU's log a failure quotes. Chosen.
_QUOTED = 300


class TimedOut(RunFailed):
    """A run went past its timeout."""


def _extract(path: Path, digest: str, folder: Path) -> None:
    if contents_digest(path) != digest:
        raise InputError(f"{path} changed while the study was running. Run it again.")
    folder.parent.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(dir=folder.parent) as scratch,
        zipfile.ZipFile(path) as archive,
    ):
        archive.extractall(whole := Path(scratch, "fmu"))
        with suppress(OSError):  # another worker was first
            whole.rename(folder)


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


class _WorkerProcess:
    """A worker in a process group of its own, which ends when this process does, however it ends.

    Nothing is written to the lifeline, a pipe: the worker's guard waits for it to close.
    """

    def __init__(self, folder: Path, interface: Interface, log: Any) -> None:
        theirs, lifeline = os.pipe()
        guard = str(Path(__file__).with_name("_guard.py"))
        # A trace of what the worker reads would tie stored runs to the unpacked copy.
        environment = os.environ | {"CALFRAME_READS": ""}
        arguments = [theirs, os.getpid(), folder, interface, *sys.path]
        try:
            self.worker = subprocess.Popen(
                [sys.executable, "-P", guard, *map(str, arguments)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=environment,
                pass_fds=[theirs] if os.name == "posix" else [],
                start_new_session=True,
            )
        except OSError:
            os.close(lifeline)
            raise
        finally:
            os.close(theirs)
        self.stop = weakref.finalize(self, _stop, self.worker, lifeline, os.getpid())

    def send(self, experiment: Experiment) -> None:
        assert self.worker.stdin is not None
        pickle.dump(experiment, self.worker.stdin)
        self.worker.stdin.flush()

    def receive(self) -> Any:
        assert self.worker.stdout is not None
        return pickle.load(self.worker.stdout)

    def kill(self) -> None:
        end_process_trees([self.worker.pid], grace=_GRACE)


def _stop(worker: subprocess.Popen[bytes], lifeline: int, owner: int) -> None:
    os.close(lifeline)
    if os.getpid() == owner:
        worker.kill()
        for pipe in filter(None, (worker.stdin, worker.stdout)):
            with suppress(OSError):
                pipe.close()
        worker.wait()


class Host:
    """One extracted FMU. Its process starts with the first run, and again after a crash."""

    def __init__(self, path: Path, digest: str, home: Path | None, interface: Interface) -> None:
        # Workers are killed with no chance to tidy up, so a study's folder is the better place.
        if home is None:
            home = Path(tempfile.mkdtemp(prefix="calframe-"))
            weakref.finalize(self, _remove, home, os.getpid())
        self._path, self._digest, self._interface = path, digest, interface
        self._folder = home.absolute() / f"fmu-{digest[:16]}"
        self._log = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._log.close)
        self._process: _WorkerProcess | None = None
        self._lock = threading.RLock()

    def stop(self) -> None:
        """End the process, and whatever the FMU started."""
        with self._lock:
            process, self._process = self._process, None
            if process is not None:
                process.stop()

    def run(self, experiment: Experiment, timeout: float | None) -> Array:
        """The outputs (times, outputs). Raises RunFailed with the cause."""
        with self._lock:
            self._log.truncate(0)
            self._log.seek(0)
            started, late = self._process is not None, threading.Event()
            if not started and not self._folder.exists():
                _extract(self._path, self._digest, self._folder)
            process = self._process or _WorkerProcess(self._folder, self._interface, self._log)
            self._process = process
            try:
                if not started:
                    process.receive()  # Python's start does not count towards the timeout
                reply = _exchange(process, experiment, timeout, late)
            except (EOFError, OSError, pickle.UnpicklingError):
                reply = f"it crashed ({_cause_of_death(process.worker)})"
                self.stop()
            except BaseException:
                # Its answer would be taken for that of the next run.
                self.stop()
                raise
            if late.is_set():
                self.stop()
                raise TimedOut(self._failure(f"it ran past its timeout of {timeout:g} s"))
            if isinstance(reply, str):
                raise RunFailed(self._failure(reply))
            if not np.isfinite(reply).all():
                raise RunFailed("The FMU gave NaN or infinity.")
            return np.asarray(reply)

    def _failure(self, cause: str) -> str:
        self._log.seek(0)
        said = " ".join(self._log.read().decode(errors="replace").split())[-_QUOTED:]
        message = f"The FMU failed: {cause.rstrip('.')}."
        return f"{message} It said: {said}" if said else message


def _exchange(
    process: _WorkerProcess, experiment: Experiment, timeout: float | None, late: threading.Event
) -> Any:
    """The worker's reply. At the `timeout`, `late` is set and the worker is killed."""

    def interrupt() -> None:
        late.set()
        process.kill()

    timer = threading.Timer(timeout or 0, interrupt)
    try:
        if timeout:
            timer.start()
        process.send(experiment)
        return process.receive()
    finally:
        timer.cancel()
        if timer.is_alive():
            timer.join()


def _cause_of_death(worker: subprocess.Popen[bytes]) -> str:
    try:
        code = worker.wait(_GRACE)
    except subprocess.TimeoutExpired:
        return "its answer was unreadable"
    return str(signal.strsignal(-code)) if code < 0 else f"exit code {code}"


@lru_cache(maxsize=4)
def _host(path: Path, digest: str, home: Path | None, interface: Interface, _process: int) -> Host:
    return Host(path, digest, home, interface)


def host_of(path: Path, digest: str, home: Path | None, interface: Interface) -> Host:
    """This process's own: a forked one must not share its parent's pipes."""
    return _host(path, digest, home, interface, os.getpid())
