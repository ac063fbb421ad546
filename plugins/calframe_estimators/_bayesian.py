"""Kennedy and O'Hagan's original, fully Bayesian calibration."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from calframe import Estimate, Estimator, InputError, Kernel, Problem
from calframe_estimators._choices import aims_at_best_fit, is_absent, with_kernel


@dataclass(frozen=True, kw_only=True)
class BayesianKennedyOHagan(Estimator):
    """The posterior of y = ρ·y_s(x, θ) + trend + δ(x) + e. The estimate is its median.

    Parameters
    ----------
    discrepancy : name, mapping or Discrepancy
        Such as "gp", "none", "scaled" or "orthogonal".
    sampler : name, mapping or Sampler, optional
    kernel : Kernel, optional
        That of δ; Matérn with ν = 2.5 if not given.
    trend : "zero", "constant" or "linear"
        Its coefficients have a flat prior.
    priors : mapping, optional
        scipy.stats distributions in place of the default priors of "scale", "ratio" and "sd".
    chains : int
    ess : float
        The effective sample size that every parameter must reach.
    max_draws : int
        Each chain stops here, converged or not.
    """

    takes_priors = True
    needs_dense_matrix = takes_correlated_noise = True
    discrepancy: Any = "gp"
    sampler: Any = None
    kernel: Kernel | None = None
    trend: Literal["zero", "constant", "linear"] = "zero"
    rho: bool | tuple[float, float] = False
    priors: Mapping[str, Any] | None = None
    chains: int = 4
    ess: float = 1000
    max_draws: int = 50_000

    def __post_init__(self) -> None:
        if self.trend not in ("zero", "constant", "linear"):
            raise InputError(
                f"estimator.trend must be zero, constant or linear, not {self.trend!r}."
            )
        with_kernel(self.discrepancy, self.kernel)
        sizes = {"chains": (2, self.chains, 64), "ess": (10, self.ess, 1e7)}
        for key, (least, value, most) in (sizes | {"max_draws": (8, self.max_draws, 1e8)}).items():
            if not least <= value <= most:
                limits = f"between {least} and {most:,.0f}"
                raise InputError(f"estimator.{key} must lie {limits}, not {value}.")

    @property
    def allows_discrepancy(self) -> bool:  # type: ignore[override]
        return not is_absent(self.discrepancy) or self.trend != "zero"

    @property
    def interval_for(self) -> str:  # type: ignore[override]
        if aims_at_best_fit(self.discrepancy) and self.trend == "zero":
            return "the values that fit best (θ*), given the priors (credible intervals)"
        return (
            "the θ of the Kennedy-O'Hagan model, given its priors (credible intervals); they need "
            "not hold the values that fit best (θ*)"
        )

    def parts(self) -> Mapping[str, Any]:
        return {"discrepancy": with_kernel(self.discrepancy, self.kernel), "sampler": self.sampler}

    def estimate(self, problem: Problem) -> Estimate:
        return problem.sample_posterior(
            **self.parts(),
            kernel=None,
            trend=self.trend,
            priors=self.priors or {},
            chains=self.chains,
            ess=self.ess,
            max_draws=self.max_draws,
        )
