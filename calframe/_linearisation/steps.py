"""Steps for differences, sized by the precision that was measured in the function."""

import math
from collections.abc import Callable

import numpy as np

from calframe._base.arrays import EPS, Array, Indices
from calframe._data.parameter_map import ParameterMap

# The spacings tried in turn, until every step changes the values. They are not round, so that
# they do not fall in step with decimal rounding.
_SPACINGS = 1.1e-6, 1.1e-4, 2.3e-3, 1.1e-2
# The sixth difference of independent errors has C(12, 6) times their variance.
_SIXTH_DIFFERENCE = 924
# Coarser rounding than this share of the change across the cube would make steps too long.
_COARSEST = 1e-3
# From this precision on, one-sided differences hold too few digits to be of use.
_COARSE = 1e-5
# A parameter counts as linear if its second difference is below this share of what a curve over
# the whole range would give.
_STRAIGHT = 1e-3


def rounding_errors(function: Callable[[Array], Array], u: Array) -> tuple[Array, float]:
    """Rows whose squares sum to those of `function`'s rounding error near `u`, and its slope.

    High differences along a short line leave only rounding (Moré and Wild, 2011). This is what
    notices a simulator that computes in float32. `function` takes a row for each point.
    """
    inward = np.where(u < 0.5, 1.0, -1.0) * np.linspace(1, 0.4, len(u))
    measured = None
    for spacing in _SPACINGS:
        line = function(u + np.arange(8)[:, None] * spacing * inward)
        if not np.isfinite(line).all():
            break
        if (changes := line[1:] != line[:-1]).any(axis=1).all():
            errors = np.diff(line, n=6, axis=0) / math.sqrt(2 * _SIXTH_DIFFERENCE)
            measured = errors, float(np.linalg.norm(line[-1] - line[0])) / (7 * spacing)
            # A value that changes only now and then shows too little of its rounding.
            if changes[:, changes.any(axis=0)].mean() > 0.5:
                break
    return measured or (np.zeros((1, line.shape[1])), 1.0)


def measure_precision(function: Callable[[Array], Array], u: Array) -> float:
    """The rounding error of `function` near `u`, relative to its change across the unit cube."""
    errors, slope = rounding_errors(function, u)
    return min(max(float(np.linalg.norm(errors)) / max(slope, 1e-300), EPS), _COARSEST)


class StepSizes:
    """The steps in unit coordinates. Functions that carry the same rounding share one of these.

    For a relative error ε, rounding and curvature balance at a step of √ε for one-sided
    differences, and of ∛ε for central ones. A parameter that is small beside its range gets
    shorter steps, unless it has proved to be nearly linear.

    Attributes
    ----------
    precision : float
        ε; that of float64 until it is `measured`.
    resolved : float or None
        If the slopes have looked dependent, the least singular value that proved to be real.
    """

    def __init__(self, space: ParameterMap) -> None:
        self._space, self.precision, self.measured = space, EPS, False
        self.resolved: float | None = None
        self._least = np.zeros(len(space.free))

    def measure(self, function: Callable[[Array], Array], u: Array) -> None:
        """Learn the precision of `function` at `u`, unless it is known."""
        if len(u) and not self.measured:
            self.precision, self.measured = measure_precision(function, u), True

    def _sizes(self, units: Array) -> Array:
        return np.maximum(np.abs(units - self._space.zeros), self.precision ** (1 / 6))

    @property
    def coarse(self) -> bool:
        return self.precision >= _COARSE

    def one_sided(self, units: Array) -> Array:
        steps = math.sqrt(self.precision) * np.minimum(self._sizes(units), 1)
        if self.resolved is None:
            return steps
        # A linear parameter can take long steps, and nearly dependent slopes need their digits.
        return np.where(self._least > 0, self.central(units), steps)

    def central(self, units: Array) -> Array:
        sizes = np.maximum(self._sizes(units), self._least)
        return self.precision ** (1 / 3) * np.minimum(sizes, 1)

    def note_bending(self, columns: Indices, ratios: Array) -> None:
        """Take note of each parameter's second difference over its first, at central steps."""
        self._least[columns] = ratios < _STRAIGHT * self.precision ** (1 / 3)

    def resolution(self, central: bool) -> float:
        """The least singular value of a normalised Jacobian that can be told from 0.

        It is ten times the slopes' relative error, with a floor for their curvature.
        """
        precision = min(self.precision, _COARSE)
        if central or self.coarse:
            usual = max(1e-7, 10 * precision ** (2 / 3))
        else:
            usual = max(1e-5, 10 * math.sqrt(precision))
        return min(usual, (self.resolved or math.inf) / 10)
