"""The model of a simulator that is right, under noise models whose hyperparameters are settings."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from calframe._algebra.covariance import Covariance
from calframe._base.arrays import Array
from calframe._data.noise import Noise
from calframe._data.response_noise import Values
from calframe._data.responses import Responses
from calframe._likelihood.ko_model import KOModel, KOParts
from calframe._likelihood.settings import Setting

# With no prior, a hyperparameter's logarithm has this sd about its likeliest value.
_SPREAD = 1.5


class ExactModel(KOModel):
    """The density of the `measured` responses, near their hyperparameters' likeliest `values`.

    The `working` measurements are not pooled, and with their `noise` only guide the sampler.
    """

    normal = False

    def __init__(
        self,
        measured: Responses,
        values: list[Values],
        working: Responses,
        noise: Noise,
        parts: KOParts,
    ) -> None:
        self._measured, self._values = measured, values
        super().__init__(working, replace(noise, correlation=None), parts, emulated=False)

    def _settings(self, priors: Mapping[str, Any]) -> tuple[list[Setting], bool]:
        super()._settings(priors)
        return [
            Setting(key, math.log(value), _SPREAD).given(noise.priors.get(key))
            for noise, values in zip(self._measured.noises, self._values, strict=True)
            for key, value in values.items()
        ], False

    def noise_draws(self, logs: Array) -> list[dict[str, Array]]:
        columns = iter(np.exp(np.clip(logs, -200, 200)).T)
        return [{key: next(columns) for key in values} for values in self._values]

    def log_likelihood(
        self, errors: Array, logs: Array, covariance: Covariance, slopes: Array | None = None
    ) -> tuple[Array, Array]:
        total, draws = np.zeros(errors.shape[:2]), self.noise_draws(logs)
        means = self._measured.split((self.y - errors).T)
        for noise, columns, mean in zip(self._measured.noises, draws, means, strict=True):
            for i, rows in enumerate(mean.T):
                values = {key: float(column[i]) for key, column in columns.items()}
                total[i] += [noise.log_likelihood(row, values) for row in rows]
        return total, np.ones_like(total)
