"""The native norm of a kernel: the distance that Kennedy-O'Hagan calibration minimises."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calframe._domain import Domain
from calframe._interfaces import DiscreteNorm, Norm
from calframe._kernels import Array, Kernel, cholesky
from calframe._likelihood import fit_discrepancy, whitening
from calframe._problem import Problem


@dataclass(frozen=True, kw_only=True)
class NativeNorm(Norm):
    """(fᵀΦ⁻¹f)^(1/2) at the observed x: the native norm of the interpolant of f.

    Parameters
    ----------
    kernel : Kernel
        With phi "estimate", the scales that maximise KO's likelihood together with θ.
    nugget : bool
        Whether noisy measurements add their variance, relative to the discrepancy's and found
        by the same likelihood, to the diagonal of Φ.
    """

    kernel: Kernel = field(default_factory=Kernel)
    nugget: bool = False

    def discretize(self, domain: Domain, level: int) -> DiscreteNorm:
        return _Factorised(domain.points, self.kernel, None).discretize(domain, level)

    def adapt(self, problem: Problem) -> Norm:
        kernel, diagonal = self.kernel, None
        noisy = self.nugget and not problem.observations.exact
        if noisy or not kernel.fixed:
            kernel, diagonal = fit_discrepancy(problem, kernel, noisy)
        return _Factorised(problem.observations.x, kernel, diagonal)


class _Factorised(Norm):
    def __init__(self, x: Array, kernel: Kernel, diagonal: Array | None) -> None:
        self.x, self.kernel = x, kernel
        self.diagonal = np.zeros(len(x)) if diagonal is None else diagonal
        self.factor, self.jitter = cholesky(kernel(x, x) + np.diag(self.diagonal))

    def discretize(self, domain: Domain, level: int) -> DiscreteNorm:
        return whitening(self.x, self.factor)

    def describe(self) -> Mapping[str, Any]:
        kernel = self.kernel
        nu = kernel.smoothness if kernel.family == "matern" else None
        return {
            "kernel": {"family": kernel.family, "nu": nu, "phi": kernel.phi},
            "nugget": float(self.diagonal.mean()),
            "jitter": self.jitter,
        }
