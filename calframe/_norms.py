"""Norms that are integrals over the domain: L2, Lp and Sobolev, with optional weights."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal

import numpy as np

from calframe._calls import call_checked
from calframe._distributions import distribution
from calframe._domain import Domain
from calframe._errors import InputError, unknown
from calframe._interfaces import DiscreteNorm, Norm
from calframe._kernels import Array

# Difference steps as a share of each input's range, balancing truncation against rounding.
_STEPS = {1: 1e-4, 2: 4e-4}


@dataclass(frozen=True, kw_only=True)
class _Weighted(Norm):
    weight: Callable[..., Any] | None = None
    density: Mapping[str, Any] | None = None

    def _weights(self, domain: Domain, x: Array) -> Array:
        weights = np.ones(len(x))
        if self.weight is not None:
            weights = call_checked(self.weight, "norm.weight", x)
        for name, given in (self.density or {}).items():
            if name not in domain.names:
                raise unknown("input in norm.density:", name, domain.names)
            column = x[:, domain.names.index(name)]
            weights = weights * distribution(given, f"norm.density.{name}").pdf(column)
        bad = np.flatnonzero(~np.isfinite(weights) | (weights < 0))
        if bad.size:
            raise InputError(
                f"The norm's weight is {weights[bad[0]]:g} at x = {x[bad[0]].tolist()}. "
                "A weight must be finite and never negative on the domain."
            )
        if not weights.any():
            raise InputError("The norm's weight is zero all over the domain. Widen its support.")
        return weights


@dataclass(frozen=True, kw_only=True)
class LpNorm(_Weighted):
    """(∫ w |f|^p)^(1/p) for any p ≥ 1; for p = inf, the largest w |f|."""

    p: float = 2.0

    def __post_init__(self) -> None:
        if not self.p >= 1:
            raise InputError(f"norm.p must be at least 1, or inf, not {self.p:g}.")

    def discretize(self, domain: Domain, level: int) -> DiscreteNorm:
        if self.p == math.inf:
            x = domain.grid(level)
            factor = self._weights(domain, x)
        else:
            x, weights = domain.quadrature(level)
            factor = (weights * self._weights(domain, x)) ** (1 / self.p)
        return DiscreteNorm(points=x, residuals=lambda f: factor * f, p=self.p, exact=domain.finite)


@dataclass(frozen=True, kw_only=True)
class L2Norm(_Weighted):
    """(∫ w f²)^(1/2), the norm of the paper."""

    def discretize(self, domain: Domain, level: int) -> DiscreteNorm:
        return LpNorm(weight=self.weight, density=self.density).discretize(domain, level)


@dataclass(frozen=True, kw_only=True)
class SobolevNorm(_Weighted):
    """(Σ ∫ w (D^α f)²)^(1/2) over |α| ≤ order, with derivatives in the user's units."""

    order: Literal[1, 2] = 1

    def discretize(self, domain: Domain, level: int) -> DiscreteNorm:
        if self.order not in _STEPS:
            raise InputError(f"norm.order must be 1 or 2, not {self.order!r}.")
        if not domain.continuous.any():
            raise InputError("A Sobolev norm needs an input with bounds. Use norm=l2.")
        x, weights = domain.quadrature(level)
        factor = np.sqrt(weights * self._weights(domain, x))
        step = _STEPS[self.order] * (domain.upper - domain.lower) * domain.continuous
        offsets, operator = _stencil(step, self.order)
        # Stencils move inward at the edge: a simulator is never called outside the bounds.
        centres = np.clip(x, domain.lower + step, domain.upper - step)
        points = np.clip(centres + offsets[:, None], domain.lower, domain.upper)
        return DiscreteNorm(
            points=points.reshape(-1, len(step)),
            residuals=lambda f: operator @ f.reshape(len(offsets), -1) * factor,
            exact=domain.finite,
            derivatives=self.order,
        )


def _stencil(step: Array, order: int) -> tuple[Array, Array]:
    """Offsets (s, d), and the matrix that turns values there into every D^α f."""
    axes = [row for row in np.diag(step) if row.any()]
    rows = [[(0 * step, 1.0)]]
    rows += [[(s * a, s / (2 * a.sum())) for s in (1, -1)] for a in axes]
    if order == 2:
        rows += [[(s * a, c / a.sum() ** 2) for s, c in ((1, 1), (0, -2), (-1, 1))] for a in axes]
        rows += [
            [(s * a + t * b, s * t / (4 * a.sum() * b.sum())) for s in (1, -1) for t in (1, -1)]
            for a, b in combinations(axes, 2)
        ]
    offsets = sorted({tuple(offset) for row in rows for offset, _ in row})
    operator = np.zeros((len(rows), len(offsets)))
    for i, row in enumerate(rows):
        for offset, coefficient in row:
            operator[i, offsets.index(tuple(offset))] = coefficient
    return np.array(offsets), operator
