"""The search for the settings of the inducing-point model, from coarse structure to fine."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree

from calframe import Kernel, Observations, Process
from calframe_gpytorch._bound import LEAST_RATIO, Bound
from calframe_gpytorch._data import EPS, Array, Rows, TrainingData
from calframe_gpytorch._inducing import Inducing
from calframe_gpytorch._projection import Projection
from calframe_gpytorch._training import LARGEST_MISS, condition, descend, most_likely

# An exact model of this many points gives the first settings. Chosen.
_PILOT_POINTS = 200
# A descent of the bound has at most this many inducing points, and correlations with rows. Chosen.
_DESCENT_POINTS, _DESCENT_ENTRIES = 300, 600_000
# A window on fine structure holds this many of its bumps. Chosen.
_BUMPS = 64
# The tries at structure that the residuals still show. Chosen.
_ATTEMPTS = 6
# The factor on the scales in one step of stretching. Chosen.
_STRETCH = 1.4
# The most steps of stretching in either direction. Chosen.
_MOST_STRETCHES = 4
# More inducing points are tried if they number under this many times the expected gain. Chosen.
_POINTS_PER_GAIN = 3
# Inducing points are chosen again if the noise ratio proves this many times smaller. Chosen.
_MUCH_SMALLER = 10
# Residuals show structure if their sums over cells exceed this many standard errors. Chosen.
_CLEAR = 5.0


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseTraining:
    """One fit of the inducing-point model, with at most `most` inducing points."""

    sample: TrainingData
    kernel: Kernel
    most: int
    device: torch.device
    rng: np.random.Generator

    def run(self, data: Observations) -> Process:
        """The process given `data`, from which the sample was made."""
        sample, n = self.sample, len(data.y)
        pilot = sample.subset(_PILOT_POINTS, self.rng)
        large = n > min(_PILOT_POINTS, self.most)
        scales, ratio = most_likely(
            pilot, self.kernel, self.device, self.rng, sample.varies, rough=large
        )
        if large:
            fit = self._fit(scales, max(ratio, EPS))
            scales, ratio = fit.inducing.scales, fit.ratio
            # Exact data few enough to be interpolated are not left with a miss.
            missed = data.exact and np.abs(fit.residuals).max() > LARGEST_MISS
            if n > self.most or (2 * len(fit.inducing.rows) < n and not missed):
                return fit.process(data)
        # Inducing points would save nothing, so every point is one.
        return condition(data, sample, self.kernel, scales, ratio)

    def _fit(self, scales: Array, ratio: float) -> Projection:
        sample = self.sample
        if self.kernel.fixed or not sample.y.any():
            return self._settle(self._choose(sample, scales, ratio))
        inducing, rows = self._choose(sample, scales, ratio), np.arange(len(sample.y))
        if len(inducing.rows) > _DESCENT_POINTS and not inducing.capped:
            # A part of the domain needs its share of the inducing points, which a descent affords.
            share = 0.5 * _DESCENT_POINTS / len(inducing.rows)
            rows = _nearest(sample.x * scales, self.rng.choice(rows), share * len(rows))
        scales, ratio = self._descend(sample.take(rows), scales, ratio)
        fit = self._settle(self._choose(sample, scales, ratio))
        # A subset can take fine structure for noise, but then the residuals of all rows show it.
        for attempt in range(_ATTEMPTS):
            if fit.inducing.limited or (structure := _structure(sample, fit.residuals)) is None:
                break
            # A window finds the scale of even ripples. A lone bump is approached by halving.
            if attempt % 3 == 0:
                scales, ratio = self._zoom(fit, structure)
            else:
                scales, ratio = _STRETCH**2 * fit.inducing.scales, fit.ratio
            inducing = self._choose(sample, scales, ratio)
            # Each further inducing point lowers the variational bound by about one.
            added = len(inducing.rows) - len(fit.inducing.rows)
            hopeful = added < _POINTS_PER_GAIN * structure.gain
            if hopeful and (trial := self._settle(inducing)).value < fit.value - 1:
                fit = trial
            elif attempt:
                break
        return fit

    def _choose(self, sample: TrainingData, scales: Array, ratio: float, most: int = 0) -> Inducing:
        return Inducing.choose(sample, self.kernel, scales, ratio, most or self.most, self.rng)

    def _descend(self, sample: TrainingData, scales: Array, ratio: float) -> tuple[Array, float]:
        """Descend GPyTorch's bound on as many rows of `sample` as are affordable."""
        for _ in range(3):
            # Spare inducing points leave the descent free to shorten the scales.
            inducing = self._choose(sample, 1.3 * scales, max(ratio, LEAST_RATIO), _DESCENT_POINTS)
            size = _DESCENT_ENTRIES // max(len(inducing.rows), 60)
            part, (inducing,) = self._thin(sample, [inducing], size)
            if inducing.capped:
                ratio = Projection(part, self.kernel, replace(inducing, scales=scales)).ratio
            bound = Bound(part, self.kernel, inducing, self.device)
            start = bound.pack(scales, ratio)
            point = descend(bound, start, evaluations=8 + 2 * len(start), gain=0.3 / bound.unit)[1]
            scales, ratio = bound.unpack(point)
            if inducing.capped or (scales <= np.maximum(inducing.scales, 0.1)).all():
                break
        return scales, ratio

    def _thin(
        self, sample: TrainingData, choices: list[Inducing], size: int
    ) -> tuple[TrainingData, list[Inducing]]:
        """`size` of the rows at random and those of the `choices`, which are renumbered."""
        n = len(sample.y)
        drawn = self.rng.choice(n, min(size, n), replace=False)
        rows = np.unique(np.concatenate([drawn, *(choice.rows for choice in choices)]))
        renumbered = [
            replace(choice, rows=np.searchsorted(rows, choice.rows)) for choice in choices
        ]
        return sample.take(rows), renumbered

    def _settle(self, inducing: Inducing) -> Projection:
        """Project all rows, again with more inducing points if the noise proves much smaller."""
        while True:
            if inducing.limited and not self.kernel.fixed:
                inducing = self._stretch(inducing)
            fit = Projection(self.sample, self.kernel, inducing)
            if inducing.limited or fit.ratio > inducing.ratio / _MUCH_SMALLER:
                return fit
            # Such noise is mostly what the points miss. With many, go straight to the limit.
            ratio = fit.ratio / 3 if len(inducing.rows) < self.most / 4 else EPS
            inducing = self._choose(self.sample, inducing.scales, ratio)

    def _stretch(self, inducing: Inducing) -> Inducing:
        """Multiply all scales by one factor, for as long as the bound on a subset gains."""
        part = self.sample.subset(max(3 * self.most, 4000), self.rng)

        values: dict[int, float] = {}
        ratios: dict[int, float] = {}

        def value(step: int) -> float:
            if step not in values:
                choice = self._choose(part, _STRETCH**step * inducing.scales, EPS)
                trial = Projection(part, self.kernel, choice)
                values[step], ratios[step] = trial.value, trial.ratio
            return values[step]

        best = 0
        for direction in (1, -1):
            while abs(best) < _MOST_STRETCHES and value(best + direction) < value(best) - 1:
                best += direction
        shift = 0.0
        if abs(best) < _MOST_STRETCHES:
            # The vertex of the parabola through the best step and its neighbours.
            left, right = value(best - 1) - value(best), value(best + 1) - value(best)
            shift = (left - right) / (2 * max(left + right, 2.0))
        scales = _STRETCH ** (best + min(max(shift, -0.5), 0.5)) * inducing.scales
        return self._choose(self.sample, scales, ratios[best])

    def _zoom(self, fit: Projection, structure: "_Structure") -> tuple[Array, float]:
        """Settings from a window on the structure that `fit` missed."""
        x, centre, size = self.sample.x, structure.centre, structure.size
        window = self.sample.take(_nearest(x, centre, _BUMPS * size))
        width = np.ptp(x[_nearest(x, centre, size, least=4)], axis=0).max()
        noise = fit.ratio * fit.variance / (window.y.var() or 1.0)
        trials = []
        for level in (0.25, 0.5, 1.0):
            scales = np.where(self.sample.varies, np.maximum(fit.inducing.scales, level / width), 0)
            trials.append(self._choose(window, scales, noise, _DESCENT_POINTS))
        part, trials = self._thin(window, trials, 4000)
        best = min(
            (Projection(part, self.kernel, trial) for trial in trials), key=lambda p: p.value
        )
        scales, ratio = self._descend(window, best.inducing.scales, best.ratio)
        # The whole sample varies more than a window does, and its variance is about one.
        return scales, min(ratio, best.ratio * best.variance)


def _nearest(x: Array, centre: int, count: float, least: int = 500) -> Rows:
    """The `count` rows, or the `least`, in the smallest cube around row `centre`."""
    distances = np.abs(x - x[centre]).max(axis=1)
    return np.sort(np.argsort(distances, kind="stable")[: max(int(count), least)])


class _Structure(NamedTuple):
    """Bumps of `size` rows, clearest at row `centre`, worth about `gain` in log-likelihood."""

    centre: int
    size: int
    gain: float


def _structure(sample: TrainingData, residuals: Array) -> _Structure | None:
    """What is left in the residuals, or None if they look like noise.

    Sums over the cells of a k-d tree show bumps far too weak for any one residual to.
    """
    order = KDTree(sample.x, leafsize=2).indices
    white = (residuals / np.sqrt(sample.noise.relative))[order]
    n, structure, clearest = len(order), None, _CLEAR
    for depth in range(2, int(math.log2(n))):
        edges = np.arange(2**depth) * n // 2**depth
        squares = np.add.reduceat(white**2, edges)
        excess = np.add.reduceat(white, edges) ** 2 - squares
        score = excess.sum() / (math.sqrt(2 * squares @ squares) + 1e-300)
        if score > clearest:
            size = n // 2**depth
            centre = int(order[edges[excess.argmax()] + size // 2])
            gain = n * excess.sum() / (2 * (size - 1) * squares.sum())
            clearest, structure = score, _Structure(centre, size, gain)
    return structure
