"""The gradient of the log posterior, from one linearisation of the simulator at each point."""

import numpy as np

from calframe._base.arrays import EPS, Array
from calframe._posterior.posterior import Posterior

# The step at which rounding and curvature balance in central differences.
_STEP = EPS ** (1 / 3)


def gradient(posterior: Posterior, points: Array) -> Array:
    """That (m, dimension) at `points`; 0 along levels and integers, and NaN outside the prior."""
    q, (m, size) = posterior.q, points.shape
    smooth = [not (v.levels or v.integer) for v in posterior.varying.variables]
    axes = np.flatnonzero([*smooth, *[True] * (size - q)])
    # Beside a bound, the step towards it is cut short.
    moved = points[:, None, None] + np.multiply.outer([_STEP, -_STEP], np.eye(size)[axes])
    moved[..., :q] = moved[..., :q].clip(0, 1)
    lengths, moved = (moved[:, 0] - moved[:, 1]).sum(axis=2), moved.reshape(m, -1, size)
    slopes = np.full((m, size), np.nan)
    inside = (np.abs(points[:, :q] - 0.5) <= 0.5).all(axis=1)
    for row in np.flatnonzero(inside) if len(axes) else ():
        with np.errstate(all="ignore"):
            above, below = _densities(posterior, points[row], moved[row]).reshape(2, -1)
            slopes[row] = 0.0
            slopes[row, axes] = (above - below) / lengths[row]
    return np.where(np.isfinite(slopes), slopes, np.nan) if len(axes) else np.zeros((m, size))


def _densities(posterior: Posterior, point: Array, near: Array) -> Array:
    """The log density at points `near` one, with the simulator continued along its tangents."""
    model, space, q = posterior.model, posterior.space, posterior.q
    cube, logs = near[:, :q], near[:, q:]
    if model.emulated or model.orthogonality:
        # Their covariance changes with θ too.
        return posterior.cloud(cube[:, None], logs)[0][:, 0]
    columns, thetas = posterior.columns_at(point[None, :q])[0], space.from_cube(cube)
    errors = columns[:, -1] - (cube - point[:q])[:, posterior.continuous] @ columns[:, :-1].T
    values = model.log_likelihood(errors[:, None], logs, model.covariance(logs, None))[0][:, 0]
    return np.asarray(values + space.log_prior(thetas) + model.log_prior(logs))
