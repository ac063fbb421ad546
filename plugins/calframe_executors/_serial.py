"""Runs in the study's own process."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import TypeVar

from calframe import Executor

T = TypeVar("T")


@dataclass
class SerialExecutor(Executor):
    """Makes one run at a time, in this process."""

    def submit(self, task: Callable[[], T]) -> Future[T]:
        """Run `task` to its end."""
        future: Future[T] = Future()
        try:
            future.set_result(task())
        except Exception as error:
            future.set_exception(error)
        return future
