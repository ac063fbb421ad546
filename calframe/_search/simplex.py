"""Minimises a distance that has no residuals, and so no Gauss-Newton model."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from calframe._base.arrays import Array
from calframe._search.gauss_newton import FIRST_RADIUS


def nelder_mead(
    distance: Callable[[Array], float], u: Array, tolerance: float, rounds: int = 2
) -> tuple[Array, bool]:
    """The minimum from `u` after some `rounds` of restarts, and whether it converged."""
    for _ in range(rounds):
        edges = np.diag(np.where(u < 0.5, FIRST_RADIUS, -FIRST_RADIUS))
        # Folding the line onto the cube keeps the simplex from collapsing against a bound.
        outcome = minimize(
            lambda v: distance(_fold(v)),
            u,
            method="Nelder-Mead",
            options={
                "initial_simplex": np.vstack([u, u + edges]),
                "xatol": max(tolerance, 1e-10),
                "fatol": math.inf,
                "maxfev": 1000 * len(u),
                "adaptive": len(u) > 2,
            },
        )
        u = _fold(outcome.x)
    return u, bool(outcome.success)


def _fold(v: Array) -> Array:
    return np.abs((v + 1) % 2 - 1)
