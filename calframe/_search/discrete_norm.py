"""A norm at finitely many points, which is what the search minimises."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False)
class DiscreteNorm:
    """A norm as a function of values at finitely many points. Give `residuals` or `value`.

    Attributes
    ----------
    points : (m, d) array
        Where the norm needs the difference between reality and the simulator.
    residuals : callable
        Maps those differences (m,) to a vector whose `p`-norm is the distance.
    p : float
        Between 1 and infinity.
    value : callable
        Maps the differences to the distance, for a norm with no residual form.
    exact : bool
        True if a higher level would change nothing.
    derivatives : int
        The highest order of derivative taken; rougher surrogates are refused.
    centres : (m, d) array, optional
        For differences up to the second, the point at which each row serves a derivative. A
        surrogate with exact derivatives is expanded about it.

    Examples
    --------
    >>> norm = calframe.DiscreteNorm(points=np.array([[0.0], [1.0]]), residuals=lambda f: f)
    >>> float(norm(np.array([3.0, 4.0])))
    5.0
    """

    points: Array
    residuals: Callable[[Array], Array] | None = None
    p: float = 2.0
    value: Callable[[Array], float] | None = None
    exact: bool = False
    derivatives: int = 0
    centres: Array | None = None

    def __post_init__(self) -> None:
        if (self.residuals is None) == (self.value is None):
            raise InputError("A DiscreteNorm takes exactly one of `residuals` and `value`.")

    def __call__(self, difference: Array) -> float:
        """The distance for the differences (m,) at `points`."""
        return p_norm(self.vector(difference), self.p)

    def vector(self, difference: Array) -> Array:
        """The residuals, or the value as a vector of one."""
        function = self.residuals or self.value
        assert function is not None
        return np.asarray(function(difference), dtype=float).ravel()


def p_norm(vector: Array, p: float) -> float:
    """‖vector‖_p without overflow; infinity if an entry is not finite."""
    if p == 2 and 1e-200 < (squares := float(np.vdot(vector, vector))) < math.inf:
        return math.sqrt(squares)
    size = np.abs(vector)
    largest = float(size.max())
    if not math.isfinite(largest):
        return math.inf
    if largest == 0 or p == math.inf:
        return largest
    return largest * float(np.sum((size / largest) ** p)) ** (1 / p)


def p_norms(rows: Array, p: float) -> Array:
    """‖row‖_p of each row without overflow; infinity for a row that is not finite."""
    size = np.abs(rows)
    largest = size.max(axis=1)
    with np.errstate(all="ignore"):
        if p < math.inf:
            shares = size / np.where(largest > 0, largest, 1.0)[:, None]
            largest = largest * np.sum(shares**p, axis=1) ** (1 / p)
    return np.where(np.isfinite(largest), largest, math.inf)
