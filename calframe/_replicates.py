"""Learns noise that differs between settings from the scatter of replicates."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, polygamma

from calframe._arrays import Array
from calframe._errors import InputError
from calframe._interfaces import Surrogate
from calframe._observations import Observations, groups


def learn_noise(x: Array, y: Array, smoother: Surrogate, where: str) -> tuple[Array, float]:
    """The noise sd of each row, and the degrees of freedom behind it.

    A few replicates give a wild variance, so each is drawn toward a smooth trend in x, as far as
    the scatter of all of them about that trend allows (Smyth's moderated variances).
    """
    group = groups(x)
    counts = np.bincount(group)
    squares = np.bincount(group, (y - (np.bincount(group, y) / counts)[group]) ** 2)
    freedom = counts - 1.0
    # Replicates that agree to the last digit say nothing of the noise's size.
    seen = (freedom > 0) & (squares > 1e-24 * np.abs(y).max() ** 2)
    if not seen.any():
        raise InputError(
            f"{where}: noise_sd is 'replicates', but no setting has two different measurements. "
            "Repeat some, or set noise_sd to 'estimate'."
        )
    points, half = x[np.unique(group, return_index=True)[1]], freedom[seen] / 2
    pooled = squares[seen].sum() / freedom[seen].sum()
    logs = np.log(squares[seen] / freedom[seen] / pooled) - digamma(half) + np.log(half)
    sampling = polygamma(1, half)
    trend = np.zeros(len(counts))
    if seen.sum() >= 5:
        data = Observations.pool(points[seen], logs, np.sqrt(sampling))
        trend = smoother.fit(data, np.random.default_rng(0)).mean(points)
        trend = np.clip(trend, logs.min(), logs.max())
    excess = np.mean((logs - trend[seen]) ** 2 - sampling)
    prior = 1e4
    if excess > polygamma(1, prior / 2):
        prior = 2 * brentq(lambda h: polygamma(1, h) - excess, 1e-3, prior / 2)
    shape = np.exp(trend) * np.sum(squares[seen] / np.exp(trend[seen])) / freedom[seen].sum()
    variance = np.where(seen, (prior * shape + squares) / (prior + freedom), shape)
    return np.sqrt(variance)[group], float(freedom[seen].sum())
