"""The kernel surrogate and its fitted form."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from calframe import FittedSurrogate, InputError, Kernel, Observations, Surrogate
from calframe_kernel._sample import Sample
from calframe_kernel._system import Array, System
from calframe_kernel._tuning import tune

# Kernel values held at once while predicting; a block this size stays in the cache.
_BLOCK = 2**15


@dataclass(frozen=True, kw_only=True)
class KernelSurrogate(Surrogate):
    """Kernel interpolation of exact data, and Gaussian-process smoothing of noisy data.

    The prediction is m(x)ᵀβ + Φ(x, X)(Φ + ηD)⁻¹(y − Mβ), with β by generalised least squares,
    D the relative noise variances and η the noise ratio. A fit costs O(n³) time and O(n²) memory.

    Parameters
    ----------
    kernel : Kernel
    mean : "constant", "zero" or "linear"
    criterion : "likelihood" or "loo"
        What the scales and η are chosen by: maximum likelihood, or least leave-one-out error.
    """

    kernel: Kernel = field(default_factory=Kernel)
    mean: Literal["zero", "constant", "linear"] = "constant"
    criterion: Literal["likelihood", "loo"] = "likelihood"

    def __post_init__(self) -> None:
        if self.mean not in ("zero", "constant", "linear"):
            raise InputError(f"mean must be zero, constant or linear, not {self.mean!r}.")
        if self.criterion not in ("likelihood", "loo"):
            raise InputError(f"criterion must be likelihood or loo, not {self.criterion!r}.")

    def fit(self, data: Observations, rng: np.random.Generator) -> FittedSurrogate:
        sample = Sample(data, self.mean)
        scales, ratio = tune(sample, self.kernel, self.criterion == "loo")
        kernel = self.kernel if self.kernel.fixed else self.kernel.with_scales(scales / sample.span)
        return _Fitted(sample, kernel, ratio)


class _Fitted(FittedSurrogate):
    def __init__(self, sample: Sample, kernel: Kernel, ratio: float) -> None:
        self._sample, self._kernel, self._ratio = sample, kernel, ratio
        matrix = kernel(sample.data.x, sample.data.x) + np.diag(ratio * sample.relative)
        self._system = System(matrix, sample.basis, sample.y)
        self._variance = sample.variance(self._system.squares, ratio) * sample.size**2

    def mean(self, x: Array) -> Array:
        sample, system = self._sample, self._system
        values = sample.basis_at(sample.unit(x)) @ system.beta
        rows = max(_BLOCK // len(sample.y), 64)
        for start in range(0, len(x), rows):
            block = slice(start, start + rows)
            values[block] += self._kernel(x[block], sample.data.x) @ system.weights
        return sample.shift + sample.size * values

    def covariance(self, x: Array) -> Array:
        sample, system = self._sample, self._system
        white = system.whiten(self._kernel(sample.data.x, x))
        trend = sample.basis_at(sample.unit(x)) @ system.unmix - white.T @ system.orthogonal
        return self._variance * (self._kernel(x, x) - white.T @ white + trend @ trend.T)

    def leave_one_out(self) -> Array:
        return self._sample.size * self._system.leave_one_out()

    def describe(self) -> Mapping[str, Any]:
        kernel = self._kernel
        nu = kernel.smoothness if kernel.family == "matern" else None
        return {
            "kernel": {"family": kernel.family, "nu": nu, "phi": kernel.phi},
            "mean": self._sample.mean,
            "variance": self._variance,
            "noise_sd": math.sqrt(self._ratio * self._variance),
            "jitter": self._system.jitter,
        }

    @property
    def smoothness(self) -> float:
        return self._kernel.smoothness
