"""What whole curves show by themselves: each run's misfit, and which runs lead a basin."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from calframe._base.arrays import Array, Indices, Mask
from calframe._data.curves import Curves
from calframe._data.responses import Responses
from calframe._data.variables import Space
from calframe._simulation.simulator import Runs
from calframe._surrogates.training import finished_rows

# No response of unknown noise is taken to be fitted better than this share of its spread.
_LEAST_MISFIT = 1e-4
# Up to this many of the best runs are looked at for basins, whose search grows as the cube.
_MOST_COMPARED = 400


def values_at(runs: Sequence[Runs], responses: Responses, x: Array) -> Array:
    """The finished `runs` (m, n) at stacked points."""
    layout = responses.layout
    points, response = layout.split(x)
    points, values = layout.tabled(points), np.empty((len(runs[0].y), len(x)))
    for j, (each, factor) in enumerate(zip(runs, layout.factors, strict=True)):
        curves = Curves(tuple(each.grid.values()), each.y.reshape(len(each.y), -1).T)
        values[:, response == j] = factor * curves(points[response == j]).T
    return values


class Evidence:
    """Runs that each give a whole curve, set against the measurements.

    Attributes
    ----------
    units, levels : (m, ·) arrays
        The finished runs, the best first.
    residuals : (m, r) array
        Their weighted residuals, in as few columns as keep all their products.
    costs : (m,) array
        Their sums of squares.
    failed : (·, parameters) array
        The θ of the others.
    unexplained : float
        The best run's misfit, as a share of the measurements' spread.
    """

    def __init__(self, runs: Sequence[Runs], responses: Responses, space: Space) -> None:
        self.space, pooled = space, responses.pooled
        runs, failed = finished_rows(runs)
        self.failed = failed[np.isfinite(failed).all(axis=1)]
        differences = pooled.y - values_at(runs, responses, pooled.x)
        weights = _weights(differences, responses)
        weighted = differences * weights
        costs = np.sum(weighted**2, axis=1)
        order = np.argsort(costs, kind="stable")
        self.thetas, self.costs = runs[0].theta[order], costs[order]
        self.units, self.levels = space.to_unit(self.thetas), self.thetas[:, ~space.continuous]
        self.residuals = np.asarray(np.linalg.qr(weighted[order].T, mode="r")).T
        response = responses.layout.split(pooled.x)[1]
        means = np.bincount(response, pooled.y) / np.bincount(response)
        spread = np.linalg.norm(weights * (pooled.y - means[response]))
        spread = spread or np.linalg.norm(weights * pooled.y) + 1e-300
        self.unexplained = float(np.sqrt(self.costs[0]) / spread)
        self._left = len(pooled.y) - len(space.free)
        self._least_variance = float(pooled.variance is not None and not pooled.exact)

    def noise_variance(self, cost: float) -> float:
        """That of one weighted residual, if all of this `cost` is noise."""
        return max(cost / max(self._left, 1), self._least_variance)

    def peers(self, run: int) -> Mask:
        """The runs with the same levels."""
        return np.asarray((self.levels == self.levels[run]).all(axis=1))

    @cached_property
    def leaders(self) -> Indices:
        """The runs with no better neighbour, the best first.

        Two runs are neighbours if no third lies nearer to both than they do to each other.
        """
        units, leaders = self.units[:_MOST_COMPARED], []
        for levels in np.unique(self.levels[:_MOST_COMPARED], axis=0):
            rows = np.flatnonzero((self.levels[:_MOST_COMPARED] == levels).all(axis=1))
            gaps = cdist(units[rows], units[rows])
            for i, row in enumerate(rows):
                parted = (np.maximum(gaps[i], gaps[:i]) < gaps[i, :i, None]).any(axis=1)
                leaders += [row] if parted.all() else []
        return np.sort(leaders)


def _weights(differences: Array, responses: Responses) -> Array:
    """One over the noise, or else over what the best run leaves of each response."""
    pooled = responses.pooled
    if pooled.variance is not None and pooled.variance.all():
        return pooled.variance**-0.5
    response, weights = responses.layout.split(pooled.x)[1], np.sqrt(pooled.counts)
    if len(responses.parts) == 1 or responses.given.weights or np.bincount(response).min() < 3:
        return weights
    squares = np.array([np.bincount(response, (row * weights) ** 2) for row in differences])
    variances = squares / np.bincount(response) + _LEAST_MISFIT**2
    likeliest = (np.log(variances) @ np.bincount(response)).argmin()
    return weights / np.sqrt(variances[likeliest])[response]
