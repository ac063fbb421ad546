"""What the built-in noise models have in common."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe import InputError, NoiseData, NoiseModel

Array = NDArray[np.float64]
Values = Mapping[str, float]


@dataclass(frozen=True, kw_only=True, eq=False)
class WithPriors(NoiseModel):
    priors: Mapping[str, Any] | None = None


def size(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def input_column(data: NoiseData, name: str) -> Array:
    if name not in data.columns:
        raise InputError(
            f"noise.along is {name!r}, which is no input. Choose from: {', '.join(data.columns)}."
        )
    return data.columns[name]
