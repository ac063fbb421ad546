"""Rank-normalised split R-hat and effective sample sizes (Vehtari et al., 2021).

ArviZ has them too, but its import takes longer than most of the runs that they stop.
"""

import math

import numpy as np
from scipy.special import ndtri

from calframe._base.arrays import Array


def _halves(chains: Array) -> Array:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: Array) -> Array:
    _, inverse, counts = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))[inverse].reshape(chains.shape)


def _r_hat(chains: Array) -> float:
    n, within = chains.shape[1], chains.var(axis=1, ddof=1).mean()
    between = chains.mean(axis=1).var(ddof=1)
    if not within > 1e-20:
        return math.inf if between > 1e-20 else 1.0
    return math.sqrt((n - 1) / n + between / within)


def _ess(chains: Array) -> float:
    n, means = chains.shape[1], chains.mean(axis=1)
    size = 2 ** math.ceil(math.log2(2 * n))
    power = np.abs(np.fft.rfft(chains - means[:, None], size)) ** 2
    lags = np.fft.irfft(power.mean(axis=0), size)[:n] / n
    total = lags[0] + means.var(ddof=1)
    if not total > 1e-20:
        return float(chains.size)
    correlations = 1 - (lags[0] * n / (n - 1) - lags) / total
    correlations[0] = 1
    # Geyer's rule: sums of neighbouring lags are positive and fall, until noise takes over.
    pairs = correlations[: n // 2 * 2].reshape(-1, 2).sum(axis=1)
    end = int(np.argmax(np.append(pairs[:-1], 0) <= 0))
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + max(correlations[2 * end], 0)
    return chains.size / max(time, 1 / math.log10(chains.size))


def ess_and_r_hat(chains: Array) -> tuple[float, float]:
    """The bulk effective sample size and R-hat of one quantity's draws (chains, draws)."""
    halves = _halves(chains)
    scores, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    return _ess(scores), max(_r_hat(scores), _r_hat(folded))


def tail_ess(chains: Array) -> float:
    """The lesser effective sample size of the 5% and 95% quantiles."""
    return min(_ess(_halves((chains <= end) * 1.0)) for end in np.quantile(chains, [0.05, 0.95]))
