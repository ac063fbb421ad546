"""Bands from draws: the quantiles of a mixture of normal distributions, and their widening."""

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr, ndtri

from calframe._base.arrays import Array, Indices


def widened(band: Array, gaps: Array, level: float) -> Array:
    """The `band` (4, m), stretched to hold the `gaps` (·, m) from its mean at 95% limits of θ."""
    if not len(gaps):
        return band
    (mean, sd, lower, upper), gaps = band, np.nan_to_num(gaps, posinf=0, neginf=0) / ndtri(0.975)
    reach = ndtri((1 + level) / 2) * gaps
    sd = np.maximum(sd, np.abs(gaps).max(axis=0))
    lower, upper = (
        np.minimum(lower, mean + reach.min(axis=0)),
        np.maximum(upper, mean + reach.max(axis=0)),
    )
    return np.array([mean, sd, lower, upper])


def mixture_quantile(means: Array, sds: Array, probability: float) -> Array:
    """That quantile (m,) of each column's equal mixture of normal distributions."""
    # It lies among the quantiles of the components.
    quantiles = means + ndtri(probability) * sds
    low, width = quantiles.min(axis=0), np.ptp(quantiles, axis=0)

    def excess(share: Array, columns: Indices) -> Array:
        with np.errstate(over="ignore"):
            z = (low[columns] + share * width[columns] - means[:, columns]) / sds[:, columns]
        # The offset settles a quantile that falls exactly between two point masses.
        return ndtr(z).mean(axis=0) - probability - 1e-9

    root = find_root(excess, (0.0, 1.0), args=(np.arange(len(low)),), tolerances={"xatol": 3e-8})
    return low + width * np.where(root.success, root.x, root.f_bracket[1] < 0)
