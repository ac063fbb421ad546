"""The interface of the places where simulator runs happen."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")


class Executor(ABC):
    """Where simulator runs happen. Start nothing before the first `submit`: it may never come.

    Examples
    --------
    >>> from concurrent.futures import Future
    >>> class Inline(calframe.Executor):
    ...     def submit(self, task):
    ...         future = Future()
    ...         future.set_result(task())
    ...         return future
    >>> Inline().submit(lambda: 3).result()
    3
    """

    @abstractmethod
    def submit(self, task: Callable[[], T]) -> Future[T]:
        """Start `task()`, which plain `pickle` can carry to any process that has calframe.

        The future takes the task's result or exception. If the worker is lost, give it
        `concurrent.futures.BrokenExecutor`, and the task is submitted again.
        """

    def capacity(self) -> int:
        """How many tasks can run at once just now. No more are submitted until one ends."""
        return 1

    def close(self) -> None:  # noqa: B027
        """End all tasks and workers without waiting for results. A later `submit` starts anew."""
