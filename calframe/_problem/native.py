"""The native norm of a kernel: the distance that Kennedy-O'Hagan calibration minimises."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from calframe._algebra.covariance import Dense
from calframe._data.domain import Domain
from calframe._likelihood.kernel_likelihood import KernelFit, fit_kernel, kernel_covariance
from calframe._likelihood.ko_model import require_dense
from calframe._linearisation.lineariser import Lineariser
from calframe._problem.problem import Norm, Problem
from calframe._search.discrete_norm import DiscreteNorm
from calframe._surrogates.geometry import Geometry
from calframe._surrogates.kernels import Kernel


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

    Examples
    --------
    >>> norm = calframe.NativeNorm(kernel=calframe.Kernel(family="matern", phi=3.0))
    >>> x = np.linspace(0, 1, 11)
    >>> line, box = lambda x, *, slope: slope * x, {"slope": (0, 5)}
    >>> result = calframe.calibrate(line, x, 2 * x, parameters=box, noise_sd=0, norm=norm)
    >>> round(result.theta["slope"], 4)
    2.0
    """

    needs_dense_matrix = True
    kernel: Kernel = field(default_factory=Kernel)
    nugget: bool = False

    def discretize(self, domain: Domain, level: int) -> DiscreteNorm:
        geometry = Geometry(domain.inputs, domain.points)
        return _FittedNorm(self.kernel, geometry=geometry).discretize(domain, level)

    def adapt(self, problem: Problem) -> Norm:
        data, kernel = problem.observations, self.kernel
        require_dense(len(data.y))
        geometry, noisy = Geometry(problem.domain.inputs, data.x), self.nugget and not data.exact
        if not (geometry.inputs.names or kernel.fixed):
            kernel = kernel.with_scales(1.0)  # with no inputs, every φ gives the same norm
        fit = KernelFit(kernel)
        if noisy or not kernel.fixed:
            minimiser, field_fit = problem.minimiser, problem.minimiser.working.fit
            lineariser = Lineariser(minimiser.setup.parameters, minimiser.setup.model.at(data.x))
            target = data.y if noisy or data.exact else field_fit.reality.mean(data.x)
            noise = field_fit.noise if noisy else None
            fit = fit_kernel(lineariser, target, noise, minimiser.search, geometry, kernel)
        return _FittedNorm(**vars(fit), geometry=geometry)


@dataclass(frozen=True, kw_only=True, eq=False)
class _FittedNorm(KernelFit, Norm):
    geometry: Geometry

    @cached_property
    def _covariance(self) -> Dense:
        squared = self.geometry.squared(self.geometry.scales(self.kernel))
        return kernel_covariance(self.kernel, squared, self.nugget)

    def discretize(self, domain: Domain, level: int) -> DiscreteNorm:
        return DiscreteNorm(points=self.geometry.x, residuals=self._covariance.whiten, exact=True)

    def describe(self) -> Mapping[str, Any]:
        kernel = self.kernel
        nu = kernel.smoothness if kernel.family == "matern" else None
        return {
            "kernel": {"family": kernel.family, "nu": nu, "phi": kernel.phi},
            "nugget": float(np.mean(self.nugget.variances)) if self.nugget else 0.0,
            "jitter": self._covariance.jitter,
        }
