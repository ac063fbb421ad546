"""The built-in noise models, other than independent normal noise of one size."""

from calframe import NoiseModel, hookimpl
from calframe_noise._correlated import CorrelatedNoise, KnownNoise
from calframe_noise._counts import BinomialNoise, PoissonNoise
from calframe_noise._independent import (
    LognormalNoise,
    ProportionalNoise,
    StudentNoise,
    VaryingNoise,
)

__all__ = [
    "BinomialNoise",
    "CorrelatedNoise",
    "KnownNoise",
    "LognormalNoise",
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
        "known": KnownNoise,
        "poisson": PoissonNoise,
        "binomial": BinomialNoise,
    }
