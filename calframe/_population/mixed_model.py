"""The linear mixed model r = J·Δ + Z·b + noise, with independent normal offsets b in each group.

With S the offsets' standard deviations and W the noise's precision, each group has the small matrix
M = I + S·ZᵀWZ·S, and all else follows from those. So the work grows linearly with the groups.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear, minimize

from calframe._base.arrays import Array

# The most that the logarithm of a hyperparameter or a spread moves at once. Chosen.
REACH = 2.0


@dataclass(frozen=True, eq=False)
class Solution:
    """The `deviance`, the `move` Δ and its `information`, and the groups' `offsets` (groups, k).

    Given Δ, the offsets have `covariances` (groups, k, k), and change by `gains` (groups, k, p).
    """

    deviance: float
    move: Array
    information: Array
    offsets: Array
    covariances: Array
    gains: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class MixedModel:
    """That of the `residuals` r, with the `slopes` J and the `random` slopes Z.

    Attributes
    ----------
    sums : (groups, n) sparse matrix
    variances : callable
        The noise's (n,), from changes in the logarithms of its hyperparameters.
    limits : (2, p) array
        Those of Δ.
    pulls : pair of arrays
        The slopes of Laplace's determinant by Δ and by b, which a linear model would not have.
    """

    residuals: Array
    slopes: Array
    random: Array
    sums: Any
    variances: Callable[[Array], Array]
    limits: Array
    pulls: tuple[Array, Array] | None = None

    def grams(self, weights: Array, columns: Array) -> Array:
        """Each group's ZᵀW·columns, of shape (groups, k, ·)."""
        products = (self.random * weights[:, None])[:, :, None] * columns[:, None]
        grams = self.sums @ products.reshape(len(weights), -1)
        return np.reshape(grams, (-1, *products.shape[1:]))

    def solve(self, sd: Array, logs: Array) -> Solution:
        """The likeliest Δ, for these spreads and hyperparameters."""
        weights, k = 1 / self.variances(logs), len(sd)
        both = np.column_stack([self.slopes, self.residuals])
        grams = sd[:, None] * self.grams(weights, np.hstack([self.random * sd, both]))
        small, cross = np.eye(k) + grams[..., :k], grams[..., k:]
        inverse = np.linalg.inv(small)
        solved = inverse @ cross
        left = both.T * weights @ both - np.einsum("gki,gkj->ij", cross, solved)
        solved *= sd[:, None]
        information, target, squares = left[:-1, :-1], left[:-1, -1], left[-1, -1]
        if self.pulls is not None:
            through = np.einsum("gk,gki->i", self.pulls[1], solved)
            target, squares = target - (self.pulls[0] - through[:-1]) / 2, squares + through[-1]
        move = _least(information, target, self.limits)
        deviance = squares + move @ information @ move - 2 * move @ target
        deviance += np.linalg.slogdet(small)[1].sum() + np.log(2 * math.pi / weights).sum()
        offsets, gains = solved[..., -1] - solved[..., :-1] @ move, -solved[..., :-1]
        return Solution(deviance, move, information, offsets, inverse * np.outer(sd, sd), gains)

    def likeliest(
        self,
        sd: Array,
        count: int,
        *,
        reach: float = REACH,
        held: int | None = None,
        restricted: bool = False,
    ) -> tuple[Array, Array, float]:
        """The spreads near `sd`, of which one may be `held`; the `count` logs; and the deviance."""
        k, logs = len(sd), np.zeros(count)
        # A spread is measured against what one group's own data can tell, so that 0 is a bound.
        told = self.grams(1 / self.variances(logs), self.random).diagonal(0, 1, 2)
        errors = 1 / np.sqrt(np.maximum(told.sum(axis=0) / told.any(axis=1).sum(), 1e-200))
        start = np.append(np.log1p((sd / errors) ** 2), logs)
        bounds = [(max(a - 2 * reach, 0), a + 2 * reach) for a in start[:k]] + [
            (-reach, reach)
        ] * count
        if held is not None:
            bounds[held] = start[held], start[held]

        def deviance(point: Array) -> float:
            found = self.solve(errors * np.sqrt(np.expm1(point[:k])), point[k:])
            return found.deviance + (_log_determinant(found.information) if restricted else 0)

        first = deviance(start)
        best = minimize(
            lambda point: deviance(point) - first,
            start,
            method="L-BFGS-B",
            jac="3-point",
            bounds=bounds,
            options={"ftol": 1e-10, "gtol": 1e-6},
        )
        return errors * np.sqrt(np.expm1(best.x[:k])), best.x[k:], first + best.fun


def _axes(information: Array) -> tuple[Array, Array, Array]:
    """The scales that make its diagonal 1; then its real eigenvalues, and their axes."""
    scales = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1.0))
    values, axes = np.linalg.eigh(information / np.outer(scales, scales))
    return scales, values[values > 1e-11], axes[:, values > 1e-11]


def _log_determinant(information: Array) -> float:
    scales, values, _ = _axes(information)
    return float(np.log(values).sum() + 2 * np.log(scales).sum())


def covariance_from(information: Array) -> Array:
    """Its inverse, within the directions that it determines."""
    scales, values, axes = _axes(information)
    return (axes / values) @ axes.T / np.outer(scales, scales)


def _least(information: Array, target: Array, limits: Array) -> Array:
    """The minimum of ΔᵀIΔ − 2Δᵀ·target within the `limits`."""
    move = covariance_from(information) @ target
    if np.all((limits[0] <= move) & (move <= limits[1])):
        return move
    scales, values, axes = _axes(information)
    root = (axes * np.sqrt(values)).T
    return lsq_linear(root, root @ (move * scales), limits * scales, "bvls").x / scales
