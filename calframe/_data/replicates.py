"""Learns noise that differs between settings from the scatter of replicates."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import digamma, polygamma

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._data.noise import Noise, row_noise
from calframe._data.observations import groups

# Chosen: the prior standard deviation of the log variance's slope and curvature over a range.
_TREND_SD = 5.0
# Chosen: the least and most degrees of freedom that the trend counts for at a setting.
_LEAST_PRIOR_DF, _MOST_PRIOR_DF = 2.0, 1e4
# Chosen: a sum of squares below this share of the largest square is rounding error.
_LEAST_SCATTER = 1e-24


def _trend(x: Array, variances: Array, df: Array) -> tuple[Array, Array]:
    """The log variance as a quadratic in each input, by gamma regression, and its own variance."""
    span = np.ptp(x, axis=0)
    unit = (x - x.min(axis=0)) / np.where(span > 0, span, 1.0) - 0.5
    basis = np.column_stack([np.ones(len(x)), unit, unit**2])
    penalty = np.diag(np.append(0, np.full(2 * x.shape[1], _TREND_SD**-2)))

    def deviance(beta: Array) -> tuple[float, Array]:
        ratios = variances * np.exp(-basis @ beta)
        value = df / 2 @ (ratios + basis @ beta) + beta @ penalty @ beta / 2
        return float(value), df / 2 * (1 - ratios) @ basis + penalty @ beta

    def hessian(beta: Array) -> Array:
        return basis.T * (df / 2 * variances * np.exp(-basis @ beta)) @ basis + penalty

    start = np.zeros(basis.shape[1])
    beta = minimize(deviance, start, jac=True, hess=hessian, method="trust-exact", tol=1e-10).x
    covariance = np.linalg.inv(basis.T * (df / 2) @ basis + penalty)
    return basis @ beta, np.sum(basis @ covariance * basis, axis=1)


def learn_noise(x: Array, y: Array, where: str) -> Noise:
    """The noise of each row, with the degrees of freedom (df) behind it.

    A few replicates give an unreliable variance, so each is shrunk toward a trend in x, as far as
    the scatter of all of them about that trend allows (Smyth's moderated variances).
    """
    group = groups(x)
    counts = np.bincount(group)
    squares = np.bincount(group, (y - (np.bincount(group, y) / counts)[group]) ** 2)
    # Replicates that agree to the last digit say nothing of the noise's size.
    seen = squares > _LEAST_SCATTER * np.abs(y).max() ** 2
    if not seen.any():
        raise InputError(
            f"{where}: noise_sd is 'replicates', but no setting has two different measurements. "
            "Repeat some, or set noise_sd to 'estimate'."
        )
    df = np.where(seen, counts - 1.0, 0.0)
    pooled = squares.sum() / df.sum()
    relative = squares / pooled / np.maximum(df, 1)
    trend, trend_variance = _trend(x[np.unique(group, return_index=True)[1]], relative, df)

    half, prior_df = df[seen] / 2, _MOST_PRIOR_DF
    misses = np.log(relative[seen]) - trend[seen] - digamma(half) + np.log(half)
    if (excess := np.mean(misses**2 - polygamma(1, half))) > polygamma(1, prior_df / 2):
        root = brentq(lambda h: polygamma(1, h) - excess, 1e-3, prior_df / 2)
        prior_df = max(2 * root, _LEAST_PRIOR_DF)
    share = prior_df / (prior_df + df)
    log_variance = share**2 * trend_variance + 2 / (prior_df + df)
    # The last factor turns the median of a log-normal estimate into its mean.
    variance = pooled * (share * np.exp(trend) + (1 - share) * relative) * np.exp(log_variance / 2)
    # The least noisy settings weigh most, so their uncertainty sets the degrees of freedom.
    left = float(2 / np.average(log_variance, weights=counts / variance))
    left = float(np.clip(left, min(2, df.sum()), df.sum()))
    return replace(row_noise(np.sqrt(variance)[group], len(y)), degrees_of_freedom=left)
