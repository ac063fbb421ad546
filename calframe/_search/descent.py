"""Local minimisation of ‖r(u)‖_p on the unit cube by trust-region Gauss-Newton steps.

SciPy's solvers are not used for this because one method has to serve every p, stay in the basin
it starts in, step around NaN and difference a function of unknown precision. Even for p = 2 they
take more simulator calls: see benchmarks/optimisers.py.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import linprog, minimize

from calframe._base.arrays import EPS, Array
from calframe._search.discrete_norm import p_norm

Residuals = Callable[[Array], Array]
FIRST_RADIUS = 0.03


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


class Descent(NamedTuple):
    """Where a descent ended, whether it converged, and its estimate of the Hessian's rest."""

    u: Array
    r: Array
    converged: bool
    hessian_correction: Array | None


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
    hessian_correction: Array | None = None,
    offset: float = 0.0,
    radius: float = FIRST_RADIUS,
    stop: Callable[[Array, Array], bool] | None = None,
) -> Descent:
    """The minimum reached from `u` by steps longer than `tolerance`.

    `smoothing` rounds the kink of |r| at zero over that share of the mean residual. `rounding` is
    the error in the cost that comes from subtracting nearly equal values. It ends early if a step
    would change the residuals by less than the share `offset` (Bates and Watts, 1981), or if `stop`
    is true of a point and its residuals. `radius` bounds the first step.

    Gauss-Newton steps crawl where the residuals stay large. For p = 2, secant updates learn the
    rest of the Hessian, as `hessian_correction` times ‖r‖². It is used while it predicts the cost
    better than Gauss-Newton's model does (Dennis, Gay and Welsch, 1981).
    """
    r = residuals(u)
    if not np.isfinite(r).all():
        return Descent(u, r, True, None)
    delta = smoothing * float(np.abs(r).mean()) if smoothing else 0.0

    def cost(vector: Array) -> float:
        return p_norm(np.hypot(vector, delta) if delta else vector, p)

    value, last, has_failed = cost(r), math.inf, False
    secant, use_secant, before = hessian_correction, hessian_correction is not None, None
    for _ in range(iterations):
        if not value:
            break
        if stop is not None and stop(u, r):
            return Descent(u, r, False, None)
        slopes = jacobian_at(u, r)
        if p == 2 and before is not None and last > max(10 * tolerance, 1e-7):
            secant = _updated(secant, *before, slopes / value, r / value, value)
        if p == math.inf:
            propose = _minimax_model(slopes, r, u)
        else:
            known = secant if use_secant else None
            propose = _newton_model(slopes / value, r / value, u, p, delta / value, known)
        flat = 1e-14 * value + rounding
        while True:
            trial = np.minimum(np.maximum(u + propose(radius), 0), 1)
            step = trial - u
            size = math.sqrt(step @ step)
            change = slopes @ step
            gains = max(change @ change, -r @ change if p == 2 else 0) > offset**2 * (r @ r)
            # On a plateau a short step gains little, but a longer one may gain much.
            cramped = not has_failed and 0.9 * radius < size < 0.1
            if not (size > tolerance and (gains or cramped or not offset)):
                return Descent(u, r, True, secant if use_secant else None)
            new = residuals(trial)
            reached = cost(new)
            gain = value - reached
            # Near the minimum, changes in the cost are rounding; shrinking steps still improve u.
            if gain > 0 or (gain > -flat and size < 0.5 * min(last, radius, 1e-6)):
                break
            radius, has_failed = min(size, radius) / 4, True
        predicted = value - cost(r + change)
        if secant is not None:
            corrected = predicted - value * float(step @ secant @ step) / 2
            usual, predicted = predicted, corrected if use_secant else predicted
            if gain > 1e3 * flat:
                use_secant = abs(corrected - gain) < abs(usual - gain)
        elif p == 2:
            use_secant = gain < 0.2 * value
        if gain > 0.6 * predicted:
            radius = max(radius, 2 * size)
        elif gain < 0.25 * predicted and predicted > flat:
            radius = size / 2
        before = (step, slopes, r)
        u, r, value, last = trial, new, reached, size
    return Descent(u, r, not value, None)


def _updated(
    secant: Array | None,
    step: Array,
    old_slopes: Array,
    old_r: Array,
    slopes: Array,
    r: Array,
    value: float,
) -> Array | None:
    """`secant` updated so that it explains how the Jacobian changed along `step`."""
    old_slopes = old_slopes / value
    gradient = r @ slopes
    wanted, change = gradient - r @ old_slopes, gradient - old_r @ old_slopes / value
    if not (along := change @ step) > 0:
        return secant
    if secant is None:
        secant = np.zeros((len(step), len(step)))
    elif (claimed := abs(step @ secant @ step)) > (seen := abs(step @ wanted)):
        secant = secant * (seen / claimed)
    miss, change = wanted - secant @ step, change / along
    half = (miss - (miss @ step) / 2 * change)[:, None] * change
    return secant + half + half.T


def _newton_model(
    slopes: Array, r: Array, u: Array, p: float, delta: float, secant: Array | None
) -> Callable[[float], Array]:
    if p != 2:
        largest = np.abs(r).max()
        slopes, r = slopes / largest, r / largest
        rounding = max(delta / float(largest), 1e-12) ** 2
        square = r * r + rounding
        stiffness = np.sqrt(((p - 1) * r * r + rounding) / square)
        root = square ** (p / 4 - 0.5)
        slopes, r = slopes * (root * stiffness)[:, None], r * root / stiffness
    gradient, free = r @ slopes, None
    if u.min() <= 0 or u.max() >= 1:
        free = ~(((u <= 0) & (gradient > 0)) | ((u >= 1) & (gradient < 0)))
        slopes, gradient = slopes[:, free], gradient[free]
        secant = None if secant is None else secant[free][:, free]
    pull, curvature, axes = _principal(slopes, r, gradient, secant)

    def propose(radius: float) -> Array:
        damping = 0.0
        for _ in range(30):
            move = pull / (curvature + damping)
            size = math.sqrt(move @ move)
            if not size > 1.1 * radius:
                break
            damping += (size / radius - 1) * size**2 / float(move @ (move / (curvature + damping)))
        if free is None:
            return -move @ axes
        step = np.zeros(len(u))
        step[free] = -move @ axes
        return step

    return propose


def _principal(
    slopes: Array, r: Array, gradient: Array, secant: Array | None
) -> tuple[Array, Array, Array]:
    """The gradient and the curvature along the Hessian's axes, and those axes as rows."""
    if len(gradient):
        normal = slopes.T @ slopes
        for hessian in [normal] if secant is None else [normal + secant, normal]:
            curvature, axes, failed = lapack.dsyev(hessian)
            if not failed and curvature[0] > 1e-9 * curvature[-1] > 0:
                return gradient @ axes, curvature, axes.T
    # The normal equations have lost too many digits.
    left, singular, right = np.linalg.svd(slopes, full_matrices=False)
    kept = singular > 1e-13 * singular.max(initial=0)
    return (singular * (r @ left))[kept], singular[kept] ** 2, right[kept]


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
        edges = np.diag(np.where(u < 0.5, FIRST_RADIUS, -FIRST_RADIUS))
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
