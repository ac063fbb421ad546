"""Deviance residuals, which turn any likelihood of the means into a sum of squares."""

from collections.abc import Callable, Sequence

import numpy as np

from calframe._base.arrays import Array
from calframe._data.response_noise import Working
from calframe._data.responses import Responses
from calframe._linearisation.lineariser import chain
from calframe._simulation.model import Section, Sums, Wrapper

Residual = Callable[[Array], Array]
# Residuals are differenced over these shares of the noise: for the slopes in θ, which need digits,
# and for the emulator's error, which needs none.
_FINE_STEP, _COARSE_STEP = 1e-4, 0.01


class Deviances(Wrapper):
    """`target` less the `residuals` of each response, as a simulator with unit noise would give.

    `working` has the noise near the fit. It is needed only if the `inner` section has slopes or an
    error of its own.
    """

    def __init__(
        self,
        inner: Section,
        responses: Responses,
        residuals: Sequence[Residual],
        working: Sequence[Working],
    ) -> None:
        super().__init__(inner)
        self._responses, self._residuals, self._working = responses, residuals, working
        flat = self._stacked([noise.flat for noise in responses.noises])
        self.target = np.where(np.isfinite(flat), flat, 0.0)

    def _stacked(self, means: Sequence[Array]) -> Array:
        pairs = zip(self._residuals, means, strict=True)
        with np.errstate(all="ignore"):
            return np.concatenate([residual(mean) for residual, mean in pairs])

    def _of_values(self, values: Array) -> Array:
        return self.target - self._stacked(self._responses.split(values))

    def mean(self, thetas: Array) -> Array:
        return np.array([self._of_values(values) for values in self.inner.mean(thetas)])

    def slopes(self, thetas: Array) -> Array | None:
        if (slopes := self.inner.slopes(thetas)) is None:
            return None
        variances = self._responses.stack(self._working)[1].variances
        change = _FINE_STEP * float(np.sqrt(np.median(variances)))
        pairs = zip(self.inner.mean(thetas), slopes, strict=True)
        return np.array([chain(self._of_values, *pair, change) for pair in pairs])

    def _pulled_back(self, sums: Sequence[Sums]) -> list[Sums]:
        """Weights on the residuals as weights on the `inner` values."""
        pulled, split = [], self._responses.split
        for theta, weights in sums:
            means, blocks = split(self.inner.mean(theta[None])[0]), []
            for j, block in enumerate(split(weights.T)):
                if (working := self._working[j]).correlated:
                    blocks.append(working.covariance.pull_back(block).T)
                    continue
                step = _COARSE_STEP * np.sqrt(working.variance)
                with np.errstate(all="ignore"):
                    down, up = (self._residuals[j](means[j] + sign * step) for sign in (-1, 1))
                blocks.append(block.T * np.nan_to_num(down - up, nan=2 * _COARSE_STEP) / (2 * step))
            pulled.append((theta, np.hstack(blocks)))
        return pulled

    def project(self, sums: Sequence[Sums], rough: bool) -> Array:
        return self.inner.project(self._pulled_back(sums), rough)

    def jackknife(self, sums: Sequence[Sums]) -> Array | None:
        return self.inner.jackknife(self._pulled_back(sums))
