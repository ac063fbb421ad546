"""The kernel surrogate's options, and the steps of a fit."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from calframe import InputError, Kernel, Observations, Process, Surrogate, require_memory
from calframe_kernel._criteria import LeaveOneOut, ProfileLikelihood
from calframe_kernel._data import ScaledData
from calframe_kernel._tuning import Tuning

# How many n × n matrices a fit holds at once, at most.
_MATRICES = 12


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

    @property
    def takes_any_coordinates(self) -> bool:  # type: ignore[override]
        """Unless φ is given, which is in the user's units."""
        return not (self.kernel.fixed or self.kernel.overridden)

    def fit(self, data: Observations, rng: np.random.Generator) -> Process:
        """Fit to `data`. `rng` picks the subsets on which a large fit starts."""
        n, d = data.x.shape
        require_memory(
            _MATRICES * 8.0 * n * n,
            f"The kernel surrogate on {n:,} distinct points",
            "Use gpytorch_sparse in its place, or auto, which chooses by size.",
        )
        span = np.ptp(data.x, axis=0)
        varies = span > 0
        scales = self.kernel.scales(d) if self.kernel.fixed else np.zeros(d)
        tuned, ratio = Tuning(
            sample=ScaledData.standardize(data, self.mean),
            kernel=self.kernel,
            criterion=LeaveOneOut if self.criterion == "loo" else ProfileLikelihood,
            given=(scales * span)[varies] if self.kernel.fixed else None,
        ).run(rng)
        if not self.kernel.fixed:
            scales[varies] = tuned / span[varies]
        return Process.condition(data, self.kernel, scales=scales, ratio=ratio, mean=self.mean)
