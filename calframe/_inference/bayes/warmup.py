"""Learns a proposal close to the posterior: by importance sampling or, failing that, tempering."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from calframe._base.arrays import Array
from calframe._base.errors import InputError, log
from calframe._inference.bayes.mixture import Mixture, laplace
from calframe._inference.bayes.posterior import Posterior, Setting

_MOST_STAGES = 200
_POWER_GRID = 60 / 2**14
# Below this share of useful draws, a proposal needs the help of local moves.
GOOD_EFFICIENCY = 0.3


@dataclass(frozen=True, eq=False)
class Adaptation:
    """A `proposal`, the share of its draws that are useful, and `points` of the posterior."""

    proposal: Mixture
    efficiency: float
    points: Array
    seeds: Mixture


def _effective(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _power(logs: Array, wanted: float) -> float:
    """The largest power, up to 1, at which weights have an effective sample size of `wanted`."""
    logs = np.maximum(logs - logs.max(), -1e300)

    def surplus(log_power: float) -> float:
        return _effective(np.exp(np.exp(log_power) * logs)) - wanted

    if surplus(0.0) >= 0:
        return 1.0
    root = brentq(surplus, -60, 0, xtol=1e-8) if surplus(-60) > 0 else -60
    # Rounded down to a grid, so that the data's units cannot change the draws through it.
    return math.exp(root // _POWER_GRID * _POWER_GRID)


def _warp(seeds: Mixture) -> Mixture:
    """`seeds` in normal quantiles, where a flat posterior is normal and there are no bounds."""
    sd = np.sqrt(np.diagonal(seeds.shapes, axis1=1, axis2=2))
    margin = np.minimum(sd / 2, 0.3)
    centre = np.clip(seeds.means, margin, 1 - margin)
    means = ndtri(centre)
    slopes = np.minimum(np.sqrt(2 * np.pi) * np.exp(means**2 / 2), 1 / sd)
    return Mixture(seeds.weights, means, seeds.shapes * slopes[:, None] * slopes[..., None])


def _joined(seeds: Mixture, mean: Array, shape: Array) -> Mixture:
    """`seeds` over θ, each given the same guess for the settings."""
    (count, q), size = seeds.means.shape, seeds.means.shape[1] + len(mean)
    shapes = np.zeros((count, size, size))
    shapes[:, :q, :q], shapes[:, q:, q:] = seeds.shapes, shape
    return Mixture(seeds.weights, np.hstack([seeds.means, np.tile(mean, (count, 1))]), shapes)


def _defensive(fitted: Mixture, seeds: Mixture, share: float) -> Mixture:
    """`fitted`, with a `share` kept on the seeds, so that every mode can still be proposed."""
    settings = fitted.marginal(slice(seeds.means.shape[1], None))
    weights = settings.weights / settings.weights.sum()
    mean = weights @ settings.means
    gaps = settings.means - mean
    shape = np.tensordot(weights, settings.shapes, 1) + gaps.T * weights @ gaps
    return fitted.blended(_joined(seeds, mean, 2 * shape), share)


def differential_move(points: Array, archive: Array, rng: np.random.Generator) -> Array:
    """Symmetric local proposals: differential evolution, with differences from `archive`."""
    first, second = archive[rng.integers(len(archive), size=(2, len(points)))]
    usual = 1.7 / np.sqrt(points.shape[1])
    # Short steps follow a curved ridge, and whole ones jump between modes.
    choices = [1, usual / 1.5, usual / 3, usual / 8, usual / 40]
    lengths = rng.choice(choices, (len(points), 1), p=[0.05, 0.42, 0.38, 0.1, 0.05])
    return points + lengths * rng.uniform(0.9, 1.1, lengths.shape) * (first - second)


def warm_up(
    posterior: Posterior, seeds: Mixture, ridge: bool, rng: np.random.Generator
) -> Adaptation:
    """Adapt a proposal, starting from `seeds`: guesses at the modes of θ, and its prior.

    It leaves `posterior.warped` at what suits the proposal. Warping would bend a straight `ridge`.
    """
    log.info("Warming up the sampler")
    small = posterior.q + len(posterior.settings) <= 7
    if posterior.section.expensive and not small:
        posterior.warped = not ridge
        return _temper(posterior, seeds if ridge else _warp(seeds), None, rng)
    tried = []
    for warped in (not ridge, ridge)[: 1 + (small and posterior.q > 1)]:
        posterior.warped, own = warped, _warp(seeds) if warped else seeds
        tried.append((_importance_sample(posterior, own, 14 if small else 2, rng), warped, own))
        if tried[-1][0].efficiency >= GOOD_EFFICIENCY:
            return tried[-1][0]
    adapted, posterior.warped, own = max(tried, key=lambda attempt: attempt[0].efficiency)
    return _temper(posterior, own, adapted.proposal if adapted.efficiency > 0.1 else None, rng)


def _first_guess(settings: list[Setting], seeds: Mixture) -> Mixture:
    centres = np.array([setting.centre for setting in settings], dtype=float)
    spreads = np.array([setting.spread for setting in settings], dtype=float)
    return _joined(seeds, centres, np.diag(spreads**2))


def _weighed(
    posterior: Posterior, proposal: Mixture, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws from `proposal`, and their log importance weights."""
    points = proposal.sample(count, posterior.bounded, rng)
    logs = posterior(points) - proposal.log_density(points)
    if not np.isfinite(logs).any():
        raise InputError(
            "The posterior is zero wherever it was tried. Check that the simulator gives "
            "numbers where the priors have their mass."
        )
    return points, logs


def _importance_sample(
    posterior: Posterior, seeds: Mixture, rounds: int, rng: np.random.Generator
) -> Adaptation:
    """Refit the proposal to its own draws, flattening their weights while they are too uneven."""
    proposal = _first_guess(posterior.settings, seeds)
    dimension = proposal.means.shape[1]
    count, best, settled = max(40 * dimension + 10 * dimension**2, 200), 0.0, 0
    for number in range(rounds):
        points, logs = _weighed(posterior, proposal, count, rng)
        power = _power(logs, np.isfinite(logs).sum() / 6)
        weights = np.exp(power * (logs - logs.max()))
        size, efficiency = _effective(weights), _effective(np.exp(logs - logs.max())) / count
        components = int(np.clip(size / (4 * dimension + 8), 2, 8))
        previous, fitted = proposal, proposal.refitted(points, weights, components, size)
        proposal = _defensive(fitted, seeds, 0.15 if power < 1 else 0.08)
        if power < 1 and number == 0:
            best_point = points[np.argmax(logs + previous.log_density(points))]
            peak = laplace(posterior, best_point, fitted.shapes[fitted.weights.argmax()])
            proposal = proposal if peak is None else proposal.blended(peak, 0.6)
        settled = settled + 1 if power == 1 and efficiency < 1.2 * best else 0
        best = max(best, efficiency)
        if efficiency > 0.45 or settled >= 2:
            break
    resampled = points[rng.choice(count, count, p=weights / weights.sum())]
    return Adaptation(proposal, efficiency, resampled, seeds)


class _Population:
    """Points that sample origin^(1 − β) · posterior^β, with β the inverse temperature.

    `logs` is log(posterior / origin).
    """

    def __init__(
        self, posterior: Posterior, origin: Mixture, points: Array, rng: np.random.Generator
    ) -> None:
        self.posterior, self.origin, self.proposal, self.rng = posterior, origin, origin, rng
        self.points, self.logs = points, posterior(points) - origin.log_density(points)
        self.inverse_temperature, (count, dimension) = 1.0, points.shape
        self.components = int(np.clip(count / (dimension**2 + 8 * dimension), 3, 16))

    def _move(self, trials: Array, log_proposal_ratio: Array | float) -> float:
        old, new = self.origin.log_density(self.points), self.origin.log_density(trials)
        logs = self.posterior(trials) - new
        ratio = self.inverse_temperature * (logs - self.logs) + new - old + log_proposal_ratio
        taken = np.log(self.rng.random(len(trials))) < ratio
        self.points[taken], self.logs[taken] = trials[taken], logs[taken]
        return float(taken.mean())

    def sweep(self) -> float:
        """One independent move of each point, whose acceptance rate is returned, and local ones."""
        density = self.proposal.log_density
        trials = self.proposal.sample(len(self.points), self.posterior.bounded, self.rng)
        rate = self._move(trials, density(self.points) - density(trials))
        for _ in range(1 if rate > 0.1 else 3):
            self._move(differential_move(self.points, self.points, self.rng), 0.0)
        return rate

    def _resample(self, weights: Array) -> None:
        count = len(weights)
        marks = (self.rng.random() + np.arange(count)) / count * weights.sum()
        kept = np.minimum(np.searchsorted(np.cumsum(weights), marks), count - 1)
        self.points, self.logs = self.points[kept], self.logs[kept]

    def follow(self) -> None:
        """Reweigh the points after a small change in the posterior itself."""
        logs = self.posterior(self.points) - self.origin.log_density(self.points)
        change, self.logs = logs - self.logs, logs
        self._resample(np.exp(_power(change, len(logs) / 4) * (change - change.max())))

    def temper(self) -> None:
        """Sequential Monte Carlo: raise β from 0 to 1 in steps the points can follow."""
        self.inverse_temperature = 0.0
        for stage in range(_MOST_STAGES, 0, -1):
            logs = (1 - self.inverse_temperature) * (self.logs - self.logs.max())
            power = _power(logs, np.isfinite(logs).sum() / 2) if stage > 1 else 1.0
            weights = np.exp(power * logs)
            self.inverse_temperature += power * (1 - self.inverse_temperature)
            size = _effective(weights)
            self.proposal = self.proposal.refitted(self.points, weights, self.components, size)
            self._resample(weights)
            self.sweep()
            self.sweep()
            if power == 1:
                return

    def settle(self, seeds: Mixture, sweeps: int) -> Adaptation:
        """A finer proposal, fitted to the points as they go on moving."""
        history, count = [self.points.copy()], len(self.points)
        for _ in range(sweeps):
            rate = self.sweep()
            history = [*history[-2:], self.points.copy()]
            pooled, size = np.concatenate(history), count * (1 + rate * len(history))
            fine = self.proposal.refitted(pooled, np.ones(len(pooled)), 2 * self.components, size)
            coarse = fine.refitted(pooled, np.ones(len(pooled)), 3, size)
            self.proposal = _defensive(fine.blended(coarse, 0.2), seeds, 0.04)
        # The acceptance rate is optimistic, as the proposal was fitted to these same points.
        return Adaptation(self.proposal, min(rate, GOOD_EFFICIENCY / 2), pooled, seeds)


def _population_size(dimension: int) -> int:
    return int(np.clip(10 * dimension**2, 500, 4000))


def _temper(
    posterior: Posterior, seeds: Mixture, start: Mixture | None, rng: np.random.Generator
) -> Adaptation:
    # Tempering starts from the first seed, the prior; the least-squares seeds would bias it.
    prior = Mixture(np.ones(1), seeds.means[:1], seeds.shapes[:1])
    # With a large discrepancy variance the likelihood is nearly flat in θ, and a population there
    # is slow to find the narrow modes of small variance. So it starts at a small one.
    settings = [
        replace(s, centre=-0.5, spread=0.25) if s.half_cauchy else s for s in posterior.settings
    ]
    origin = start or _first_guess(settings, prior)
    points = origin.sample(_population_size(origin.means.shape[1]), posterior.bounded, rng)
    # Tempering need not be exact, so an expensive emulator's covariance is held fixed during it.
    posterior.freeze(points if posterior.section.expensive else None)
    population = _Population(posterior, origin, points, rng)
    if not np.isfinite(population.logs).any():
        posterior.freeze(None)
        return _importance_sample(posterior, seeds, _MOST_STAGES // 5, rng)
    population.temper()
    if posterior.section.expensive:
        population.settle(seeds, 4)
        posterior.freeze(None)
        population.follow()
    return population.settle(seeds, 2)


def readapt(
    posterior: Posterior, adapted: Adaptation, visited: Array, rng: np.random.Generator
) -> Adaptation:
    """A proposal that also covers the places, among those `visited`, where chains have stuck."""
    log.info("Adapting the sampler to where its chains have been")
    count = _population_size(visited.shape[1])
    both = adapted.points, visited
    points = np.vstack([own[rng.integers(len(own), size=count // 2)] for own in both])
    population = _Population(posterior, adapted.proposal, points, rng)
    fresh = _first_guess(posterior.settings, adapted.seeds)
    components = 2 * population.components
    population.proposal = fresh.refitted(points, np.ones(len(points)), components, count / 3)
    return population.settle(adapted.seeds, 4)
