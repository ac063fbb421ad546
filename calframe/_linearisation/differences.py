"""Jacobians by differences, for a function of unknown precision that may give NaN."""

import math
from collections.abc import Callable

import numpy as np

from calframe._base.arrays import EPS, Array

Residuals = Callable[[Array], Array]


def precision(many: Residuals, u: Array) -> float:
    """The rounding noise in the residuals near `u`, relative to their change across the cube.

    High differences along a short line leave only noise (Moré and Wild, 2011). This is what
    notices a simulator that computes in float32. `many` takes a row for each point.
    """
    inward = np.where(u < 0.5, 1.0, -1.0) * np.linspace(1, 0.4, len(u))
    for spacing in (1.1e-6, 1.1e-4, 1.1e-2):
        line = many(u + np.arange(8)[:, None] * spacing * inward)
        if not np.isfinite(line).all():
            break
        if np.diff(line, axis=0).any(axis=1).all():
            noise = np.linalg.norm(np.diff(line, n=6, axis=0)) / math.sqrt(2 * 924)
            slope = np.linalg.norm(line[-1] - line[0]) / (7 * spacing)
            return float(np.clip(noise / max(float(slope), 1e-300), EPS, 1e-5))
    return EPS


def jacobian(many: Residuals, u: Array, r: Array, shifts: Array) -> tuple[Array, Array]:
    """Second-order differences along the rows of `shifts`, one-sided beside a bound or NaN.

    Also returns each second difference over its first, or infinity where that is not known.
    """
    q, steps = len(shifts), shifts.sum(axis=1)
    around = np.concatenate([u + shifts, u - shifts])
    if around.min() >= 0 and around.max() <= 1:
        above, below = np.split(values := many(around), 2)
        if np.isfinite(values).all():
            first, second = (np.abs(d).max(axis=1) for d in (above - below, above + below - 2 * r))
            return (above - below).T / (2 * steps), (second + 1e-300) / (first + 1e-300)

    def residuals(point: Array) -> Array:
        return many(point[None])[0] if point.min() >= 0 and point.max() <= 1 else r * np.nan

    columns = np.zeros((q, len(r)))
    for j, (step, shift) in enumerate(zip(steps, shifts, strict=True)):
        sides = {s: residuals(u + s * shift) for s in (1, -1)}
        sides = {s: value for s, value in sides.items() if np.isfinite(value).all()}
        if len(sides) == 2:
            columns[j] = (sides[1] - sides[-1]) / (2 * step)
        elif sides:
            ((s, near),) = sides.items()
            second = residuals(u + 2 * s * shift) - 2 * near + r
            columns[j] = s * (near - r - (second / 2 if np.isfinite(second).all() else 0)) / step
    return columns.T, np.full(q, np.inf)


def forward_steps(many: Residuals, u: Array, shifts: Array) -> tuple[Array, Array]:
    """The rows of `shifts`, each turned away from a bound or NaN, and the values at their ends.

    A row that meets NaN on both sides keeps it.
    """
    shifts = np.where(u + shifts > 1, -shifts, shifts)
    values = many(u + shifts)
    if not np.isfinite(values).all():
        turned = ~np.isfinite(values).all(axis=1) & (np.abs(u - shifts - 0.5) <= 0.5).all(axis=1)
        if turned.any():
            shifts[turned] *= -1
            values[turned] = many(u + shifts[turned])
    return shifts, values


def broyden(slopes: Array) -> Callable[[Array, Array], Array]:
    """Jacobians at no cost: `slopes`, corrected by each step between the points it is given."""
    last: list[Array] = []

    def jacobian_at(u: Array, r: Array) -> Array:
        nonlocal slopes
        if last and (step := u - last[0]).any():
            slopes = slopes + np.outer(r - last[1] - slopes @ step, step / (step @ step))
        last[:] = u, r
        return slopes

    return jacobian_at
