"""Functions known on a grid of inputs, and interpolated between its points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from calframe._base.arrays import Array


@dataclass(frozen=True, eq=False)
class Curves:
    """Several functions: `values` (points of the grid, functions), the last axis fastest."""

    axes: tuple[Array, ...]
    values: Array

    def __call__(self, x: Array) -> Array:
        """The functions (n, functions) at `x` (n, axes), by cubic splines."""
        varying = [len(axis) > 1 for axis in self.axes]
        if not any(varying):
            return np.repeat(self.values, len(x), axis=0)
        return self._spline(np.ascontiguousarray(x[:, varying]))

    def roughness(self, continuous: Sequence[bool]) -> Array:
        """For each function, an estimate of the root-mean-square error between grid points.

        It is the error of a grid of half the points, divided by what halving the step gains.
        """
        shaped, total = self.values.reshape(*map(len, self.axes), -1), 0.0
        for j, axis in enumerate(self.axes):
            if len(axis) > 2 and continuous[j]:
                kept = np.union1d(np.arange(0, len(axis), 2), [len(axis) - 1])
                lines = np.moveaxis(shaped, j, 0).reshape(len(axis), -1)
                misses = Curves((axis[kept],), lines[kept])(axis[:, None]) - lines
                gain = 2 ** min(len(kept), 4) / 2
                total += np.mean(misses.reshape(-1, shaped.shape[-1]) ** 2, axis=0) / gain**2
        return np.sqrt(total + np.zeros(shaped.shape[-1]))

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import NdBSpline, make_interp_spline

        axes = [axis for axis in self.axes if len(axis) > 1]
        coefficients, knots = self.values.reshape(*map(len, axes), -1), []
        degrees = tuple(min(len(axis) - 1, 3) for axis in axes)
        for j, (axis, degree) in enumerate(zip(axes, degrees, strict=True)):
            spline = make_interp_spline(axis, coefficients, degree, axis=j)
            coefficients = np.moveaxis(spline.c, 0, j)
            knots.append(spline.t)
        return NdBSpline(tuple(knots), np.ascontiguousarray(coefficients), degrees)


def grid_points(axes: Sequence[Array]) -> Array:
    """Every point (points, axes) of the grid, the last axis fastest."""
    if not axes:
        return np.empty((1, 0))
    size = math.prod(map(len, axes))
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(size, len(axes))
