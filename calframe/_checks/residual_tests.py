"""Tests one response's residuals for what its noise model leaves out.

Each test raises a false alarm about once in two hundred.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri, stdtr, stdtrit

from calframe._base.arrays import Array, Indices
from calframe._checks.residual_models import (
    Residuals,
    Serial,
    Smooth,
    gain_of_waves,
    leverages,
    no_discrepancy,
    serial,
    smooth,
)
from calframe._data.noise_model import NoiseData

_FALSE_ALARM = 0.005
# A gain in log-likelihood that chance gives as seldom; and one that settles between two rivals.
CLEAR, DECISIVE = 3.5, 6.0
# The gain that correlated noise must add to a slow discrepancy, and by how much it may fall short
# of a fine one, which could be that noise.
_BESIDE, _TIE = 3.0, 1.0
# Where cosines gain less than this, a smooth discrepancy is short of clear. Of a thousand simulated
# ones that were clear, none gained less than 2.5.
_WORTH_FITTING = 2.0
# Beside less noise than this share of the misfit, what a smooth curve leaves is its own error.
_LEAST_LEFT = 1e-5
# The degrees of freedom below which these tests have no power.
_FOR_OUTLIERS, _FOR_SPREAD = 6, 10
# A spread that varies by less than this factor hardly changes an interval.
_UNEQUAL = 1.6
# No outlier is sought behind two rows that lie within this many standard deviations.
_ORDINARY = 2.5
# Beside a discrepancy, an outlier lies this many times as far from its neighbours as they do from
# each other.
_NEIGHBOURS, _SPIKE = 4, 2.5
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
    `whole` has the weighted residuals of all rows, and their discrepancy.
    """

    spread: Spread | None
    outliers: Indices
    variance: float
    cleaned: Residuals
    smooth: Smooth
    serial: Serial | None
    whole: tuple[Residuals, Smooth]


def denoised(findings: Findings) -> Array:
    """What the slopes and the discrepancy explain of independent residuals, outliers aside."""
    residuals, curve = findings.whole
    slopes, r = residuals.orthonormal[:, :-1], residuals.white[:, -1]
    terms, kept = np.hstack([slopes, curve.features]), np.ones(len(r), dtype=bool)
    kept[findings.outliers] = False
    prior = np.diag(np.arange(terms.shape[1]) >= slopes.shape[1]) + 1e-12 * np.eye(terms.shape[1])
    weights = np.linalg.solve(terms[kept].T @ terms[kept] + prior, r[kept] @ terms[kept])
    return np.asarray(terms @ weights * np.sqrt(residuals.noise.variance))


def _standardised(residuals: Residuals, curve: Smooth) -> Array:
    hat, r = leverages(residuals, curve), residuals.white[:, -1]
    return np.asarray((r - hat @ (r @ hat)) / np.sqrt(np.maximum(1 - np.sum(hat**2, axis=1), 1e-9)))


def _ranks(values: Array) -> Array:
    """With a mean of 0 and a variance of 1. Equal values share a rank."""
    order, ranks = values.argsort(), np.empty(len(values))
    ordered = values[order]
    ranks[order] = ordered.searchsorted(ordered) + ordered.searchsorted(ordered, "right")
    ranks -= len(values)
    return ranks / (math.sqrt(ranks @ ranks / len(ranks)) or 1.0)


def _spread(
    residuals: Residuals, curve: Smooth, fitted: Array, inputs: Mapping[str, Array]
) -> Spread | None:
    """By Spearman's correlation with the residuals' size, which outliers do not sway."""
    sizes, left = np.abs(_standardised(residuals, curve)), residuals.degrees_of_freedom - 2
    means = np.log(np.maximum(np.abs(fitted), 1e-3 * np.abs(fitted).max() + 1e-300))
    choices: dict[str | None, Array] = dict([(None, means), *inputs.items()])
    ranks = _ranks(sizes)
    scores = {name: float(ranks @ _ranks(column)) / len(ranks) for name, column in choices.items()}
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
        if residuals.noise.correlated or curve.features.size:
            break
        sizes = np.abs(
            _standardised(weighted := residuals.reweighted(sd > 0, sd), no_discrepancy(weighted))
        )
    low, high = np.quantile(sd, [0.1, 0.9])
    return Spread(along, slope, sd) if high > _UNEQUAL * low else None


def _outliers(residuals: Residuals, curve: Smooth) -> Indices:
    """Rosner's test: the worst rows are left out in turn, so that one cannot mask another."""
    hat, y, left = leverages(residuals, curve), residuals.white[:, -1], residuals.degrees_of_freedom
    r = y - hat @ (y @ hat)
    room, squares, rows, count = 1 - np.sum(hat**2, axis=1), float(y @ r), [], 0
    # Among many rows, the largest few are large by chance.
    ordinary = max(_ORDINARY, -float(ndtri(1 / len(y))))
    for number in range(1, min(left // 4, _MOST_OUTLIERS) + 1):
        gains = np.where(room > 1e-6, r**2 / np.maximum(room, 1e-6), 0)
        rows.append(i := int(gains.argmax()))
        squares -= gains[i]
        t = math.sqrt(gains[i] * (left - number) / max(squares, 1e-300))
        if t > -stdtrit(left - number, _FALSE_ALARM / 2 / len(y) / min(number, 3)):
            count = number
        elif t < ordinary and number > count + 1:
            break
        column = hat @ hat[i] / math.sqrt(room[i])
        r, room, hat = (
            r + column * r[i] / math.sqrt(room[i]),
            room - column**2,
            np.column_stack([hat, column]),
        )
        room[rows] = 0
    return np.array(rows[:count], dtype=np.intp)


def _isolated(residuals: Residuals, curve: Smooth, rows: Indices) -> Indices:
    """Those of the `rows` that stand out from their neighbours, as no smooth misfit would."""
    if not len(rows) or not residuals.unit.any() or residuals.noise.correlated:
        return rows
    unit, errors = (residuals.ranked or residuals).unit, residuals.columns[:, -1]
    nearest = KDTree(unit).query(unit[rows], _NEIGHBOURS + 1)[1]
    others = np.array(
        [near[near != row][:_NEIGHBOURS] for row, near in zip(rows, nearest, strict=True)]
    )
    jumps = errors[rows, None] - errors[others]
    # A bump takes in its neighbours, so that at least two of them are far out on the same side.
    far = np.isin(others, rows) & (errors[others] * errors[rows, None] > 0)
    alone = far.sum(axis=1) < 2
    if curve.features.size:
        rest = np.where(far, np.nan, errors[others])
        rest[far.all(axis=1)] = 0
        steps = np.nanmax(rest, axis=1) - np.nanmin(rest, axis=1)
        alone &= np.abs(np.median(jumps, axis=1)) > _SPIKE * steps
    return rows[alone]


def _smooth_if_any(residuals: Residuals, likely: bool, slight: bool) -> Smooth:
    """A discrepancy that is clear. Unless it is `likely`, a sample of many rows must show it first.

    If only a `slight` correlation was seen, cosines must show it first along a single input.
    """
    n = len(residuals.columns)
    if slight and residuals.unit.shape[1] == 1 and gain_of_waves(residuals) < _WORTH_FITTING:
        return no_discrepancy(residuals)
    if not likely and n > 2 * _MOST_TRIED and not residuals.noise.correlated:
        sample = residuals.reweighted(np.arange(n) % (n // _MOST_TRIED) == 0, np.ones(n))
        if smooth(sample).gain < CLEAR:
            return no_discrepancy(residuals)
    curve = smooth(residuals)
    if curve.gain > CLEAR:
        return curve
    return replace(no_discrepancy(residuals), gain=curve.gain, long_gain=curve.long_gain)


def _explain(
    residuals: Residuals, orders: Mapping[str | None, Array], group: Indices, rigid: bool
) -> tuple[Smooth, Serial | None]:
    """The likeliest discrepancy, and the likeliest correlation along one of the `orders`."""
    places = {} if residuals.noise.correlated else orders
    tried = filter(
        None, (serial(residuals, along, place, group) for along, place in places.items())
    )
    # Where both fit alike, correlation along an input is the usual reading.
    best = max(tried, key=lambda each: each.gain + (0.5 if each.along else 0), default=None)
    likely = best is not None and best.gain > 1
    if not (likely or rigid or best is None or residuals.unit.shape[1] > 1):
        return no_discrepancy(residuals), best
    curve = _smooth_if_any(residuals, likely, slight=best is None or best.gain < CLEAR)
    noisy = curve.variance > _LEAST_LEFT * residuals.plain[1]
    if best and noisy and CLEAR < best.gain < curve.gain + DECISIVE:
        both = serial(residuals, best.along, orders[best.along], group, curve.long_features)
        if both and both.gain > max(curve.long_gain + _BESIDE, curve.gain - _TIE, best.gain):
            return curve, both
    return curve, best


def _orders(inputs: Mapping[str, Array], data: NoiseData) -> dict[str | None, Array]:
    """What noise could be correlated along: the inputs, and the rows unless they repeat one."""
    rows, orders = data.row.astype(float), dict[str | None, Array](inputs.items())
    for column in inputs.values():
        step = (column[-1] - column[0]) / (rows[-1] - rows[0] or 1)
        if step and np.abs(column - column[0] - step * (rows - rows[0])).max() < 1e-6 * abs(step):
            return orders
    return orders | {None: rows}


def scrutinise(
    residuals: Residuals,
    fitted: Array,
    inputs: Mapping[str, Array],
    data: NoiseData,
    rigid: bool,
    shaped: bool,
) -> Findings:
    """`rigid` says that a discrepancy matters however slight. Unless `shaped`, rows are not judged.

    `inputs` are those that noise could vary or be correlated along.
    """
    independent, orders = not residuals.noise.correlated, _orders(inputs, data)
    curve, correlated = _explain(residuals, orders, data.group, rigid)
    variance, left = curve.variance, residuals.degrees_of_freedom
    if not (shaped and variance > _LEAST_LEFT * residuals.plain[1] and left >= _FOR_OUTLIERS):
        return Findings(
            None, np.empty(0, np.intp), variance, residuals, curve, correlated, (residuals, curve)
        )
    rows = np.ones(len(fitted), dtype=bool)
    spread = _spread(residuals, curve, fitted, inputs) if left >= _FOR_SPREAD else None
    if spread and independent:
        residuals = residuals.reweighted(rows, spread.sd)
        curve, correlated = _explain(residuals, orders, data.group, rigid)
    outliers, whole = _isolated(residuals, curve, _outliers(residuals, curve)), (residuals, curve)
    if len(outliers) and independent:
        rows[outliers] = False
        residuals = residuals.reweighted(rows, np.ones(len(rows)))
        kept = {along: place[rows] for along, place in orders.items()}
        curve, correlated = _explain(residuals, kept, data.group[rows], rigid)
        variance = variance if spread else curve.variance
    return Findings(spread, outliers, variance, residuals, curve, correlated, whole)
