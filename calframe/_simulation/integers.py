"""Lets a search treat integer parameters as continuous, while the simulator gets whole numbers."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from calframe._base.arrays import Array, Indices
from calframe._data.responses import ResponseLayout
from calframe._data.variables import Space, Variable
from calframe._simulation.model import Model, Section, Wrapper

# Integers are tried one by one, up to this many of each, and this many choices in all.
_MOST_LEVELS, _MOST_WAYS = 10, 40


class Interpolated(Model):
    """A `model` that is linear between the integers in these `columns` of θ."""

    def __init__(self, model: Model, columns: Indices) -> None:
        self.model, self.columns = model, columns

    def at(self, x: Array) -> Section:
        return _InterpolatedSection(self.model.at(x), self.columns)

    def share(self, x: Array, *others: Array) -> None:
        self.model.share(x, *others)

    def remembering(self) -> Model:
        return Interpolated(self.model.remembering(), self.columns)

    def on(self, layout: ResponseLayout) -> Model | None:
        return (model := self.model.on(layout)) and Interpolated(model, self.columns)


def between_integers(model: Model, space: Space) -> Model:
    columns = np.flatnonzero([v.integer and not v.levels for v in space.variables])
    return Interpolated(model, columns) if len(columns) else model


class _InterpolatedSection(Wrapper):
    def __init__(self, inner: Section, columns: Indices) -> None:
        super().__init__(inner)
        self.columns = columns

    def mean(self, thetas: Array) -> Array:
        corners, weights = self._corners(thetas)
        return weights @ self.inner.mean(corners)

    def slopes(self, thetas: Array) -> Array | None:
        corners, weights = self._corners(thetas)
        if (at_corners := self.inner.slopes(corners)) is None:
            return None
        slopes = (weights @ at_corners.reshape(len(corners), -1)).reshape(-1, *at_corners.shape[1:])
        # Between integers the slope is that of the interpolation, and not the simulator's.
        slopes[..., self.columns] = np.nan
        return slopes

    def _corners(self, thetas: Array) -> tuple[Array, Any]:
        """The whole θ that `thetas` lie among, and the weights (m, corners) of each on them."""
        # The corners of the simplex around θ: its integers rise one by one, by falling fraction.
        fractions, corner = thetas[:, self.columns] % 1, thetas.copy()
        corner[:, self.columns] = np.floor(thetas[:, self.columns])
        order = np.argsort(-fractions, axis=1, kind="stable")
        ranked = np.take_along_axis(fractions, order, axis=1)
        weights, corners = -np.diff(ranked, prepend=1, append=0).T, [corner]
        for column in self.columns[order].T:
            corners.append(corners[-1] + np.eye(thetas.shape[1])[column])
        used = weights > 0
        places = np.nonzero(used)[1], np.arange(used.sum())
        return np.array(corners)[used], sparse.csr_array((weights[used], places))


def with_few_integers(
    space: Space, ranges: Mapping[str, Sequence[float]], more: Sequence[Array] = ()
) -> Space:
    """With each integer's values as levels, if those in its range and in `more` θ are few."""
    ways = len(space.combinations())

    def listed(v: Variable) -> Variable:
        nonlocal ways
        if v.levels or not v.integer:
            return v
        low, high = math.floor(min(ranges[v.name])), math.ceil(max(ranges[v.name]))
        values = {*range(low, min(high, low + _MOST_LEVELS) + 1)}
        values |= {round(theta[space.names.index(v.name)]) for theta in more}
        if len(values) > _MOST_LEVELS or ways * len(values) > _MOST_WAYS:
            return v
        ways *= len(values)
        return v.among(values)

    return space.changed(listed)
