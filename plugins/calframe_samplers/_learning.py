"""Learns a proposal for a hard posterior from every point that has been evaluated.

As in nautilus (Lange, 2023), a network learns where the posterior lies, and no evaluation is thrown
away: each is weighted against the mixture of all the proposals so far (Cornuet et al., 2012).
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calframe import LogDensity
from calframe_samplers._chains import through
from calframe_samplers._flow import Flow
from calframe_samplers._mixture import Array
from calframe_samplers._target import straightened
from calframe_samplers._warmup import Adaptation, nowhere, tempering_power

# Steps of training in a round, and the rounds whose points are kept. Chosen.
_STEPS, _MOST_ROUNDS_KEPT = 400, 12
# In training, no point has more than this share of the weight. Chosen.
_MOST_WEIGHT = 0.005


@dataclass(frozen=True, eq=False)
class Blend:
    """An even mixture of flows, which has fewer holes than any one."""

    parts: Sequence[Flow]

    def log_density(self, points: Array) -> Array:
        return np.asarray(np.logaddexp.reduce([flow.log_density(points) for flow in self.parts]))

    def sample(self, count: int, bounded: int, rng: np.random.Generator) -> Array:
        counts = np.bincount(rng.integers(len(self.parts), size=count))
        pairs = zip(self.parts, counts, strict=False)
        return rng.permutation(np.vstack([flow.sample(size, rng) for flow, size in pairs if size]))


@dataclass(frozen=True, eq=False)
class _Round:
    """The `points` that a `flow` drew, the target's `values`, and each round's log density.

    `draws` are the same points with θ in unit coordinates.
    """

    flow: Flow
    points: Array
    values: Array
    proposed: list[Array]
    draws: Array


class Learner:
    """A flow that starts from `points` that cover the posterior, and the rounds it has drawn."""

    def __init__(self, density: LogDensity, points: Array, rng: np.random.Generator) -> None:
        (self.target, points, ends), self.rng = straightened(density, points), rng
        self.count = int(np.clip(28 * points.shape[1] ** 2, 1000, 8000))
        self.flow = Flow(points, ends, self.target.q, rng)
        # With few points, fewer steps keep the flow from overfitting.
        self.flow.train(points, np.ones(len(points)), min(len(points) // 4, _STEPS), rng)
        self.rounds: list[_Round] = []
        self.cover = points

    def draw(self) -> None:
        flow, points = copy.deepcopy(self.flow), self.flow.sample(self.count, self.rng)
        if len(self.rounds) == _MOST_ROUNDS_KEPT:
            del self.rounds[0]
            for old in self.rounds:
                del old.proposed[0]
        for old in self.rounds:
            old.proposed.append(flow.log_density(old.points))
        proposed = [
            proposal.log_density(points) for proposal in (*(old.flow for old in self.rounds), flow)
        ]
        theta, h = np.hsplit(points, [self.target.q])
        values, units = self.target.cloud(theta[:, None], h)
        draws = np.hstack([units[:, 0], h])
        self.rounds.append(_Round(flow, points, values[:, 0], proposed, draws))

    def chains(self, count: int) -> Array:
        """Chains (count, ·, ·) that go through all the points."""
        draws = np.vstack([past.draws for past in self.rounds])
        return through(draws, self.pool()[1], count, self.rng)

    def train(self) -> None:
        """On the posterior, and to keep thin arms in sight, on its root and the first points."""
        weights = 0.7 * self._weights(1.0) + 0.2 * self._weights(0.5)
        weights = np.append(weights, np.full(len(self.cover), 0.1 / len(self.cover)))
        self.flow.train(np.vstack([self.pool()[0], self.cover]), weights, _STEPS, self.rng)

    def pool(self, power: float = 1.0) -> tuple[Array, Array]:
        """All the points, and their log weights for the posterior to this `power`."""
        logs = [power * past.values - np.logaddexp.reduce(past.proposed) for past in self.rounds]
        if not np.isfinite(whole := np.concatenate(logs)).any():
            raise nowhere()
        return np.vstack([past.points for past in self.rounds]), whole

    def _weights(self, power: float) -> Array:
        logs = np.maximum(self.pool(power)[1], -1e300)
        weights = np.exp(tempering_power(logs, 20) * (logs - logs.max()))
        for _ in range(5):
            weights = np.minimum(weights, _MOST_WEIGHT * weights.sum())
        return weights / weights.sum()

    def adaptation(self) -> Adaptation:
        """The latest flows as one fixed proposal."""
        flows = [self.flow, *(past.flow for past in self.rounds[-4:])]
        points = self.rng.choice(self.pool()[0], 1000, p=self._weights(1.0))
        return Adaptation(self.target, Blend(flows), 0.0, points)
