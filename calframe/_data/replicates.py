"""Learns noise that differs between settings from the scatter of replicates."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, polygamma

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._data.observations import groups

# The prior standard deviation of the log variance's slope and curvature across an input's range.
_TREND_SD = 5.0
# The degrees of freedom that the trend counts for at a setting: no fewer, and no more.
_LEAST_TRUST, _MOST_TRUST = 2.0, 1e4


def _trend(x: Array, variances: Array, freedom: Array) -> tuple[Array, Array]:
    """The log variance as a quadratic in each input, by gamma regression, and its own variance."""
    span = np.ptp(x, axis=0)
    unit = (x - x.min(axis=0)) / np.where(span > 0, span, 1.0) - 0.5
    basis = np.column_stack([np.ones(len(x)), unit, unit**2])
    penalty = np.diag(np.append(0, np.full(2 * x.shape[1], _TREND_SD**-2)))
    covariance = np.linalg.inv(basis.T * (freedom / 2) @ basis + penalty)
    beta = np.zeros(basis.shape[1])
    for _ in range(200):
        score = freedom / 2 * (variances * np.exp(-basis @ beta) - 1) @ basis - penalty @ beta
        step = covariance @ score
        beta += step / max(np.abs(basis @ step).max(), 1) / 2
    return basis @ beta, np.sum(basis @ covariance * basis, axis=1)


def learn_noise(x: Array, y: Array, where: str) -> tuple[Array, float]:
    """The noise sd of each row, and the degrees of freedom behind it.

    A few replicates give a wild variance, so each is drawn toward a trend in x, as far as the
    scatter of all of them about that trend allows (Smyth's moderated variances).
    """
    group = groups(x)
    counts = np.bincount(group)
    squares = np.bincount(group, (y - (np.bincount(group, y) / counts)[group]) ** 2)
    # Replicates that agree to the last digit say nothing of the noise's size.
    seen = squares > 1e-24 * np.abs(y).max() ** 2
    if not seen.any():
        raise InputError(
            f"{where}: noise_sd is 'replicates', but no setting has two different measurements. "
            "Repeat some, or set noise_sd to 'estimate'."
        )
    freedom = (counts - 1.0) * seen
    pooled = squares.sum() / freedom.sum()
    own = squares / pooled / np.maximum(freedom, 1)
    trend, doubt = _trend(x[np.unique(group, return_index=True)[1]], own, freedom)

    half, trust = freedom[seen] / 2, _MOST_TRUST
    misses = np.log(own[seen]) - trend[seen] - digamma(half) + np.log(half)
    if (excess := np.mean(misses**2 - polygamma(1, half))) > polygamma(1, trust / 2):
        trust = max(2 * brentq(lambda h: polygamma(1, h) - excess, 1e-3, trust / 2), _LEAST_TRUST)
    share = trust / (trust + freedom)
    doubt = share**2 * doubt + 2 / (trust + freedom)
    # The expected variance exceeds the likeliest, the more so the less is known of it.
    variance = pooled * (share * np.exp(trend) + (1 - share) * own) * np.exp(doubt / 2)
    # The quietest settings weigh most, so their doubt sets the degrees of freedom.
    left = 2 / np.average(doubt, weights=counts / variance)
    return np.sqrt(variance)[group], float(np.clip(left, min(2, freedom.sum()), freedom.sum()))
