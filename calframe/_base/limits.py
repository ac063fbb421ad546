"""Limits on memory and on the threads of the linear algebra."""

from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401  (the controller sees only libraries that are loaded)
from threadpoolctl import ThreadpoolController

from calframe._base.errors import InputError

# Less than this is never refused, so that small problems need not import psutil. Chosen.
_SMALL = 2**28
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(size: float, what: str, way_out: str) -> None:
    """Raise InputError if `size` bytes exceed half of the machine's memory.

    `what` names the work, and `way_out` is a sentence that gives a setting that would do.

    Examples
    --------
    >>> calframe.require_memory(8 * 1000**2, "A matrix of 1,000 rows", "Use fewer points.")
    """
    if size > _SMALL and size > _capacity() / 2:
        raise InputError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, more than half of this "
            f"machine's {_capacity() / 1e9:,.1f} GB. {way_out}"
        )


@cache
def _capacity() -> int:
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdecimal():
            limits.append(int(text))
    with suppress(ImportError):  # Windows has no such limit
        import resource

        if (soft := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limits.append(soft)
    return min(limits)


def limited(threads: int) -> AbstractContextManager[Any]:
    """A context in which BLAS uses at most `threads`; more threads slow small matrices down."""
    return _controller().limit(limits=threads, user_api="blas")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
