"""Runs on a dask.distributed cluster."""

import logging
import pickle
import shutil
import tempfile
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Future, wait
from contextlib import ExitStack, suppress
from functools import partial
from importlib.util import find_spec
from typing import Any, TypeVar

from calframe import CalframeError, ComputationError, Executor, InputError
from calframe_executors._processes import (
    Helper,
    check_workers,
    close_pipes,
    end,
    start,
    usable_cores,
)
from calframe_executors._worker import Worker, end_workers

T = TypeVar("T")
# With a look each second, this is ten minutes; chosen.
_LOOKS_BETWEEN_WARNINGS = 600


class DaskExecutor(Executor):
    """Makes runs on a Dask cluster: one of its own on this machine, or the one at `address`.

    Parameters
    ----------
    workers : int, optional
        How many runs at once. By default the usable cores, or all threads of the cluster joined.
    address : str, optional
        A running scheduler, such as "tcp://node7:8786". It is left running.
    connect_timeout : float
        Seconds to wait for that scheduler to answer.
    """

    def __init__(
        self,
        *,
        workers: int | None = None,
        address: str | None = None,
        connect_timeout: float = 15.0,
    ) -> None:
        check_workers(workers)
        if not 0 < connect_timeout < float("inf"):
            raise InputError(
                f"executor.connect_timeout must be a positive time, not {connect_timeout}."
            )
        if find_spec("distributed") is None:
            raise InputError(
                "executor=dask needs dask.distributed, which is not installed. "
                "Run pip install 'calframe[cluster]', or use executor=local."
            )
        self.workers, self.address, self.connect_timeout = workers, address, connect_timeout
        self._client: Any = None
        self._held = ExitStack()
        # Dask cancels a task when its future is dropped.
        self._running: set[Any] = set()

    def capacity(self) -> int:
        """The threads that the cluster has now, unless `workers` says otherwise."""
        if self._client is None:
            return 1
        if self.address and self.workers:
            return self.workers  # an adaptive cluster grows only if tasks are waiting
        if self._client.status != "running":
            raise self._gone()
        try:
            return max(1, sum(self._client.nthreads().values()))
        except Exception:
            raise self._gone() from None

    def submit(self, task: Callable[[], T]) -> Future[T]:
        """Send `task` to the scheduler, connecting first if need be."""
        message = pickle.dumps(task)
        if self._client is None:
            self._client = self._connect()
        if self._client.status != "running":
            raise self._gone()
        call = partial(_run_apart if self.address else _run, message)
        remote = self._client.submit(call, key=f"calframe-{uuid.uuid4().hex}", pure=False)
        self._running.add(remote)
        future: Future[T] = Future()
        remote.add_done_callback(partial(self._start_relay, future))
        return future

    def close(self) -> None:
        """Cancel the runs under way, and end the cluster if it is this executor's own."""
        self._client = None
        self._held.close()
        self._running.clear()

    def _connect(self) -> Any:
        host = None if self.address else self._start_cluster()

        from distributed import Client  # while the cluster starts

        address = self.address
        if host is not None:
            assert host.stdout is not None
            address = host.stdout.readline().decode().strip()
            if not address:
                raise ComputationError(
                    "The local Dask cluster did not start; its own message is above. "
                    "Try executor=local."
                )
        timeout = self.connect_timeout if self.address else 120
        try:
            client = Client(address, timeout=timeout, set_as_default=False)
        except Exception as error:
            raise InputError(
                f"Cannot reach the Dask scheduler at {address}: {str(error).rstrip('.')}. Start "
                "it, correct executor.address, or remove that to use this machine. "
                "Finished runs are kept."
            ) from None
        self._held.callback(_disconnect, client)
        if self.address and not client.nthreads():
            logging.getLogger("calframe").info("Waiting for workers to join %s", address)
        closed = threading.Event()
        self._held.callback(closed.set)
        arguments = client, closed, bool(client.nthreads())
        threading.Thread(target=self._watch, args=arguments, daemon=True).start()
        return client

    def _watch(self, client: Any, closed: threading.Event, had: bool) -> None:
        """Say when runs are waiting and the last worker has gone: the scheduler would not."""
        looks_without = 0
        with suppress(Exception):  # the runs report a lost scheduler
            while not closed.wait(1):
                if client.nthreads():
                    looks_without, had = 0, True
                elif self._running:
                    looks_without += 1
                    if looks_without % _LOOKS_BETWEEN_WARNINGS == 3:
                        logging.getLogger("calframe").warning(
                            "The Dask cluster at %s %s, so runs are waiting. "
                            "Start workers, or stop with Ctrl-C; finished runs are kept.",
                            self.address or "this machine",
                            "has lost its last worker" if had else "has no worker yet",
                        )

    def _start_cluster(self) -> Helper:
        workers = self.workers or usable_cores()
        scratch = tempfile.mkdtemp(prefix="calframe-dask-")
        self._held.callback(shutil.rmtree, scratch, ignore_errors=True)
        host = start("_cluster", workers, str(workers), scratch)
        self._held.callback(close_pipes, host)
        self._held.callback(end, [host])
        return host

    def _start_relay(self, future: Future[Any], remote: Any) -> None:
        # Dask runs every callback of the process on one thread, and fetching a result from a
        # client that is closing can block for good.
        threading.Thread(target=self._relay, args=(future, remote), daemon=True).start()

    def _relay(self, future: Future[Any], remote: Any) -> None:
        from distributed import KilledWorker

        error: BaseException | None
        try:
            value, error = remote.result()
        except KilledWorker:
            error = BrokenExecutor("the Dask worker died")
        except (CancelledError, OSError):
            error = self._gone()
        except BaseException as fault:
            error = ComputationError(
                f"A Dask worker could not take a run: {type(fault).__name__}: {fault}. "
                "Install the same Python, calframe and Dask on the workers as here."
            )
        self._running.discard(remote)
        future.set_result(value) if error is None else future.set_exception(error)

    def _gone(self) -> CalframeError:
        return ComputationError(
            f"The Dask scheduler at {self.address or 'this machine'} was lost, or cancelled the "
            "runs. Finished runs are kept: start the study again once the cluster is up."
        )


def _disconnect(client: Any) -> None:
    with suppress(Exception):  # the scheduler may be gone
        client.close(timeout=5)


def _run(message: bytes) -> tuple[Any, BaseException | None]:
    """The task's value and exception, kept apart from Dask's own faults."""
    try:
        return pickle.loads(message)(), None
    except BaseException as error:
        return None, error


def _run_apart(message: bytes) -> tuple[Any, BaseException | None]:
    """As `_run`, but in a process that ends if the study does. Dask cannot stop a thread."""
    from distributed import get_worker

    host = get_worker()
    key = host.get_current_task()
    worker = Worker(host.state.nthreads)
    try:
        future = worker.submit(partial(_run, message))
        while not wait([future], timeout=0.1).done:
            state = getattr(host.state.tasks.get(key), "state", "cancelled")
            if state == "cancelled" or host.status.name in ("closing", "closed"):
                return None, BrokenExecutor("the Dask worker gave up the run")
        return (None, future.exception()) if future.exception() else future.result()
    finally:
        end_workers([worker])
