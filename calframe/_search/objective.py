"""The distance between reality and the simulator as a function of θ, and its local minima."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from calframe._base.arrays import EPS, Array
from calframe._data.variables import Space
from calframe._linearisation.differences import broyden, forward_steps, jacobian, precision
from calframe._linearisation.walls import Edge, Walls, survey
from calframe._search.basin import Basin, Levels
from calframe._search.descent import FIRST_RADIUS, descend, descend_scalar
from calframe._search.discrete_norm import DiscreteNorm, p_norm, p_norms
from calframe._simulation.model import Section

_TIE = 1e-9
_KEPT_SLOPES = 16
# Values held at once when many θ are evaluated.
_BATCH = 2**20
# The least relative offset that one-sided differences can reach.
ONE_SIDED_OFFSET = 1e-6
# A rough descent that counts its calls ends within this many standard errors of the minimum.
_ROUGH = 0.05
# A rough descent follows an edge only within this factor of the least distance so far.
_WORTH_FOLLOWING = 2.0
_MOST_SURVEYS = 12


class Objective:
    """The distance between `target` and the simulator's `section` in a discrete norm.

    `batches` says that the norm's residuals are linear, and take many differences as columns.
    Descents end at the relative `offset`; 0 goes on until rounding. `best` is the lowest point that
    a scan or a descent has met.
    """

    def __init__(
        self,
        space: Space,
        norm: DiscreteNorm,
        target: Array,
        section: Section,
        batches: bool = False,
        offset: float = 0.0,
    ) -> None:
        self.space, self.norm, self.target, self.section = space, norm, target, section
        self.noise, self.offset, self._batches = EPS, offset, batches
        self.meter, self.best = section.meter, Basin(np.empty(0), ())
        # One-sided differences take half the calls, and place θ to about seven digits.
        self.central = self.meter is None or offset < ONE_SIDED_OFFSET
        self._slopes: dict[Any, Array] = {}
        self.measured, self._lengths = False, np.zeros(len(space.free))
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
        thetas = self.space.from_unit(units, levels)
        if not self.space.constraints:
            return self.target - self.section.mean(thetas)
        values = np.full((len(thetas), len(self.target)), np.nan)
        if (allowed := self.space.allows(thetas)).any():
            values[allowed] = self.section.mean(thetas[allowed])
        return self.target - values

    def walls(self, levels: Levels, edge: Edge | None = None) -> Walls | None:
        """The constraints and the `edge`, if there are any."""
        space = self.space

        def slack(units: Array) -> Array:
            own = [space.slack(space.from_unit(units, levels))] if space.constraints else []
            return np.column_stack(own if edge is None else [*own, edge.slack(units)])

        return Walls(slack) if space.free and (space.constraints or edge) else None

    def works(self, levels: Levels, u: Array) -> bool:
        return bool(np.isfinite(self.residuals(levels, u)).all())

    def with_room(self, levels: Levels, u: Array, steps: Array) -> Array:
        """`u`, or a point just inside it if a corner blocks some of these steps both ways."""
        if (walls := self.walls(levels)) is None:
            return u
        free = walls.allow(u + np.diag(steps)) | walls.allow(u - np.diag(steps))
        return u if free.all() else walls.restore(u, 5 * float(steps.max()))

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
        values = np.concatenate([p_norms(block, self.norm.p) for block in blocks])
        self.note(levels, units[values.argmin()], float(values.min()))
        return values

    def note(self, levels: Levels, u: Array, distance: float) -> None:
        if distance < self.best.distance:
            self.best = Basin(u, levels, distance, converged=False)
            if self.meter:
                self.meter.best = distance

    @cached_property
    def zeros(self) -> Array:
        """Where each parameter is 0 in unit coordinates; a log scale has no such place."""
        logs = np.array([v.log for v in self.space.variables])
        return np.where(logs[self.space.continuous], math.inf, self.space.to_unit(1.0 * logs))

    def steps(self, u: Array, central: bool = True) -> Array:
        """Difference steps, shortened for a parameter that is small beside its range."""
        base = self.noise ** (1 / 3)
        lengths = np.maximum(np.abs(u - self.zeros), math.sqrt(base))
        if central:
            return base * np.minimum(np.maximum(lengths, self._lengths), 1)
        return math.sqrt(self.noise) * np.minimum(lengths, 1)

    @property
    def resolution(self) -> float:
        """The least singular value of the normalised Jacobian that differences can tell from 0."""
        central = max(1e-7, 10 * self.noise ** (2 / 3))
        return central if self.central else max(1e-5, 10 * math.sqrt(self.noise))

    def exact_slopes(self, levels: Levels, units: Array) -> Array | None:
        """The Jacobians (m, R, q) of the residuals, if the section has derivatives."""
        if not self.section.uncertain or not self.linear:
            return None
        if (slopes := self.section.slopes(self.space.from_unit(units, levels))) is None:
            return None
        m, n, q = slopes.shape
        return -self.apply(slopes.mT.reshape(-1, n)).reshape(m, q, -1).mT

    def slopes(
        self, levels: Levels, u: Array, r: Array, rough: bool = False, moving: Any = slice(None)
    ) -> Array:
        """The Jacobian (R, q) at `u`, where the residuals are `r`, or its `moving` columns."""
        if (exact := self.exact_slopes(levels, u[None])) is not None:
            return exact[0][:, moving]
        central = self.meter is None or (self.central and not rough)
        key = levels, u.tobytes(), central, self.noise
        if (whole := np.ones(len(u), dtype=bool)[moving].sum() == len(u)) and key in self._slopes:
            return self._slopes[key]
        slopes = self._differenced(levels, u, r, central, moving)
        if whole and self.meter:
            self._slopes = dict([*self._slopes.items()][-_KEPT_SLOPES:]) | {key: slopes}
        return slopes

    def _differenced(self, levels: Levels, u: Array, r: Array, central: bool, moving: Any) -> Array:
        many, steps = partial(self.many, levels), self.steps(u, central)
        if (inside := self.with_room(levels, u, steps)) is not u:
            u, r = inside, self.residuals(levels, inside)
        if not central:
            shifts, values = forward_steps(many, u, np.diag(steps)[moving])
            slopes = (values - r).T / shifts.sum(axis=1)
            return np.where(np.isfinite(slopes).all(axis=0), slopes, 0.0)
        slopes, curvatures = jacobian(many, u, r, np.diag(steps)[moving])
        # Steps need not be shortened along a parameter that has proved nearly linear.
        straight = curvatures < 1e-3 * self.noise ** (1 / 3)
        self._lengths[moving] = straight * (self.meter is not None)
        return slopes

    def measure_noise(self, basin: Basin, *, again: bool = True) -> None:
        """Learn the simulator's precision at `basin`; if it is known already, only `again`."""
        if len(basin.u) and (again or not self.measured):
            self.noise, self.measured = precision(partial(self.many, basin.levels), basin.u), True

    def adopt_noise(self, other: "Objective") -> "Objective":
        """Itself, with the precision that was measured in a similar distance."""
        self.noise, self.measured = other.noise, other.measured
        return self

    def descend(self, basin: Basin, *, rough: bool = False, **options: Any) -> Basin:
        """The local minimum near `basin`. For the options, see `_descend`.

        If NaN blocks the way, that edge is surveyed and followed, ever closer to it.
        """
        follows = self.meter is not None and options.get("held") is None and len(basin.u) > 1
        found, blocked = self._descend(basin, rough=rough, halts=follows, **options)
        if not follows or (blocked is None and found.edge is None):
            return found
        if rough and found.distance > _WORTH_FOLLOWING * self.best.distance:
            return found
        works, margin = partial(self.works, basin.levels), 1e-4
        for _ in range(_MOST_SURVEYS):
            if blocked is None and (found.edge is None or found.edge.slack(found.u) > 1e-6):
                return replace(found, edge=None)
            outward = blocked if found.edge is None else found.edge.outward(found.u)
            assert outward is not None
            edge, before = survey(works, found.u, outward, margin / 1000), found
            start = replace(found, edge=edge and edge.inset(margin), hessian_correction=None)
            found, blocked = self._descend(start, rough=rough, halts=edge is not None, **options)
            if edge is None or found.distance == math.inf:
                return found if found.distance < math.inf else before
            if blocked is None and np.abs(found.u - before.u).max() < 300 * margin:
                if rough or margin < 1e-7:
                    break
                margin /= 100
        # One surface does not describe a corner, and the best point may lie along it.
        return replace(found, converged=found.converged and blocked is None)

    def _descend(
        self,
        basin: Basin,
        *,
        rough: bool,
        halts: bool,
        tolerance: float = 0.0,
        offset: float | None = None,
        radius: float = FIRST_RADIUS,
        held: int | None = None,
        guide: Array | None = None,
        stop: Callable[[Array, Array], bool] | None = None,
    ) -> tuple[Basin, Array | None]:
        """Where a descent ends while the coordinate `held` stays, and the step that NaN blocked.

        `rough` only goes far enough to tell basins apart. A `guide` (R, q) takes the place of
        differences, as a first Jacobian. For the rest, see `descent.descend`.
        """
        levels, p, moving = basin.levels, self.norm.p, np.arange(len(basin.u)) != held
        # Steps below the simulator's noise, or far below the quadrature's error, gain nothing.
        fine = 1e-13 if self.norm.exact else 1e-11 if p == 2 else 1e-9
        tolerance = max(1e-6 if rough and not self.meter else fine, self.noise / 10, tolerance)
        if offset is None:
            offset = _ROUGH / math.sqrt(len(self._failed)) if rough and self.meter else self.offset

        def whole(v: Array) -> Array:
            return v if held is None else np.insert(v, held, basin.u[held])

        def differenced(v: Array, r: Array) -> Array:
            return self.slopes(levels, whole(v), r, rough, moving)

        def watch(v: Array, r: Array) -> bool:
            self.note(levels, whole(v), p_norm(r, p))
            return stop is not None and stop(whole(v), r)

        walls = (walls := self.walls(levels, basin.edge)) and walls.holding(held, basin.u)
        inside = walls.restore if walls else lambda v: v
        v, converged = inside(basin.u[moving]), True
        if not len(v) or self.norm.residuals is None:

            def penalised(v: Array) -> float:
                return self.distance(levels, whole(own := inside(v))) * (1 + math.dist(own, v))

            if len(v):
                v, converged = descend_scalar(penalised, v, tolerance)
            u = whole(inside(v))
            return replace(basin, u=u, distance=self.distance(levels, u), converged=converged), None
        stages = [0.0]
        if p < 2:
            # Under a quadrature, rounding the kink over a few nodes averages out their error.
            least = 1e-10 if self.norm.exact else 40 / len(self._failed)
            # On fixed points the smoothing shrinks in stages here; a quadrature's levels do it.
            first = 1 if self.norm.exact else 10
            stages = [s for s in 10.0 ** -np.arange(first, 10) if s > least] + [least]
        for smoothing in stages[:1] if rough else stages:
            v, r, converged, secant, blocked = descend(
                lambda v: self.residuals(levels, whole(v)),
                differenced if guide is None else broyden(guide[:, moving]),
                v,
                p=min(p, 16) if rough else p,
                smoothing=smoothing,
                rounding=self.floor / 1000,
                tolerance=tolerance,
                iterations=60 if rough else 1000,
                hessian_correction=basin.hessian_correction if held is None else None,
                offset=offset,
                radius=radius,
                stop=watch if self.meter else None,
                walls=walls,
                halts=halts,
            )
        secant = secant if held is None else None
        ended = whole(v), levels, p_norm(r, p), converged
        return Basin(*ended, basin.from_initial, secant, basin.edge), blocked

    def distinct(self, basins: list[Basin], *, apart: bool = False, most: int = 10) -> list[Basin]:
        """The `most` best basins that a ridge separates, in order. The initial value wins a tie.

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
            if len(kept) == most:
                break
        return kept

    def _joined(self, a: Basin, b: Basin) -> bool:
        ridge = max(a.distance, b.distance) * (1 + max(_TIE, 100 * self.noise)) + self.floor
        between: Iterable[Array] = (a.u + t * (b.u - a.u) for t in (0.5, 0.03, 0.25, 0.75, 0.1))
        if walls := self.walls(a.levels, a.edge or b.edge):
            between = map(walls.restore, between)
        return all(self.distance(a.levels, u) <= ridge for u in between)


ObjectiveAt = Callable[[int], Objective]


def _same(a: Array, b: Array) -> bool:
    return bool(np.abs(a - b).max() <= 1e-7 * np.abs(b).max())
