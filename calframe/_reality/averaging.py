"""Weighs the discrepancy's possible scales and sizes by how well they explain the residuals.

A response's residuals are J·Δ + δ + e. Δ has a flat prior and is shared by all responses. A state
of one response is a kernel scale and the ratio τ of δ's sd to the noise's. Half of the prior lies
on a simulator that is right, with every τ = 0. The other half is shared evenly among the numbers of
responses that it gets wrong, whose τ are half-Cauchy. Unknown noise has the prior 1/σ². With one
response the states are enumerated; with several, they are sampled by Gibbs's method.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from calframe._base.arrays import Array, Indices
from calframe._data.noise import Noise
from calframe._data.observations import distinct_rows
from calframe._reality.spectrum import Spectrum
from calframe._surrogates.kernels import Kernel

# The grid of log τ, from where n measurements could begin to see it.
_STEP, _LARGEST = 0.5, 1e6
# The largest τ, holding this much probability, are left out: they are too rare to move a 95%
# interval, yet would dominate a variance.
_TRIMMED = 0.01
_CHAINS, _SWEEPS, _KEPT = 32, 40, 16
# Up to this many points are tried as a kernel's centres.
MOST_CENTRES = 1000
# Each input gets kernels of its own, up to this many inputs.
_MOST_ALONE = 8


@dataclass(frozen=True, eq=False)
class Components:
    """A mixture of normal distributions for Δ, and the states behind each.

    Attributes
    ----------
    weights : (c,) array
    spectrum, ratios, variances : (responses, c) arrays
        Which spectrum δ has, τ², and the noise's variance.
    shifts, roots : (c, p) and (c, p, p) arrays
        The mean of Δ, and R with RRᵀ its covariance.
    """

    weights: Array
    spectrum: Indices
    ratios: Array
    variances: Array
    shifts: Array
    roots: Array


def spectra(
    kernel: Kernel,
    x: Array,
    root: Any,
    columns: Array,
    fitted: tuple[Array, Array] | None,
    finest: float = math.inf,
) -> tuple[list[Spectrum], Array]:
    """The kernels to average over at `x` (n, f), which spans a unit box, and their prior weights.

    They have equal scales in all inputs, or depend on one input alone. `fitted` are the scales and
    the points of a surrogate's own fit; for a kernel whose φ is given, there are no others. For
    `root`, see `Spectrum.of`. No scale but a fitted one exceeds the `finest`.
    """
    n, f = x.shape
    varies = np.ptp(x, axis=0) > 0
    d, found, prior = max(int(varies.sum()), 1), [], []
    if fitted is not None:
        scales, pool = fitted
        found.append(Spectrum.of(kernel, scales, x, root, columns, _spread(pool, 2000), n))
        # Scales fitted to the same data get the likelihood's gain of about ½ each taken back.
        prior.append(math.exp(-d / 2))
    shapes = [(varies / math.sqrt(d), n ** (1 / d) * math.sqrt(d), 1.0)]
    for j in np.flatnonzero(varies) if 1 < d <= _MOST_ALONE else ():
        shapes.append((np.eye(f)[j], min(len(np.unique(x[:, j])), 32), 1 / d))
    pool, most = _spread(x, MOST_CENTRES), int(min(math.sqrt(2e9 / n), n if n <= 500 else 400))
    for shape, density, weight in () if kernel.fixed else shapes:
        own = []
        # Length scales from the range down to about the points' spacing, halving each time.
        for scale in 0.5 * 2.0 ** np.arange(
            int(math.log2(min(max(density, 3) / 0.7, 2 * finest))) + 1
        ):
            if (
                spectrum := Spectrum.of(kernel, scale * shape, x, root, columns, pool, most)
            ) is None:
                break
            own.append(spectrum)
        found += own
        prior += [weight / max(len(own), 1)] * len(own)
    return [own for own in found if own], np.array(prior) / sum(prior)


def _spread(x: Array, count: int) -> Array:
    """At most about `count` of the points, among them those that lie apart from the rest."""
    if len(x) <= count:
        return x
    side = (count / 2) ** (1 / x.shape[1])
    cells = np.unique(distinct_rows(np.floor(x * side * 0.999))[1], return_index=True)[1]
    even = np.linspace(0, len(x) - 1, count // 2).astype(int)
    return x[np.union1d(cells[:: 2 * len(cells) // count + 1], even)]


class States:
    """Every state of one response, with the Gram matrix of its columns (J, residuals) in each."""

    def __init__(self, own: list[Spectrum], log_prior: Array, noise: Noise, floor: float) -> None:
        """`floor` is the least variance that unknown noise can have."""
        self.level, self.count = noise.level or None, len(noise.counts) + noise.repeats
        self.extra = noise.scatter + floor * self.count
        first = math.floor(math.log(0.2 / math.sqrt(self.count)) / _STEP)
        logs = _STEP * np.arange(first, math.log(_LARGEST) / _STEP)
        masses = 1 / np.cosh(logs)
        masses = np.append(1, masses / masses.sum())
        ratios = np.append(0, np.exp(2 * logs))
        if noise.exact:
            ratios, masses = ratios[-1:], masses[-1:]
        grams, volumes = zip(*(spectrum.likelihood(ratios) for spectrum in own), strict=True)
        self.grams, self.ratios = np.concatenate(grams), np.tile(ratios, len(own))
        self.spectrum = np.repeat(np.arange(len(own)), len(ratios))
        self.logs = np.add.outer(log_prior, np.log(masses)).ravel() - np.concatenate(volumes) / 2

    def weigh(self, squares: Array, used: int = 0) -> tuple[Array, Array]:
        """The log weight of each state, given its sum of `squares`, and that sum with the rest."""
        squares = np.maximum(squares, 0) + self.extra
        if self.level:
            return self.logs - squares / self.level / 2, squares
        return self.logs - max(self.count - used, 0) / 2 * np.log(squares), squares


def _solve(grams: Array) -> tuple[Array, Array, Array]:
    """For each Gram matrix, Δ's mean, its root, and the sum of squares that is left."""
    p = grams.shape[1] - 1
    ridge = 1e-14 * np.einsum("cii->c", grams[:, :p, :p])[:, None, None] + 1e-300
    roots = np.linalg.inv(np.linalg.cholesky(grams[:, :p, :p] + ridge * np.eye(p))).mT
    white = grams[:, p:, :p] @ roots
    return (roots @ white.mT)[..., 0], roots, grams[:, p, p] - np.sum(white**2, axis=(1, 2))


def _enumerate(own: States) -> tuple[Array, Indices, Array]:
    _, roots, squares = _solve(own.grams)
    logs, squares = own.weigh(squares, p := roots.shape[1])
    logs = logs + np.log(np.einsum("cii->ci", roots)).sum(axis=1)
    variances = np.full(len(logs), own.level) if own.level else squares / max(own.count - p, 1)
    return np.exp(logs - logs.max()), np.arange(len(logs))[None], variances[None]


def _pooled(responses: list[States], states: Indices, variances: Array) -> Array:
    parts = zip(responses, states, variances, strict=True)
    return np.sum([own.grams[s] / v[:, None, None] for own, s, v in parts], axis=0)


def _sample(responses: list[States], rng: np.random.Generator) -> tuple[Array, Indices, Array]:
    p, chains, kept = responses[0].grams.shape[1] - 1, np.arange(_CHAINS), []
    k, shifts = len(responses), np.zeros((_CHAINS, p))
    wrong = np.ones((k, _CHAINS), dtype=bool)
    # The prior odds that a response is wrong, by how many of the others are.
    odds = np.log(np.append(k**-2.0, np.arange(2, k + 1) / np.arange(k - 1, 0, -1)))
    for _ in range(_SWEEPS):
        mix = np.column_stack([-shifts, np.ones(_CHAINS)])
        pairs = (mix[:, :, None] * mix[:, None]).reshape(_CHAINS, -1)
        states, variances = np.empty((k, _CHAINS), np.intp), []
        for j, own in enumerate(responses):
            logs, squares = own.weigh(pairs @ own.grams.reshape(len(own.grams), -1).T)
            logs = logs + np.outer(odds[wrong.sum(axis=0) - wrong[j]], own.ratios > 0)
            shares = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
            marks = (rng.permutation(_CHAINS) + rng.random()) / _CHAINS * shares[:, -1]
            states[j] = np.sum(shares[:, :-1] <= marks[:, None], axis=1)
            wrong[j] = own.ratios[states[j]] > 0
            drawn = squares[chains, states[j]] / rng.chisquare(own.count, _CHAINS)
            variances.append(np.full(_CHAINS, own.level) if own.level else drawn)
        kept.append((states, np.array(variances)))
        means, roots, _ = _solve(_pooled(responses, *kept[-1]))
        shifts = means + (roots @ rng.standard_normal((_CHAINS, p, 1)))[..., 0]
    states, sampled = (np.hstack(parts) for parts in zip(*kept[-_KEPT:], strict=True))
    # Student's t is applied later, so the sampled variances lose their own excess, n/(n − 2).
    excess = [1.0 if own.level else max(1 - 2 / own.count, 0.3) for own in responses]
    return np.ones(states.shape[1]), states, sampled * np.array(excess)[:, None]


def average(responses: list[States], rng: np.random.Generator) -> Components:
    """The posterior of the states and of Δ."""
    one = len(responses) == 1
    weights, states, variances = _enumerate(responses[0]) if one else _sample(responses, rng)
    ratios = np.array([own.ratios[s] for own, s in zip(responses, states, strict=True)])
    sizes = np.unique(np.log1p(ratios).sum(axis=0), return_inverse=True)[1]
    masses = np.bincount(sizes, weights) / weights.sum()
    room = 1 - _TRIMMED - (np.cumsum(masses) - masses)
    weights = weights * np.clip(room / np.maximum(masses, 1e-300), 0, 1)[sizes]
    kept = weights > 1e-5 * weights.sum()
    states, variances = states[:, kept], variances[:, kept]
    shifts, roots, _ = _solve(_pooled(responses, states, variances))
    spectrum = np.array([own.spectrum[s] for own, s in zip(responses, states, strict=True)])
    weights = weights[kept] / weights[kept].sum()
    return Components(weights, spectrum, ratios[:, kept], variances, shifts, roots)
