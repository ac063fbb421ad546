"""Independent noise that differs in size from row to row, or is not normal."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import special

from calframe import InputError, NoiseData, NoiseModel
from calframe_noise._shared import Array, Values, WithPriors, input_column, size


@dataclass(frozen=True, kw_only=True, eq=False)
class ProportionalNoise(WithPriors):
    """Normal noise with sd² = floor² + (c·|mean|^power)². `c` is always fitted."""

    power: float | Literal["estimate"] = 1.0
    floor: float | Literal["estimate"] = 0.0

    def __post_init__(self) -> None:
        for key, value in (("power", self.power), ("floor", self.floor)):
            if not isinstance(value, str) and not 0 <= value < math.inf:
                raise InputError(f"noise.{key} must be 'estimate' or at least 0, not {value}.")

    def for_data(self, data: NoiseData) -> NoiseModel:
        if self.floor == 0 and self.power != 0:
            data.refuse(
                data.y == 0,
                "proportional noise would make a zero exact. Set noise.floor=estimate.",
            )
        return self

    def hyperparameters(self, data: NoiseData, mean: Array) -> Values:
        power, errors = 1.0 if isinstance(self.power, str) else self.power, data.y - mean
        # A first guess that is too large would pull every mean toward zero.
        c = min(size(errors), 0.2 * size(mean)) / size(np.abs(mean) ** power)
        guesses = {"c": c}
        if self.power == "estimate":
            guesses["power"] = 1.0
        if self.floor == "estimate":
            guesses["floor"] = 0.3 * float(np.median(np.abs(errors)))
        return guesses

    def covariance(self, data: NoiseData, mean: Array, values: Values) -> Array:
        described = self.describe(data, values)
        return np.asarray(
            described["floor"] ** 2 + (described["c"] * np.abs(mean) ** described["power"]) ** 2
        )

    def describe(self, data: NoiseData, values: Values) -> dict[str, Any]:
        return {"power": self.power, "floor": self.floor, **values}


@dataclass(frozen=True, kw_only=True, eq=False)
class VaryingNoise(WithPriors):
    """Normal noise whose sd goes geometrically from `sd_low` to `sd_high` `along` an input."""

    along: str
    ends: tuple[float, float] | None = None

    def for_data(self, data: NoiseData) -> NoiseModel:
        column = input_column(data, self.along)
        if self.ends is None and not np.ptp(column):
            raise InputError(f"noise.along is {self.along!r}, which never varies. Name another.")
        return replace(self, ends=self.ends or (float(column.min()), float(column.max())))

    def hyperparameters(self, data: NoiseData, mean: Array) -> Values:
        return dict.fromkeys(("sd_low", "sd_high"), size(data.y - mean))

    def covariance(self, data: NoiseData, mean: Array, values: Values) -> Array:
        assert self.ends is not None
        logs = np.log([values["sd_low"], values["sd_high"]])
        return np.exp(2 * np.interp(data.columns[self.along], self.ends, logs))


@dataclass(frozen=True, kw_only=True, eq=False)
class LognormalNoise(WithPriors):
    """log y is normal about the logarithm of the model, with a fitted `sd`."""

    restricted = True

    def for_data(self, data: NoiseData) -> NoiseModel:
        data.refuse(
            data.y <= 0,
            "lognormal noise needs positive values. Remove the row, or use noise=proportional "
            "noise.floor=estimate.",
        )
        return self

    def hyperparameters(self, data: NoiseData, mean: Array) -> Values:
        return {"sd": size(np.log(data.y / mean))}

    def log_density(self, data: NoiseData, mean: Array, values: Values) -> Array:
        z = np.log(data.y / mean) / values["sd"]
        return np.asarray(-(z**2) / 2 - np.log(data.y * values["sd"] * math.sqrt(2 * math.pi)))

    def information(self, data: NoiseData, mean: Array, values: Values) -> Array:
        return (mean * values["sd"]) ** -2.0

    def quantile(self, data: NoiseData, mean: Array, values: Values, probabilities: Array) -> Array:
        return np.asarray(np.maximum(mean, 0) * np.exp(values["sd"] * special.ndtri(probabilities)))


@dataclass(frozen=True, kw_only=True, eq=False)
class StudentNoise(WithPriors):
    """Student's t with `df` degrees of freedom. Its `scale` is fitted, or is `noise_sd`."""

    takes_sd = True
    df: float = 4.0

    def __post_init__(self) -> None:
        if not 0 < self.df < math.inf:
            raise InputError(f"noise.df must be positive and finite, not {self.df:g}.")

    def hyperparameters(self, data: NoiseData, mean: Array) -> Values:
        errors = np.abs(data.y - mean)
        return {"scale": 1.35 * float(np.median(errors)) or size(errors)} if data.sd is None else {}

    def _scale(self, data: NoiseData, values: Values) -> Array:
        return np.full(len(data.y), values["scale"]) if data.sd is None else data.sd

    def log_density(self, data: NoiseData, mean: Array, values: Values) -> Array:
        df, scale = self.df, self._scale(data, values)
        constant = special.betaln(0.5, df / 2) + np.log(scale * math.sqrt(df))
        return np.asarray(-(df + 1) / 2 * np.log1p(((data.y - mean) / scale) ** 2 / df) - constant)

    def information(self, data: NoiseData, mean: Array, values: Values) -> Array:
        return (self.df + 1) / (self.df + 3) / self._scale(data, values) ** 2

    def quantile(self, data: NoiseData, mean: Array, values: Values, probabilities: Array) -> Array:
        return np.asarray(
            mean + self._scale(data, values) * special.stdtrit(self.df, probabilities)
        )

    def describe(self, data: NoiseData, values: Values) -> dict[str, Any]:
        return {"df": self.df, **values}
