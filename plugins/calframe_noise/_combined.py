"""Noise that is put together from a spread, a correlation and tails.

The errors are divided by the spread, and then decorrelated. What is left, the innovations, are
independent, and normal or Student's. Each step takes O(n).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from calframe import InputError, NoiseData, NoiseModel, NormalNoise
from calframe_noise._correlated import Exponential
from calframe_noise._shared import Array, Values, WithPriors
from calframe_noise._spreads import GroupNoise, ProportionalNoise, VaryingNoise

_SPREADS: dict[str, Any] = {
    "equal": NormalNoise,
    "proportional": ProportionalNoise,
    "lognormal": NormalNoise,
    "varying": VaryingNoise,
    "group": GroupNoise,
}


@dataclass(frozen=True)
class Parts:
    """A `spread`, of log y if `logarithmic`; a `correlation`; and Student's `df`, if any."""

    spread: NoiseModel = field(default_factory=NormalNoise)
    logarithmic: bool = False
    correlation: Exponential | None = None
    df: float | None = None

    def __post_init__(self) -> None:
        if self.df is not None and not (isinstance(self.df, Real) and 0 < self.df < math.inf):
            raise InputError(f"The noise's df must be positive and finite, not {self.df!r}.")


class FromParts(WithPriors):
    """A noise model that says only what its `parts` are."""

    # What Student's scale is called among the hyperparameters, where the spread calls it sd.
    _size = "sd"

    @property
    def _parts(self) -> Parts:
        raise NotImplementedError

    @property
    def is_normal(self) -> bool:
        return self._parts.df is None and not self._parts.logarithmic

    def for_data(self, data: NoiseData) -> NoiseModel:
        if self._parts.logarithmic:
            data.refuse(
                data.y <= 0,
                "lognormal noise needs positive values. Remove the row, or use noise=proportional "
                "noise.floor=estimate.",
            )
        if self._parts.correlation:
            self._parts.correlation.check(data)
        return self

    def _errors(self, data: NoiseData, mean: Array) -> Array:
        return np.log(data.y / mean) if self._parts.logarithmic else data.y - mean

    def _sd(self, data: NoiseData, mean: Array, values: Values) -> Array:
        named = {"sd": values[self._size]} if self._size in values else {}
        return np.sqrt(self._parts.spread.covariance(data, mean, {**values, **named}))

    def _innovations(self, data: NoiseData, standardised: Array, values: Values) -> Array:
        correlation = self._parts.correlation
        return correlation.innovations(data, standardised, values) if correlation else standardised

    def _fall(self, innovations: Array) -> Array:
        """Twice the fall of the log density from its peak."""
        if (df := self._parts.df) is None:
            return innovations**2
        return np.asarray((df + 1) * np.log1p(innovations**2 / df))

    def hyperparameters(self, data: NoiseData, mean: Array) -> Values:
        parts, errors = self._parts, self._errors(data, mean)
        if parts.df is not None and (usual := 2.5 * np.median(np.abs(errors))):
            errors = np.clip(errors, -usual, usual)
        guesses = dict(parts.spread.hyperparameters(replace(data, y=mean + errors), mean))
        guesses |= {self._size: guesses.pop("sd")} if "sd" in guesses else {}
        if parts.correlation is None:
            return guesses
        standardised = np.nan_to_num(errors / self._sd(data, mean, guesses), posinf=0, neginf=0)
        return {"range": parts.correlation.guess(data, standardised), **guesses}

    def covariance(self, data: NoiseData, mean: Array, values: Values) -> Array:
        return self._sd(data, mean, values) ** 2

    def decorrelation(self, data: NoiseData, values: Values) -> Any:
        correlation = self._parts.correlation
        return correlation.matrix(data, values) if correlation else None

    def log_density(self, data: NoiseData, mean: Array, values: Values) -> Array:
        parts, sd = self._parts, self._sd(data, mean, values)
        innovations = self._innovations(data, self._errors(data, mean) / sd, values)
        width = sd * data.y if parts.logarithmic else sd
        if parts.correlation:
            width = width * parts.correlation.innovation_sd(data, values)
        peak = math.log(2 * math.pi) / 2
        if parts.df is not None:
            peak = special.betaln(0.5, parts.df / 2) + math.log(parts.df) / 2
        return np.asarray(-self._fall(innovations) / 2 - np.log(width) - peak)

    def deviances(self, data: NoiseData, mean: Array, values: Values, new: Array) -> Array:
        standardised = self._errors(data, new) / self._sd(data, mean, values)
        innovations = self._innovations(data, standardised, values)
        return np.asarray(np.sign(innovations) * np.sqrt(self._fall(innovations)))

    def information(self, data: NoiseData, mean: Array, values: Values) -> Array:
        df, sd = self._parts.df, self._sd(data, mean, values)
        share = 1.0 if df is None else (df + 1) / (df + 3)
        return np.asarray(share / (sd * mean if self._parts.logarithmic else sd) ** 2)

    def log_probability(self, data: NoiseData, mean: Array, values: Values, above: bool) -> Array:
        z = self._errors(data, mean) / self._sd(data, mean, values) * (-1 if above else 1)
        df = self._parts.df
        return np.asarray(special.log_ndtr(z) if df is None else np.log(special.stdtr(df, z)))

    def quantile(self, data: NoiseData, mean: Array, values: Values, probabilities: Array) -> Array:
        df = self._parts.df
        z = special.ndtri(probabilities) if df is None else special.stdtrit(df, probabilities)
        errors = self._sd(data, mean, values) * z
        return np.asarray(
            np.maximum(mean, 0) * np.exp(errors) if self._parts.logarithmic else mean + errors
        )

    def describe(self, data: NoiseData, values: Values) -> dict[str, Any]:
        parts = self._parts
        tails = {} if parts.df is None else {"df": parts.df}
        correlation = parts.correlation.describe(data, values) if parts.correlation else {}
        return {**tails, **parts.spread.describe(data, values), **correlation}


@dataclass(frozen=True, kw_only=True, eq=False)
class LognormalNoise(FromParts):
    """log y is normal about the logarithm of the model, with a fitted `sd`."""

    restricted = True

    @cached_property
    def _parts(self) -> Parts:
        return Parts(logarithmic=True)


@dataclass(frozen=True, kw_only=True, eq=False)
class StudentNoise(FromParts):
    """Student's t with `df` degrees of freedom. Its `scale` is fitted, or is `noise_sd`."""

    takes_sd, _size = True, "scale"
    df: float = 4.0

    def __post_init__(self) -> None:
        self._parts  # noqa: B018

    @cached_property
    def _parts(self) -> Parts:
        return Parts(df=self.df)


@dataclass(frozen=True, kw_only=True, eq=False)
class CorrelatedNoise(FromParts):
    """Correlation exp(−|Δ| / `range`) within each group, `along` an input or else the rows."""

    takes_sd = True
    along: str | None = None

    @cached_property
    def _parts(self) -> Parts:
        return Parts(correlation=Exponential(self.along))


@dataclass(frozen=True, kw_only=True, eq=False)
class CombinedNoise(FromParts):
    """Any spread, with or without correlation, and with normal or Student's tails.

    Parameters
    ----------
    spread : str or mapping
        "equal", "proportional", "lognormal", "varying" or "group"; or a mapping of such a `name`
        and the options of the model that it stands for.
    correlation : bool or mapping
        As for `correlated`: true for the order of the rows, or a mapping with `along`.
    tails : "normal", "student" or mapping
        A mapping gives Student's `df`, which is otherwise 4.
    """

    spread: str | Mapping[str, Any] = "equal"
    correlation: bool | Mapping[str, Any] | None = None
    tails: str | Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        self._parts  # noqa: B018

    @cached_property
    def _parts(self) -> Parts:
        name, options = _split("spread", self.spread, list(_SPREADS))
        allowed = [option.name for option in fields(_SPREADS[name]) if option.name != "priors"]
        _only("spread", options, [] if name == "lognormal" else allowed)
        if name == "varying" and "along" not in options:
            raise InputError("noise.spread.along is missing. Name the input that the size follows.")
        correlation = None
        if isinstance(self.correlation, Mapping) or self.correlation:
            given = self.correlation if isinstance(self.correlation, Mapping) else {}
            correlation = Exponential(**_only("correlation", given, ["along"]))
        tails, given = _split("tails", self.tails or "normal", ["student", "normal"])
        df = _only("tails", given, ["df"]).get("df", 4.0) if tails == "student" else None
        return Parts(_SPREADS[name](**options), name == "lognormal", correlation, df)

    @property
    def takes_sd(self) -> bool:  # type: ignore[override]
        return self._parts.spread.takes_sd and not self._parts.logarithmic

    @property
    def restricted(self) -> bool:  # type: ignore[override]
        return self._parts.df is None or self._parts.correlation is not None

    def for_data(self, data: NoiseData) -> NoiseModel:
        super().for_data(data)
        checked = self._parts.spread.for_data(data)
        if not isinstance(checked, VaryingNoise):
            return self
        spread = {"name": "varying", "along": checked.along, "ends": checked.ends}
        return replace(self, spread=spread)

    def describe(self, data: NoiseData, values: Values) -> dict[str, Any]:
        return {"spread": _split("spread", self.spread, list(_SPREADS))[0]} | super().describe(
            data, values
        )


def _split(
    key: str, given: str | Mapping[str, Any], names: list[str]
) -> tuple[str, dict[str, Any]]:
    """The name, by default the first of the `names`, and the options."""
    options = {"name": given} if isinstance(given, str) else dict(given)
    if (name := options.pop("name", names[0])) not in names:
        raise InputError(f"noise.{key} is {name!r}. Choose from: {', '.join(names)}.")
    return name, options


def _only(key: str, options: Mapping[str, Any], allowed: list[str]) -> Mapping[str, Any]:
    for option in options.keys() - set(allowed):
        way_out = f"Choose from: {', '.join(allowed)}." if allowed else "Remove it."
        raise InputError(f"noise.{key} has no option {option!r}. {way_out}")
    return options
