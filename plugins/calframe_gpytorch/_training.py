"""The search for the most likely settings."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize

from calframe import ComputationError, Kernel, Observations, Process
from calframe_gpytorch._data import Array, TrainingData
from calframe_gpytorch._likelihood import Loss, MarginalLikelihood

# The number of starts from which it descends. Chosen.
_RESTARTS = 3
# Restarts use at most this many points; only the last descent pays for all of them. Chosen.
_RESTART_POINTS = 300
# A fit that misses exact data by this share of their spread is smoothing them. Chosen.
LARGEST_MISS = 1e-4
# Beyond this scale for each point, no two points are correlated. Chosen.
_LARGEST_SCALE = 100


def most_likely(
    sample: TrainingData,
    kernel: Kernel,
    device: torch.device,
    rng: np.random.Generator,
    varies: NDArray[np.bool_],
    *,
    rough: bool = False,
) -> tuple[Array, float]:
    """The scales in the unit box, 0 unless an input `varies`, and the noise ratio of one row.

    A `rough` answer is good enough to start another search from.
    """
    likelihood = MarginalLikelihood(sample, kernel, device, varies)
    point = np.zeros(len(likelihood.bounds))
    if len(point) and sample.spread > 0:
        few = sample.subset(_RESTART_POINTS, rng)
        on_subset = likelihood if few is sample else MarginalLikelihood(few, kernel, device, varies)
        point = _search(likelihood, on_subset, rng, 1e-3 if rough else 1e-10)
    scales, noise = likelihood.settings(likelihood.model.tensor(point))
    return scales.cpu().numpy(), float(np.mean(noise.cpu().numpy() * sample.noise.counts))


def condition(
    data: Observations, sample: TrainingData, kernel: Kernel, scales: Array, ratio: float
) -> Process:
    """The exact process given `data`, for `scales` in the unit box of its `sample`."""
    while True:
        fitted = Process.condition(
            data,
            kernel,
            scales=kernel.scales(len(scales)) if kernel.fixed else scales / sample.span,
            ratio=0.0 if data.exact else ratio,
            mean=sample.mean,
        )
        if kernel.fixed or not data.exact or not sample.spread:
            return fitted
        # On rough data the likelihood can favour scales so long that jitter acts as noise.
        miss = np.abs(fitted.mean(data.x) - data.y).max() / sample.spread
        if miss <= LARGEST_MISS or scales[scales > 0].min() > _LARGEST_SCALE * len(data.y):
            return fitted
        scales = 1.25 * scales


def _starts(likelihood: MarginalLikelihood, rng: np.random.Generator) -> list[Array]:
    """Equal scales from the whole box down to the spacing of the points, and unequal ones."""
    sample, free = likelihood.sample, likelihood.free
    scales = [np.zeros(0)]
    if free:
        low, high = math.log(0.3), math.log(2 * len(sample.y) ** (1 / free))
        scales = [np.full(free, level) for level in np.linspace(low, high, 7)]
        if free > 1:
            scales += list(rng.uniform(low, high, (8, free)))
    if sample.noise.exact:
        return scales
    ratios = (0.01, 1.0) if sample.noise.known else (1e-8, 1e-3, 0.05, 1.0)
    return [np.append(scale, math.log(ratio)) for scale in scales for ratio in ratios]


def _search(
    likelihood: MarginalLikelihood,
    on_subset: MarginalLikelihood,
    rng: np.random.Generator,
    gain: float,
) -> Array:
    starts = _starts(likelihood, rng)
    ranked = sorted(starts, key=on_subset.value)
    minima = [descend(on_subset, start, gain=gain) for start in ranked[:_RESTARTS]]
    if on_subset is not likelihood:
        # A subset can mistake fine structure for noise, so short length scales are tried again.
        candidates = [point for _, point in minima] + starts[:: -max(len(starts) // 9, 1)]
        minima = [descend(likelihood, min(candidates, key=likelihood.value), gain=gain)]
    value, point = min(minima, key=lambda pair: pair[0])
    if not math.isfinite(value):
        raise ComputationError(
            "The gpytorch surrogate's likelihood could not be computed at any starting point. "
            "Use a Matérn kernel, or surrogate=kernel."
        )
    return point


def descend(
    loss: Loss, start: Array, *, gain: float, evaluations: int = 150
) -> tuple[float, Array]:
    """The best value and point seen on the way down, so that a failed step loses nothing."""
    best = (math.inf, start)

    def objective(point: Array) -> tuple[float, Array]:
        nonlocal best
        value, gradient = loss.value_and_gradient(point)
        if value < best[0]:
            best = (value, point.copy())
        # L-BFGS-B stops at an infinite value, but steps back from a high one.
        return (value if math.isfinite(value) else best[0] + 10.0), gradient

    minimize(
        objective,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=loss.bounds,
        options={"maxfun": evaluations, "maxls": 10, "ftol": gain, "gtol": 1e-6},
    )
    return best
