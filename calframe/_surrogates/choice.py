"""Fits the surrogate that a study chose, and sees that it has a covariance."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._data.observations import Observations
from calframe._surrogates.process import Process
from calframe._surrogates.surrogate import FittedSurrogate, Surrogate


@dataclass(frozen=True)
class SurrogateChoice:
    """A surrogate as the study chose it. `make` gives its name and instance for a data size.

    It is `automatic` if the study names none and gives no options.
    """

    make: Callable[[int], tuple[str, Surrogate]]
    default: Callable[[int], tuple[str, Surrogate]]
    automatic: bool = False

    def as_default(self) -> "SurrogateChoice":
        return SurrogateChoice(self.default, self.default, True)

    def fit(self, data: Observations, rng: np.random.Generator) -> FittedSurrogate:
        fitted = self.make(len(data.y))[1].fit(data, rng)
        if isinstance(fitted, Process) or fitted.covariance(data.x[:1]) is not None:
            return fitted
        return _WithCovariance(fitted, lambda: self.default(len(data.y))[1].fit(data, rng))


class _WithCovariance(FittedSurrogate):
    """A surrogate with no covariance, given that of the default one on the same data."""

    def __init__(self, own: FittedSurrogate, default: Callable[[], FittedSurrogate]) -> None:
        self.own, self._make = own, default

    @cached_property
    def _default(self) -> FittedSurrogate:
        return self._make()

    def mean(self, x: Array) -> Array:
        return self.own.mean(x)

    def covariance(self, x: Array) -> Array | None:
        return self._default.covariance(x)

    def leave_one_out(self) -> Array | None:
        return self.own.leave_one_out()

    def describe(self) -> Mapping[str, Any]:
        return self.own.describe()

    def fitted_noise(self) -> float | None:
        return self.own.fitted_noise()

    @property
    def smoothness(self) -> float:
        return self.own.smoothness


def unwrapped(fitted: FittedSurrogate) -> FittedSurrogate:
    """The object that the surrogate's own `fit` returned."""
    return fitted.own if isinstance(fitted, _WithCovariance) else fitted
