"""Tests one response's residuals for what its noise model leaves out.

Each test raises a false alarm about once in two hundred.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtr, stdtrit

from calframe._base.arrays import Array, Indices, Mask
from calframe._checks.residual_models import (
    Residuals,
    Serial,
    Smooth,
    leverages,
    no_discrepancy,
    serial,
    smooth,
)
from calframe._data.noise_model import NoiseData

_FALSE_ALARM = 0.005
# A gain in log-likelihood that chance gives as seldom; and one that settles between two rivals.
CLEAR, DECISIVE = 3.5, 6.0
# The gain that correlated noise must add to a discrepancy.
_BESIDE = 2.5
_MOST_OUTLIERS, _MOST_TRIED = 50, 1000


@dataclass(frozen=True, eq=False)
class Spread:
    """Noise whose relative `sd` follows an input; or, `along` None, the mean to this `power`."""

    along: str | None
    power: float
    sd: Array


@dataclass(frozen=True, eq=False)
class Findings:
    """What the tests found. The rest is of the `cleaned` residuals: weighted, with no `outliers`.

    `variance` is that of the noise beside any discrepancy, in units of the noise as modelled.
    """

    spread: Spread | None
    outliers: Indices
    variance: float
    cleaned: Residuals
    smooth: Smooth
    serial: Serial | None


def _standardised(own: Residuals, found: Smooth) -> Array:
    hat, r = leverages(own, found), own.white[:, -1]
    return np.asarray((r - hat @ (r @ hat)) / np.sqrt(np.maximum(1 - np.sum(hat**2, axis=1), 1e-9)))


def _ranks(values: Array) -> Array:
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[places]
    return np.asarray((ranks - ranks.mean()) / (ranks.std() or 1.0))


def _spread(
    own: Residuals, found: Smooth, fitted: Array, inputs: Mapping[str, Array]
) -> Spread | None:
    """By Spearman's correlation with the residuals' size, which outliers do not sway."""
    sizes, left = np.abs(_standardised(own, found)), own.degrees_of_freedom - 2
    means = np.log(np.maximum(np.abs(fitted), 1e-3 * np.abs(fitted).max() + 1e-300))
    choices: dict[str | None, Array] = dict([(None, means), *inputs.items()])
    ranks = _ranks(sizes)
    scores = {name: float(np.mean(ranks * _ranks(column))) for name, column in choices.items()}
    # Where both fit alike, a spread that grows with the mean is the usual reading.
    along = max(scores, key=lambda name: abs(scores[name]) if name else 1.1 * scores[name])
    t = abs(scores[along]) * math.sqrt(left / max(1 - scores[along] ** 2, 1e-12))
    if 2 * stdtr(left, -t) * len(scores) > 2 * _FALSE_ALARM:
        return None
    column, sd, slope = choices[along] - choices[along].mean(), np.ones(len(sizes)), 0.0
    for _ in range(3):
        logs = np.log(sizes + 0.05 * np.median(sizes) + 1e-300)
        slope += float(logs @ column / (column @ column))
        sd = np.exp(np.clip(slope * column, -12, 12))
        if own.noise.decorrelation is not None or found.features.size:
            break
        sizes = np.abs(
            _standardised(weighted := own.reweighted(sd > 0, sd), no_discrepancy(weighted))
        )
    low, high = np.quantile(sd, [0.1, 0.9])
    return Spread(along, slope, sd) if high > 1.6 * low else None


def _outliers(own: Residuals, found: Smooth) -> Indices:
    """Rosner's test: the worst rows are left out in turn, so that one cannot mask another."""
    hat, y, left = leverages(own, found), own.white[:, -1], own.degrees_of_freedom
    r = y - hat @ (y @ hat)
    room, squares, rows, count = 1 - np.sum(hat**2, axis=1), float(y @ r), [], 0
    for number in range(1, min(left // 4, _MOST_OUTLIERS) + 1):
        gains = np.where(room > 1e-6, r**2 / np.maximum(room, 1e-6), 0)
        rows.append(i := int(gains.argmax()))
        squares -= gains[i]
        t = math.sqrt(gains[i] * (left - number) / max(squares, 1e-300))
        if t > -stdtrit(left - number, _FALSE_ALARM / 2 / len(y) / min(number, 3)):
            count = number
        elif t < 2.5 and number > count + 1:
            break
        column = hat @ hat[i] / math.sqrt(room[i])
        r, room, hat = (
            r + column * r[i] / math.sqrt(room[i]),
            room - column**2,
            np.column_stack([hat, column]),
        )
        room[rows] = 0
    return np.array(rows[:count], dtype=np.intp)


def _smooth_if_any(own: Residuals, likely: bool) -> Smooth:
    n = len(own.columns)
    if not likely and n > 2 * _MOST_TRIED and own.noise.decorrelation is None:
        sample = own.reweighted(np.arange(n) % (n // _MOST_TRIED) == 0, np.ones(n))
        if smooth(sample).gain < CLEAR:
            return no_discrepancy(own)
    found = smooth(own)
    return (
        found
        if found.gain > CLEAR
        else replace(no_discrepancy(own), gain=found.gain, long_gain=found.long_gain)
    )


def scrutinise(
    own: Residuals,
    fitted: Array,
    inputs: Mapping[str, Array],
    data: NoiseData,
    rigid: bool,
    shaped: bool,
) -> Findings:
    """`rigid` says that a discrepancy matters however slight. Unless `shaped`, rows are not judged.

    `inputs` are those that noise could vary or be correlated along.
    """
    independent = own.noise.decorrelation is None

    def explain(own: Residuals, rows: Mask) -> tuple[Smooth, Serial | None]:
        orders: dict[str | None, Array] = dict([*inputs.items(), (None, data.row.astype(float))])
        tried = [
            serial(own, k, place[rows], data.group[rows])
            for k, place in orders.items()
            if independent
        ]
        best = max(
            filter(None, tried),
            key=lambda found: found.gain + 0.5 * bool(found.along),
            default=None,
        )
        likely = best is not None and best.gain > 1
        if not (likely or rigid or best is None or own.unit.shape[1] > 1):
            return no_discrepancy(own), best
        curve = _smooth_if_any(own, likely)
        # Beside so little noise, what a smooth curve leaves is its own error.
        noisy = curve.variance > 1e-5 * own.plain[1]
        if best and noisy and CLEAR < best.gain < curve.gain + DECISIVE:
            place = orders[best.along][rows]
            both = serial(own, best.along, place, data.group[rows], curve.long_features)
            if both and both.gain > max(curve.gain + _BESIDE, best.gain + CLEAR):
                return curve, both
        return curve, best

    rows = np.ones(len(fitted), dtype=bool)
    found, correlated = explain(own, rows)
    variance, spread, outliers = found.variance, None, np.empty(0, np.intp)
    # Beside so little noise, what a smooth curve leaves is its own error.
    if shaped and variance > 1e-5 * own.plain[1] and own.degrees_of_freedom >= 6:
        spread = _spread(own, found, fitted, inputs) if own.degrees_of_freedom >= 10 else None
        if spread and independent:
            own = own.reweighted(rows, spread.sd)
            found, correlated = explain(own, rows)
        outliers = _outliers(own, found)
        if len(outliers) and independent:
            rows[outliers] = False
            own = own.reweighted(rows, np.ones(len(rows)))
            found, correlated = explain(own, rows)
            variance = variance if spread else found.variance
    return Findings(spread, outliers, variance, own, found, correlated)
