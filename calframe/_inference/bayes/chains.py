"""Markov chains whose main move is an independent draw from the warm-up's proposal.

Such proposals do not depend on the state, so they are evaluated many at a time, and they cross
between modes as easily as they move within one.
"""

import numpy as np

from calframe._base.arrays import Array
from calframe._inference.bayes.posterior import Posterior
from calframe._inference.bayes.warmup import GOOD_EFFICIENCY, Adaptation, differential_move

# Where local moves are needed, this many of them follow as many independent ones.
_LOCAL_STEPS = 4


def _follow(current: float, logs: Array, thresholds: Array) -> list[int]:
    """The state after each independent proposal: its number from 1, or 0 for the start."""
    path, state, pairs = [], 0, zip(logs.tolist(), thresholds.tolist(), strict=True)
    for number, (value, threshold) in enumerate(pairs, 1):
        if threshold < value - current:
            current, state = value, number
        path.append(state)
    return path


class Chains:
    """Chains whose state is one value of the settings and `cloud` values of θ.

    A cloud shares one factorisation. It is accepted by its mean importance weight, and the draws
    are taken from it by weight, which leaves the posterior exactly invariant (Andrieu and
    Roberts, 2009).
    """

    def __init__(
        self, posterior: Posterior, adapted: Adaptation, count: int, rng: np.random.Generator
    ) -> None:
        self.posterior, self.adapted, self.count, self.rng = posterior, adapted, count, rng
        q, self.cloud = posterior.q, 1
        self.over_theta = adapted.proposal.marginal(slice(q))
        self.over_settings = adapted.proposal.marginal(slice(q, None))
        shared = posterior.dense and not posterior.section.uncertain and q and posterior.settings
        if shared and posterior.n >= 24 and adapted.efficiency >= GOOD_EFFICIENCY:
            self.cloud = int(np.clip(posterior.n // 8, 4, 32))
            self.state = self._propose(64)
            weights = np.exp(self._weigh(self.state) - self._weigh(self.state).max())
            if weights.sum() ** 2 < 0.4 * 64 * (weights @ weights):
                self.cloud = 1  # θ depends too much on the settings
            else:
                chosen = rng.choice(64, count, False, (weights + 1e-12) / (weights + 1e-12).sum())
                self.state = [part[chosen] for part in self.state]
        if self.cloud == 1:
            starts = adapted.points[rng.choice(len(adapted.points), count)]
            self.state = self._evaluate(starts[:, None, :q], starts[:, q:])
        self.local = adapted.efficiency < GOOD_EFFICIENCY
        self.visited: list[Array] = []
        self.advance(60 if self.local else 8)

    def _evaluate(self, units: Array, h: Array) -> list[Array]:
        """θ (m, K, q), the settings, and the log weights and sums of squares (m, K)."""
        values, squares = self.posterior.cloud(units, h)
        if self.cloud == 1:
            proposed = self.adapted.proposal.log_density(np.hstack([units[:, 0], h]))[:, None]
        else:
            proposed = self.over_theta.log_density(units.reshape(-1, units.shape[2]))
            proposed = proposed.reshape(values.shape) + self.over_settings.log_density(h)[:, None]
        return [units, h, values - proposed, squares]

    def _propose(self, size: int) -> list[Array]:
        q = self.posterior.q
        if self.cloud == 1:
            points = self.adapted.proposal.sample(size, self.posterior.bounded, self.rng)
            return self._evaluate(points[:, None, :q], points[:, q:])
        units = self.over_theta.sample(size * self.cloud, self.posterior.bounded, self.rng)
        h = self.over_settings.sample(size, 0, self.rng)
        return self._evaluate(units.reshape(size, -1, q), h)

    @staticmethod
    def _weigh(state: list[Array]) -> Array:
        return np.logaddexp.reduce(state[2], axis=1)

    def advance(self, steps: int) -> Array:
        """The next draws (chains, steps · cloud, ·): θ, the settings and the sum of squares."""
        proposed = self._propose(self.count * steps)
        proposed = [p.reshape(self.count, steps, *p.shape[1:]) for p in proposed]
        length = _LOCAL_STEPS if self.local else steps
        stretches = []
        for start in range(0, steps, length):
            stretches.append(self._jump([part[:, start : start + length] for part in proposed]))
            if self.local:
                self._local_steps()
                self.visited.append(np.hstack([self.state[0][:, 0], self.state[1]]))
        units, h, logs, squares = (np.concatenate(p, axis=1) for p in zip(*stretches, strict=True))
        if self.cloud > 1:
            shares = np.exp(logs - logs.max(axis=2, keepdims=True)).cumsum(axis=2)
            marks = self.rng.random(logs.shape) * shares[..., -1:]
            picks = (shares[..., None, :-1] <= marks[..., None]).sum(axis=3)
            units = np.take_along_axis(units, picks[..., None], axis=2)
            squares = np.take_along_axis(squares, picks, axis=2)
        if not self.local:
            self.visited.append(np.dstack([units[:, :, 0], h]).reshape(self.count * steps, -1))
        units = self.posterior.units(units)
        h = np.repeat(h[:, :, None], self.cloud, axis=2)
        draws = np.concatenate([units, h, squares[..., None]], axis=3)
        return draws.reshape(self.count, steps * self.cloud, -1)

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

    def _local_steps(self) -> None:
        """`_LOCAL_STEPS` local Metropolis steps in each chain.

        Most are refused, so the rest of a chain's steps are tried at once from where it stands,
        and those after the first that is taken are thrown away.
        """
        q, density = self.posterior.q, self.adapted.proposal.log_density
        left = np.full(self.count, _LOCAL_STEPS)
        while left.any():
            owner = np.repeat(np.arange(self.count), left)
            points = np.hstack([self.state[0][:, 0], self.state[1]])
            trials = differential_move(points[owner], self.adapted.points, self.rng)
            new = self._evaluate(trials[:, None, :q], trials[:, q:])
            ratio = new[2][:, 0] + density(trials) - (self.state[2][:, 0] + density(points))[owner]
            taken = np.flatnonzero(np.log(self.rng.random(len(owner))) < ratio)
            movers, first = np.unique(owner[taken], return_index=True)
            for now, own in zip(self.state, new, strict=True):
                now[movers] = own[taken[first]]
            ends, left = np.cumsum(left), np.zeros_like(left)
            left[movers] = ends[movers] - taken[first] - 1
