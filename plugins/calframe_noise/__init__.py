"""The built-in noise models, other than independent normal noise of one size."""

from calframe import NoiseModel, hookimpl
from calframe_noise._combined import CombinedNoise, CorrelatedNoise, LognormalNoise, StudentNoise
from calframe_noise._correlated import KnownNoise
from calframe_noise._counts import BinomialNoise, NegativeBinomialNoise, PoissonNoise
from calframe_noise._spreads import ProportionalNoise, VaryingNoise

__all__ = [
    "BinomialNoise",
    "CombinedNoise",
    "CorrelatedNoise",
    "KnownNoise",
    "LognormalNoise",
    "NegativeBinomialNoise",
    "PoissonNoise",
    "ProportionalNoise",
    "StudentNoise",
    "VaryingNoise",
]


@hookimpl
def calframe_noise_models() -> dict[str, type[NoiseModel]]:
    """The noise models by the names that studies use."""
    return {
        "proportional": ProportionalNoise,
        "varying": VaryingNoise,
        "lognormal": LognormalNoise,
        "student": StudentNoise,
        "correlated": CorrelatedNoise,
        "combined": CombinedNoise,
        "known": KnownNoise,
        "poisson": PoissonNoise,
        "negative_binomial": NegativeBinomialNoise,
        "binomial": BinomialNoise,
    }
