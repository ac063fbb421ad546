"""Independent normal noise whose size differs from row to row."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np

from calframe import InputError, NoiseData, NoiseModel
from calframe_noise._shared import Array, Values, WithPriors, input_column, size


@dataclass(frozen=True, kw_only=True, eq=False)
class ProportionalNoise(WithPriors):
    """Normal noise with sd² = floor² + (c·|mean|^power)². `c` is always fitted."""

    power: float | Literal["estimate"] = 1.0
    floor: float | Literal["estimate"] = 0.0

    def __post_init__(self) -> None:
        for key, value in (("power", self.power), ("floor", self.floor)):
            if not (value == "estimate" or (isinstance(value, Real) and 0 <= value < math.inf)):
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
class GroupNoise(WithPriors):
    """Normal noise with an sd for each group: `sd_0`, `sd_1`, … in the order of their labels."""

    def for_data(self, data: NoiseData) -> NoiseModel:
        data.refuse(
            np.bincount(data.group)[data.group] < 2,
            "its group has one row, which cannot show a spread of its own. Use another spread.",
        )
        return self

    def hyperparameters(self, data: NoiseData, mean: Array) -> Values:
        return {f"sd_{g}": size((data.y - mean)[data.group == g]) for g in np.unique(data.group)}

    def covariance(self, data: NoiseData, mean: Array, values: Values) -> Array:
        sizes = [values.get(f"sd_{g}", math.nan) for g in range(data.group.max() + 1)]
        return np.asarray(np.square(sizes)[data.group])
