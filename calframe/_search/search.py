"""The one search: find the minima over Θ, polish them, then refine the quadrature."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Literal

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError, log
from calframe._base.options import Nested
from calframe._data.variables import Space
from calframe._search.basin import Basin
from calframe._search.descent import ROUGH, Effort, descend_all
from calframe._search.estimate import Estimate, Minimum
from calframe._search.gauss_newton import FIRST_RADIUS
from calframe._search.minima import distinct, polish
from calframe._search.objective import Objective, ObjectiveAt
from calframe._search.refinement import Refinement
from calframe._search.scan import Scan
from calframe._search.starts import initial_basin, middle
from calframe._search.weak_directions import resolve_weak_directions
from calframe._search.wrapping import beyond_bounds

# Beyond this level, a rule that changes the distance has only a slowly converging kink to resolve.
_LAST_RESCAN = 3
# A local search's first step may go this share of each range, as its start may be far off.
_LOCAL_RADIUS = 0.2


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

    @classmethod
    def unrefined(cls, objective: Objective, basins: list[Basin]) -> "SearchResult":
        """The minima of a norm that needs no quadrature."""
        return cls(objective, objective, basins, np.zeros(len(basins[0].u)))

    @property
    def best(self) -> Basin:
        return self.basins[0]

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
    unexplored : list of (ratio, θ)
        An emulator's minima that were passed over for lack of runs, with their distances as
        multiples of the best.
    unfinished : list of str or None
        See `Scan`.
    wrapping : set of str
        The parameters whose two bounds have given the same outputs.
    """

    def __init__(self, space: Space, seed: int, keys: SearchKeys | None = None) -> None:
        self.space, self.seed, self.keys = space, seed, keys or SearchKeys()
        self.starts: list[Basin] = []
        self.unexplored: list[tuple[float, Array]] = []
        self.unfinished: list[str] | None = None
        self.wrapping: set[str] = set()
        self.latest: Objective | None = None
        self._scan = Scan(space, seed)

    def local_starts(self) -> list[Basin]:
        """The initial value, with the middle of the bounds for whatever has none."""
        space = self.space
        given = [basin for levels in space.combinations() for basin in initial_basin(space, levels)]
        return given or [Basin(middle(space), levels) for levels in space.combinations()]

    def minima(
        self, objective: Objective, earlier: Sequence[Basin] = (), *, rough: bool = False
    ) -> list[Basin]:
        """The local minima, best first. The `earlier` ones are those of a similar distance."""
        self.latest = objective
        if self.keys.method == "local":
            reached = self._local_minima(objective, earlier)
        else:
            reached = self._scan.minima(objective, list(earlier), self.starts)
            self.unfinished = self.unfinished if earlier else self._scan.unfinished
        if reached and (self.keys.method == "global" or any(v.period for v in self.space.free)):
            reached += self._beyond_bounds(objective, min(reached, key=lambda b: b.distance))
        basins = distinct(objective, self._believed(objective, [*dict.fromkeys(reached)]), earlier)
        if rough:
            return basins
        if objective.policy.scans_in_stages:
            resolve_weak_directions(objective, basins[0])
        return polish(objective, basins)

    def _beyond_bounds(self, objective: Objective, best: Basin) -> list[Basin]:
        starts = dict(beyond_bounds(objective, best))
        self.wrapping |= {self.space.free[j].name for j in starts}
        return descend_all(objective, list(starts.values()), ROUGH)

    def _believed(self, objective: Objective, basins: list[Basin]) -> list[Basin]:
        """Those where an emulator has been explored, if there are any."""
        if not (objective.section.uncertain and basins):
            return basins
        thetas = np.array([self.space.from_unit(basin.u, basin.levels) for basin in basins])
        explored = objective.section.explored(thetas, closely=True)
        explored &= np.isfinite([b.distance for b in basins])
        if not explored.any():
            return basins
        least = min(basin.distance for basin in compress(basins, explored)) + objective.floor
        for basin, theta in compress(zip(basins, thetas, strict=True), ~explored):
            self.unexplored.append((basin.distance / (least + 1e-300), theta))
        return list(compress(basins, explored))

    def _local_minima(self, objective: Objective, earlier: Sequence[Basin]) -> list[Basin]:
        starts = [*(earlier or self.local_starts()), *self.starts]
        for start in starts:
            objective.note(start.levels, start.u, objective.distance(start.levels, start.u))
        objective.measure_precision(objective.best)
        radius = FIRST_RADIUS if earlier else _LOCAL_RADIUS * math.sqrt(len(self.space.free))
        return descend_all(objective, starts, Effort(rough=True, radius=radius))

    def follow(self, objective: Objective, earlier: Sequence[Basin]) -> list[Basin]:
        """The minima of a distance so like that of the `earlier` ones that no scan is needed."""
        self.latest = objective
        objective.measure_precision(earlier[0])
        reached = self._believed(objective, descend_all(objective, earlier, ROUGH))
        return polish(objective, distinct(objective, reached, earlier))

    def so_far(self) -> SearchResult | None:
        """The lowest point met, if the search had to end early."""
        if (objective := self.latest) is None or not math.isfinite(objective.best.distance):
            return None
        return SearchResult.unrefined(objective, [objective.best])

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
            step = Refinement(objective, objective_at(level, objective.steps), basins[0], errors)
            log.info("Refining the norm to %d points", step.nodes)
            step.fine.roughness = objective.roughness
            if adequate is None and step.coarse_is_adequate:
                adequate = step.coarse
            if step.missed_a_feature and level <= _LAST_RESCAN:
                # The coarse rule may have missed a basin too.
                self._scan = Scan(self.space, self.seed)
                basins = self.minima(step.fine, basins)
            else:
                basins = step.moved(basins, level)
            objective = self.latest = step.fine
            shift = step.shift(basins[0])
            if step.is_last(basins[0], level):
                break
        return SearchResult(objective, adequate or objective, basins, shift)

    def run(self, objective_at: ObjectiveAt, earlier: Sequence[Basin] = ()) -> SearchResult:
        """Minimise at level 0 and then at finer ones. For `earlier`, see `follow`."""
        log.info("Searching the parameters")
        objective = objective_at(0, None)
        basins = self.follow(objective, earlier) if earlier else self.minima(objective)
        return self.refine(objective_at, objective, basins)
