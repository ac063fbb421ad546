"""The built-in models of the discrepancy."""

from calframe import Discrepancy, hookimpl
from calframe_discrepancies._processes import (
    GaussianProcess,
    NoDiscrepancy,
    OrthogonalProcess,
    ScaledProcess,
)

__all__ = ["GaussianProcess", "NoDiscrepancy", "OrthogonalProcess", "ScaledProcess"]


@hookimpl
def calframe_discrepancies() -> dict[str, type[Discrepancy]]:
    return {
        "gp": GaussianProcess,
        "none": NoDiscrepancy,
        "scaled": ScaledProcess,
        "orthogonal": OrthogonalProcess,
    }


@hookimpl
def calframe_default(group: str) -> str | None:
    return "gp" if group == "discrepancy" else None
