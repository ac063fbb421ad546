"""The posterior under a noise model, with its hyperparameters, for a simulator that is right."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._data.noise import Noise
from calframe._data.response_noise import Values
from calframe._likelihood.noise_likelihood import NoiseLikelihood
from calframe._posterior.posterior import KOModel, Posterior, Setting
from calframe._simulation.setup import Setup

# With no prior, a hyperparameter's logarithm has this sd about its likeliest value.
_SPREAD = 1.5


class ExactPosterior(Posterior):
    """Its setup has the working measurements, unpooled. They only guide the sampler."""

    normal = False

    def __init__(
        self,
        exact: NoiseLikelihood,
        values: list[Values],
        setup: Setup,
        noise: Noise,
        model: KOModel,
    ) -> None:
        self._exact, self._values = exact, values
        super().__init__(setup, replace(noise, correlation=None), model)

    def _settings(self, given: Mapping[str, Any]) -> tuple[list[Setting], bool]:
        super()._settings(given)
        pairs = zip(self._exact.noises, self._values, strict=True)
        return [
            Setting(key, math.log(value), _SPREAD).given(noise.priors.get(key))
            for noise, values in pairs
            for key, value in values.items()
        ], False

    def noise_draws(self, h: Array) -> list[dict[str, Array]]:
        columns = iter(np.exp(np.clip(h, -200, 200)).T)
        return [{key: next(columns) for key in values} for values in self._values]

    def likelihood(
        self, errors: Array, h: Array, factors: Array, slopes: Array | None = None
    ) -> tuple[Array, Array]:
        total, draws = np.zeros(errors.shape[:2]), self.noise_draws(h)
        means = self._exact.split((self.y - errors).T)
        for noise, own, mean in zip(self._exact.noises, draws, means, strict=True):
            for i, rows in enumerate(mean.T):
                values = {key: float(column[i]) for key, column in own.items()}
                total[i] += [noise.log_likelihood(row, values) for row in rows]
        return total, np.ones_like(total)
