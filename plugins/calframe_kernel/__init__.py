"""The kernel surrogate: interpolation and smoothing with the paper's kernels."""

from calframe import Surrogate, hookimpl
from calframe_kernel._surrogate import KernelSurrogate

__all__ = ["KernelSurrogate"]


@hookimpl
def calframe_surrogates() -> dict[str, type[Surrogate]]:
    return {"kernel": KernelSurrogate}


@hookimpl
def calframe_default(group: str, size: int) -> str | None:
    """For data small enough for a fit in O(n³) time."""
    return "kernel" if group.endswith("surrogate") and size <= 4000 else None
