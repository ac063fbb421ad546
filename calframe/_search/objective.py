"""The distance between reality and the simulator as a function of θ, and its local minima."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from calframe._base.arrays import EPS, Array
from calframe._data.variables import Space
from calframe._search.descent import descend, descend_scalar, jacobian, precision
from calframe._search.discrete_norm import DiscreteNorm, p_norm, p_norms
from calframe._simulation.model import Section

Levels = tuple[float, ...]
_TIE = 1e-9
# Values held at once when many θ are evaluated.
_BATCH = 2**20


@dataclass(frozen=True, eq=False)
class Basin:
    """A local minimum: unit coordinates of the continuous parameters, and levels of the rest.

    `hessian_correction` is what the last descent learnt of the curvature, which shortens the next.
    """

    u: Array
    levels: Levels
    distance: float = math.inf
    converged: bool = True
    from_initial: bool = False
    hessian_correction: Array | None = None


class Objective:
    """The distance between `target` and the simulator's `section` in a discrete norm.

    `batches` says that the norm's residuals are linear, and take many differences as columns.
    """

    def __init__(
        self,
        space: Space,
        norm: DiscreteNorm,
        target: Array,
        section: Section,
        batches: bool = False,
    ) -> None:
        self.space, self.norm, self.target, self.section = space, norm, target, section
        self.noise, self._batches = EPS, batches
        whole = norm.vector(target)
        self._failed = np.full(whole.shape, np.nan)
        # Distances closer than this differ by rounding only.
        self.floor = 1e-12 * p_norm(whole, norm.p)

    @cached_property
    def _probes(self) -> Array:
        return np.sin(np.outer([1.0, 2.3], np.arange(1, len(self.target) + 1)))

    @cached_property
    def factor(self) -> Array | None:
        """What each difference is multiplied by, if the residuals are no more than that."""
        if self._batches or self.norm.residuals is None or self._failed.shape != self.target.shape:
            return None
        factor, probe = self.norm.vector(np.ones(len(self.target))), self._probes[0]
        return factor if _same(self.norm.vector(probe), factor * probe) else None

    @cached_property
    def linear(self) -> bool:
        """Whether the residuals are a linear map of the differences."""
        if self._batches or self.factor is not None or self.norm.residuals is None:
            return self.norm.residuals is not None
        (a, b), vector = self._probes, self.norm.vector
        return _same(vector(a - 3 * b), vector(a) - 3 * vector(b))

    def apply(self, differences: Array) -> Array:
        """The residuals (m, R) of many differences (m, n); NaN for those that are not finite."""
        if self.factor is not None:
            with np.errstate(all="ignore"):
                return differences * self.factor
        if self._batches and np.isfinite(differences).all():
            return self.norm.residuals(differences.T).T  # type: ignore[misc]
        vector = self.norm.vector
        return np.array([vector(d) if np.isfinite(d).all() else self._failed for d in differences])

    def pull_back(self, weights: Array) -> Array:
        """Weights (l, R) on linear residuals as weights (l, n) on the differences."""
        if self.factor is not None:
            return weights * self.factor
        n = len(self.target)
        return np.array([weights @ self.norm.vector(np.eye(1, n, i)[0]) for i in range(n)]).T

    def differences(self, levels: Levels, units: Array) -> Array:
        return self.target - self.section.mean(self.space.from_unit(units, levels))

    def residuals(self, levels: Levels, u: Array) -> Array:
        difference = self.differences(levels, u[None])[0]
        if not np.isfinite(difference).all():
            return self._failed
        return self.norm.vector(difference) if self.factor is None else self.factor * difference

    def many(self, levels: Levels, units: Array) -> Array:
        """The residuals (m, R) at each row of `units`."""
        return self.apply(self.differences(levels, units))

    def distance(self, levels: Levels, u: Array) -> float:
        return p_norm(self.residuals(levels, u), self.norm.p)

    def distances(self, levels: Levels, units: Array) -> Array:
        step = max(_BATCH // len(self.target), 1)
        blocks = (self.many(levels, units[i : i + step]) for i in range(0, len(units), step))
        return np.concatenate([p_norms(block, self.norm.p) for block in blocks])

    @cached_property
    def _zeros(self) -> Array:
        # Where each parameter is 0 in unit coordinates; a log scale has no such place.
        return np.array([math.inf if v.log else v.low / (v.low - v.high) for v in self.space.free])

    def steps(self, u: Array) -> Array:
        """Difference steps, shortened for a parameter that is small beside its range."""
        base = self.noise ** (1 / 3)
        return base * np.minimum(np.maximum(np.abs(u - self._zeros), math.sqrt(base)), 1)

    def exact_slopes(self, levels: Levels, units: Array) -> Array | None:
        """The Jacobians (m, R, q) of the residuals, if the section has derivatives."""
        if not self.section.uncertain or not self.linear:
            return None
        if (slopes := self.section.slopes(self.space.from_unit(units, levels))) is None:
            return None
        m, n, q = slopes.shape
        return -self.apply(slopes.mT.reshape(-1, n)).reshape(m, q, -1).mT

    def slopes(self, levels: Levels, u: Array, r: Array) -> Array:
        """The Jacobian (R, q) at `u`, where the residuals are `r`."""
        if (exact := self.exact_slopes(levels, u[None])) is not None:
            return exact[0]
        return jacobian(partial(self.many, levels), u, r, self.steps(u))

    def measure_noise(self, basin: Basin) -> None:
        if len(basin.u):
            self.noise = precision(partial(self.many, basin.levels), basin.u)

    def descend(self, basin: Basin, *, rough: bool = False, tolerance: float = 0.0) -> Basin:
        """The local minimum near `basin`; `rough` only goes far enough to tell basins apart."""
        u, converged, p = basin.u, True, self.norm.p
        # Steps below the simulator's noise, or far below the quadrature's error, gain nothing.
        fine = 1e-13 if self.norm.exact else 1e-11 if p == 2 else 1e-9
        tolerance = max(1e-6 if rough else fine, self.noise / 10, tolerance)
        if len(u) and self.norm.residuals is None:
            u, converged = descend_scalar(partial(self.distance, basin.levels), u, tolerance)
        elif len(u):
            stages = [0.0]
            if p < 2:
                # Under a quadrature, rounding the kink over a few nodes averages out their error.
                least = 1e-10 if self.norm.exact else 40 / len(self._failed)
                # On fixed points the smoothing shrinks in stages here; a quadrature's levels do it.
                first = 1 if self.norm.exact else 10
                stages = [s for s in 10.0 ** -np.arange(first, 10) if s > least] + [least]
            for smoothing in stages[:1] if rough else stages:
                u, r, converged, secant = descend(
                    partial(self.residuals, basin.levels),
                    partial(self.slopes, basin.levels),
                    u,
                    p=min(p, 16) if rough else p,
                    smoothing=smoothing,
                    rounding=self.floor / 1000,
                    tolerance=tolerance,
                    iterations=60 if rough else 1000,
                    hessian_correction=basin.hessian_correction,
                )
            return Basin(u, basin.levels, p_norm(r, p), converged, basin.from_initial, secant)
        return replace(basin, u=u, distance=self.distance(basin.levels, u), converged=converged)

    def distinct(self, basins: list[Basin], *, apart: bool = False) -> list[Basin]:
        """The basins that a ridge separates, best first. The initial value wins a tie.

        `apart` says that the ridges are known to be there.
        """
        ranked = sorted((b for b in basins if b.distance < math.inf), key=lambda b: b.distance)
        if ranked:
            tie = ranked[0].distance * (1 + _TIE) + self.floor
            ranked.sort(key=lambda b: not (b.from_initial and b.distance <= tie))
        kept: list[Basin] = []
        for basin in ranked:
            peers = [other for other in kept if other.levels == basin.levels]
            same = any(np.abs(basin.u - other.u).max(initial=0) < 1e-5 for other in peers)
            if not same and (apart or not any(self._joined(basin, other) for other in peers)):
                kept.append(basin)
        return kept

    def _joined(self, a: Basin, b: Basin) -> bool:
        ridge = max(a.distance, b.distance) * (1 + max(_TIE, 100 * self.noise)) + self.floor
        shares = (0.5, 0.03, 0.25, 0.75, 0.1)
        return all(self.distance(a.levels, a.u + t * (b.u - a.u)) <= ridge for t in shares)


ObjectiveAt = Callable[[int], Objective]


def _same(a: Array, b: Array) -> bool:
    return bool(np.abs(a - b).max() <= 1e-7 * np.abs(b).max())
