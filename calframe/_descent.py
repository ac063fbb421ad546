"""Local minimisation of ‖r(u)‖_p on the unit cube by trust-region Gauss-Newton steps.

SciPy's solvers are not used for this because one method has to serve every p, stay in the basin
it starts in, step around NaN and difference a function of unknown precision.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import linprog, minimize

from calframe._interfaces import p_norm
from calframe._kernels import EPS, Array

Residuals = Callable[[Array], Array]
_FIRST_RADIUS = 0.03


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


def jacobian(many: Residuals, u: Array, r: Array, steps: Array) -> Array:
    """Second-order differences, one-sided beside a bound or a region of NaN."""
    q, shifts = len(u), np.diag(steps)
    around = np.concatenate([u + shifts, u - shifts])
    if around.min() >= 0 and around.max() <= 1:
        values = many(around)
        if np.isfinite(values).all():
            return (values[:q] - values[q:]).T / (2 * steps)

    def residuals(point: Array) -> Array:
        return many(point[None])[0]

    columns = np.zeros((q, len(r)))
    for j, (step, shift) in enumerate(zip(steps, shifts, strict=True)):
        sides = {s: residuals(u + s * shift) for s in (1, -1) if 0 <= u[j] + s * step <= 1}
        sides = {s: value for s, value in sides.items() if np.isfinite(value).all()}
        if len(sides) == 2:
            columns[j] = (sides[1] - sides[-1]) / (2 * step)
        elif sides:
            ((s, near),) = sides.items()
            columns[j] = s * (near - r) / step
            if 0 <= u[j] + 2 * s * step <= 1:
                bend = residuals(u + 2 * s * shift) - 2 * near + r
                columns[j] -= s * bend / (2 * step) if np.isfinite(bend).all() else 0
    return columns.T


def descend(
    residuals: Residuals,
    jacobian_at: Callable[[Array, Array], Array],
    u: Array,
    *,
    p: float,
    smoothing: float,
    rounding: float,
    tolerance: float,
    iterations: int,
) -> tuple[Array, Array, bool]:
    """The minimum reached from `u`, its residuals, and whether the steps settled within `tolerance`.

    `smoothing` rounds the kink of |r| at zero over that share of the mean residual. `rounding` is
    the error in the cost that comes from subtracting nearly equal values.
    """
    r = residuals(u)
    if not np.isfinite(r).all():
        return u, r, True
    delta = smoothing * float(np.abs(r).mean())

    def cost(vector: Array) -> float:
        return p_norm(np.hypot(vector, delta) if delta else vector, p)

    value, radius, last = cost(r), _FIRST_RADIUS, math.inf
    for _ in range(iterations):
        if not r.any():
            return u, r, True
        slopes = jacobian_at(u, r)
        propose = (
            _minimax_model(slopes, r, u) if p == math.inf else _newton_model(slopes, r, u, p, delta)
        )
        flat = 1e-14 * value + rounding
        while True:
            trial = np.clip(u + propose(radius), 0, 1)
            size = float(np.linalg.norm(trial - u))
            if not size > tolerance:
                return u, r, True
            new = residuals(trial)
            gain = value - cost(new)
            # Near the minimum the cost is flat to rounding, yet shrinking steps gain digits.
            if gain > 0 or (gain > -flat and size < 0.5 * min(last, radius, 1e-6)):
                break
            radius = min(size, radius) / 4
        predicted = value - cost(r + slopes @ (trial - u))
        if gain > 0.6 * predicted:
            radius = max(radius, 2 * size)
        elif gain < 0.25 * predicted and predicted > flat:
            radius = size / 2
        u, r, value, last = trial, new, value - gain, size
    return u, r, False


def _newton_model(
    slopes: Array, r: Array, u: Array, p: float, delta: float
) -> Callable[[float], Array]:
    largest = np.abs(r).max()
    slopes, r = slopes / largest, r / largest
    if p != 2:
        rounding = max(delta / largest, 1e-12) ** 2
        square = r * r + rounding
        bend = np.sqrt(((p - 1) * r * r + rounding) / square)
        root = square ** (p / 4 - 0.5)
        slopes, r = slopes * (root * bend)[:, None], r * root / bend
    gradient = r @ slopes
    free = ~(((u <= 0) & (gradient > 0)) | ((u >= 1) & (gradient < 0)))
    left, singular, right = np.linalg.svd(slopes[:, free], full_matrices=False)
    kept = singular > 1e-13 * singular.max(initial=0)
    pull, curvature, right = (singular * (r @ left))[kept], singular[kept] ** 2, right[kept]

    def propose(radius: float) -> Array:
        damping = 0.0
        for _ in range(30):
            move = pull / (curvature + damping)
            size = math.sqrt(move @ move)
            if not size > 1.1 * radius:
                break
            damping += (size / radius - 1) * size**2 / (move @ (move / (curvature + damping)))
        step = np.zeros(len(u))
        step[free] = -move @ right
        return step

    return propose


def _minimax_model(slopes: Array, r: Array, u: Array) -> Callable[[float], Array]:
    largest = np.abs(r).max()
    slopes, r = slopes / largest, r / largest

    def propose(radius: float) -> Array:
        # A linear programme on the largest residuals, taking in those its step pushes higher.
        box = list(zip(np.maximum(-u / radius, -1), np.minimum((1 - u) / radius, 1), strict=True))
        rows, step, height = np.empty(0, dtype=int), np.zeros(len(u)), 0.0
        for _ in range(30):
            excess = np.abs(r + slopes @ step) - height
            if excess.max() < 1e-7:
                break
            worst = np.argsort(-excess)[: max(int((excess > 0).sum()), 1)]
            rows = np.union1d(rows, worst[:: len(worst) // 40 + 1])
            a, b = radius * slopes[rows], r[rows]
            solution = linprog(
                np.append(np.zeros(len(u)), 1),
                np.column_stack([np.vstack([a, -a]), -np.ones(2 * len(rows))]),
                np.concatenate([-b, b]),
                bounds=[*box, (0, None)],
            )
            if not solution.success:
                break
            step, height = radius * solution.x[:-1], solution.x[-1]
        return step

    return propose


def descend_scalar(
    distance: Callable[[Array], float], u: Array, tolerance: float, rounds: int = 2
) -> tuple[Array, bool]:
    """The minimum of a distance with no residual form, by Nelder-Mead with restarts."""
    for _ in range(rounds):
        edges = np.diag(np.where(u < 0.5, _FIRST_RADIUS, -_FIRST_RADIUS))
        # Folding the line onto the cube keeps the simplex from collapsing against a bound.
        found = minimize(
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
        u = _fold(found.x)
    return u, bool(found.success)


def _fold(v: Array) -> Array:
    return np.abs((v + 1) % 2 - 1)
