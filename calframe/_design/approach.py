"""The way from one run to the minimum of its basin, and the runs that pin that minimum down."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from calframe._base.arrays import Array, Mask
from calframe._data.variables import Space
from calframe._design.aim import MOST_COMPETING
from calframe._design.ellipsoid import SHORTEST, Ellipsoid
from calframe._design.evidence import Evidence
from calframe._design.taylor import Taylor
from calframe._linearisation.lineariser import Lineariser
from calframe._search.basin import Basin
from calframe._search.descent import Effort, descend
from calframe._search.findings import RIVAL
from calframe._search.objective import Objective
from calframe._simulation.model import Section

# The limits below are chosen.
# The weight of the model's error in the misfit that a step is expected to reach.
_CAUTION = 0.3
# A step is worth a run if it is expected to remove this share of the cost.
_WORTHWHILE = 0.05
# A step counts as tried if a run lies within this share of its length from its end. It is then
# shortened by the second factor, up to so many times.
_SAME_STEP, _SHORTER, _MOST_SHORTENINGS = 0.15, 0.6, 12
# A minimum is pinned down once its error is this share of a standard error.
_PINNED = 0.15
# Runs are considered at these multiples of an ellipsoid's radius. Noisy runs need the longer ones.
_SHELLS = 0.5, 1.0, 1.0, 3.0


class _Expected(Section):
    """The model's residuals, and one more for the root of its error's weighted square."""

    def __init__(self, model: Taylor, space: Space, caution: float) -> None:
        self._model, self._space, self._weight = model, space, caution * model.size
        self.size = len(model.start) + 1

    def mean(self, thetas: Array) -> Array:
        units = self._space.to_unit(thetas)
        error = np.sqrt(self._weight * self._model.variance(units))
        return np.column_stack([self._model.mean(units), error])


class Approach:
    """What the `evidence` says of the basin about its run number `leader`."""

    def __init__(self, evidence: Evidence, leader: int) -> None:
        self.evidence, self.space, peers = evidence, evidence.space, evidence.peers(leader)
        self.levels, self.cost = tuple(evidence.levels[leader].tolist()), evidence.costs[leader]
        self._peers, self._centre = evidence.units[peers], int(peers[:leader].sum())
        self.model = Taylor(self._peers, evidence.residuals[peers], self._centre)

    def step(self, caution: float) -> Basin:
        """The point of least expected misfit."""
        section = _Expected(self.model, self.space, caution)
        target = np.zeros(section.size)
        objective = Objective.unweighted(Lineariser(self.space, section), target[:, None], target)
        effort = Effort(rough=True, radius=0.3, iterations=25, offset=1e-3)
        return descend(objective, Basin(self.model.origin, self.levels), effort)

    @cached_property
    def best(self) -> Basin:
        return self.step(_CAUTION)

    @cached_property
    def _slopes(self) -> Array:
        return self.model.slopes(self.best.u)

    @cached_property
    def variance(self) -> float:
        """That of a residual's noise, or what stands for it where the data are exact."""
        weakest = np.linalg.svd(self._slopes, compute_uv=False)[-1]
        noise = self.evidence.noise_variance(min(self.cost, self.best.distance**2))
        return max(noise, self.model.noise, (SHORTEST * weakest) ** 2, 1e-300)

    @cached_property
    def ellipsoid(self) -> Ellipsoid:
        root = self._slopes / math.sqrt(self.variance)
        return Ellipsoid.of(self.space, self.best.u, self.levels, root)

    @property
    def descends(self) -> bool:
        """Whether a step promises enough."""
        gain = self.cost - self.best.distance**2
        return bool(gain > max(self.variance, _WORTHWHILE * self.cost))

    @cached_property
    def error(self) -> float:
        """That of the minimum, in standard errors, from the model's values and slopes."""
        sd, ellipsoid = math.sqrt(self.variance), self.ellipsoid
        residuals = self.model.mean(self.best.u[None])[0]
        directions = np.column_stack([self._slopes @ ellipsoid.axes.T, residuals]) / sd**2
        points = np.clip(ellipsoid.u + np.vstack([ellipsoid.axes, -ellipsoid.axes]), 0, 1)
        smooth = self.model.covariance(points)[0].diagonal().max()
        return math.sqrt(max(smooth, 0) * self.model.size_along(directions))

    @property
    def near(self) -> int:
        """How many runs lie around the minimum."""
        return int(self.ellipsoid.is_near(self.evidence.thetas).sum())

    @property
    def has_arrived(self) -> bool:
        """Whether the minimum is known to about a standard error."""
        q = len(self.best.u)
        return not self.descends and (self.error < 1 or self.near > 2 * q)

    @property
    def is_pinned(self) -> bool:
        q = len(self.best.u)
        enough = self.near > 2 * q and (self.error < _PINNED or self.near >= 4 * (q + 1))
        return enough and not self.descends

    def steps(self, count: int) -> Array:
        """Up to `count` θ on the way down: the best guess, and then bolder and safer ones."""
        cautions = [_CAUTION * factor for factor in (1, 0.03, 10)][:count]
        units = [self.best.u, *(self.step(caution).u for caution in cautions[1:])]
        return self.ellipsoid.snapped(np.array([self._untried(u) for u in units]))

    def _untried(self, u: Array) -> Array:
        """The step to `u`, shortened while it ends beside a run that failed or gained nothing."""
        origin, worse = self.model.origin, self._peers[self._centre + 1 :]
        for _ in range(_MOST_SHORTENINGS):
            tried = np.linalg.norm(worse - u, axis=1) < _SAME_STEP * np.linalg.norm(u - origin)
            if not (tried.any() or self._is_beside_failure(u[None])[0]):
                break
            u = origin + _SHORTER * (u - origin)
        return u

    def _is_beside_failure(self, units: Array) -> Mask:
        evidence = self.evidence
        failed = evidence.failed[(evidence.failed[:, ~self.space.continuous] == self.levels).all(1)]
        if not len(failed):
            return np.zeros(len(units), dtype=bool)
        to_failed = cdist(units, self.space.to_unit(failed)).min(axis=1)
        return np.asarray(to_failed <= cdist(units, evidence.units).min(axis=1))

    def around(
        self, ellipsoid: Ellipsoid, count: int, planned: Array, rng: np.random.Generator
    ) -> Array:
        """The `count` θ that tell most about the `ellipsoid`, after those that are `planned`."""
        space, q = self.space, len(ellipsoid.u)
        shells = [ellipsoid.shell(2 * q + count, rng) * ellipsoid.radius * size for size in _SHELLS]
        thetas = ellipsoid.snapped(ellipsoid.u + np.vstack([np.zeros(q), *shells]))
        usable = space.allows(thetas) & ~self._is_beside_failure(space.to_unit(thetas))
        # A bound can push a point far out of a thin ellipsoid.
        close = usable & ellipsoid.is_near(thetas)
        thetas = np.vstack([planned, thetas[close if close.sum() > count + q else usable]])
        targets = ellipsoid.u + 0.8 * ellipsoid.radius * ellipsoid.shell(2 * q, rng)
        units = np.vstack([space.to_unit(thetas), np.clip(targets, 0, 1)])
        (matrix, rough), n = self.model.covariance(units), len(thetas)
        rough = rough + 1e-6 * np.abs(matrix.diagonal()).max()
        known = np.vstack([self.evidence.thetas, self.evidence.failed])
        fresh, chosen = cdist(thetas, known).min(axis=1) > 0, []
        for number in range(len(planned) + count):
            gains = np.sum(matrix[:n, n:] ** 2, axis=1) / (np.abs(matrix.diagonal()) + rough)[:n]
            if number >= len(planned) and not fresh.any():
                break
            # Of equal gains the first is taken, whatever their rounding.
            gains = np.round(gains / (gains.max() + 1e-300), 6)
            i = number if number < len(planned) else int(np.where(fresh, gains, -1).argmax())
            matrix = matrix - np.outer(matrix[i], matrix[i]) / (abs(matrix[i, i]) + rough[i])
            fresh &= (thetas != thetas[i]).any(axis=1)
            chosen.append(i)
        return thetas[chosen[len(planned) :]]

    def advance(self, count: int | None, rng: np.random.Generator) -> Array:
        """The next `count` θ, or as many as can be chosen before their results are needed."""
        q = len(self.best.u)
        if not self.descends:
            wanted = count or (max(2 * q + 1 - self.near, 1) if self.error < 1 else 1)
            return self.around(self.ellipsoid, wanted, np.empty((0, len(self.space.names))), rng)
        steps = self.steps(math.ceil((count or 1) / 3))
        if len(steps) == (count or 1):
            return steps
        # The rest prepare the next step, which may be about half as long.
        length = np.linalg.norm(self.best.u - self.model.origin) / 2
        ball = replace(self.ellipsoid, axes=np.eye(q) * max(length, 1e-6) / self.ellipsoid.radius)
        return np.vstack([steps, self.around(ball, (count or 1) - len(steps), steps, rng)])


def competitors(evidence: Evidence) -> list[Approach]:
    """The approach from the best run, and from those of other basins that fit nearly as well."""
    approaches = [Approach(evidence, 0)]
    for leader in evidence.leaders[1:]:
        if evidence.costs[leader] > RIVAL**2 * evidence.costs[0]:
            break
        apart = not any(each.ellipsoid.is_near(evidence.thetas[[leader]])[0] for each in approaches)
        if apart and evidence.peers(leader).sum() > 1 and len(approaches) < MOST_COMPETING:
            approaches.append(Approach(evidence, leader))
    return approaches
