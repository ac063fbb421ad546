"""A process that runs pickled tasks one by one, and the handle that talks to it."""

import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from typing import Any

from calframe import ComputationError
from calframe_executors._processes import close_pipes, end, start, take_pipes


class Worker:
    """One of `workers` processes that share this machine."""

    def __init__(self, workers: int) -> None:
        self.process = start("_worker", workers)
        self.busy = self.lost = self._started = False

    def submit(self, task: Callable[[], Any]) -> Future[Any]:
        message = pickle.dumps(task)
        future: Future[Any] = Future()
        self.busy = True
        threading.Thread(target=self._exchange, args=(message, future), daemon=True).start()
        return future

    def _exchange(self, message: bytes, future: Future[Any]) -> None:
        incoming, outgoing = self.process.stdout, self.process.stdin
        assert incoming is not None and outgoing is not None
        try:
            self._started = self._started or pickle.load(incoming)
            pickle.dump(message, outgoing)
            outgoing.flush()
            value, error = pickle.load(incoming)
        except Exception:
            self.lost = True
            value, error = None, self._exit_error()
        self.busy = False
        future.set_result(value) if error is None else future.set_exception(error)

    def _exit_error(self) -> Exception:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(5)
        # Its guard takes this as the sign to end whatever the worker left running.
        close_pipes(self.process)
        code = self.process.wait()
        how = f"exited with code {code}"
        if code < 0:
            how = f"was killed by signal {-code} ({signal.strsignal(-code)})"
        if self._started or code < 0:
            return BrokenExecutor(f"the worker {how}")
        return ComputationError(
            f"A worker {how} as it started; its own message is above. Try executor=serial."
        )


def end_workers(workers: list[Worker]) -> None:
    """End workers, busy or not."""
    end([worker.process for worker in workers])
    for worker in workers:
        if not worker.busy:  # or else its thread closes them
            close_pipes(worker.process)


def main() -> None:
    incoming, outgoing = take_pipes()
    reply: Any = True
    with suppress(EOFError, BrokenPipeError):
        while True:
            pickle.dump(reply, outgoing)
            outgoing.flush()
            message = pickle.load(incoming)
            try:
                reply = pickle.loads(message)(), None
            except BaseException as error:
                reply = None, error
            with suppress(OSError, ValueError):
                sys.stdout.flush()
