"""Chooses the kernel's scales and the noise ratio: on a few points first, then on all."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from calframe import Kernel
from calframe_kernel._criteria import Correlations, ProfileLikelihood
from calframe_kernel._data import Array, Rows, ScaledData
from calframe_kernel._descent import LocalOptimum, descend

# The search from many starts uses at most this many points. Chosen.
_SEARCH_POINTS = 200
# Each later stage has this many times the points of the one before. Chosen.
_GROWTH = 2.5
# An input with a smaller scale than this has next to no effect. Chosen.
_UNSEEN = 0.05
# The noise ratio that stands for no noise. Chosen.
_LEAST_RATIO = 1e-18
# The noise ratios that the scan tries. Chosen.
_RATIOS = (1e-12, 1e-6, 1e-3, 0.03, 1.0)
# A fit that misses exact data by this share of their spread is smoothing them. Chosen.
_LARGEST_MISS = 1e-4
# Up to this multiple of _SEARCH_POINTS, the search uses all the points. Chosen.
_SEARCH_SLACK = 1.5
# Up to this many points, three descents are affordable rather than two. Chosen.
_FEW_POINTS = 100
# Beyond each of these numbers of points, a refinement takes fewer steps. Chosen.
_MANY_POINTS, _VERY_MANY_POINTS = 600, 2500
# Neighbours have like residuals if their products sum to this many standard errors. Chosen.
_ALIKE = 4
# An unexplained share of this many times the ridge is more than rounding. Chosen.
_ABOVE_RIDGE = 1e3
# Raised scales are kept if they cost less than this in the criterion for each point. Chosen.
_RAISING_COST = 0.01
# Minima whose values are this close are equal. Chosen.
_TIE = 1e-6


@dataclass(frozen=True, kw_only=True, eq=False)
class Tuning:
    """The search over points (log scales unless given, log noise ratio if there is noise).

    Attributes
    ----------
    given : (d,) array or None
        The scales of a fixed kernel, for the inputs of the sample.
    """

    sample: ScaledData
    kernel: Kernel
    criterion: type[ProfileLikelihood]
    given: Array | None

    def run(self, rng: np.random.Generator) -> tuple[Array, float]:
        """The scales, for the inputs of the sample, and the noise ratio."""
        n, exact = len(self.sample.x), self.sample.noise == 0
        if exact and self.given is not None:
            return self.given, 0.0
        bounds = self._bounds()
        optimum = (
            self.search(bounds, 1e-7)
            if n <= _SEARCH_SLACK * _SEARCH_POINTS
            else self._grow(bounds, rng)
        )
        scales, ratio = self._unpack(optimum.point)
        unreplicated = self.sample.noise is None and not self.sample.scatter
        if unreplicated and ratio < ProfileLikelihood.ridge(n):
            ratio = _LEAST_RATIO  # The search cannot tell such noise from none.
        return scales, ratio

    def _unpack(self, point: Array) -> tuple[Array, float]:
        scales = np.exp(point[: self.sample.x.shape[1]]) if self.given is None else self.given
        return scales, 0.0 if self.sample.noise == 0 else math.exp(point[-1])

    def _evaluate(self, point: Array) -> ProfileLikelihood:
        scales, ratio = self._unpack(point)
        return self.criterion(Correlations(self.sample, self.kernel, scales), ratio)

    def _density(self) -> float:
        """One over the spacing of the points; beyond a few times that, nothing is correlated."""
        n, d = self.sample.x.shape
        return n ** (1 / d) / float(np.ptp(self.sample.x, axis=0).max())

    def _bounds(self) -> Array:
        bounds = [(1e-3, 10 * self._density())] * self.sample.x.shape[1]
        if self.given is not None:
            bounds = []
        if self.sample.noise != 0:
            bounds.append((_LEAST_RATIO, 1e8))
        return np.log(bounds).T

    def search(self, bounds: Array, tolerance: float = 0.05) -> LocalOptimum:
        """Scan equal scales, each with its best noise ratio, and descend from the best of them."""
        n, d = self.sample.x.shape
        levels = np.empty((1, 0))
        if self.given is None:
            top = min(math.log(self._density()), bounds[1, 0])
            levels = np.linspace(math.log(0.4), top, 7)[:, None] * np.ones(d)
        values, starts, place = [], [], len(_RATIOS) - 2
        for level in levels:
            scales = np.exp(level) if self.given is None else self.given
            correlations = Correlations(self.sample, self.kernel, scales)
            if self.sample.noise == 0:
                value, start = self.criterion(correlations, 0.0).value, level
            else:
                value, place = self._best_ratio(correlations, place)
                start = np.append(level, math.log(_RATIOS[place]))
            values.append(value)
            starts.append(start)

        ranks = sorted(range(len(values)), key=lambda i: round(values[i], 6))
        dips = [i for i in ranks if values[i] <= min(values[max(i - 1, 0) : i + 2])]
        # With one input the scan shows every basin. With more, it is one line through many.
        least = 1 if d == 1 else 3 if n <= _FEW_POINTS else 2
        chosen = list(dict.fromkeys([*dips[:3], *ranks]))[: max(len(dips[:3]), least)]
        minima: list[LocalOptimum] = []
        for i in chosen:
            tolerances = np.full(60, tolerance)
            minima.append(self._descend(starts[i], bounds, tolerances=tolerances, earlier=minima))
        return _best(minima)

    def _best_ratio(self, correlations: Correlations, place: int) -> tuple[float, int]:
        """Walk downhill through `_RATIOS` from `place`; return the value and the place reached."""
        value, first = self.criterion(correlations, _RATIOS[place]).value, place
        for direction in (1, -1):
            while 0 <= place + direction < len(_RATIOS):
                trial = self.criterion(correlations, _RATIOS[place + direction]).value
                if not trial < value:
                    break
                value, place = trial, place + direction
            if place != first:
                break
        return value, place

    def _interpolating(self, optimum: LocalOptimum) -> LocalOptimum:
        """Shorten the length scales until exact data are interpolated, not smoothed by jitter."""
        n = len(self.sample.x)
        while (
            self.sample.noise == 0
            and ProfileLikelihood.ridge(n) * np.abs(optimum.weights).max() > _LARGEST_MISS
            and optimum.point.min() < math.log(10 * n)
        ):
            point = optimum.point + 0.2
            here = self._evaluate(point)
            optimum = LocalOptimum(here.value, point, here.weights, here.unexplained)
        return optimum

    def _grow(self, bounds: Array, rng: np.random.Generator) -> LocalOptimum:
        """Search on a random subset, and carry the minimum through ever larger ones."""
        n = len(self.sample.x)
        order = rng.permutation(n)
        optimum = self._on(order[:_SEARCH_POINTS]).search(bounds)
        stages = int(math.log(n / _SEARCH_POINTS / _SEARCH_SLACK, _GROWTH))
        for stage in range(stages, 0, -1):
            optimum = self._on(order[: int(n / _GROWTH**stage)]).refine(optimum, bounds)
        optimum = self.refine(optimum, bounds)

        # A subset can take fine structure for noise. Then neighbours have like residuals, and a
        # patch of the points, being as dense as the whole, shows the structure.
        x, residuals = self.sample.x, optimum.weights * np.sqrt(self.sample.relative)
        likeness = residuals * residuals[KDTree(x).query(x, k=2, eps=1.0)[1][:, 1]]
        if likeness.sum() > _ALIKE * np.linalg.norm(likeness):
            distances = np.sum((x - x[likeness.argmax()]) ** 2, axis=1)
            patch = self._on(np.argsort(distances, kind="stable")[:_SEARCH_POINTS])
            optimum = _best([optimum, self.refine(patch.search(bounds), bounds)])
        return optimum

    def _on(self, rows: Rows) -> "Tuning":
        return replace(self, sample=self.sample.subset(rows))

    def refine(self, optimum: LocalOptimum, bounds: Array) -> LocalOptimum:
        """Descend from the minimum of a subset. Larger data get looser tolerances."""
        (n, d), point = self.sample.x.shape, optimum.point.copy()
        # If the subset could not detect the noise or an input's effect, that setting is now on a
        # plateau of the criterion. It restarts from a size that more points might detect.
        if (
            self.sample.noise is None
            and optimum.unexplained > _ABOVE_RIDGE * ProfileLikelihood.ridge(n)
        ):
            point[-1] = max(point[-1], math.log(0.1 * optimum.unexplained))
        here = self._evaluate(point)
        if self.given is None and (seen := point[:d] > math.log(_UNSEEN)).any() and not seen.all():
            raised = point.copy()
            raised[:d] = np.maximum(point[:d], point[:d][seen].mean() - math.log(4))
            if (there := self._evaluate(raised)).value < here.value + _RAISING_COST * n:
                point, here = raised, there
            del there
        tolerances = n * np.geomspace(
            2e-5, 2e-2, 10 if n <= _MANY_POINTS else 5 if n <= _VERY_MANY_POINTS else 3
        )
        return self._descend(point, bounds, tolerances=tolerances, here=here)

    def _descend(self, point: Array, bounds: Array, **options: Any) -> LocalOptimum:
        powers = np.full(len(point), 2.0)
        powers[-1] = 2.0 if self.sample.noise == 0 else 1.0
        return self._interpolating(descend(self._evaluate, point, bounds, powers=powers, **options))


def _best(minima: list[LocalOptimum]) -> LocalOptimum:
    """The first of the lowest, so that rounding does not choose between equals."""
    least = min(minimum.value for minimum in minima)
    return next(minimum for minimum in minima if minimum.value <= least + _TIE)
