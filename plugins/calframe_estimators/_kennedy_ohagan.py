"""Kennedy-O'Hagan calibration by maximum likelihood, and Tuo and Wu's modification of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calframe import Estimate, Estimator, InputError, Kernel, NativeNorm, Problem
from calframe_estimators._choices import aims_at_best_fit, is_absent, stationary_kernel, with_kernel

_UNSET = Kernel()


@dataclass(frozen=True, kw_only=True)
class KennedyOHagan(Estimator):
    """Kennedy-O'Hagan by maximum likelihood, with a zero-mean Gaussian-process discrepancy.

    It minimises εᵀΦ⁻¹ε, and so tends to the native projection θ′ and not to θ*. Any `discrepancy`
    but "gp" has its own default kernel.
    """

    needs_dense_matrix = takes_correlated_noise = True
    asymptotics = "none for an estimated φ"
    kernel: Kernel = field(default_factory=lambda: _UNSET)
    rho: bool | tuple[float, float] = False
    discrepancy: Any = "gp"

    @property
    def allows_discrepancy(self) -> bool:  # type: ignore[override]
        return not is_absent(self.discrepancy)

    @property
    def interval_for(self) -> str:  # type: ignore[override]
        if aims_at_best_fit(self.discrepancy):
            return "the values that fit best (θ*), with the fitted discrepancy taken as known"
        return (
            "the θ of a model whose discrepancy is a draw from the fitted zero-mean process; they "
            "need not hold the values that fit best (θ*)"
        )

    def parts(self) -> Mapping[str, Any]:
        return {
            "discrepancy": with_kernel(
                self.discrepancy, None if self.kernel is _UNSET else self.kernel
            )
        }

    def estimate(self, problem: Problem) -> Estimate:
        choice = self.parts()["discrepancy"]
        # The native norm has the exact gradient of a stationary kernel's likelihood.
        if (kernel := stationary_kernel(choice)) is None:
            return problem.maximize_likelihood(choice)
        norm = NativeNorm(kernel=kernel, nugget=True)
        estimate = problem.minimize(norm, problem.observations.y)
        described = {"name": "gp", **estimate.diagnostics.get("discrepancy", {})}
        return replace(estimate, diagnostics={**estimate.diagnostics, "discrepancy": described})


@dataclass(frozen=True, kw_only=True)
class ModifiedKennedyOHagan(Estimator):
    """Kennedy-O'Hagan with a kernel that narrows as the design fills in, so that it tends to θ*.

    With each input measured in its range and h the fill distance, the kernel's scale (φ for
    Matérn, √φ for Gaussian) is `constant` · h^(−`exponent`). Any exponent between 0 and 1 meets
    the theorem: the scale grows without bound, and scale · h tends to 0. A number for
    `kernel.phi` takes the place of the schedule.
    """

    needs_dense_matrix = takes_correlated_noise = True
    asymptotics = "tends to θ* in L2, no order given"
    interval_for = (
        "the θ of a model whose discrepancy is a draw from the narrowed zero-mean process; they "
        "close in on the values that fit best (θ*) only as the design fills in"
    )
    kernel: Kernel = field(default_factory=Kernel)
    constant: float | None = None
    exponent: float | None = None
    rho: bool | tuple[float, float] = False

    def __post_init__(self) -> None:
        if self.kernel.fixed and (self.constant, self.exponent) != (None, None):
            raise InputError(
                "modified_ko takes either a number for kernel.phi or a schedule "
                "(constant, exponent). Remove one."
            )
        if self.exponent is not None and not 0 < self.exponent < 1:
            raise InputError(f"estimator.exponent must lie between 0 and 1, not {self.exponent:g}.")
        if self.constant is not None and not 0 < self.constant < math.inf:
            raise InputError(f"estimator.constant must be positive, not {self.constant:g}.")

    @classmethod
    def shared_options(cls, options: Mapping[str, Any]) -> Mapping[str, Any]:
        """Another estimator's fixed phi would replace the schedule, leaving plain KO."""
        shared = dict(super().shared_options(options))
        if isinstance(kernel := shared.get("kernel"), Mapping):
            shared["kernel"] = {key: value for key, value in kernel.items() if key != "phi"}
        return shared

    def estimate(self, problem: Problem) -> Estimate:
        kernel, domain = self.kernel, problem.domain
        # With no inputs there is no kernel to narrow.
        if not kernel.fixed and domain.names != ("(response)",):
            if not (fill_distance := domain.fill_distance(relative=True)):
                raise InputError(
                    "The schedule of modified_ko needs a fill distance, and this domain is a "
                    "finite set. Use domain: box or hull, or give estimator.kernel.phi."
                )
            # A smoother kernel feels the boundary from further away, so it must be narrower.
            constant = self.constant or (1.0 if kernel.smoothness <= 1.5 else 2.0)
            scale = constant * fill_distance ** -(self.exponent or 0.75)
            kernel = kernel.with_scales(scale / np.where(domain.spans > 0, domain.spans, 1.0))
        return KennedyOHagan(kernel=kernel).estimate(problem)
