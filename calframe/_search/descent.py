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

from calframe._base.arrays import Array
from calframe._linearisation.differences import Residuals
from calframe._linearisation.walls import Planes, Walls, step_within
from calframe._search.discrete_norm import p_norm

FIRST_RADIUS = 0.03
_BLOCKED = 1e-3


class Descent(NamedTuple):
    """Where a descent ended, whether it converged, and its estimate of the Hessian's rest.

    `blocked` is the step that met NaN, if that is what ended it.
    """

    u: Array
    r: Array
    converged: bool
    hessian_correction: Array | None
    blocked: Array | None = None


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
    walls: Walls | None = None,
    halts: bool = False,
) -> Descent:
    """The minimum reached from `u` by steps longer than `tolerance`.

    `smoothing` rounds the kink of |r| at zero over that share of the mean residual. `rounding` is
    the error in the cost that comes from subtracting nearly equal values. It ends early if a step
    would change the residuals by less than the share `offset` (Bates and Watts, 1981), or if `stop`
    is true of a point and its residuals. `radius` bounds the first step. Steps slide along the
    `walls`. If it `halts`, it ends where even a short step meets NaN.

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
    blocked: Array | None = None
    for _ in range(iterations):
        if not value:
            break
        if stop is not None and stop(u, r):
            return Descent(u, r, False, None)
        slopes = jacobian_at(u, r)
        if p == 2 and before is not None and last > max(10 * tolerance, 1e-7):
            secant = _updated(secant, *before, slopes / value, r / value, value)
        planes = walls.planes(u) if walls else None
        if p == math.inf:
            propose = _minimax_model(slopes, r, u, planes)
        else:
            weighted = _reweighted(slopes / value, r / value, p, delta / value)
            propose = _newton_model(*weighted, u, secant if use_secant else None)
            propose = propose if planes is None else _sliding(propose, *weighted, u, planes)
        flat, earlier, blocked = 1e-14 * value + rounding, blocked, None
        while True:
            trial = np.minimum(np.maximum(u + propose(radius), 0), 1)
            trial = walls.restore(trial) if walls else trial
            step = trial - u
            size = math.sqrt(step @ step)
            change = slopes @ step
            with np.errstate(over="ignore"):
                gains = max(change @ change, -r @ change if p == 2 else 0) > offset**2 * (r @ r)
            # On a plateau a short step gains little, but a longer one may gain much.
            cramped = not has_failed and 0.9 * radius < size < 0.1
            if not (min(size, 10 * radius) > tolerance and (gains or cramped or not offset)):
                blocked = earlier if blocked is None else blocked
                return Descent(u, r, True, secant if use_secant else None, blocked)
            new = residuals(trial)
            reached = cost(new)
            gain = value - reached
            if reached == math.inf:
                blocked = step
                if halts and size < _BLOCKED:
                    return Descent(u, r, True, None, step)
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


def _reweighted(slopes: Array, r: Array, p: float, delta: float) -> tuple[Array, Array]:
    """The least-squares problem whose step is Newton's for the p-norm."""
    if p != 2:
        largest = np.abs(r).max()
        slopes, r = slopes / largest, r / largest
        rounding = max(delta / float(largest), 1e-12) ** 2
        square = r * r + rounding
        stiffness = np.sqrt(((p - 1) * r * r + rounding) / square)
        root = square ** (p / 4 - 0.5)
        slopes, r = slopes * (root * stiffness)[:, None], r * root / stiffness
    return slopes, r


def _sliding(
    free: Callable[[float], Array], slopes: Array, r: Array, u: Array, planes: Planes
) -> Callable[[float], Array]:
    def propose(radius: float) -> Array:
        step = np.clip(u + free(radius), 0, 1) - u
        if np.all(planes.normals @ step <= planes.room):
            return step
        step = step_within(slopes.T @ slopes, r @ slopes, u, planes, radius / math.sqrt(len(u)))
        return np.where(u + step < 1e-14, -u, step)

    return propose


def _newton_model(
    slopes: Array, r: Array, u: Array, secant: Array | None
) -> Callable[[float], Array]:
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


def _minimax_model(
    slopes: Array, r: Array, u: Array, planes: Planes | None
) -> Callable[[float], Array]:
    normals, room = planes or (np.empty((0, len(u))), np.empty(0))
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
            heights = np.append(-np.ones(2 * len(rows)), 0 * room)
            solution = linprog(
                np.append(np.zeros(len(u)), 1),
                np.column_stack([np.vstack([a, -a, normals]), heights]),
                np.concatenate([-b, b, room / radius]),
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
