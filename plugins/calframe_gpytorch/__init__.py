"""The GPyTorch surrogates. PyTorch loads at the first fit, because importing it takes seconds."""

from calframe import Surrogate, hookimpl
from calframe_gpytorch._surrogate import GPyTorchSurrogate, SparseSurrogate

__all__ = ["GPyTorchSurrogate", "SparseSurrogate"]


@hookimpl
def calframe_surrogates() -> dict[str, type[Surrogate]]:
    """The surrogates of this plugin, by name."""
    return {"gpytorch": GPyTorchSurrogate, "gpytorch_sparse": SparseSurrogate}


@hookimpl(trylast=True)
def calframe_default(group: str) -> str | None:
    """Inducing points take the data that are too large for every other surrogate."""
    return "gpytorch_sparse" if group.endswith("surrogate") else None
