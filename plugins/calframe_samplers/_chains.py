"""Markov chains whose move is an independent draw from the warm-up's proposal.

Such proposals do not depend on the state, so they are evaluated many at a time, and they cross
between modes as easily as they move within one.
"""

import numpy as np

from calframe_samplers._mixture import Array
from calframe_samplers._warmup import Adaptation, effective

# Clouds are used if this many trial clouds have at least this effective share. Chosen.
_TRIAL_CLOUDS, _LEAST_EFFECTIVE = 64, 0.4
# The batches of proposals that are kept for refitting. Chosen.
_MOST_TRIED = 20


def _follow(current: float, logs: Array, thresholds: Array) -> list[int]:
    """The state after each independent proposal: its number from 1, or 0 for the start."""
    path, state, pairs = [], 0, zip(logs.tolist(), thresholds.tolist(), strict=True)
    for number, (value, threshold) in enumerate(pairs, 1):
        if threshold < value - current:
            current, state = value, number
        path.append(state)
    return path


def through(points: Array, logs: Array, count: int, rng: np.random.Generator) -> Array:
    """Chains (count, ·, ·) whose proposals are the `points`, each once, with these log weights."""
    weights, chains = np.exp(logs - logs.max()), []
    for rows in rng.permutation(len(logs))[: len(logs) // count * count].reshape(count, -1):
        rows = np.append(rng.choice(len(logs), p=weights / weights.sum()), rows)
        path = _follow(logs[rows[0]], logs[rows[1:]], np.log(rng.random(len(rows) - 1)))
        chains.append(points[rows[path]])
    return np.array(chains)


class Chains:
    """Chains whose state is one value of the settings and `cloud` values of θ.

    A cloud shares one factorisation. It is accepted by its mean importance weight, and the draws
    are taken from it by weight, which leaves the posterior exactly invariant (Andrieu and
    Roberts, 2009). Without clouds, `tried` has the first proposals and their log weights.
    """

    def __init__(
        self, adapted: Adaptation, count: int, cloud: int, rng: np.random.Generator
    ) -> None:
        self.target, self.proposal = adapted.target, adapted.proposal
        self.count, self.cloud, self.rng, q = count, cloud, rng, adapted.target.q
        self.tried: list[tuple[Array, Array]] = []
        if cloud > 1:
            self.over_theta = self.proposal.marginal(slice(q))
            self.over_settings = self.proposal.marginal(slice(q, None))
            self.state = self._propose(_TRIAL_CLOUDS)
            weights = np.exp(self._weigh(self.state) - self._weigh(self.state).max())
            if effective(weights) < _LEAST_EFFECTIVE * _TRIAL_CLOUDS:
                self.cloud = 1  # θ depends too much on the settings
            else:
                chosen = rng.choice(
                    _TRIAL_CLOUDS, count, False, (weights + 1e-12) / (weights + 1e-12).sum()
                )
                self.state = [part[chosen] for part in self.state]
        if self.cloud == 1:
            starts = adapted.points[rng.choice(len(adapted.points), count)]
            self.state = self._evaluate(starts[:, None, :q], starts[:, q:])
        self.advance(8 * self.cloud)

    def _evaluate(self, coordinates: Array, h: Array) -> list[Array]:
        """The unit coordinates (m, K, q), the settings, and the log weights (m, K)."""
        values, units = self.target.cloud(coordinates, h)
        if self.cloud == 1:
            points = np.hstack([coordinates[:, 0], h])
            proposed = self.proposal.log_density(points)[:, None]
            if len(self.tried) < _MOST_TRIED:
                self.tried.append((points, (values - proposed)[:, 0]))
        else:
            proposed = self.over_theta.log_density(coordinates.reshape(-1, units.shape[2]))
            proposed = proposed.reshape(values.shape) + self.over_settings.log_density(h)[:, None]
        return [units, h, values - proposed]

    def _propose(self, size: int) -> list[Array]:
        q, bounded = self.target.q, self.target.bounded
        if self.cloud == 1:
            points = self.proposal.sample(size, bounded, self.rng)
            return self._evaluate(points[:, None, :q], points[:, q:])
        coordinates = self.over_theta.sample(size * self.cloud, bounded, self.rng)
        h = self.over_settings.sample(size, 0, self.rng)
        return self._evaluate(coordinates.reshape(size, -1, q), h)

    @staticmethod
    def _weigh(state: list[Array]) -> Array:
        return np.logaddexp.reduce(state[2], axis=1)

    def advance(self, draws: int) -> Array:
        """At least that many more draws (chains, draws, ·)."""
        steps = -(-draws // self.cloud)
        proposed = self._propose(self.count * steps)
        units, h, logs = self._jump([p.reshape(self.count, steps, *p.shape[1:]) for p in proposed])
        if self.cloud > 1:
            shares = np.exp(logs - logs.max(axis=2, keepdims=True)).cumsum(axis=2)
            marks = self.rng.random(logs.shape) * shares[..., -1:]
            picks = (shares[..., None, :-1] <= marks[..., None]).sum(axis=3)
            units = np.take_along_axis(units, picks[..., None], axis=2)
        points = np.concatenate([units, np.repeat(h[:, :, None], self.cloud, axis=2)], axis=3)
        return points.reshape(self.count, steps * self.cloud, -1)

    def _jump(self, proposed: list[Array]) -> list[Array]:
        logs = np.logaddexp.reduce(proposed[2], axis=2)
        thresholds = np.log(self.rng.random(logs.shape))
        starts = self._weigh(self.state).tolist()
        paths = np.array([_follow(*row) for row in zip(starts, logs, thresholds, strict=True)])
        chains = np.arange(self.count)[:, None]
        pairs = zip(self.state, proposed, strict=True)
        visited = [np.concatenate([now[:, None], new], axis=1)[chains, paths] for now, new in pairs]
        self.state = [part[:, -1].copy() for part in visited]
        return visited
