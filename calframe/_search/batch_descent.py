"""Minimises many perturbed copies of one distance side by side.

SciPy solves one at a time, which is far slower: see benchmarks/optimisers.py.
"""

import numpy as np

from calframe._base.arrays import Array
from calframe._linearisation.walls import step_within
from calframe._search.basin import Levels
from calframe._search.descent import descend_scalar
from calframe._search.discrete_norm import p_norms
from calframe._search.objective import Objective

# A maximum is approached by this power, whose minimum moves smoothly.
_STEEPEST = 64.0
# The kink of |r| is rounded over this share of the mean residual.
_ROUNDING = 0.03


class Cost:
    """Half the square of a p-norm, smoothed where it has kinks, near the residuals `r`."""

    def __init__(self, p: float, r: Array) -> None:
        self.p = min(p, _STEEPEST)
        self.delta = _ROUNDING * float(np.abs(r).mean()) if p < 2 else 0.0

    def __call__(self, r: Array) -> Array:
        """The cost of each row."""
        with np.errstate(over="ignore"):
            return p_norms(np.hypot(r, self.delta) if self.delta else r, self.p) ** 2 / 2

    def derivatives(self, r: Array) -> tuple[Array, Array]:
        """For each row, the gradient by the residuals and the diagonal part of the Hessian."""
        if self.p == 2:
            return r, np.ones_like(r)
        size = np.maximum(np.hypot(r, self.delta), 1e-150)
        weight = (size / p_norms(size, self.p)[:, None]) ** (self.p - 2)
        return weight * r, weight * (1 + (self.p - 2) * (r / size) ** 2)


def slopes_many(objective: Objective, levels: Levels, units: Array, r: Array) -> Array:
    """The Jacobians (m, R, q) at `units`, where the residuals are `r`, by one-sided differences."""
    if (exact := objective.exact_slopes(levels, units)) is not None:
        return exact
    m, q = units.shape
    steps = objective.steps(units) * np.where(units < 0.5, 1, -1)
    if walls := objective.walls(levels):
        inside = np.array([objective.with_room(levels, u, objective.steps(u)) for u in units])
        if (moved := (inside != units).any(axis=1)).any():
            units, r = inside, r.copy()
            r[moved] = objective.many(levels, units[moved])
        ahead = (units[:, None] + steps[..., None] * np.eye(q)).reshape(-1, q)
        steps[~walls.allow(ahead).reshape(m, q)] *= -1
    beside = objective.many(levels, (units[:, None] + steps[..., None] * np.eye(q)).reshape(-1, q))
    slopes = (beside.reshape(m, q, -1) - r[:, None]) / steps[..., None]
    return np.where(np.isfinite(slopes), slopes, 0.0).mT


def descend_many(
    objective: Objective,
    cost: Cost,
    levels: Levels,
    starts: Array,
    *,
    shifts: Array | None = None,
    tilts: Array | None = None,
    hessian_correction: Array | float = 0.0,
    held: Array | None = None,
    iterations: int,
) -> tuple[Array, Array]:
    """The minimum from each row of `starts`, and the cost there, by Levenberg's method.

    Parameters
    ----------
    shifts : (m, R) array
        Added to each row's residuals.
    tilts : (m, q) array
        The gradient of a linear term, zero at the start, that is added to each row's cost.
    hessian_correction : (q, q) array
        The part of the Hessian that Gauss-Newton steps leave out.
    held : (m, q) boolean array
        Coordinates that stay where they start.
    """
    (m, q), u = starts.shape, starts.copy()
    plain, walls = objective.many(levels, u), objective.walls(levels)
    shifts = np.zeros_like(plain) if shifts is None else shifts
    tilts = np.zeros((m, q)) if tilts is None else tilts
    value, damping = cost(plain + shifts), np.full(m, 1e-7)
    slopes = np.zeros((m, plain.shape[1], q))
    active = moved = np.flatnonzero(np.isfinite(value) & (q > 0))
    for _ in range(iterations):
        if not len(active):
            break
        if len(moved):
            slopes[moved] = slopes_many(objective, levels, u[moved], plain[moved])
        jacobians, here = slopes[active], u[active]
        gradient_r, weights = cost.derivatives(plain[active] + shifts[active])
        gradient = (gradient_r[:, None] @ jacobians)[:, 0]
        hessian = jacobians.mT @ (jacobians * weights[..., None])
        if cost.p > 2:
            size = np.maximum(2 * cost(plain[active] + shifts[active]), 1e-300)[:, None, None]
            hessian -= (cost.p - 2) * gradient[..., None] * gradient[:, None] / size
        gradient += tilts[active]
        free = ~(((here <= 0) & (gradient > 0)) | ((here >= 1) & (gradient < 0)))
        free &= True if held is None else ~held[active].astype(bool)
        hessian = (hessian + hessian_correction) * free[..., None] * free[:, None]
        scale = np.abs(hessian).max(axis=(1, 2)) + 1e-300
        system = hessian / scale[:, None, None] + damping[active, None, None] * np.eye(q)
        step = -np.linalg.solve(system, (gradient * free / scale[:, None])[..., None])[..., 0]
        # A long step could leave the basin, whose rivals are followed from their own starts.
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / 0.15, 1)
        trial = np.clip(here + step, 0, 1)
        for i in np.flatnonzero(~walls.allow(trial)) if walls else ():
            assert walls is not None
            stiff = system[i] + np.diag(1e6 * ~free[i] * (held is not None))
            pull = gradient[i] * free[i] / scale[i]
            slid = step_within(stiff, pull, here[i], walls.planes(here[i]), 0.15)
            trial[i] = walls.restore(np.clip(here[i] + slid, 0, 1))
        r = objective.many(levels, trial)
        new = cost(r + shifts[active]) + np.sum(tilts[active] * (trial - starts[active]), axis=1)
        better = new < value[active]
        taken = active[better]
        u[taken], plain[taken], value[taken] = trial[better], r[better], new[better]
        raised = np.maximum(30 * damping[active], 1e-5)
        damping[active] = np.where(better, np.maximum(damping[active] / 8, 1e-13), raised)
        travelled = np.abs(u[active] - starts[active]).max(axis=1)
        going = np.abs(trial - here).max(axis=1) > 2e-3 * travelled + 1e-8
        moved, active = active[going & better], active[going]
    return u, value


def descend_each(
    objective: Objective, levels: Levels, start: Array, shifts: Array
) -> tuple[Array, Array]:
    """The same for a norm with no linear residuals; `shifts` are added to the differences."""
    found, values = [], []
    for shift in shifts:

        def distance(u: Array, shift: Array = shift) -> float:
            difference = objective.differences(levels, u[None])[0] + shift
            return objective.norm(difference) if np.isfinite(difference).all() else np.inf

        found.append(descend_scalar(distance, start, 1e-5, 1)[0] if len(start) else start)
        values.append(distance(found[-1]))
    return np.array(found), np.array(values)
