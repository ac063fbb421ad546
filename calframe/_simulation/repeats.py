"""Judges whether a stored run is what the simulator gives now, allowing for its randomness."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calframe._base.arrays import Array
from calframe._simulation.attempt import Failure

# All of these are chosen. Outputs agree within this share of each, and of their response's largest.
_RELATIVE, _OF_LARGEST = 1e-9, 1e-14
# A scatter below this share of the outputs is rounding error, and hides no change that matters.
_ROUNDING = 1e-6
_MOST_REPEATS, _MOST_FAILURES = 5, 2
# Distances of the stored run from its repeats, in standard deviations. Within the first it is
# taken at once, and beyond the last refused at once. In between it is taken if, with all the
# repeats, it is within the second; Student's t with 4 degrees of freedom passes that in 1.6%.
_NEAR, _PLAUSIBLE, _FAR = 2.0, 4.0, 100.0


@dataclass(frozen=True)
class Verdict:
    """Whether the run is the `same`, the newest `result`, and a random simulator's `scatter`."""

    same: bool
    result: Array | Failure
    scatter: float = 0.0


def agree(before: Array | Failure, now: Array | Failure) -> bool:
    if isinstance(before, Failure) or isinstance(now, Failure) or before.shape != now.shape:
        return False
    largest = np.abs(np.nan_to_num(before)).max(axis=0)
    return np.allclose(now, before, _RELATIVE, _OF_LARGEST * largest, equal_nan=True)


def judge(stored: Array, first: Array | Failure, repeat: Callable[[], Array | Failure]) -> Verdict:
    """From the `first` repeat of a run. If that differs, more show whether chance is the cause."""
    results = [first]
    while True:
        repeats = [result for result in results if not isinstance(result, Failure)]
        if len(results) - len(repeats) >= _MOST_FAILURES:
            return Verdict(False, results[-1])
        if len(repeats) == 1 and agree(stored, repeats[0]):
            return Verdict(True, repeats[0])
        if len(repeats) > 1 and (verdict := _by_scatter(stored, np.array(repeats))):
            return verdict
        results.append(repeat())


def _by_scatter(stored: Array, repeats: Array) -> Verdict | None:
    """None if it takes another repeat. The `repeats` are (m, n, responses)."""
    count, newest = len(repeats), repeats[-1]
    usable = np.isfinite(stored) & np.isfinite(repeats).all(axis=0)
    if all(agree(repeats[0], repeat) for repeat in repeats) or not usable.any():
        return Verdict(False, newest)
    stored, repeats = np.where(usable, stored, 0), np.where(usable, repeats, 0)

    def typical(squares: Array) -> Array:
        return np.sqrt(squares.sum(axis=0) / np.maximum(usable.sum(axis=0), 1))

    size, scatter = typical(stored**2), typical(repeats.var(axis=0, ddof=1))
    expected = scatter * np.sqrt(1 + 1 / count) + _RELATIVE * size + np.finfo(float).tiny
    with np.errstate(over="ignore"):
        distance = (typical((stored - repeats.mean(axis=0)) ** 2) / expected).max()
    if distance <= (_PLAUSIBLE if count == _MOST_REPEATS else _NEAR):
        return Verdict(
            True, newest, float(np.max(scatter, initial=0, where=scatter > _ROUNDING * size))
        )
    return Verdict(False, newest) if count == _MOST_REPEATS or distance > _FAR else None
