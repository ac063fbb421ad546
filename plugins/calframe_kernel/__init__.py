"""The kernel surrogate: interpolation and smoothing with the paper's kernels."""

from calframe import Surrogate, hookimpl
from calframe_kernel._surrogate import KernelSurrogate

__all__ = ["KernelSurrogate"]


@hookimpl
def calframe_surrogates() -> dict[str, type[Surrogate]]:
    return {"kernel": KernelSurrogate}
