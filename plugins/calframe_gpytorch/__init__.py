"""The GPyTorch surrogates. PyTorch loads at the first fit, because importing it takes seconds."""

from calframe import Surrogate, hookimpl
from calframe_gpytorch._surrogate import GPyTorchSurrogate, SparseSurrogate

__all__ = ["GPyTorchSurrogate", "SparseSurrogate"]


@hookimpl
def calframe_surrogates() -> dict[str, type[Surrogate]]:
    """The surrogates of this plugin, by name."""
    return {"gpytorch": GPyTorchSurrogate, "gpytorch_sparse": SparseSurrogate}
