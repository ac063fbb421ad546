"""Learns a proposal close to the posterior by importance sampling, from first guesses."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from calframe import InputError, LogDensity
from calframe_samplers._mixture import Array, Mixture, Product, laplace
from calframe_samplers._target import Target

# The spacing of the logarithms of the tempering powers that are used. Chosen.
_POWER_GRID = 60 / 2**14
# Refitting ends at this share of useful draws, or after this many rounds in a row that fail to
# raise the best share by this factor. Chosen.
_EFFICIENT, _PATIENCE, _PROGRESS = 0.45, 2, 1.2


@dataclass(frozen=True, eq=False)
class Adaptation:
    """A `proposal` for the `target`, the share of its draws that are useful, and `points` of it."""

    target: Target
    proposal: Any
    efficiency: float
    points: Array


def effective(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def tempering_power(logs: Array, wanted: float) -> float:
    """The largest power, up to 1, at which weights have an effective sample size of `wanted`."""
    logs = np.maximum(logs - logs.max(), -1e300)

    def surplus(log_power: float) -> float:
        return effective(np.exp(np.exp(log_power) * logs)) - wanted

    if surplus(0.0) >= 0:
        return 1.0
    root = brentq(surplus, -60, 0, xtol=1e-8) if surplus(-60) > 0 else -60
    # Rounded down to a grid, so that the data's units cannot change the draws through it.
    return math.exp(root // _POWER_GRID * _POWER_GRID)


def warp(seeds: Mixture) -> Mixture:
    """`seeds` in normal quantiles, where a flat posterior is normal and there are no bounds."""
    sd = np.sqrt(np.diagonal(seeds.shapes, axis1=1, axis2=2))
    margin = np.minimum(sd / 2, 0.3)
    centre = np.clip(seeds.means, margin, 1 - margin)
    means = ndtri(centre)
    slopes = np.minimum(np.sqrt(2 * np.pi) * np.exp(means**2 / 2), 1 / sd)
    return Mixture(seeds.weights, means, seeds.shapes * slopes[:, None] * slopes[..., None])


def joined(seeds: Mixture, mean: Array, shape: Array) -> Mixture:
    """`seeds` over θ, each given the same guess for the settings."""
    (count, q), size = seeds.means.shape, seeds.means.shape[1] + len(mean)
    shapes = np.zeros((count, size, size))
    shapes[:, :q, :q], shapes[:, q:, q:] = seeds.shapes, shape
    return Mixture(seeds.weights, np.hstack([seeds.means, np.tile(mean, (count, 1))]), shapes)


def defensive(fitted: Mixture, seeds: Mixture, share: float) -> Mixture:
    """`fitted`, with a `share` kept on the seeds, so that every mode can still be proposed."""
    settings = fitted.marginal(slice(seeds.means.shape[1], None))
    weights = settings.weights / settings.weights.sum()
    mean = weights @ settings.means
    gaps = settings.means - mean
    shape = np.tensordot(weights, settings.shapes, 1) + gaps.T * weights @ gaps
    return fitted.blended(joined(seeds, mean, 2 * shape), share)


def weighed(
    target: Target, proposal: Any, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws from `proposal`, and their log importance weights."""
    points = proposal.sample(count, target.bounded, rng)
    logs = target(points) - proposal.log_density(points)
    if not np.isfinite(logs).any():
        raise nowhere()
    return points, logs


def nowhere() -> InputError:
    return InputError(
        "The posterior is zero wherever it was tried. Check that the simulator gives "
        "numbers where the priors have their mass."
    )


def importance_sample(
    target: Target, seeds: Mixture, proposal: Mixture, rounds: int, rng: np.random.Generator
) -> Adaptation:
    """Refit the proposal to its own draws, flattening their weights while they are too uneven."""
    dimension = proposal.means.shape[1]
    count, best, settled = max(40 * dimension + 10 * dimension**2, 200), 0.0, 0
    for number in range(rounds):
        points, logs = weighed(target, proposal, count, rng)
        power = tempering_power(logs, np.isfinite(logs).sum() / 6)
        weights = np.exp(power * (logs - logs.max()))
        size, efficiency = effective(weights), effective(np.exp(logs - logs.max())) / count
        components = int(np.clip(size / (4 * dimension + 8), 2, 8))
        previous, fitted = proposal, proposal.refitted(points, weights, components, size)
        proposal = defensive(fitted, seeds, 0.15 if power < 1 else 0.08)
        if power < 1 and number == 0:
            best_point = points[np.argmax(logs + previous.log_density(points))]
            peak = laplace(target, best_point, fitted.shapes[fitted.weights.argmax()])
            proposal = proposal if peak is None else proposal.blended(peak, 0.6)
        settled = settled + 1 if power == 1 and efficiency < _PROGRESS * best else 0
        best = max(best, efficiency)
        if efficiency > _EFFICIENT or settled >= _PATIENCE:
            break
    resampled = points[rng.choice(count, count, p=weights / weights.sum())]
    # A mixture fitted to few points has holes, in which a chain would stick.
    wider = Mixture(fitted.weights, fitted.means, 2 * fitted.shapes)
    proposal = (
        proposal.blended(wider, min(0.04 * (dimension - 3), 0.2)) if dimension > 3 else proposal
    )
    return Adaptation(target, proposal, efficiency, resampled)


def standardise(density: LogDensity, rng: np.random.Generator) -> Adaptation | None:
    """A proposal for the settings alone, with θ given them from the linearised model."""
    q = len(density.parameters.names)
    unit, count = density.means[1, :q], 200 + 60 * len(density.settings) ** 2
    # In many dimensions, tails that are much heavier than the normal's would waste most draws.
    normal = Mixture(np.ones(1), np.zeros((1, q)), np.eye(q)[None], 7.0 + 2 * q)
    first = Mixture(np.ones(1), density.means[:1, q:], density.covariances[:1, q:, q:])
    settings, best, settled = first, 0.0, 0
    for _ in range(12):
        if (cloud := density.standardised(unit)) is None:
            return None
        target, proposal = Target(cloud, q, 0), Product(normal, settings)
        points = proposal.sample(count, 0, rng)
        values, units = cloud(points[:, None, :q], points[:, q:])
        if not np.isfinite(logs := values[:, 0] - proposal.log_density(points)).any():
            return None
        power = tempering_power(logs, np.isfinite(logs).sum() / 6)
        weights = np.exp(power * (logs - logs.max()))
        efficiency = effective(np.exp(logs - logs.max())) / count
        settled = settled + 1 if power == 1 and efficiency < _PROGRESS * best else 0
        if (best := max(best, efficiency)) == efficiency > _EFFICIENT or settled >= _PATIENCE:
            break
        unit = weights @ units[:, 0].clip(0, 1) / weights.sum()
        fitted = settings.refitted(points[:, q:], weights, 3, effective(weights))
        settings = fitted.blended(first, 0.1 if power < 1 else 0.04)
    resampled = points[rng.choice(count, count, p=weights / weights.sum())]
    return Adaptation(target, proposal, efficiency, resampled)


def refit(adapted: Adaptation, tried: list[tuple[Array, Array]]) -> Adaptation | None:
    """With a mixture that also covers the `tried` points, at some of which chains have stuck."""
    if not (tried and isinstance(old := adapted.proposal, Mixture)):
        return None
    points, logs = map(np.concatenate, zip(*tried, strict=True))
    weights = np.exp(logs - logs.max())
    capped = np.minimum(weights, np.sort(weights)[-10])
    fitted = old.refitted(points, capped, 6, effective(capped))
    shape = np.tensordot(fitted.weights / fitted.weights.sum(), fitted.shapes, 1)
    heavy = np.argsort(-weights)[:4]
    holes = Mixture(weights[heavy] + 1e-9, points[heavy], np.tile(shape, (len(heavy), 1, 1)))
    return replace(adapted, proposal=fitted.blended(old, 0.4).blended(holes, 0.1))
