"""The part of the unit cube where a score stays under a cut, however small that part is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import log

Score = Callable[[Array], Array]
_POPULATION, _MOVES, _SHARE, _MOST_LEVELS, _ENOUGH = 512, 4, 0.1, 30, 100


@dataclass(frozen=True, eq=False)
class PlausibleSet:
    """Its `share` of the sample, `points` spread evenly over it, and the least score found."""

    share: float
    points: Array
    best: Array
    least: float


def explore(score: Score, sample: Array, cut: float, rng: np.random.Generator) -> PlausibleSet:
    """By subset simulation (Au and Beck, 2001), if too little of the `sample` lies in it."""
    points, scores, share = sample, score(sample), 1.0
    best, least = points[scores.argmin()], float(scores.min())
    for _ in range(_MOST_LEVELS):
        level = float(np.sort(scores)[int(_SHARE * len(scores))])
        level = min(level, float(scores[np.isfinite(scores)].max(initial=0)))
        # The scores have then closed in on a minimum that lies above the cut.
        settled = level - least < 0.05 * (least - cut)
        if np.sum(scores <= cut) >= _ENOUGH or settled or not np.isfinite(least):
            break
        log.info("Narrowing to %.2g of the bounds; the least implausibility is %.3g", share, least)
        inside = scores <= (level := max(level, cut))
        share *= float(inside.mean())
        rows = np.resize(rng.permutation(np.flatnonzero(inside)), _POPULATION)
        points, scores = _moved(score, points[rows], scores[rows], level, rng)
        if scores.min() < least:
            best, least = points[scores.argmin()], float(scores.min())
    return PlausibleSet(share * float(np.mean(scores <= cut)), points[scores <= cut], best, least)


def _moved(
    score: Score, points: Array, scores: Array, level: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """After steps of differential evolution, which keep points even under the `level`."""
    for _ in range(_MOVES):
        trial = points + _steps(points, len(points), rng) / points.shape[1] ** 0.5
        inside, new = ((trial >= 0) & (trial <= 1)).all(axis=1), np.full(len(trial), np.inf)
        new[inside] = score(trial[inside])
        taken = new <= level
        points, scores = np.where(taken[:, None], trial, points), np.where(taken, new, scores)
    return points, scores


def _steps(points: Array, count: int, rng: np.random.Generator) -> Array:
    a, b = points[rng.integers(len(points), size=(2, count))]
    return np.asarray((a - b) * np.exp(rng.uniform(-1.5, 0.7, (count, 1))))


def grown(score: Score, point: Array, cut: float, rng: np.random.Generator) -> Array:
    """Points of a region of which only one `point` is known."""
    sizes = np.geomspace(1e-9, 0.1, _POPULATION)[:, None]
    trial = np.clip(point + sizes * rng.normal(size=(_POPULATION, len(point))), 0, 1)
    points = np.resize(np.vstack([point, trial[score(trial) <= cut]]), (_POPULATION, len(point)))
    for _ in range(5):
        points = _moved(score, points, np.zeros(len(points)), cut, rng)[0]
    return points


def extremes(score: Score, points: Array, cut: float, rng: np.random.Generator) -> Array:
    """The region's lowest and highest point along each axis (2·d, d). A sample falls short.

    A few of the furthest points walk on, and each step drops those that lag.
    """
    d, walkers = points.shape[1], 16
    directions, ends = np.vstack([-np.eye(d), np.eye(d)]), []
    for direction in directions:
        leaders = np.resize(points[np.argsort(-points @ direction)], (walkers, d))
        for reach in np.geomspace(0.3, 0.001, 16 + 2 * d):
            steps = _steps(leaders, walkers, rng) + reach * _steps(points, walkers, rng)
            # A step back is turned round, which spares half of the calls.
            trial = np.clip(leaders + steps * np.where(steps @ direction < 0, -1, 1)[:, None], 0, 1)
            pool = np.vstack([leaders, trial[score(trial) <= cut]])
            leaders = pool[np.argsort(-pool @ direction, kind="stable")[:walkers]]
            if leaders[0] @ direction == max(direction.sum(), 0):
                break
        ends.append(leaders[0])
    return np.array(ends)


def spread_out(points: Array, count: int) -> Array:
    """`count` of the `points`, each the furthest from those before it."""
    scaled = points / np.maximum(np.ptp(points, axis=0), 1e-100)
    gaps, chosen = np.full(len(points), np.inf), [0]
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.sum((scaled - scaled[chosen[-1]]) ** 2, axis=1))
        if not gaps.any():
            break
        chosen.append(int(gaps.argmax()))
    return points[chosen]
