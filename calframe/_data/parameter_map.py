"""The map between free coordinates and values, with their scales, bounds, levels and priors.

It has two forms. *Unit coordinates* (..., continuous) go with a choice of levels, and searches use
them. A point of *the cube* (..., varying) also has an axis for each variable with several levels,
which share it equally; samplers and designs use those. Inputs are mapped as parameters are.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from calframe._base.arrays import Array, Mask
from calframe._data.variable import Variable

# A prior's mean and spread are taken from this many of its quantiles.
_QUANTILES = 40


class ParameterMap:
    """The map of some `variables`, of which the `free` ones are `continuous`.

    Attributes
    ----------
    lower, upper : arrays
        The finite limits of each variable.
    span : (continuous,) array
        The range of each, on the scale that its unit coordinate is even on.
    """

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = tuple(variables)
        self.lower, self.upper = np.array([v.limits for v in variables], float).reshape(-1, 2).T
        self.continuous = np.array([not v.levels for v in variables], dtype=bool)
        self.free = tuple(v for v in variables if not v.levels)
        self._log = np.array([v.log for v in self.free], dtype=bool)
        self._focused = np.array([j for j, v in enumerate(self.free) if v.focus], dtype=np.intp)
        foci = [(v.focus.centre, v.focus.spread) for v in self.free if v.focus]
        self._centres, self._spreads = np.array(foci, dtype=float).reshape(-1, 2).T
        self._low, self._high = self.lower[self.continuous], self.upper[self.continuous]
        self._start = self._warp(self._low)
        self.span = self._warp(self._high) - self._start
        self._plain = not foci and not any(v.levels or v.log for v in variables)

    def _warp(self, values: Array) -> Array:
        warped = np.log(values, where=self._log, out=np.array(values, dtype=float))
        if len(self._focused):
            near = (warped[..., self._focused] - self._centres) / self._spreads
            warped[..., self._focused] = np.arctan(np.arcsinh(near) / 3)
        return warped

    def from_unit(self, unit: Array, levels: Sequence[float] | Array = ()) -> Array:
        """Values (..., all variables) from unit coordinates (..., continuous) and levels."""
        free = self._start + unit * self.span
        if len(self._focused):
            near = np.sinh(3 * np.tan(free[..., self._focused]))
            free[..., self._focused] = self._centres + self._spreads * near
        if not self._plain:
            np.exp(free, where=self._log, out=free)
        free = np.where(unit >= 1, self._high, np.minimum(np.maximum(free, self._low), self._high))
        if self._plain:
            return free
        if len(self._focused):
            free = np.where(unit <= 0, self._low, free)
        values = np.empty((*unit.shape[:-1], len(self.variables)))
        values[..., self.continuous] = free
        values[..., ~self.continuous] = levels
        return values

    def to_unit(self, values: Array) -> Array:
        """The unit coordinates of the continuous variables."""
        return self.units_of(values[..., self.continuous])

    def units_of(self, free: Array) -> Array:
        """The same, from the values (..., continuous) of those alone."""
        return (self._warp(free) - self._start) / self.span

    def levels_of(self, values: Array) -> tuple[float, ...]:
        """The choice of levels in `values` (all variables,)."""
        return tuple(values[~self.continuous].tolist())

    def stretch(self, values: Array) -> Array:
        """The derivative of each continuous variable by its unit coordinate, at `values`."""
        free = values[..., self.continuous]
        slopes = self.span * np.where(self._log, free, 1.0)
        if len(self._focused):
            z = 3 * np.tan(self._warp(free)[..., self._focused])
            slopes[..., self._focused] *= self._spreads * np.cosh(z) * (3 + z**2 / 3)
        return slopes

    def rounded(self, values: Array) -> Array:
        """`values` (..., all variables), with the integers whole."""
        integers = [v.integer for v in self.variables]
        return np.where(integers, np.round(values), values) if any(integers) else values

    @cached_property
    def scanned(self) -> Array:
        """The box (2, continuous) of unit coordinates that a scan covers."""
        return np.clip(self.to_unit(np.array([v.scanned for v in self.variables], float).T), 0, 1)

    @cached_property
    def zeros(self) -> Array:
        """Where each continuous variable is 0 in unit coordinates; infinity on a log scale."""
        logs = np.array([v.log for v in self.variables])
        return np.where(self._log, math.inf, self.to_unit(np.where(logs, 1.0, 0.0)))

    @property
    def varying(self) -> Mask:
        """Which variables are not fixed, and so have an axis of the cube."""
        return self.lower < self.upper

    def from_cube(self, cube: Array) -> Array:
        """Values (m, all variables) with whole integers.

        The `cube` has a column for each varying variable, or for each of them all.
        """
        if self._plain:
            return self.rounded(self.from_unit(cube))
        shares = cube
        if cube.shape[1] < len(self.variables):
            shares = np.zeros((len(cube), len(self.variables)))
            shares[:, self.varying] = cube
        levels = [
            np.take(v.levels, (column * len(v.levels)).astype(int), mode="clip")
            for v, column in zip(self.variables, shares.T, strict=True)
            if v.levels
        ]
        chosen = np.reshape(levels, (len(levels), len(cube))).T
        return self.rounded(self.from_unit(shares[:, self.continuous], chosen))

    def to_cube(self, values: Array) -> Array:
        """The points (m, varying) for `values` (m, all). A level gets the middle of its share."""
        shares = np.empty(values.shape)
        shares[:, self.continuous] = self.to_unit(values)
        for j, v in enumerate(self.variables):
            if v.levels:
                places = np.abs(values[:, j, None] - v.levels).argmin(axis=1)
                shares[:, j] = (places + 0.5) / len(v.levels)
        return shares[:, self.varying]

    def quantiles(self, shares: Array, *, priors: bool) -> Array:
        """Values (m, all variables) at `shares` (m, varying) of each one's distribution.

        That is even on its scale, unless it has a prior and either `priors` or open bounds call
        for it.
        """
        values = self.from_cube(shares)
        for j, column in zip(np.flatnonzero(self.varying), shares.T, strict=True):
            if not (variable := self.variables[j]).levels:
                values[:, j] = variable.quantiles(column, prior=priors or variable.is_open)
        return values

    def log_prior(self, values: Array) -> Array:
        """The log prior (m,) of `values`, as a density on the cube, up to a constant."""
        total = np.zeros(len(values))
        for j, variable in enumerate(self.variables):
            column = values[:, j]
            if variable.prior is not None:
                total += variable.prior.logpdf(variable.wrapped(column))
                total += np.log(column) if variable.log else 0
            if variable.focus is not None:
                stretch = self.stretch(values)[:, self.continuous[:j].sum()]
                total += np.log(stretch / column if variable.log else stretch)
            if variable.integer and not variable.levels:
                # Rounding leaves the first and the last integer half a share each.
                total += np.where(np.isin(column, variable.limits), math.log(2), 0)
        return total

    def prior_moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation (varying,) of the prior on the cube."""
        varying = [v for v, varies in zip(self.variables, self.varying, strict=True) if varies]
        mean, sd = np.full(len(varying), 0.5), np.full(len(varying), 12**-0.5)
        shares = np.linspace(0, 1, _QUANTILES + 2)[1:-1]
        for j, variable in enumerate(varying):
            if variable.prior is not None:
                values = np.clip(variable.prior_quantiles(shares), *variable.limits)
                unit = ParameterMap([variable]).to_unit(values[:, None])
                mean[j], sd[j] = unit.mean(), max(unit.std(), 1e-9)
        return mean, sd
