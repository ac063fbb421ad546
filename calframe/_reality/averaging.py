"""Weighs the discrepancy's possible scales and sizes by how well they explain the residuals.

A response's residuals are J·Δ + δ + e. Δ has a flat prior and is shared by all responses. A state
of one response is a kernel scale and the ratio τ of δ's sd to the noise's. Half of the prior lies
on a simulator that is right, with every τ = 0. The other half is shared evenly among the numbers of
responses that it gets wrong, whose τ are half-Cauchy. Unknown noise has the prior 1/σ². With one
response the states are enumerated; with several, they are sampled by Gibbs's method.
"""

import math
from dataclasses import dataclass

import numpy as np

from calframe._algebra.gaussian import LinearFit, log_likelihood
from calframe._base.arrays import Array, Indices
from calframe._data.noise import Noise
from calframe._reality.spectrum import Spectrum

# The grid of log τ, from where n measurements could begin to see it.
_STEP, _LARGEST = 0.5, 1e6
# The largest τ, holding this much probability, are left out: they are too rare to move a 95%
# interval, yet would dominate a variance.
_TRIMMED = 0.01
# Gibbs's chains, their sweeps, and the last sweeps that are kept.
_CHAINS, _SWEEPS, _KEPT = 32, 40, 16
# A component with less of the weight than this changes no printed digit.
_LEAST_WEIGHT = 1e-5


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


class States:
    """Every state of one response, with the Gram matrix of its columns (J, residuals) in each.

    Attributes
    ----------
    spectrum, ratios : (states,) arrays
        Which of the `spectra` each has, and its τ².
    """

    def __init__(
        self, spectra: list[Spectrum], log_prior: Array, noise: Noise, floor: float
    ) -> None:
        """`floor` is the least variance that unknown noise can have."""
        self.level, self.count = noise.level or None, len(noise.counts) + noise.repeats
        self._extra = noise.scatter + floor * self.count
        first = math.floor(math.log(0.2 / math.sqrt(self.count)) / _STEP)
        logs = _STEP * np.arange(first, math.log(_LARGEST) / _STEP)
        masses = 1 / np.cosh(logs)
        masses = np.append(1, masses / masses.sum())
        ratios = np.append(0, np.exp(2 * logs))
        if noise.exact:
            ratios, masses = ratios[-1:], masses[-1:]
        grams, log_determinants = zip(*(each.grams(ratios) for each in spectra), strict=True)
        self.grams, self.ratios = np.concatenate(grams), np.tile(ratios, len(spectra))
        self.spectrum = np.repeat(np.arange(len(spectra)), len(ratios))
        self._log_prior = np.add.outer(log_prior, np.log(masses)).ravel()
        self._log_determinants = np.concatenate(log_determinants)

    def weigh(self, squares: Array, used: int = 0) -> tuple[Array, Array]:
        """The log weight of each state, given its sum of `squares`, and that sum with the rest.

        `used` degrees of freedom have gone to Δ.
        """
        squares, count = np.maximum(squares, 0) + self._extra, max(self.count - used, 0)
        likelihood = log_likelihood(squares, self._log_determinants, count, self.level)
        return self._log_prior + likelihood, squares


def _enumerate(response: States) -> tuple[Array, Indices, Array]:
    fit, p = LinearFit(response.grams), response.grams.shape[1] - 1
    logs, squares = response.weigh(fit.squares, p)
    logs = logs - fit.log_information / 2
    variances = squares / max(response.count - p, 1)
    variances = np.full(len(logs), response.level) if response.level else variances
    return np.exp(logs - logs.max()), np.arange(len(logs))[None], variances[None]


def _pooled(responses: list[States], states: Indices, variances: Array) -> LinearFit:
    """The fit of Δ to all responses, in each column of `states` and noise `variances`."""
    parts = zip(responses, states, variances, strict=True)
    return LinearFit(np.sum([each.grams[s] / v[:, None, None] for each, s, v in parts], axis=0))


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
        for j, response in enumerate(responses):
            logs, squares = response.weigh(
                pairs @ response.grams.reshape(len(response.grams), -1).T
            )
            logs = logs + np.outer(odds[wrong.sum(axis=0) - wrong[j]], response.ratios > 0)
            shares = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
            marks = (rng.permutation(_CHAINS) + rng.random()) / _CHAINS * shares[:, -1]
            states[j] = np.sum(shares[:, :-1] <= marks[:, None], axis=1)
            wrong[j] = response.ratios[states[j]] > 0
            drawn = squares[chains, states[j]] / rng.chisquare(response.count, _CHAINS)
            variances.append(np.full(_CHAINS, response.level) if response.level else drawn)
        kept.append((states, np.array(variances)))
        fit = _pooled(responses, *kept[-1])
        shifts = fit.shift + (fit.root @ rng.standard_normal((_CHAINS, p, 1)))[..., 0]
    states, sampled = (np.hstack(parts) for parts in zip(*kept[-_KEPT:], strict=True))
    # Student's t is applied later, so the sampled variances lose their own excess, n/(n − 2).
    excess = [1.0 if response.level else max(1 - 2 / response.count, 0.3) for response in responses]
    return np.ones(states.shape[1]), states, sampled * np.array(excess)[:, None]


def average(responses: list[States], rng: np.random.Generator) -> Components:
    """The posterior of the states and of Δ."""
    one = len(responses) == 1
    weights, states, variances = _enumerate(responses[0]) if one else _sample(responses, rng)
    ratios = np.array([response.ratios[s] for response, s in zip(responses, states, strict=True)])
    sizes = np.unique(np.log1p(ratios).sum(axis=0), return_inverse=True)[1]
    masses = np.bincount(sizes, weights) / weights.sum()
    room = 1 - _TRIMMED - (np.cumsum(masses) - masses)
    weights = weights * np.clip(room / np.maximum(masses, 1e-300), 0, 1)[sizes]
    kept = weights > _LEAST_WEIGHT * weights.sum()
    states, variances = states[:, kept], variances[:, kept]
    fit = _pooled(responses, states, variances)
    spectrum = np.array(
        [response.spectrum[s] for response, s in zip(responses, states, strict=True)]
    )
    weights = weights[kept] / weights[kept].sum()
    return Components(weights, spectrum, ratios[:, kept], variances, fit.shift, fit.root)
