"""Weighted least squares, which weighs responses of unknown noise by their own residuals.

That maximises the normal likelihood over θ and each response's noise together.
"""

from dataclasses import dataclass

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import log
from calframe._data.responses import response_size
from calframe._intervals.target_error import TargetError
from calframe._search.basin import Basin
from calframe._search.discrete_norm import DiscreteNorm
from calframe._search.objective import ONE_SIDED_OFFSET, Objective
from calframe._search.search import Search, SearchResult
from calframe._simulation.setup import Setup

_MOST_ROUNDS = 200
# No response's noise is taken to be below this share of its spread.
_LEAST_NOISE = 1e-5
# Minima within this factor of the best distance may be the best under their own weights.
_CONTENDER, _MOST_CONTENDERS = 1.5, 5


@dataclass(frozen=True, eq=False)
class LeastSquaresFit:
    """A search, and what its residuals say of the noise.

    Attributes
    ----------
    weights : (N,) array
        Of the stacked measurements; their mean is 1.
    sd : (N,) array or None
        Their noise; None if no residual is left to show it.
    degrees_of_freedom : float
    """

    found: SearchResult
    weights: Array
    sd: Array | None
    degrees_of_freedom: float

    def error(self, sd: Array | None = None) -> TargetError | None:
        """The error of the residuals, from this noise or from the measurements' `sd`."""
        if (sd := self.sd if sd is None else sd) is None:
            return None
        left = self.degrees_of_freedom
        return TargetError(residual_sd=np.sqrt(self.weights) * sd, degrees_of_freedom=left)


class _SumOfSquares:
    """The sum of squares under any weights, and the weights that a fit suggests."""

    def __init__(self, setup: Setup, offset: float, by_noise: bool) -> None:
        responses, self.offset = setup.responses, offset
        self.responses, self.space = responses, setup.parameters
        self.section = setup.model.at(responses.x)
        self.response = responses.layout.split(responses.x)[1]
        self.counts = np.bincount(self.response).astype(float)
        pairs = list(zip(responses.layout.factors, responses.readings, strict=True))
        self.known = np.array([bool(readings.noise.level) for _, readings in pairs])
        self.variance = np.concatenate([f**2 * readings.noise.variance for f, readings in pairs])
        self.sizes = np.array([f * response_size(readings) for f, readings in pairs]) ** 2
        # A response that θ could fit exactly would get all the weight, so it shares the others'.
        self.own = np.array(
            [len(p.y) > len(self.space.free) + 1 or p.scatter > 0 for p in responses.parts]
        )
        free = by_noise or not responses.given.weights
        noisy = not all(readings.noise.exact for _, readings in pairs)
        self.learns = bool(len(pairs) > 1 and free and noisy and (self.own & ~self.known).any())
        # The responses are stacked with the study's own weights, if it has any.
        self.start = (1 if free else self.sizes[self.response]) / self.each(self.sizes)

    def each(self, variances: Array) -> Array:
        """Each row's known variance, or else its response's of `variances`."""
        return np.where(self.known[self.response], self.variance, variances[self.response])

    def objective(self, weights: Array, like: Objective | None = None) -> Objective:
        root = np.sqrt(weights / weights.mean())
        norm = DiscreteNorm(points=self.responses.x, residuals=lambda f: root * f, exact=True)
        objective = Objective(self.space, norm, self.responses.y, self.section, offset=self.offset)
        return objective if like is None else objective.adopt_noise(like)

    def squares(self, basin: Basin) -> Array:
        theta = self.space.from_unit(basin.u[None], basin.levels)
        return (self.responses.y - self.section.mean(theta)[0]) ** 2

    def variances(self, basin: Basin, counts: Array) -> Array:
        """Each response's sum of squares over its `counts`."""
        sums, unknown = np.bincount(self.response, self.squares(basin)) / self.sizes, ~self.known
        pooled = sums[unknown].sum() / max(counts[unknown].sum(), 1e-9)
        return self.sizes * np.where(self.own, sums / np.maximum(counts, 1e-9), pooled)

    def reweigh(self, like: Objective, basin: Basin, rough: bool) -> tuple[float, Array, Basin]:
        """The deviance, the weights and the minimum once the weights have settled."""
        weights, tolerance = np.zeros(len(self.response)), 1e-2 if rough else 100 * self.offset
        for _ in range(_MOST_ROUNDS):
            variances = np.maximum(self.variances(basin, self.counts), _LEAST_NOISE**2 * self.sizes)
            before, weights = weights, 1 / self.each(variances)
            if (change := float(np.abs(before / weights - 1).max())) <= tolerance:
                break
            # There is no need to descend much further than the weights are about to move.
            offset = max(min(1e-2 * change, 1e-3), self.offset)
            objective = self.objective(weights, like)
            basin = objective.descend(basin, rough=offset >= ONE_SIDED_OFFSET, offset=offset)
        return float(np.sum(weights * self.squares(basin) - np.log(weights))), weights, basin

    def noise(self, objective: Objective, basin: Basin) -> tuple[Array | None, float]:
        """Each row's sd, with Satterthwaite's degrees of freedom."""
        left = self.responses.degrees_of_freedom
        if self.known.all():
            return np.sqrt(self.variance), left
        q, n = len(basin.u), len(self.response)
        used = q * self.counts / n
        if q and len(self.counts) > 1:
            r = objective.residuals(basin.levels, basin.u)
            axes = np.linalg.qr(objective.slopes(basin.levels, basin.u, r))[0]
            used = np.bincount(self.response, np.sum(axes**2, axis=1)).astype(float)
        spare, unknown = self.counts - used, ~self.known
        if spare[unknown].sum() < 0.999:
            return None, left
        each = np.where(self.known, left, np.where(self.own, spare, spare[unknown].sum()))
        shares = (used + 1e-9) / np.sum(used + 1e-9)
        return np.sqrt(self.each(self.variances(basin, spare))), 1 / np.sum(shares / each)


def least_squares(setup: Setup, search: Search, *, pilot: bool = False) -> LeastSquaresFit:
    """The fit. A `pilot` is less precise, and weighs by the noise whatever the study's weights."""
    squares = _SumOfSquares(setup, 1e-5 if pilot else 1e-9, by_noise=pilot)
    log.info("Searching the parameters by least squares")
    weights = squares.start
    objective = squares.objective(weights)
    basins = search.minima(objective, rough=squares.learns)
    if squares.learns:
        near = [b for b in basins if b.distance <= _CONTENDER * basins[0].distance]
        tried = [squares.reweigh(objective, b, True) for b in near[:_MOST_CONTENDERS]]
        best = min(tried, key=lambda own: own[0] - 1e-6 * own[2].from_initial)
        _, weights, basin = squares.reweigh(objective, best[2], False)
        others = [own[2] for own in tried if own is not best] + basins[len(tried) :]
        objective = squares.objective(weights, objective)
        basins = search.follow(objective, [basin, *others])
    found = SearchResult(objective, objective, basins, np.zeros(len(basins[0].u)))
    return LeastSquaresFit(found, weights / weights.mean(), *squares.noise(objective, basins[0]))
