"""Norms that are integrals over the domain: L2, Lp and Sobolev, with optional weights."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal

import numpy as np
from numpy.polynomial import polynomial

from calframe._base.arrays import Array
from calframe._base.calls import call_checked
from calframe._base.distributions import distribution
from calframe._base.errors import InputError, unknown
from calframe._data.domain import Domain
from calframe._data.variables import Variable
from calframe._linearisation.steps import measure_precision
from calframe._problem.problem import Norm, Problem
from calframe._search.discrete_norm import DiscreteNorm
from calframe._search.starts import typical_thetas

# Difference steps as a share of each input's range. They are long, with stencils of high order,
# because a surrogate's values carry far more rounding than a formula's.
_STEPS = {1: 1e-3, 2: 5e-3}


@dataclass(frozen=True, kw_only=True)
class _Weighted(Norm):
    weight: Callable[..., Any] | None = None
    density: Mapping[str, Any] | None = None

    def _weights(self, domain: Domain, x: Array) -> Array:
        weights = np.ones(len(x))
        if self.weight is not None:
            weights = call_checked(self.weight, "norm.weight", domain.own_inputs(x))
        for name, given in (self.density or {}).items():
            if name not in domain.names:
                raise unknown("input in norm.density:", name, domain.names)
            column = x[:, j := domain.names.index(name)]
            weights = weights * distribution(given, f"norm.density.{name}").pdf(column)
            # The density is of the input itself, while the integral is over its logarithm.
            weights *= column if domain.space.variables[j].log and not domain.finite else 1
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
    """(Σ ∫ w (D^α f)²)^(1/2) over |α| ≤ order, with derivatives on each input's own scale."""

    order: Literal[1, 2] = 1

    def __post_init__(self) -> None:
        if self.order not in _STEPS:
            raise InputError(f"norm.order must be 1 or 2, not {self.order!r}.")

    def discretize(self, domain: Domain, level: int) -> DiscreteNorm:
        return self.differenced(domain, level, _STEPS[self.order])

    def adapt(self, problem: Problem) -> Norm:
        """Second differences amplify the simulator's rounding, so they lengthen to match it."""
        if problem.domain.kind == "rows":
            raise InputError(
                "A Sobolev norm needs the simulator between the rows, but its rows are a series. "
                "Use norm=l2 or lp, or set rows: independent if that is true."
            )
        inputs, space = problem.domain.space, problem.setup.parameters
        if self.order == 1 or not inputs.free or problem.setup.model.has_derivatives:
            return self
        theta = typical_thetas(space)[0]
        levels = problem.x[0, ~inputs.continuous]
        rounding = measure_precision(
            lambda u: problem.simulate(inputs.from_unit(u, levels), theta)[:, None],
            np.full(len(inputs.free), 0.45),
        )
        if rounding < 1e-11:
            return self
        step = min(rounding ** (1 / 6), 0.06)
        problem.warn(
            "not_converged",
            f"The simulator or its surrogate carries rounding of {rounding:.0e}, so second "
            f"derivatives span {step:.0%} of each input's range and θ may hold only two or three "
            "digits. Compare with norm.order=1, or call a float64 simulator directly.",
        )
        return _Lengthened(self, step)

    def differenced(self, domain: Domain, level: int, share: float) -> DiscreteNorm:
        if not domain.continuous.any():
            raise InputError("A Sobolev norm needs an input with bounds. Use norm=l2.")
        x, weights = domain.quadrature(level)
        factor = np.sqrt(weights * self._weights(domain, x))
        axes, variables = np.flatnonzero(domain.continuous), domain.space.variables
        # Each term is a block of points (s, m, d), and coefficients (terms, s, m) on its values.
        blocks = [(x[None], np.ones((1, 1, len(x))))]
        for j in axes:
            line, coefficients = _differences(x[:, j], variables[j], share, 5)
            points = np.repeat(x[None], 5, axis=0)
            points[..., j] = line
            blocks.append((points, coefficients[1 : self.order + 1]))
        for pair in combinations(axes, 2) if self.order == 2 else ():
            (a, along_a), (b, along_b) = (
                _differences(x[:, j], variables[j], share, 4) for j in pair
            )
            points = np.repeat(x[None], 16, axis=0)
            points[..., pair[0]], points[..., pair[1]] = np.repeat(a, 4, 0), np.tile(b, (4, 1))
            blocks.append((points, (along_a[1][:, None] * along_b[1]).reshape(1, 16, -1)))
        ends = np.cumsum([len(points) for points, _ in blocks])[:-1]

        def residuals(f: Array) -> Array:
            parts = zip(blocks, np.split(f.reshape(-1, len(x)), ends), strict=True)
            return np.vstack([(c * values).sum(axis=1) for (_, c), values in parts]) * factor

        at, exact = np.concatenate([p for p, _ in blocks]).reshape(-1, x.shape[1]), domain.finite
        centres = np.tile(x, (len(at) // len(x), 1)) if self.order == 2 else None
        return DiscreteNorm(
            points=at, residuals=residuals, exact=exact, derivatives=self.order, centres=centres
        )


@dataclass(frozen=True)
class _Lengthened(Norm):
    norm: SobolevNorm
    step: float

    def discretize(self, domain: Domain, level: int) -> DiscreteNorm:
        return self.norm.differenced(domain, level, self.step)


def needs_box(norm: Norm) -> bool:
    """Whether it says itself where the fit counts, or takes derivatives along every input."""
    weighted = isinstance(norm, _Weighted) and bool(norm.weight or norm.density)
    return weighted or isinstance(norm, SobolevNorm)


def _differences(at: Array, variable: Variable, share: float, size: int) -> tuple[Array, Array]:
    """Points (size, m) around `at`, and coefficients (3, size, m) for derivatives 0 to 2 there.

    Stencils slide inward at the edge, since a simulator is never called outside the bounds.
    """
    at, low, high = map(variable.warp, (at, variable.low, variable.high))
    offsets, step = np.arange(size) - (size - 1) / 2, share * (high - low)
    centres = np.clip(at, low + offsets[-1] * step, high - offsets[-1] * step)
    lagrange = np.linalg.inv(polynomial.polyvander(offsets, size - 1))
    coefficients = [
        polynomial.polyval((at - centres) / step, polynomial.polyder(lagrange, k)) / step**k
        for k in range(3)
    ]
    line = centres + step * offsets[:, None]
    line = np.exp(line) if variable.log else line
    return np.clip(line, variable.low, variable.high), np.array(coefficients)
