"""The `gpytorch` surrogate. PyTorch loads at the first fit, because importing it takes seconds."""

from calframe import Surrogate, hookimpl
from calframe_gpytorch._surrogate import GPyTorchSurrogate

__all__ = ["GPyTorchSurrogate"]


@hookimpl
def calframe_surrogates() -> dict[str, type[Surrogate]]:
    """The surrogates of this plugin, by name."""
    return {"gpytorch": GPyTorchSurrogate}
