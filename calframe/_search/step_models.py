"""Local models of ‖r‖_p, each of which proposes the best step within a radius."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import linprog

from calframe._base.arrays import Array
from calframe._linearisation.walls import Planes, step_within

Proposer = Callable[[float], Array]
# The normal equations serve up to this condition number, at which they keep seven digits.
_WORST_CONDITION = 1e9
# A weaker slope, as far out on a plateau, would overflow the step.
_LEAST_SLOPE = 1e-50


def proposer(
    slopes: Array,
    r: Array,
    u: Array,
    p: float,
    kink: float,
    hessian_correction: Array | None,
    planes: Planes | None,
) -> Proposer:
    """The model at `u`, inside the cube and the `planes`. |r| is rounded over the `kink`."""
    if p == math.inf:
        return _minimax_model(slopes, r, u, planes)
    weighted = _reweighted(slopes, r, p, kink)
    free = _newton_model(*weighted, u, hessian_correction)
    return free if planes is None else _sliding(free, *weighted, u, planes)


def _reweighted(slopes: Array, r: Array, p: float, kink: float) -> tuple[Array, Array]:
    """The least-squares problem whose step is Newton's for the p-norm."""
    if p != 2:
        largest = np.abs(r).max()
        slopes, r = slopes / largest, r / largest
        rounding = max(kink / float(largest), 1e-12) ** 2
        square = r * r + rounding
        stiffness = np.sqrt(((p - 1) * r * r + rounding) / square)
        root = square ** (p / 4 - 0.5)
        slopes, r = slopes * (root * stiffness)[:, None], r * root / stiffness
    return slopes, r


def _sliding(free: Proposer, slopes: Array, r: Array, u: Array, planes: Planes) -> Proposer:
    def propose(radius: float) -> Array:
        step = np.clip(u + free(radius), 0, 1) - u
        if np.all(planes.normals @ step <= planes.room):
            return step
        step = step_within(slopes.T @ slopes, r @ slopes, u, planes, radius / math.sqrt(len(u)))
        return np.where(u + step < 1e-14, -u, step)

    return propose


def _newton_model(slopes: Array, r: Array, u: Array, correction: Array | None) -> Proposer:
    gradient, free = r @ slopes, None
    if u.min() <= 0 or u.max() >= 1:
        free = ~(((u <= 0) & (gradient > 0)) | ((u >= 1) & (gradient < 0)))
        slopes, gradient = slopes[:, free], gradient[free]
        correction = None if correction is None else correction[free][:, free]
    pull, curvature, axes = _principal(slopes, r, gradient, correction)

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
    slopes: Array, r: Array, gradient: Array, correction: Array | None
) -> tuple[Array, Array, Array]:
    """The gradient and the curvature along the Hessian's axes, and those axes as rows."""
    if len(gradient):
        normal = slopes.T @ slopes
        for hessian in [normal] if correction is None else [normal + correction, normal]:
            curvature, axes, failed = lapack.dsyev(hessian)
            if not failed and _WORST_CONDITION * curvature[0] > curvature[-1] > _LEAST_SLOPE**2:
                return gradient @ axes, curvature, axes.T
    # The normal equations have lost too many digits.
    left, singular, right = np.linalg.svd(slopes, full_matrices=False)
    kept = singular > max(1e-13 * singular.max(initial=0), _LEAST_SLOPE)
    return (singular * (r @ left))[kept], singular[kept] ** 2, right[kept]


def _minimax_model(slopes: Array, r: Array, u: Array, planes: Planes | None) -> Proposer:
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
