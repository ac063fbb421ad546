"""Sparse polynomial chaos as a surrogate."""

from calframe import Surrogate, hookimpl
from calframe_polynomial._surrogate import PolynomialSurrogate

__all__ = ["PolynomialSurrogate"]


@hookimpl
def calframe_surrogates() -> dict[str, type[Surrogate]]:
    return {"polynomial": PolynomialSurrogate}
