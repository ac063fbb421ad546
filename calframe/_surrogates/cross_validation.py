"""The error of a surrogate that states none, from its own cross-validation."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import CalframeError
from calframe._data.observations import Observations
from calframe._surrogates.covariance import covariance, project
from calframe._surrogates.surrogate import FittedSurrogate

Fit = Callable[[Observations], FittedSurrogate]
# The number of folds, and the smaller one that is used beyond so many points. Chosen.
_FOLDS, _FEWER_FOLDS, _MANY_POINTS = 10, 5, 300


class CrossValidation:
    """The surrogate that `fit` makes, fitted to `data` without each fold in turn.

    What the folds miss is left in their errors, which `spread` carries between the points. That
    would take the effect of noise on the fit for noise itself, so the jackknife adds it.
    """

    def __init__(self, whole: FittedSurrogate, fit: Fit, data: Observations, spread: Fit) -> None:
        n = len(data.y)
        fold = np.random.default_rng(0).permutation(n) % (
            _FOLDS if n <= _MANY_POINTS else _FEWER_FOLDS
        )
        self._fits, self.errors = [], np.empty(n)
        for number in np.unique(fold):
            kept = fold != number
            variance = None if data.variance is None else data.variance[kept]
            part = replace(data, x=data.x[kept], y=data.y[kept], variance=variance)
            repeats = (data.counts[kept] - 1).sum() / max((data.counts - 1).sum(), 1)
            part = replace(part, counts=data.counts[kept], scatter=data.scatter * repeats)
            try:
                self._fits.append(fit(part))
            except (CalframeError, ValueError):  # too few points are left for it
                self._fits.append(whole)
            self.errors[~kept] = data.y[~kept] - self._fits[-1].mean(data.x[~kept])
        self._data, self._spread = data, spread

    @cached_property
    def _missed(self) -> FittedSurrogate:
        return self._spread(replace(self._data, y=self.errors))

    def _jackknife(self, x: Array) -> Array:
        values = np.array([fitted.mean(x) for fitted in self._fits])
        return np.asarray(np.sqrt(1 - 1 / len(values)) * (values - values.mean(axis=0)))

    @cached_property
    def _shrinkage(self) -> float:
        """The jackknife overstates a fit that makes choices, so it is held to the errors' size."""
        stated = np.linalg.norm(self._jackknife(self._data.x))
        return min(float(np.linalg.norm(self.errors) / (stated or 1)) / 2**0.5, 1.0)

    def _factors(self, x: Array) -> Array:
        missed = self._missed.mean(x)[None]
        if self._data.exact:
            return missed
        return np.vstack([self._shrinkage * self._jackknife(x), missed])

    def covariance(self, x: Array) -> Array:
        factors = self._factors(x)
        return factors.T @ factors + covariance(self._missed, x)

    def project(self, x: Array, weights: Array) -> Array:
        sums = self._factors(x) @ weights.T
        return sums.T @ sums + project(self._missed, x, weights)
