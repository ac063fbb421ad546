"""The second derivatives of a weighted sum of the simulator's values, mixed ones included."""

from collections.abc import Callable

import numpy as np

from calframe._base.arrays import Array
from calframe._linearisation.lineariser import Lineariser

# No step is longer than this share of a range, over which the curvature itself would change.
_LONGEST = 0.02
# Values held at once.
_BATCH = 2**20
# Turns rows (m, n) of values into their weighted sums (m,).
Sum = Callable[[Array], Array]


def curvature(
    lineariser: Lineariser, levels: tuple[float, ...], u: Array, total: Sum, *, central: bool
) -> Array:
    """The Hessian (q, q) of the `total` at `u`; NaN where the simulator fails.

    Exact slopes give it in q + 1 evaluations. Otherwise it takes q(q + 3)/2 calls, or about four
    times as many if the differences are `central`.
    """
    exact = lineariser.exact_slopes(levels, u[None])
    if exact is not None and np.isfinite(exact).all():
        return _from_slopes(lineariser, levels, u, total, total(exact[0].T))

    def sums(units: Array) -> Array:
        count = max(_BATCH // lineariser.section.size, 1)
        blocks = (units[start : start + count] for start in range(0, len(units), count))
        return np.concatenate([total(lineariser.values(levels, block) - here) for block in blocks])

    here, steps = lineariser.values(levels, u[None]), lineariser.steps.central(u)
    (i, j), q = np.triu_indices(len(u)), len(u)
    if central:
        # Second differences balance rounding and truncation at the fourth root of the precision.
        steps = np.minimum(steps * lineariser.steps.precision ** (-1 / 12), _LONGEST)
        centre, moves = np.clip(u, 2 * steps, 1 - 2 * steps), np.diag(steps)
        corners = [a * moves[i] + b * moves[j] for a in (1, -1) for b in (1, -1)]
        changes = np.array([1, -1, -1, 1]) @ sums(centre + np.vstack(corners)).reshape(4, -1) / 4
    else:
        steps = np.minimum(3 * steps, _LONGEST) * np.where(u < 0.5, 1, -1)
        moves = np.diag(steps)
        reached = sums(u + np.vstack([moves, moves[i] + moves[j]]))
        changes = reached[q:] - reached[i] - reached[j]
    hessian = np.zeros((q, q))
    hessian[i, j] = hessian[j, i] = changes / (steps[i] * steps[j])
    return hessian


def _from_slopes(
    lineariser: Lineariser, levels: tuple[float, ...], u: Array, total: Sum, gradient: Array
) -> Array:
    steps = np.minimum(lineariser.steps.central(u), _LONGEST) * np.where(u < 0.5, 1, -1)
    rows = []
    for point, step in zip(u + np.diag(steps), steps, strict=True):
        slopes = lineariser.exact_slopes(levels, point[None])
        assert slopes is not None
        rows.append((total(slopes[0].T) - gradient) / step)
    hessian = np.array(rows)
    return (hessian + hessian.T) / 2
