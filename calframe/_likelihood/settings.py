"""The positive settings of Kennedy and O'Hagan's model, and their priors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from calframe._base.arrays import Array
from calframe._base.distributions import distribution
from calframe._base.errors import InputError, unknown


@dataclass(frozen=True)
class Setting:
    """A positive setting, whose logarithm has a normal prior or the user's `prior`.

    `centre` and `spread` also give the sampler its first guess.
    """

    name: str
    centre: float
    spread: float
    prior: Any = None
    half_cauchy: bool = False

    def given(self, prior: Any) -> "Setting":
        if prior is None:
            return self
        low, centre, high = np.log(prior.isf(prior.sf(0) * np.array([0.84, 0.5, 0.16])))
        return Setting(self.name, centre, (high - low) / 2, prior)

    def quantile(self, shares: Array) -> Array:
        """The logarithms below which these `shares` of its prior lie."""
        if self.prior is not None:
            return np.log(self.prior.isf(self.prior.sf(0) * (1 - shares)))
        if self.half_cauchy:
            return self.centre + np.log(np.tan(np.pi * shares / 2))
        return self.centre + self.spread * ndtri(shares)

    def log_density(self, logs: Array) -> Array:
        if self.prior is not None:
            return self.prior.logpdf(np.exp(logs)) + logs
        if self.half_cauchy:
            return -np.logaddexp(logs - self.centre, self.centre - logs)
        return -(((logs - self.centre) / self.spread) ** 2) / 2


def with_priors(settings: list[Setting], given: Mapping[str, Any]) -> list[Setting]:
    """The `settings` under the user's priors, which name each in full or without its brackets."""
    names = {name for each in settings for name in (each.name, each.name.partition("[")[0])}
    priors = {}
    for key, choice in given.items():
        if key not in names | {"scale", "ratio", "sd"}:
            raise unknown("estimator.priors key", key, names | {"scale", "ratio", "sd"})
        priors[key] = distribution(choice, f"estimator.priors.{key}")
        if not priors[key].sf(0) > 1e-12:
            raise InputError(f"estimator.priors.{key} has no mass above 0. Move it.")
        if key not in names:
            raise InputError(
                f"estimator.priors.{key} is not a setting of this model: it is fixed, or "
                "belongs to a part that the model lacks. Remove it."
            )
    return [s.given(priors.get(s.name, priors.get(s.name.partition("[")[0]))) for s in settings]
