"""Learns a proposal close to the posterior: by importance sampling, then by moving a population."""

import logging
from dataclasses import dataclass

import numpy as np

from calframe._arrays import Array
from calframe._bayes.mixture import Mixture
from calframe._bayes.posterior import Posterior
from calframe._errors import InputError

_log = logging.getLogger("calframe")
_MOST_ROUNDS = 30
# Below this share of useful draws, a proposal needs the help of local moves.
GOOD = 0.3


@dataclass(frozen=True, eq=False)
class Warm:
    """A `proposal`, the share of its draws that are useful, and `points` of the posterior."""

    proposal: Mixture
    efficiency: float
    points: Array


def _effective(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _tempered(logs: Array, wanted: float) -> tuple[Array, bool]:
    """Weights flattened just enough to be worth `wanted` points, and whether they needed it."""
    logs = np.maximum(logs - logs.max(), -1e300)
    if _effective(np.exp(logs)) >= wanted:
        return np.exp(logs), False
    low, high = -40.0, 0.0
    for _ in range(14):
        middle = (low + high) / 2
        enough = _effective(np.exp(np.exp(middle) * logs)) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return np.exp(np.exp(low) * logs), True


def _joined(seeds: Mixture, mean: Array, shape: Array) -> Mixture:
    """`seeds` over θ, each given the same guess for the settings."""
    (count, q), size = seeds.means.shape, seeds.means.shape[1] + len(mean)
    shapes = np.zeros((count, size, size))
    shapes[:, :q, :q], shapes[:, q:, q:] = seeds.shapes, shape
    return Mixture(seeds.weights, np.hstack([seeds.means, np.tile(mean, (count, 1))]), shapes)


def _guarded(fitted: Mixture, seeds: Mixture, share: float) -> Mixture:
    """`fitted`, with a `share` kept on the seeds, so that no mode is ever out of reach."""
    settings = fitted.marginal(slice(seeds.means.shape[1], None))
    weights = settings.weights / settings.weights.sum()
    mean = weights @ settings.means
    gaps = settings.means - mean
    shape = np.tensordot(weights, settings.shapes, 1) + gaps.T * weights @ gaps
    return fitted.blended(_joined(seeds, mean, 2 * shape), share)


def stride(points: Array, archive: Array, rng: np.random.Generator) -> Array:
    """Symmetric local proposals: each point moves along a difference of two in `archive`."""
    first, second = archive[rng.integers(len(archive), size=(2, len(points)))]
    usual = 1.7 / np.sqrt(points.shape[1])
    # Short strides follow a curved ridge, and whole ones jump between modes.
    lengths = rng.choice(
        [1, usual, usual / 3, usual / 10, usual / 50],
        (len(points), 1),
        p=[0.1, 0.35, 0.3, 0.15, 0.1],
    )
    return points + lengths * rng.uniform(0.9, 1.1, lengths.shape) * (first - second)


def warm_up(posterior: Posterior, seeds: Mixture, rng: np.random.Generator) -> Warm:
    """Adapt a proposal, starting from `seeds`: guesses at the modes of θ, and its prior."""
    _log.info("Warming up the sampler")
    centres = np.array([setting.centre for setting in posterior.settings], dtype=float)
    spreads = np.array([setting.spread for setting in posterior.settings], dtype=float)
    proposal = _joined(seeds, centres, np.diag(spreads**2))
    dimension = proposal.means.shape[1]
    count, best, settled = max(40 * dimension + 10 * dimension**2, 200), 0.0, 0
    for _ in range(_MOST_ROUNDS):
        points = proposal.sample(count, posterior.q, rng)
        logs = posterior(points) - proposal.log_density(points)
        if not np.isfinite(logs).any():
            raise InputError(
                "The posterior is zero wherever it was tried. Check that the simulator gives "
                "numbers where the priors have their mass."
            )
        weights, flattened = _tempered(logs, min(count, np.isfinite(logs).sum()) / 6)
        size, efficiency = _effective(weights), _effective(np.exp(logs - logs.max())) / count
        components = int(np.clip(size / (4 * dimension + 8), 2, 8))
        fitted = proposal.refitted(points, weights, components, size)
        proposal = _guarded(fitted, seeds, 0.15 if flattened else 0.06)
        settled = settled + 1 if not flattened and efficiency < 1.2 * best else 0
        best = max(best, efficiency)
        if efficiency > 0.45 or settled >= 2:
            break
    warm = Warm(proposal, efficiency, points[rng.choice(count, count, p=weights / weights.sum())])
    return warm if efficiency >= GOOD else _migrate(posterior, seeds, warm, rng)


def _migrate(posterior: Posterior, seeds: Mixture, warm: Warm, rng: np.random.Generator) -> Warm:
    """Let a population settle by Metropolis moves, refitting an ever finer proposal to it."""
    points, proposal = warm.points.copy(), warm.proposal
    values, (count, dimension), best = posterior(points), points.shape, 0.0

    def move(trials: Array, correction: Array | float) -> float:
        new = posterior(trials)
        taken = np.log(rng.random(count)) < new - values + correction
        points[taken], values[taken] = trials[taken], new[taken]
        return float(taken.mean())

    for _ in range(8):
        history, rates = [], []
        for _ in range(3):
            trials = proposal.sample(count, posterior.q, rng)
            rates.append(move(trials, proposal.log_density(points) - proposal.log_density(trials)))
            move(stride(points, points, rng), 0.0)
            history.append(points.copy())
        pooled, rate = np.concatenate(history), float(np.mean(rates))
        components = int(np.clip(count / (dimension**2 / 2 + 4 * dimension), 2, 24))
        fitted = proposal.refitted(pooled, np.ones(len(pooled)), components, count)
        proposal = _guarded(fitted, seeds, 0.04)
        if rate > GOOD or 0.02 < rate < 1.15 * best:
            break
        best = max(best, rate)
    return Warm(proposal, rate, pooled)
