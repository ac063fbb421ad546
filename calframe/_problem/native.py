"""The native norm of a kernel: the distance that Kennedy-O'Hagan calibration minimises."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._base.memory import require_memory
from calframe._data.domain import Domain
from calframe._inference.likelihood import fit_discrepancy, whitening
from calframe._problem.norm import Norm
from calframe._problem.problem import Problem
from calframe._search.discrete_norm import DiscreteNorm
from calframe._search.objective import Basin
from calframe._surrogates.geometry import Geometry
from calframe._surrogates.kernels import Kernel, cholesky


def require_dense(n: int) -> None:
    """Refuse a discrepancy on `n` distinct points if its matrices would not fit in memory."""
    require_memory(
        64.0 * n**2,
        f"A Gaussian-process discrepancy on {n:,} distinct points",
        "Use estimator=l2 with norm=l2, or estimator=ols.",
    )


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
        return _Factorised(Geometry(domain._inputs, domain.points), self.kernel, None).discretize(
            domain, level
        )

    def adapt(self, problem: Problem) -> Norm:
        kernel, diagonal = self.kernel, None
        noisy = self.nugget and not problem.observations.exact
        require_dense(len(problem.observations.y))
        geometry = Geometry(problem.domain._inputs, problem.observations.x)
        if not (geometry.inputs.names or kernel.fixed):
            kernel = kernel.with_scales(1.0)  # with no inputs, every φ gives the same norm
        basins: list[Basin] = []
        if noisy or not kernel.fixed:
            kernel, diagonal, basins = fit_discrepancy(problem, geometry, kernel, noisy)
        norm = _Factorised(geometry, kernel, diagonal)
        if diagonal is not None:
            norm._ratio = float(diagonal.sum() / problem._noise.relative.sum())
        # The search can start from these, unless rounding shapes the norm or an initial may tie.
        steady = noisy and all(v.initial is None for v in problem._space.variables)
        norm._basins = basins if steady else []
        return norm


class _Factorised(Norm):
    def __init__(self, geometry: Geometry, kernel: Kernel, diagonal: Array | None) -> None:
        self.x, self.kernel = geometry.x, kernel
        self._basins: list[Basin] = []
        self._ratio: float | None = None
        self.diagonal = np.zeros(len(self.x)) if diagonal is None else diagonal
        matrix = kernel.correlation(geometry.squared(geometry.scales(kernel)))
        self.factor, self.jitter = cholesky(matrix + np.diag(self.diagonal))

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
