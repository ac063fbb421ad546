"""The parameters of a study, as plugins see them."""

from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._data.variables import Space


class Parameters:
    """The parameters that are not fixed, and their map to the unit cube. The core builds it.

    Attributes
    ----------
    names : tuple of str
    bounds : (q, 2) array
        The low and high end of each; infinite where it is open.
    levels : dict
        For each that has levels, their values. Those of text levels are their places, from 0.
    priors : dict
        For each that has one, its distribution.

    Examples
    --------
    >>> class Middle(calframe.Estimator):
    ...     def estimate(self, problem):
    ...         print(problem.parameters.names, problem.parameters.from_unit(np.array([[0.5]])))
    ...         return problem.minimize(problem.norm)
    >>> x = np.linspace(0, 1, 11)
    >>> line, box = lambda x, *, slope: slope * x, {"slope": (0, 5)}
    >>> result = calframe.calibrate(line, x, 2 * x, parameters=box, estimator=Middle())
    ('slope',) [[2.5]]
    """

    def __init__(self, space: Space) -> None:
        self._space = varying = space.without(~space.varying)
        self.names = varying.names
        self.bounds = np.array([(v.low, v.high) for v in varying.variables], float).reshape(-1, 2)
        self.levels = {v.name: v.levels for v in varying.variables if v.levels}
        self.priors: dict[str, Any] = {v.name: v.prior for v in varying.variables if v.prior}

    def from_unit(self, unit: Array) -> Array:
        """The values (m, q) at points of the unit cube. Levels take equal shares of their axis."""
        return self._space.from_cube(unit)

    def to_unit(self, values: Array) -> Array:
        """The points (m, q) of the unit cube for `values`; a level gets the middle of its share."""
        return self._space.to_cube(values)
