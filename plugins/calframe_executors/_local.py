"""Runs in processes on this machine."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from calframe import Executor
from calframe_executors._processes import check_workers, usable_cores
from calframe_executors._worker import Worker, end_workers

T = TypeVar("T")


class LocalExecutor(Executor):
    """Makes runs side by side, each worker a process that starts when it is first needed.

    Parameters
    ----------
    workers : int, optional
        How many runs at once. By default, the number of usable cores.
    """

    def __init__(self, *, workers: int | None = None) -> None:
        check_workers(workers)
        self.workers = workers or usable_cores()
        self._pool: list[Worker] = []

    def capacity(self) -> int:
        """The number of workers."""
        return self.workers

    def submit(self, task: Callable[[], T]) -> Future[T]:
        """Give `task` to an idle worker, or to a new one."""
        self._pool = [worker for worker in self._pool if not worker.lost]
        worker = next((w for w in self._pool if not w.busy and not w.lost), None)
        if worker is None:
            worker = Worker(self.workers)
            self._pool.append(worker)
        return worker.submit(task)

    def close(self) -> None:
        """Kill the workers and whatever they started."""
        pool, self._pool = self._pool, []
        if pool:
            end_workers(pool)
