"""Limits the threads of the linear algebra while calframe computes."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (the controller sees only libraries that are loaded)
from threadpoolctl import ThreadpoolController


def limited(threads: int) -> AbstractContextManager[Any]:
    """A context in which BLAS uses at most `threads`; small matrices only lose by more."""
    return _controller().limit(limits=threads, user_api="blas")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
