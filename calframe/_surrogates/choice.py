"""Fits the surrogate that a study chose, so that it has an error and can be stored."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._base.options import options_of
from calframe._data.observations import Observations
from calframe._surrogates.cross_validation import CrossValidation
from calframe._surrogates.surrogate import FittedSurrogate, Surrogate

# The points at which a fit that is made again is compared. Chosen.
_WITNESSES = 50
# It is the same fit within this share of the responses' range, plus this share of their size for
# rounding. Chosen.
_OF_RANGE, _OF_SIZE = 1e-5, 1e-12


@dataclass(frozen=True, kw_only=True, eq=False)
class Origin:
    """What makes a fit again: the surrogate's `name` and `options`, its `data`, and its `seed`.

    `witness` has its means at the first points of the data, and `state` is its own, if any.
    """

    name: str
    options: Mapping[str, Any] | None
    data: Observations
    seed: str
    witness: Array
    state: Mapping[str, Any] | None

    def rng(self) -> np.random.Generator:
        rng = np.random.default_rng()
        rng.bit_generator.state = json.loads(self.seed)
        return rng


@dataclass(frozen=True)
class SurrogateChoice:
    """A surrogate as the study chose it. `make` gives its name and instance for a data size.

    It is `automatic` if the study names none and gives no `options`.
    """

    make: Callable[[int], tuple[str, Surrogate]]
    default: Callable[[int], tuple[str, Surrogate]]
    automatic: bool = False
    options: Mapping[str, Any] | None = field(default=None, compare=False)

    def as_default(self) -> "SurrogateChoice":
        return SurrogateChoice(self.default, self.default, True)

    def fit(self, data: Observations, rng: np.random.Generator) -> FittedSurrogate:
        (name, surrogate), seed = self.make(len(data.y)), json.dumps(rng.bit_generator.state)
        fitted = surrogate.fit(data, rng)
        if fitted.kernel_form() is fitted and fitted.kernel_form().is_plain:
            return fitted
        try:
            options = json.loads(json.dumps(self.options))
        except TypeError:
            options = None
        origin = Origin(
            name=name,
            options=options_of(surrogate) if options is None else options,
            data=data,
            seed=seed,
            witness=fitted.mean(data.x[:_WITNESSES]),
            state=fitted.stored_state(),
        )
        return Refittable(fitted, origin, self)

    def again(self, origin: Origin) -> "Refittable":
        """The fit that had this origin. Raises InputError if it comes out otherwise."""
        data, surrogate = origin.data, self.make(len(origin.data.y))[1]
        fitted = None if origin.state is None else surrogate.from_stored_state(origin.state)
        fitted = fitted or surrogate.fit(data, origin.rng())
        gaps = np.abs(fitted.mean(data.x[:_WITNESSES]) - origin.witness)
        if not np.all(gaps <= _OF_RANGE * np.ptp(data.y) + _OF_SIZE * np.abs(data.y).max()):
            raise InputError("it has changed, or its fit is not repeatable")
        return Refittable(fitted, origin, self)


class Refittable(FittedSurrogate):
    """A surrogate's `inner` fit, with its `origin`, and with an error even if it states none."""

    def __init__(self, inner: FittedSurrogate, origin: Origin, choice: SurrogateChoice) -> None:
        self.inner, self.origin, self._choice = inner, origin, choice

    @cached_property
    def _validation(self) -> CrossValidation | None:
        data, choice = self.origin.data, self._choice
        if self.inner.covariance(data.x[:1]) is not None:
            return None
        surrogate, default = choice.make(len(data.y))[1], choice.as_default()
        return CrossValidation(
            self.inner,
            lambda part: surrogate.fit(part, self.origin.rng()),
            data,
            lambda errors: default.fit(errors, self.origin.rng()),
        )

    def mean(self, x: Array) -> Array:
        return self.inner.mean(x)

    def covariance(self, x: Array) -> Array | None:
        return (self._validation or self.inner).covariance(x)

    def project(self, x: Array, weights: Array) -> Array | None:
        return self._validation.project(x, weights) if self._validation else None

    def leave_one_out(self) -> Array | None:
        errors = self.inner.leave_one_out()
        return self._validation.errors if errors is None and self._validation else errors

    def mean_derivatives(self, x: Array, order: int) -> Array | None:
        return self.inner.mean_derivatives(x, order)

    def kernel_form(self) -> Any:
        return self.inner.kernel_form()

    def describe(self) -> Mapping[str, Any]:
        return self.inner.describe()

    def fitted_noise(self) -> float | None:
        return self.inner.fitted_noise()

    @property
    def smoothness(self) -> float:
        return self.inner.smoothness


def unwrapped(fitted: FittedSurrogate) -> FittedSurrogate:
    """The object that the surrogate's own `fit` returned."""
    return fitted.inner if isinstance(fitted, Refittable) else fitted
