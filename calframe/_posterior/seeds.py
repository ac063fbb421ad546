"""First guesses at the posterior of θ: its prior, and the minima of least squares."""

from collections.abc import Sequence

import numpy as np

from calframe._base.arrays import Array
from calframe._intervals.local_model import Region
from calframe._posterior.posterior import Posterior
from calframe._search.basin import Basin
from calframe._search.discrete_norm import DiscreteNorm
from calframe._search.objective import Objective


def least_squares(posterior: Posterior) -> Objective:
    """Least squares about the trend, in units of the noise."""
    model, relative = posterior.model, posterior.model.relative
    weights = np.where(relative > 0, relative, relative[relative > 0].min(initial=1.0)) ** -0.5
    axes = np.linalg.qr(weights[:, None] * model.basis)[0]

    def residuals(difference: Array) -> Array:
        weighted = (weights * difference.T).T
        return weighted - axes @ (axes.T @ weighted)

    norm = DiscreteNorm(points=model.geometry.x, residuals=residuals, exact=True)
    return Objective(posterior.lineariser, norm, model.y, batches=True)


def seeds(posterior: Posterior, misfit: Objective, basins: list[Basin]) -> tuple[Array, Array]:
    """The means and covariances of the prior, and of an approximation at each minimum."""
    middle, sd = posterior.space.prior_moments()
    means, shapes, varying = [middle], [np.diag(1.5 * sd**2)], posterior.varying
    model, space = posterior.model, posterior.space
    free = np.ix_(varying.continuous, varying.continuous)
    for basin in basins[:6]:
        centre = space.to_cube(space.from_unit(basin.u[None], basin.levels))[0]
        # With the prior's, this is the precision of an even spread over one level's share.
        precision = np.diag([12.0 * max(len(v.levels) ** 2 - 1, 0) for v in varying.variables])
        if len(basin.u):
            slopes = misfit.slopes(basin)
            variance = basin.distance**2 / max(model.n - len(basin.u), 1)
            variance += (1e3 * misfit.floor) ** 2
            variance = max(variance, model.noise.level or 0.0, 1e-300)
            centre[varying.continuous], precision[free] = basin.u, slopes.T @ slopes / variance
        values, vectors = np.linalg.eigh(precision * np.outer(sd, sd))
        values = np.clip(values, 0, 1e12 * max(values.min(initial=np.inf), 1))
        shape = (vectors / (1 + values)) @ vectors.T * np.outer(sd, sd)
        means.append(
            np.clip(
                centre + shape @ np.where(posterior.informed, (middle - centre) / sd**2, 0), 0, 1
            )
        )
        shapes.append(2 * shape)
    return np.array(means), np.array(shapes)


def region_seeds(posterior: Posterior, regions: Sequence[Region]) -> tuple[Array, Array]:
    """The same, for a posterior that keeps to these `regions`. Their hull stands for the prior."""
    varying, space = posterior.varying, posterior.space
    thetas = np.array([space.from_unit(each.basin.u, each.basin.levels) for each in regions])
    means = space.to_cube(thetas)
    shapes = np.tile(
        np.diag([1 / 12 / max(len(v.levels), 1) ** 2 for v in varying.variables]),
        (len(means), 1, 1),
    )
    free = np.ix_(varying.continuous, varying.continuous)
    for shape, region in zip(shapes, regions, strict=True):
        sd, size = (
            np.ptp(region.ends, axis=0) / 3 + 1e-10,
            np.sqrt(region.shape.diagonal()) + 1e-300,
        )
        correlation = region.shape / np.outer(size, size)
        shape[free] = (0.999999 * correlation + 1e-6 * np.eye(len(sd))) * np.outer(sd, sd)
    gaps = means - means.mean(axis=0)
    whole = 2 * shapes.mean(axis=0) + gaps.T @ gaps / len(gaps)
    return np.vstack([means.mean(axis=0), means]), np.concatenate([whole[None], shapes])
