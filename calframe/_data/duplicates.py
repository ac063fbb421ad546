"""Finds rows that were pasted twice. As replicates, they would say that there is no noise."""

from dataclasses import replace

import numpy as np
from scipy.special import pdtrc

from calframe._base.arrays import Mask
from calframe._data.noise_model import is_normal
from calframe._data.readings import Measurements, Readings


def pasted(readings: Readings) -> Mask:
    """The rows that repeat an earlier one, if there are more than rounding would explain."""
    x, y = readings.x, readings.y
    together = np.append(False, (x[1:] == x[:-1]).all(axis=1))
    gaps = np.abs(np.diff(y, prepend=y[0]))
    repeats = together & (gaps == 0)
    if readings.noise.exact or not repeats.any() or not np.ptp(y):
        return repeats & False
    steps = np.diff(np.unique(y))
    resolution = steps[steps > 1e-9 * steps.max()].min()
    if not (differing := together & ~repeats).any():
        finely = not np.allclose(
            y[repeats], [float(f"{value:.5g}") for value in y[repeats]], 1e-12, 0
        )
        return repeats & (repeats.sum() >= 3 or finely)
    # Sorted neighbours tie by chance about as often as the resolution goes into their usual gap.
    setting = np.cumsum(~together)
    counts, spans = np.bincount(setting, differing), np.bincount(setting, gaps * differing)
    pooled = np.median(gaps[differing])
    usual = np.where(counts > 0, np.minimum(spans / np.maximum(counts, 1), pooled), pooled)
    expected = np.sum(np.minimum(resolution / usual[setting], 1)[together])
    return repeats & (repeats.sum() > 1.5 * expected and pdtrc(repeats.sum() - 1, expected) < 1e-4)


def without_duplicates(given: Measurements) -> Measurements:
    """With each row that was pasted again counted once. Counts may well repeat, so they stay."""
    readings, places = [], set()
    for j, response in enumerate(given.readings):
        counts = (
            bool(given.noise_models)
            and not is_normal(given.noise_models[j][1])
            and not np.any(response.y % 1)
        )
        repeats = pasted(response) & (not (given.keeps_duplicates or counts))
        readings.append(response.take(~repeats) if repeats.any() else response)
        places |= set(given.table.places[response.rows[repeats]].tolist())
    return replace(given, readings=readings, duplicates=sorted({*given.duplicates, *places}))
