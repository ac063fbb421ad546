"""Bands for a new measurement, under a noise model whose rows are independent."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri, stdtrit

from calframe._base.arrays import Array
from calframe._base.options import options_of
from calframe._data.noise_model import NoiseData, NoiseModel
from calframe._data.response_noise import Values
from calframe._data.responses import ResponseLayout, Responses
from calframe._surrogates.geometry import Geometry

# The noise's quantiles are taken at these normal scores.
_SCORES = np.linspace(-4.5, 4.5, 181)


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedNoise:
    """One response's noise model, called `name`, with its hyperparameters' `values`.

    Attributes
    ----------
    points : (n, ·) array
        The layout's inputs at the rows of the `data`.
    options : mapping or None
        What makes the `model` again, if that can be stored.
    """

    name: str
    data: NoiseData
    points: Array
    values: Values
    degrees_of_freedom: float
    options: Mapping[str, Any] | None
    model: NoiseModel | None = field(default=None)

    def band(
        self,
        layout: ResponseLayout,
        points: Array,
        reality: Array,
        level: float,
        columns: Mapping[str, Array],
    ) -> Array:
        """The mean, sd and band (4, m), from those of `reality` at the `points`.

        What the new rows lack of the data's columns is taken from the nearest measurement.
        """
        assert self.model is not None
        geometry, nearest = Geometry(layout.inputs, self.points), np.zeros(len(points), np.intp)
        if points.shape[1]:
            nearest = KDTree(geometry.unit).query(geometry.locate(points)[0])[1]
        data = self.data.take(nearest)
        x = layout.series.x[layout.series.rows(points)] if layout.series else points
        given = {name: column for name, column in columns.items() if name in data.columns}
        inputs = dict(zip(layout.own_inputs.names, x.T, strict=True))
        data = replace(data, columns={**data.columns, **given, **inputs})
        mean, _, lower, upper = reality
        reach = ndtri((1 + level) / 2)
        # The hyperparameters' own error widens the noise as Student's t would.
        stretch = stdtrit(min(self.degrees_of_freedom, 1e9), (1 + level) / 2) / reach
        probabilities = ndtr(np.clip(stretch * _SCORES, -7, 7))[:, None]
        nodes, shares = np.polynomial.hermite_e.hermegauss(7)
        means = [mean + z * (upper - mean if z > 0 else mean - lower) / reach for z in nodes]
        with np.errstate(all="ignore"):
            y = np.vstack([self.model.quantile(data, m, self.values, probabilities) for m in means])
        weights = np.outer(shares, np.exp(-(_SCORES**2) / 2)).reshape(-1, 1) / np.ones(len(mean))
        weights /= weights.sum(axis=0)
        ends = [_quantile(y, weights, (1 + sign * level) / 2) for sign in (-1, 1)]
        return np.array([mean, np.sqrt(np.sum(weights * (y - mean) ** 2, axis=0)), *ends])


def _quantile(y: Array, weights: Array, probability: float) -> Array:
    """That of each column; for counts, a count."""
    if np.all(y % 1 == 0):
        return np.asarray(np.quantile(y, probability, 0, method="inverted_cdf", weights=weights))
    # Each block of rows is one mean's quantiles, which are smooth in their scores.
    low, high, blocks = y.min(axis=0), y.max(axis=0), y.reshape(-1, len(_SCORES), y.shape[1])
    shares = weights[:, 0].reshape(len(blocks), -1).sum(axis=1)
    for _ in range(40):
        middle = (low + high) / 2
        after = np.clip(np.sum(blocks < middle, axis=1), 1, len(_SCORES) - 1)
        below, above = (np.take_along_axis(blocks, (after - k)[:, None], 1)[:, 0] for k in (1, 0))
        with np.errstate(all="ignore"):
            part = np.nan_to_num(np.clip((middle - below) / (above - below), 0, 1))
        short = shares @ ndtr(_SCORES[after - 1] + part * (_SCORES[1] - _SCORES[0])) < probability
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.asarray((low + high) / 2)


def fitted_noises(
    responses: Responses, values: Sequence[Values], degrees_of_freedom: float
) -> list[FittedNoise | None]:
    """For each response, its noise; None where that is correlated, and so normal."""
    return [
        None
        if noise.correlated
        else FittedNoise(
            name=noise.name,
            data=replace(noise.data, censored=None),
            points=readings.x,
            values=fitted,
            degrees_of_freedom=degrees_of_freedom,
            options=options_of(noise.uncensored, without=["priors"]),
            model=noise.uncensored,
        )
        for noise, readings, fitted in zip(
            responses.noises, responses.readings, values, strict=True
        )
    ]
