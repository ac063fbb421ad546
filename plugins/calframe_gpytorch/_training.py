"""The search for the most likely settings."""

import math

import numpy as np
import torch
from scipy.optimize import minimize

from calframe import ComputationError, Kernel, Observations, Process
from calframe_gpytorch._likelihood import Likelihood
from calframe_gpytorch._sample import Array, Sample

_RESTARTS = 3
# Restarts use at most this many points; only the last descent pays for all of them.
_RESTART_POINTS = 300
# A fit that misses exact data by this share of their spread is smoothing them.
_LARGEST_MISS = 1e-4


def train(
    data: Observations,
    sample: Sample,
    kernel: Kernel,
    device: torch.device,
    rng: np.random.Generator,
) -> Process:
    """Estimate whatever `kernel` and `sample` leave open, and condition on `data`."""
    likelihood = Likelihood(sample, kernel, device)
    bounds = _bounds(likelihood)
    point = np.zeros(len(bounds))
    if len(point) and sample.spread > 0:
        point = _search(likelihood, kernel, device, rng)

    def condition(point: Array) -> Process:
        scales, noise = (
            part.cpu().numpy() for part in likelihood.settings(likelihood.model.tensor(point))
        )
        return Process.condition(
            data,
            kernel,
            scales=kernel.scales(len(scales)) if kernel.fixed else scales / sample.frame.span,
            ratio=float(np.mean(noise * sample.counts)),
            mean=sample.frame.mean,
        )

    fitted = condition(point)
    if sample.exact and likelihood.free and sample.spread > 0:
        # On rough data the likelihood can favour scales so long that jitter acts as noise.
        allowed = _LARGEST_MISS * sample.spread
        while np.abs(fitted.mean(data.x) - data.y).max() > allowed and (point < bounds[:, 1]).any():
            point = np.minimum(point + math.log(1.25), bounds[:, 1])
            fitted = condition(point)
    return fitted.described(device=str(device))


def _bounds(likelihood: Likelihood) -> Array:
    sample = likelihood.sample
    bounds = [(1e-3, 100.0 * len(sample.y))] * likelihood.free
    if not sample.exact:
        bounds.append((likelihood.resolution if sample.variance is None else 1e-12, 1e6))
    return np.log(bounds).reshape(-1, 2)


def _starts(likelihood: Likelihood, rng: np.random.Generator) -> list[Array]:
    """Equal scales from the whole box down to the spacing of the points, and unequal ones."""
    sample, free = likelihood.sample, likelihood.free
    scales = [np.zeros(0)]
    if free:
        low, high = math.log(0.3), math.log(2 * len(sample.y) ** (1 / free))
        scales = [np.full(free, level) for level in np.linspace(low, high, 7)]
        if free > 1:
            scales += list(rng.uniform(low, high, (8, free)))
    if sample.exact:
        return scales
    ratios = (1e-8, 1e-3, 0.05, 1.0) if sample.variance is None else (0.01, 1.0)
    return [np.append(scale, math.log(ratio)) for scale in scales for ratio in ratios]


def _search(
    likelihood: Likelihood, kernel: Kernel, device: torch.device, rng: np.random.Generator
) -> Array:
    sample, cheap = likelihood.sample, likelihood
    if len(sample.y) > _RESTART_POINTS:
        subset = sample.subset(_RESTART_POINTS, rng)
        cheap = Likelihood(subset, kernel, device, sample.varies.astype(float))
    starts = _starts(likelihood, rng)
    ranked = sorted(starts, key=cheap.value)
    found = [_descend(cheap, start) for start in ranked[:_RESTARTS]]
    if cheap is not likelihood:
        # A subset can mistake fine structure for noise, so the shortest scales get another chance.
        candidates = [point for _, point in found] + starts[:: -max(len(starts) // 9, 1)]
        found = [_descend(likelihood, min(candidates, key=likelihood.value))]
    value, point = min(found, key=lambda pair: pair[0])
    if not math.isfinite(value):
        raise ComputationError(
            "The gpytorch surrogate's likelihood could not be computed at any starting point. "
            "Use a Matérn kernel, or surrogate=kernel."
        )
    return point


def _descend(likelihood: Likelihood, start: Array) -> tuple[float, Array]:
    """The best value and point seen on the way down, so that a failed step loses nothing."""
    best = (math.inf, start)

    def objective(point: Array) -> tuple[float, Array]:
        nonlocal best
        value, gradient = likelihood.value_and_gradient(point)
        if value < best[0]:
            best = (value, point.copy())
        # L-BFGS-B stops at an infinite value, but steps back from a high one.
        return (value if math.isfinite(value) else best[0] + 10.0), gradient

    minimize(
        objective,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=_bounds(likelihood),
        options={"maxfun": 150, "maxls": 10, "ftol": 1e-10, "gtol": 1e-6},
    )
    return best
