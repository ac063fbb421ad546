"""Trust-region descent inside bounds, from an approximate curvature corrected by secants.

benchmarks/optimisers.py measures it against SciPy's L-BFGS-B.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import lsq_linear

from calframe_kernel._criteria import ProfileLikelihood
from calframe_kernel._data import Array

# The curvature is corrected by this many of the last steps, if none of them is longer than this.
# Chosen.
_SECANTS, _LOCAL = 3, 0.3
# The largest trust radius, in the logarithm of a setting. Chosen.
_LONGEST_STEP = 4.0
# A descent that comes this near a known minimum, from above, would end there. Chosen.
_SAME_BASIN = 0.25
# A last step shorter than this is taken without being evaluated. Chosen.
_SHORT_STEP = 0.01
# The radius shrinks below the first share of the promised gain, and grows above the second. Chosen.
_POOR_GAIN, _GOOD_GAIN = 0.25, 0.7
# The least share of the modelled curvature that an update keeps, as in Powell's damping.
_DAMPING = 0.2


class LocalOptimum(NamedTuple):
    """Where a descent ended, with what its last evaluation gave."""

    value: float
    point: Array
    weights: Array
    unexplained: float


def descend(
    evaluate: Callable[[Array], ProfileLikelihood],
    point: Array,
    bounds: Array,
    *,
    powers: Array,
    tolerances: Array,
    earlier: Sequence[LocalOptimum] = (),
    here: ProfileLikelihood | None = None,
) -> LocalOptimum:
    """Descend from `point` (k,) inside `bounds` (2, k), trying at most one step per tolerance.

    It ends when a step promises less than its tolerance or than the rounding error of the value,
    or on the way into one of the `earlier` minima. Coordinate j is the logarithm of a setting
    which, while small, acts through its power `powers[j]`. `here` is the evaluation at `point`,
    if it is at hand.
    """
    here = here or evaluate(point)
    gradient, curvature, rounding = here.derivatives()
    best = LocalOptimum(here.value, point, here.weights, here.unexplained)
    radius = 1.0
    secants: list[tuple[Array, Array]] = []
    for count, tolerance in enumerate(tolerances, 1):
        step, promise, length = _propose(gradient, curvature, bounds - point, radius, powers)
        if promise <= max(tolerance, rounding):
            # A short last step needs no check, and gains several digits.
            return best._replace(point=point + step) if np.abs(step).max() < _SHORT_STEP else best
        here = evaluate(point + step)
        gain = best.value - here.value
        if gain < _POOR_GAIN * promise:
            radius = length / (2 if gain > 0 else 4)
        elif gain > _GOOD_GAIN * promise:
            radius = min(max(radius, 2 * length), _LONGEST_STEP)
        if not gain > 0:
            continue
        point = point + step
        best = LocalOptimum(here.value, point, here.weights, here.unexplained)
        if count == len(tolerances) or any(
            best.value > other.value and np.abs(point - other.point).max() < _SAME_BASIN
            for other in earlier
        ):
            break
        previous = gradient
        gradient, curvature, rounding = here.derivatives()
        secants = [*secants, (step, gradient - previous)] if np.abs(step).max() < _LOCAL else []
        for moved, change in secants[-min(_SECANTS, len(step)) :]:
            curvature = _corrected(curvature, moved, change)
    return best


def _propose(
    gradient: Array, curvature: Array, room: Array, radius: float, powers: Array
) -> tuple[Array, float, float]:
    """A step inside `room` (2, k), the gain it promises, and how much of `radius` it uses."""
    low, high = np.maximum(room[0], -radius), np.minimum(room[1], radius)
    weak = curvature.diagonal() < 1
    if not weak.any():
        step = _least_in_box(gradient, curvature, low, high)
        return step, -float(step @ (gradient + curvature @ step / 2)), float(np.abs(step).max())
    # A setting too small to matter is on a plateau in its logarithm, but acts linearly in its
    # power. So the model holds far upwards, if the step is read as a relative change of that.
    reach = 2 * np.maximum(curvature.diagonal(), 1e-16) ** -0.5
    high = np.where(weak, np.minimum(np.expm1(powers * room[1]) / powers, radius * reach), high)
    step = _least_in_box(gradient, curvature, low, high)
    promise = -float(step @ (gradient + curvature @ step / 2))
    rising = weak & (step > 0)
    length = float(np.abs(np.where(rising, step / reach, step)).max())
    step[rising] = np.log1p((powers * step)[rising]) / powers[rising]
    return step, promise, length


def _corrected(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update, damped as Powell's is, so that it stays positive definite."""
    expected = curvature @ step
    modelled, seen = float(step @ expected), float(step @ change)
    if modelled <= 0:
        return curvature
    if seen < _DAMPING * modelled:
        share = (1 - _DAMPING) * modelled / (modelled - seen)
        change, seen = share * change + (1 - share) * expected, _DAMPING * modelled
    return curvature + change[:, None] * (change / seen) - expected[:, None] * (expected / modelled)


def _least_in_box(gradient: Array, curvature: Array, low: Array, high: Array) -> Array:
    """The step between `low` and `high` that minimises the quadratic model."""
    matrix = curvature.copy()
    matrix.flat[:: len(matrix) + 1] = np.abs(curvature.diagonal()) * (1 + 1e-9) + 1e-12
    factor, step, failed = lapack.dposv(matrix, -gradient)
    if not failed and ((low <= step) & (step <= high)).all():
        return step
    factor = np.diag(np.sqrt(matrix.diagonal())) if failed else np.triu(factor)
    target = -lapack.dtrtrs(factor, gradient, trans=1)[0]
    return lsq_linear(factor, target, (low, np.maximum(high, low + 1e-12)), method="bvls").x
