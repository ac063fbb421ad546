"""The one global search: scan Θ, descend into each basin, then refine the quadrature."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from calframe._descent import descend, descend_scalar, jacobian, precision
from calframe._errors import InputError
from calframe._interfaces import DiscreteNorm, Estimate, Minimum, p_norm
from calframe._kernels import EPS, Array
from calframe._quadrature import sobol
from calframe._variables import Space

_log = logging.getLogger("calframe")
_MOST_NODES = 100_000  # no level is begun from one with more points than this
_MOST_MINIMA = 10
_TIE = 1e-9


@dataclass(frozen=True, eq=False)
class Basin:
    """A local minimum: unit coordinates of the continuous parameters, and levels of the rest."""

    u: Array
    levels: tuple[float, ...]
    distance: float = math.inf
    settled: bool = True
    from_initial: bool = False


class Objective:
    """The distance between `target` and `model(points, θ)` in a discrete norm."""

    def __init__(
        self,
        space: Space,
        norm: DiscreteNorm,
        target: Array,
        model: Callable[[Array, Array], Array],
    ) -> None:
        self.space, self.norm, self.target, self.model = space, norm, target, model
        self.noise = EPS
        self._failed = np.full(norm.vector(target).shape, np.nan)
        # Distances closer than this differ by rounding only.
        self.floor = 1e-12 * norm(target)

    def residuals(self, levels: tuple[float, ...], u: Array) -> Array:
        difference = self.target - self.model(self.norm.points, self.space.from_unit(u, levels))
        return self.norm.vector(difference) if np.isfinite(difference).all() else self._failed

    def distance(self, levels: tuple[float, ...], u: Array) -> float:
        return p_norm(self.residuals(levels, u), self.norm.p)

    def steps(self, u: Array) -> Array:
        """Difference steps, shortened for a parameter that is small beside its range."""
        base = self.noise ** (1 / 3)
        size = [
            1.0 if v.log else abs(v.low / (v.high - v.low) + share)
            for v, share in zip(self.space.free, u, strict=True)
        ]
        return base * np.clip(size, math.sqrt(base), 1)

    def jacobian(self, basin: Basin) -> Array:
        residuals = partial(self.residuals, basin.levels)
        return jacobian(residuals, basin.u, residuals(basin.u), self.steps(basin.u))

    def measure_noise(self, basin: Basin) -> None:
        if len(basin.u):
            self.noise = precision(partial(self.residuals, basin.levels), basin.u)

    def descend(self, basin: Basin, *, rough: bool = False) -> Basin:
        """The bottom of the basin; `rough` only goes far enough to tell basins apart."""
        u, settled, p = basin.u, True, self.norm.p
        # Steps below the simulator's noise, or far below the quadrature's error, gain nothing.
        fine = 1e-13 if self.norm.exact or p == 2 else 1e-9
        tolerance = max(1e-6 if rough else fine, self.noise / 10)
        if len(u) and self.norm.residuals is None:
            u, settled = descend_scalar(partial(self.distance, basin.levels), u, tolerance)
        elif len(u):
            stages = [0.0]
            if p < 2:
                # Under a quadrature, rounding the kink over a few nodes averages out their error.
                least = 1e-10 if self.norm.exact else 40 / len(self._failed)
                # On fixed points the kink sharpens by stages; under a quadrature, by levels.
                first = 1 if self.norm.exact else 10
                stages = [s for s in 10.0 ** -np.arange(first, 10) if s > least] + [least]
            for smoothing in stages[:1] if rough else stages:
                u, settled = descend(
                    partial(self.residuals, basin.levels),
                    u,
                    self.steps,
                    p=min(p, 16) if rough else p,
                    smoothing=smoothing,
                    rounding=self.floor / 1000,
                    tolerance=tolerance,
                    iterations=60 if rough else 1000,
                )
        return replace(basin, u=u, distance=self.distance(basin.levels, u), settled=settled)

    def distinct(self, basins: list[Basin]) -> list[Basin]:
        """The basins that a ridge separates, best first. The initial value wins a tie."""
        ranked = sorted((b for b in basins if b.distance < math.inf), key=lambda b: b.distance)
        if ranked:
            tie = ranked[0].distance * (1 + _TIE) + self.floor
            ranked.sort(key=lambda b: not (b.from_initial and b.distance <= tie))
        kept: list[Basin] = []
        for basin in ranked:
            if not any(self._joined(basin, other) for other in kept):
                kept.append(basin)
        return kept

    def _joined(self, a: Basin, b: Basin) -> bool:
        if a.levels != b.levels:
            return False
        if np.abs(a.u - b.u).max(initial=0) < 1e-5:
            return True
        ridge = max(a.distance, b.distance) * (1 + max(_TIE, 100 * self.noise)) + self.floor
        shares = (0.5, 0.03, 0.25, 0.75, 0.1)
        return all(self.distance(a.levels, a.u + t * (b.u - a.u)) <= ridge for t in shares)


def scan_points(space: Space, seed: int) -> Array:
    """Space-filling unit coordinates; wide one-signed ranges are also covered by decades."""
    count = len(space.free)
    if not count:
        return np.empty((1, 0))
    sample = sobol(count, 64 * 2 ** min(count, 4), np.random.default_rng(seed))
    decades = sample.copy()
    for j, v in enumerate(space.free):
        if not v.log and v.low * v.high > 0 and not 1 / 30 < v.high / v.low < 30:
            decades[:, j] = ((v.high / v.low) ** sample[:, j] - 1) / (v.high / v.low - 1)
    return sample if np.array_equal(decades, sample) else np.vstack([sample, decades])


def initial_basin(space: Space, levels: tuple[float, ...]) -> list[Basin]:
    """The user's initial value as a start, if one is given and agrees with `levels`."""
    theta = space.from_unit(np.full(len(space.free), 0.5), levels)
    given = [(j, v) for j, v in enumerate(space.variables) if v.initial is not None]
    for j, variable in given:
        if variable.levels and theta[j] != variable.initial:
            return []
        theta[j] = variable.initial
    return [Basin(np.clip(space.to_unit(theta), 0, 1), levels, from_initial=True)] if given else []


def explore(objective: Objective, seed: int) -> list[Basin]:
    """The local minima of `objective`, best first."""
    space = objective.space
    sample = scan_points(space, seed)
    count = len(space.free)
    near = KDTree(sample).query(sample, 2 * count + 5)[1] if count else np.zeros((1, 1), int)
    found = []
    for levels in space.combinations():
        values = np.array([objective.distance(levels, u) for u in sample])
        lowest = values <= values[near].min(axis=1)
        order = np.argsort(values, kind="stable")
        lowest[order[: count + 1]] = True
        chosen = order[lowest[order] & np.isfinite(values[order])][: 10 + 3 * count]
        starts = [Basin(sample[i], levels) for i in chosen] + initial_basin(space, levels)
        if starts:
            objective.measure_noise(starts[0])
        found += [objective.descend(start, rough=True) for start in starts]
    # The initial value is always followed to the bottom, so that it can win a tie there.
    best = objective.distinct([b for b in found if not b.from_initial])[:_MOST_MINIMA]
    best += [b for b in found if b.from_initial]
    return _checked(objective, [objective.descend(basin) for basin in best])


def _checked(objective: Objective, basins: list[Basin]) -> list[Basin]:
    if kept := objective.distinct(basins):
        return kept[:_MOST_MINIMA]
    space = objective.space
    middle = space.from_unit(np.full(len(space.free), 0.5), space.combinations()[0])
    values = objective.model(objective.norm.points, middle)
    bad = objective.norm.points[~np.isfinite(values)]
    raise InputError(
        "The distance is NaN or infinite at every θ tried, such as "
        f"{space.format(middle)}{f', where x = {bad[0].tolist()} fails' if len(bad) else ''}. "
        "Check the simulator, and the bounds of the inputs and parameters."
    )


@dataclass(frozen=True, eq=False)
class Found:
    """The minima at the finest level, and how far the best moved (in units of its range)."""

    objective: Objective
    basins: list[Basin]
    movement: float

    def estimate(self, **settings: object) -> Estimate:
        """The minima by name, with the norm's `settings` among the diagnostics."""
        space = self.objective.space
        best, *others = (
            Minimum(theta=space.label(space.from_unit(b.u, b.levels)), distance=b.distance)
            for b in self.basins
        )
        size = {"points": len(self.objective.norm.points), "last_movement": self.movement}
        return Estimate(
            theta=best.theta,
            distance=best.distance,
            alternatives=tuple(others),
            diagnostics={"norm": {**settings, **size}},
        )


def search(objective_at: Callable[[int], Objective], seed: int) -> Found:
    """Minimise at level 0, then at finer levels until the best θ stops moving."""
    objective, level, movement = objective_at(0), 0, 0.0
    _log.info("Searching the parameters")
    basins = explore(objective, seed)
    while not objective.norm.exact:
        level += 1
        coarse, before, objective = objective, basins[0], objective_at(level)
        nodes = len(objective.norm.points)
        _log.info("Refining the norm to %d points", nodes)
        objective.noise = coarse.noise
        change = abs(objective.distance(before.levels, before.u) - before.distance)
        slack = 1e-6 * objective.norm(objective.target)
        if change > 0.05 * before.distance + slack and level <= 3:
            # The coarse rule missed a feature, so it may have missed a basin too.
            basins = explore(objective, seed)
        else:
            # Rivals need fewer digits than θ̂, so distant ones stop being followed closely.
            basins = _checked(
                objective,
                [
                    objective.descend(b)
                    if level == 1 or b.distance <= 1.05 * before.distance + objective.floor
                    else replace(b, distance=objective.distance(b.levels, b.u))
                    for b in basins
                ],
            )
        same = basins[0].levels == before.levels
        movement = float(np.abs(basins[0].u - before.u).max(initial=0)) if same else 1.0
        # Rules that converge slowly (Sobol, kinks) are held to what more nodes can still buy.
        wanted = 1e-8 if nodes < 4000 else 1e-6 if nodes < 16_000 else 1e-5
        steady = change <= (1e-6 if nodes < 4000 else 1e-3) * before.distance + slack
        if (movement <= max(wanted, 10 * objective.noise) and steady) or nodes > _MOST_NODES:
            break
        if level > 1 and nodes <= len(coarse.norm.points):
            break
    return Found(objective, basins, movement)
