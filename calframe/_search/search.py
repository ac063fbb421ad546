"""The one search: find the minima over Θ, polish them, then refine the quadrature."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError, log
from calframe._base.options import Nested
from calframe._data.variables import Space
from calframe._search.basin import Basin
from calframe._search.batch_descent import Cost, descend_many
from calframe._search.descent import FIRST_RADIUS
from calframe._search.discrete_norm import p_norms
from calframe._search.estimate import Estimate, Minimum
from calframe._search.multistart import Multistart
from calframe._search.objective import Objective, ObjectiveAt
from calframe._search.starts import initial_basin, low_points, middle, scan_points

# A move below this share of a standard error does not call for a finer quadrature.
_NEGLIGIBLE = 0.02
_MOST_NODES = 100_000  # no level is begun from one with more points than this


class NoDistance(InputError):
    """No θ that was tried gave a finite distance."""


def explore(objective: Objective, seed: int, *, rough: bool = False) -> list[Basin]:
    """The local minima from the whole scan, best first; if `rough`, only to about six digits.

    Sequential designs are chosen from these minima, so a change here would void stored runs.
    """
    space = objective.space
    sample, count, found = scan_points(space, seed), len(space.free), []
    for levels in space.combinations():
        values = objective.distances(levels, sample)
        order, promising = low_points(sample, values, count + (count > 1))
        chosen = order[promising][: 10 + 3 * count]
        starts = [Basin(sample[i], levels) for i in chosen] + initial_basin(space, levels)
        if starts:
            objective.measure_noise(starts[0])
        if count > 4 and len(chosen) and objective.exact_slopes(levels, sample[:1]) is not None:
            starts = _together(objective, starts)
        found += [objective.descend(start, rough=True) for start in starts]
    return _finish(objective, found, rough)


def _finish(objective: Objective, found: list[Basin], rough: bool) -> list[Basin]:
    # The start from the initial value is always polished, because it is preferred in a tie.
    best = objective.distinct([b for b in found if not b.from_initial])
    best += [b for b in found if b.from_initial]
    return _checked(objective, best, best) if rough else polish(objective, best)


def _together(objective: Objective, starts: list[Basin]) -> list[Basin]:
    """`starts` taken most of the way down side by side, which an emulator does much faster."""
    levels, scanned = starts[0].levels, [b.u for b in starts if not b.from_initial]
    cost = Cost(min(objective.norm.p, 16), objective.residuals(levels, scanned[0]))
    units = descend_many(objective, cost, levels, np.array(scanned), iterations=40)[0]
    pairs = zip(units, objective.distances(levels, units), strict=True)
    reached = objective.distinct(
        [Basin(u, levels, float(distance)) for u, distance in pairs], most=12
    )
    return reached + [b for b in starts if b.from_initial]


def polish(objective: Objective, basins: list[Basin]) -> list[Basin]:
    """`basins` to full precision, but for those that are clearly worse than the best."""
    least = min((basin.distance for basin in basins), default=0)
    close = (1.001 if objective.meter else 1.5) * least + 1e9 * objective.floor
    smooth = objective.norm.p == 2 and objective.norm.residuals is not None
    done = [smooth and b.converged and close < b.distance < math.inf for b in basins]
    pairs = zip(basins, done, strict=True)
    return _checked(objective, [b if fine else objective.descend(b) for b, fine in pairs], basins)


def _stayed(basins: Sequence[Basin], before: Sequence[Basin]) -> bool:
    """Whether each has moved far less than the others lay from it, so no ridge needs testing."""
    old, new = (np.array([basin.u for basin in own]) for own in (before, basins))
    gaps = np.abs(old[:, None] - old).max(axis=2, initial=0) + np.eye(len(old))
    return bool(np.all(np.abs(new - old).max(axis=1, initial=0) < 0.2 * gaps.min(axis=1)))


def _checked(
    objective: Objective, basins: list[Basin], before: Sequence[Basin] = ()
) -> list[Basin]:
    """The distinct ones of `basins`, which came from the distinct minima `before`, if given."""
    pairs = zip(basins, before, strict=False)
    still = [np.abs(a.u - b.u).max(initial=0) < 1e-5 and not b.from_initial for a, b in pairs]
    if objective.meter:
        still = [len(before) == len(basins) > 0 and _stayed(basins, before)]
    if kept := objective.distinct(basins, apart=bool(still) and all(still)):
        return kept
    space = objective.space
    theta = space.from_unit(middle(space), space.combinations()[0])
    values = objective.section.mean(theta[None])[0]
    bad = objective.norm.points[~np.isfinite(values)]
    cause = objective.meter.cause if objective.meter else ""
    raise NoDistance(
        "The distance is NaN or infinite at every θ tried, such as "
        f"{space.format(theta)}{f', where x = {bad[0].tolist()} fails' if len(bad) else ''}. "
        f"Check the simulator, and the bounds of the inputs and parameters. {cause}".strip()
    )


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The minima at the finest level.

    Attributes
    ----------
    objective, coarse : Objective
        The finest level, and the coarsest that gives nearly the same distance.
    basins : list of Basin
    shift : array
        How far the best moved at the last refinement, in unit coordinates.
    """

    objective: Objective
    coarse: Objective
    basins: list[Basin]
    shift: Array

    @property
    def movement(self) -> float:
        return float(self.shift.max(initial=0))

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


@dataclass(frozen=True, kw_only=True)
class SearchKeys(Nested):
    """The study's `search`."""

    method: Literal["global", "local"] = "global"
    max_calls: int | None = None

    def __post_init__(self) -> None:
        if self.max_calls is not None and self.max_calls < 1:
            raise InputError(f"search.max_calls must be positive, or null, not {self.max_calls}.")


class Search:
    """Minimises the distances of one problem, each search building on those before it.

    Attributes
    ----------
    starts : list of Basin
        Further points to descend from.
    latest : Objective or None
        The distance being minimised.
    """

    def __init__(self, space: Space, seed: int, keys: SearchKeys | None = None) -> None:
        self.space, self.seed, self.keys = space, seed, keys or SearchKeys()
        self.starts: list[Basin] = []
        self.latest: Objective | None = None
        self._multistart = Multistart(space, seed)

    def local_starts(self) -> list[Basin]:
        """The initial value, with the middle of the bounds for whatever has none."""
        space = self.space
        given = [basin for levels in space.combinations() for basin in initial_basin(space, levels)]
        return given or [Basin(middle(space), levels) for levels in space.combinations()]

    def minima(
        self, objective: Objective, known: Sequence[Basin] = (), *, rough: bool = False
    ) -> list[Basin]:
        """The local minima, best first. The `known` are those of a similar distance."""
        self.latest, starts = objective, [*known, *self.starts]
        if self.keys.method == "local":
            starts = starts if known else self.local_starts() + starts
            for start in starts:
                objective.distances(start.levels, start.u[None])
            objective.measure_noise(objective.best, again=False)
            radius = FIRST_RADIUS if known else 0.2 * math.sqrt(len(self.space.free))
            found = [objective.descend(start, rough=True, radius=radius) for start in starts]
        elif objective.meter:
            found = self._multistart.minima(objective, list(known), self.starts)
        elif starts:
            found = explore(objective, self.seed, rough=True)
            found += [objective.descend(start, rough=True) for start in starts]
        else:
            return explore(objective, self.seed, rough=rough)
        if not objective.meter:
            return _finish(objective, found, rough)
        found = _checked(objective, list(dict.fromkeys(found)), known)
        return found if rough else polish(objective, found)

    def follow(self, objective: Objective, known: Sequence[Basin]) -> list[Basin]:
        """The minima of a distance so like that of the `known` ones that no scan is needed."""
        self.latest = objective
        objective.measure_noise(known[0], again=False)
        basins = [objective.descend(basin, rough=True) for basin in known]
        return polish(objective, _checked(objective, basins, known))

    def so_far(self) -> SearchResult | None:
        """The lowest point met, if the search had to end early."""
        if (objective := self.latest) is None or not math.isfinite(objective.best.distance):
            return None
        return SearchResult(objective, objective, [objective.best], 0 * objective.best.u)

    def refine(
        self,
        objective_at: ObjectiveAt,
        objective: Objective,
        basins: list[Basin],
        errors: Array | None = None,
    ) -> SearchResult:
        """Follow the `basins` of level 0 through finer levels, until the best θ stops moving.

        `errors` are rough standard errors in unit coordinates, if the data are noisy.
        """
        level, shift, adequate = 0, np.zeros(len(basins[0].u)), None
        while not objective.norm.exact:
            level += 1
            coarse, before, objective = objective, basins[0], objective_at(level)
            nodes = len(objective.adopt_noise(coarse).norm.points)
            log.info("Refining the norm to %d points", nodes)
            change = abs(objective.distance(before.levels, before.u) - before.distance)
            slack = 1e-6 * objective.norm(objective.target)
            # A small distance can hide a feature that the coarse rule misses; the slopes cannot.
            sizes = [
                _sensitivities(own, before) for own in (objective, coarse) if errors is not None
            ]
            resolved = not sizes or np.allclose(sizes[0], sizes[1], rtol=0.05, atol=0)
            slack += 0 if errors is None else float(np.min(sizes[0] * errors, initial=math.inf))
            if adequate is None and (
                (resolved and change <= 0.02 * before.distance + slack) or nodes > 4000
            ):
                adequate = coarse
            if change > 0.05 * before.distance + slack and level <= 3:
                # The coarse rule missed a feature, so it may have missed a basin too.
                self._multistart = Multistart(self.space, self.seed)
                basins = self.minima(objective, basins if objective.meter else ())
            else:
                every = level == 1 and change > 1e-9 * before.distance and not objective.meter
                basins = _moved(objective, basins, math.inf if every else 1.05)
            same, self.latest = basins[0].levels == before.levels, objective
            shift = np.abs(basins[0].u - before.u) if same else np.ones(len(before.u))
            # The tolerance loosens as nodes are added, since Sobol rules and kinks converge slowly.
            wanted = max(
                1e-8 if nodes < 4000 else 1e-6 if nodes < 16_000 else 1e-5, 10 * coarse.noise
            )
            close = shift <= np.maximum(wanted, 0 if errors is None else _NEGLIGIBLE * errors)
            exact = nodes < 4000 and errors is None
            steady = change <= (1e-6 if exact else 1e-3) * before.distance + slack
            if (
                same and close.all() and steady and (resolved or nodes > 4000)
            ) or nodes > _MOST_NODES:
                break
            if level > 1 and nodes <= len(coarse.norm.points):
                break
        return SearchResult(objective, adequate or objective, basins, shift)

    def run(self, objective_at: ObjectiveAt, known: Sequence[Basin] = ()) -> SearchResult:
        """Minimise at level 0 and then at finer ones. For `known`, see `follow`."""
        log.info("Searching the parameters")
        objective = objective_at(0)
        basins = self.follow(objective, known) if known else self.minima(objective)
        return self.refine(objective_at, objective, basins)


def _sensitivities(objective: Objective, basin: Basin) -> Array:
    if not len(basin.u):
        return basin.u
    r = objective.residuals(basin.levels, basin.u)
    return p_norms(objective.slopes(basin.levels, basin.u, r).T, objective.norm.p)


def _moved(objective: Objective, basins: list[Basin], reach: float) -> list[Basin]:
    """The `basins` of a coarser level. Only those within `reach` of the best descend again."""
    most = reach * (basins[0].distance + objective.floor) if reach < math.inf else reach
    near = [objective.descend(b) for b in basins if b.distance <= most]
    far = [replace(b, distance=objective.distance(b.levels, b.u)) for b in basins[len(near) :]]
    return _checked(objective, near + far, basins)
