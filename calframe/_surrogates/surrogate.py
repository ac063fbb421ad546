"""The interface of surrogates, before and after fitting."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._data.observations import Observations, distinct_rows


class FittedSurrogate(ABC):
    """A surrogate after fitting. Points and values are in the user's units.

    Examples
    --------
    >>> class Curve(calframe.FittedSurrogate):
    ...     def __init__(self, coefficients):
    ...         self.coefficients = coefficients
    ...
    ...     def mean(self, x):
    ...         return np.polyval(self.coefficients, x[:, 0])
    >>> Curve([2.0, 1.0]).mean(np.array([[3.0]]))
    array([7.])
    """

    @abstractmethod
    def mean(self, x: Array) -> Array:
        """The prediction at the rows of `x` (m, d), shape (m,)."""

    def covariance(self, x: Array) -> Array | None:
        """The covariance (m, m) of the noise-free function at `x`.

        With None, the core estimates the error by cross-validating this surrogate.
        """
        return None

    def leave_one_out(self) -> Array | None:
        """Each pooled response minus its prediction from the others, shape (n,), or None."""
        return None

    def mean_derivatives(self, x: Array, order: int) -> Array | None:
        """Exact gradients (m, d) of `mean` or, for `order` 2, Hessians (m, d, d); or None."""
        return None

    def kernel_form(self) -> Any:
        """The `Process` that this fit is, if any. It is then evaluated at many θ at once."""
        return None

    def stored_state(self) -> Mapping[str, Any] | None:
        """Arrays, numbers and texts for `Surrogate.from_stored_state`; None to fit again."""
        return None

    def describe(self) -> Mapping[str, Any]:
        """Fitted settings for the result, as JSON values. A positive "jitter" is warned of."""
        return {}

    def fitted_noise(self) -> float | None:
        """The sd of one row's noise under this fit; by default the "noise_sd" of `describe`."""
        return self.describe().get("noise_sd")

    @property
    def smoothness(self) -> float:
        """The Matérn ν of the fit: derivatives of order below it exist."""
        return math.inf


class Surrogate(ABC):
    """Stands in for a function known at some points: reality, or an expensive simulator.

    Attributes
    ----------
    takes_any_coordinates : bool
        Whether it makes no use of what its columns mean. Near θ̂ it then gets θ in standard errors
        along the axes of the plausible region, which is easier to fit than a thin, slanting cloud.

    Examples
    --------
    >>> from calframe_kernel import KernelSurrogate
    >>> class Trended(calframe.Surrogate):
    ...     def fit(self, data, rng):
    ...         return KernelSurrogate(mean="linear").fit(data, rng)
    >>> calframe.testing.check_surrogate(Trended())
    """

    takes_any_coordinates = False

    @abstractmethod
    def fit(self, data: Observations, rng: np.random.Generator) -> FittedSurrogate:
        """Fit to `data`, leaving `self` unchanged and taking all randomness from `rng`."""

    def from_stored_state(self, state: Mapping[str, Any]) -> FittedSurrogate | None:
        """The fit that gave this `FittedSurrogate.stored_state`; None to have it fitted again."""
        return None


def expanded(fitted: FittedSurrogate, x: Array, centres: Array) -> Array:
    """The mean at `x`, to second order about each row's centre if the derivatives are exact.

    Differences of these values are the derivatives at the centre, free of the mean's rounding.
    """
    nodes, rows = distinct_rows(centres)
    slopes, curvatures = fitted.mean_derivatives(nodes, 1), fitted.mean_derivatives(nodes, 2)
    if slopes is None or curvatures is None:
        return fitted.mean(x)
    moves = x - centres
    rises = slopes[rows] + np.einsum("mij,mj->mi", curvatures[rows], moves) / 2
    return fitted.mean(nodes)[rows] + np.sum(rises * moves, axis=1)
