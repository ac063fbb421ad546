"""Sobol indices, from independently scrambled samples and SciPy's estimator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from calframe._base.arrays import Array, Indices
from calframe._base.errors import InputError, log
from calframe._data.quadrature import sobol

REPLICATES, FIRST, _LAST = 8, 32, 4096
TOLERANCE = 0.005


@dataclass(frozen=True, eq=False)
class SobolIndices:
    """First-order and total indices, along the first axis of each array.

    Attributes
    ----------
    values, margins : (2, responses, parameters) arrays
        Over all of a response's outputs, weighted by their variances; and half the 95% interval.
    along : (2, outputs, parameters) array
    variance : (outputs,) array
    lost : float
        The share of the sample that was left out, because the function gave no number.
    """

    values: Array
    margins: Array
    along: Array
    variance: Array
    lost: float


def estimate_indices(
    function: Callable[[Array], Array],
    dimension: int,
    response: Indices,
    *,
    most_calls: float,
    tolerance: Callable[[Array], Array],
    rng: np.random.Generator,
) -> SobolIndices:
    """The indices of a `function` from the unit cube (m, dimension) to outputs (m, n).

    The sample doubles until each response's margins are within the `tolerance` for the variances.
    """
    units = [sobol(2 * dimension, _LAST, rng) for _ in range(REPLICATES)]
    values = [np.empty((dimension + 2, 0, len(response))) for _ in units]
    member, size = np.eye(response.max() + 1)[response].T, FIRST
    while True:
        log.info("Sampling %d values of θ", REPLICATES * size * (dimension + 2))
        for i, unit in enumerate(units):
            a, b = np.hsplit(unit[values[i].shape[1] : size], 2)
            blocks = [a, b, *(np.where(swapped, b, a) for swapped in np.eye(dimension, dtype=bool))]
            new = function(np.vstack(blocks)).reshape(dimension + 2, len(a), -1)
            values[i] = np.concatenate([values[i], new], axis=1)
        indices, variances, lost = map(np.array, zip(*map(_replicate, values), strict=True))
        parts = indices * variances[:, None, :, None]
        each = member @ parts / np.maximum(variances @ member.T, 1e-300)[:, None, :, None]
        margins = stats.t.ppf(0.975, REPLICATES - 1) * each.std(axis=0, ddof=1) / REPLICATES**0.5
        variance = variances.mean(axis=0)
        # So few points can miss a narrow feature in every replicate.
        done = size > FIRST and np.all(margins <= tolerance(variance)[:, None])
        if done or size == _LAST or 2 * size * REPLICATES * (dimension + 2) > most_calls:
            along = parts.mean(axis=0) / np.maximum(variance, 1e-300)[:, None]
            clipped = np.clip(each.mean(axis=0), 0, 1), np.clip(along, 0, 1)
            return SobolIndices(clipped[0], margins, clipped[1], variance, float(lost.mean()))
        size *= 2


def _replicate(values: Array) -> tuple[Array, Array, float]:
    """The indices (2, n, dimension), the variances, and the share of the rows that failed."""
    whole = np.flatnonzero(np.isfinite(values).all(axis=(0, 2)))
    if len(whole) < 4:
        raise InputError(
            "The simulator gives no number over much of the parameters' bounds, so the indices "
            "are not defined. Narrow the bounds."
        )
    # SciPy wants a power of two, so finished rows stand in for the others.
    centred = values[:, np.resize(whole, values.shape[1])].mT
    centred = centred - centred[:2].mean(axis=(0, 2))[:, None]
    variance = centred[:2].var(axis=(0, 2))
    flat = np.sqrt(variance) <= 1e-13 * np.abs(values[0, whole]).max(axis=0)
    # SciPy fails on a single output of a single parameter, so the first output stands twice.
    centred = np.concatenate([centred, centred[:, :1]], axis=1)
    given = {"f_A": centred[0], "f_B": centred[1], "f_AB": centred[2:]}
    with np.errstate(invalid="ignore", divide="ignore"):
        computed = stats.sobol_indices(func=given, n=centred.shape[2])
    both = np.reshape([computed.first_order, computed.total_order], (2, centred.shape[1], -1))[
        :, :-1
    ]
    return both, np.where(flat, 0.0, variance), 1 - len(whole) / values.shape[1]


def with_emulator_error(indices: SobolIndices, error: Array, runs: int) -> Array:
    """The margins, given each response's emulator `error` as a share of its variance.

    The error's own variance may belong to any parameter. Its part along an effect is a mean over
    about as many independent places as there are `runs`.
    """
    share, values = error[:, None], indices.values
    crossed = 2 * 1.96 * np.sqrt(values * (1 - values) * share / runs)
    return np.asarray(np.hypot(indices.margins, crossed) + share)
