"""Chooses the next runs from those so far, whatever their order.

Whole curves show their own misfit, so the design descends from the best and then surrounds the
minimum. Runs at single points, and those of a random simulator, come in waves about the minimum of
their emulator.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from calframe._base.arrays import Array
from calframe._base.errors import log
from calframe._base.text import format_theta
from calframe._design.aim import Aim, Finding
from calframe._design.approach import Approach, competitors
from calframe._design.ellipsoid import Ellipsoid
from calframe._design.evidence import Evidence
from calframe._design.localisation import gives_curves, localise
from calframe._design.waves import wave
from calframe._search.tally import EXPLAINED
from calframe._simulation.design import Plan
from calframe._simulation.simulator import Runs
from calframe._surrogates.training import Trainer, is_finished

# An open-ended design stops once the emulator's error is this share of the measurements'. That adds
# 2% to an interval, and so leaves room for another surrogate or estimator to add under a tenth.
SHARP = 0.2
# The limits below are chosen.
# A run checks the estimate if it lies within this many standard errors of it.
_CHECKS = 0.3
# Spare runs widen the patch by these factors, for a posterior that allows for a discrepancy.
_RINGS = 3.0, 9.0
# Beyond this many runs near an estimate, for each parameter and one more, others add nothing.
_SATED = 8
# The share of a fixed budget that is kept for the last refinements.
_KEPT = 0.15
# A wave has this many runs for each variable, or else this share of those so far.
_LEAST_WAVE, _GROWTH = 2, 0.2
# Once the estimates are served by so many points for each variable, or by so many in all, the rest
# of a budget fills Θ.
_AMPLE, _MOST_AIMED = 100, 2000
# The leaders of other basins that are looked at.
_MOST_RIVALS = 6


@dataclass(frozen=True, eq=False)
class Chooser:
    """Chooses the points of a `plan`, up to `budget` in all.

    If `open_ended`, it stops when more would add nothing. `batch` is the number to choose at a
    time; by default, as many as can be chosen before their results are needed. If `started`, the
    runs so far serve as the start, however few.
    """

    aim: Aim
    trainer: Trainer
    plan: Plan
    budget: int
    open_ended: bool
    batch: int | None
    started: bool = False

    @property
    def start(self) -> int:
        """How many space-filling points come first."""
        batch = self.batch or 1
        return min(math.ceil(self.fewest / batch) * batch, self.budget)

    @property
    def fewest(self) -> int:
        """Those that every design of this plan and seed begins with, in any release."""
        size, whole = self.plan.size, not (self.plan.across.names or self.trainer.random)
        return max(2 * size + 2, 8) if whole else self.plan.least_start

    def after(self, runs: Sequence[Runs]) -> Array:
        """The next points; none if the design has ended."""
        done = np.hstack([runs[0].x, runs[0].theta])
        if (left := self.budget - len(done)) <= 0:
            return done[:0]
        turn = _Turn(self, runs, done[np.isfinite(done).all(axis=1)], left)
        if len(done) < self.start and not self.started:
            return turn.scattered(self.start - len(done))
        if is_finished(runs).sum() < self.plan.size + 2 or not self.plan.space.free:
            return turn.scattered(self.batch or self.plan.size + 2)[:left]
        points = turn.of_curves() if gives_curves(runs[0], self.trainer) else turn.of_points()
        if points is None:
            return done[:0]
        points = turn.new_among(points)
        if missing := min(turn.count or 1, left) - min(len(points), turn.count or 1):
            points = turn.new_among(np.vstack([points, turn.scattered(missing)]))
        return points[:left]


class _Turn:
    """One choice, after the points that are `done` and with so many `left`."""

    def __init__(self, chooser: Chooser, runs: Sequence[Runs], done: Array, left: int) -> None:
        self._chooser, self._runs, self._done, self._left = chooser, runs, done, left
        self._plan, self._space = chooser.plan, chooser.plan.space
        self._rng = np.random.default_rng([chooser.trainer.seed, 6, len(done)])
        self.count = chooser.batch

    def new_among(self, points: Array) -> Array:
        """Those that are allowed, and neither done nor repeated."""
        points = points[self._plan.joint.allows(points)]
        gaps = cdist(points, np.vstack([self._done, points]), "chebyshev")
        first = (gaps == 0).argmax(axis=1) == len(self._done) + np.arange(len(points))
        return np.asarray(points[first])

    def scattered(self, count: int) -> Array:
        """The next of the space-filling points."""
        points = self._plan.start(len(self._done) + count, self._chooser.trainer.seed)
        return self.new_among(points)[:count]

    def _report(self, ellipsoid: Ellipsoid, ratio: float) -> None:
        theta = format_theta(self._space.show(self._space.label(ellipsoid.theta)), 4)
        widening = math.hypot(1, ratio) - 1
        share = f"adds {widening:.0%} to" if widening < 1 else "makes up most of"
        runs = len(self._done) * self._plan.cost
        message = "After %d runs the best fit is %s, and the emulator %s the intervals"
        log.info(message, runs, theta, share, extra={"lasting": True})

    def of_points(self) -> Array | None:
        chooser = self._chooser
        local = localise(chooser.aim, chooser.trainer, self._runs, aimed=True)
        if not local.minima:
            return self.scattered(self.count or self._plan.least_start)
        worst = max(local.findings, key=lambda each: each.ratio)
        self._report(local.findings[0].ellipsoid, worst.ratio)
        if chooser.open_ended and worst.ratio <= SHARP and len(self._done) >= self._plan.usual:
            return None
        count = self.count or max(_LEAST_WAVE * self._plan.size, round(_GROWTH * len(self._done)))
        served = worst.ratio <= SHARP or local.is_good_everywhere or len(self._done) > _MOST_AIMED
        if served and len(self._done) >= _AMPLE * self._plan.size and not chooser.trainer.random:
            return self.scattered(self.count or self._left)
        if local.is_good_everywhere:
            # One emulator serves all of Θ, and goes on doing so best if the runs fill it.
            return self.scattered(count)
        failed = np.hstack([self._runs[0].x, self._runs[0].theta])[~is_finished(self._runs)]
        return wave(local, self._plan, self._done, failed, count, self._rng)

    @cached_property
    def _evidence(self) -> Evidence:
        return Evidence(self._runs, self._chooser.aim.responses, self._space)

    @cached_property
    def _competitors(self) -> list[Approach]:
        return competitors(self._evidence)

    @cached_property
    def _findings(self) -> list[Finding]:
        chooser = self._chooser
        return localise(
            chooser.aim, chooser.trainer, self._runs, aimed=True, everywhere=False
        ).findings

    def of_curves(self) -> Array | None:
        if (lacking := self._at_bare_levels()) is not None:
            return lacking
        if self._left == 1:
            return self._check()
        # The last run is kept for the check.
        self.count = self.count and min(self.count, self._left - 1)
        points = self._next_curves()
        return points if points is None else points[: self._left - 1]

    def _next_curves(self) -> Array | None:
        chooser, best = self._chooser, self._competitors[0]
        if not best.is_pinned:
            self._report(best.ellipsoid, best.error if best.has_arrived else math.inf)
        if not best.has_arrived:
            return best.advance(self.count, self._rng)
        q = len(self._space.free)
        kept = int(np.clip(round(_KEPT * chooser.budget), q + 2, _SATED * (q + 1)))
        spare = self._left - kept - (0 if best.is_pinned else 2 * q)
        searching = self._evidence.unexplained > EXPLAINED or len(self._space.combinations()) > 1
        if searching and spare > 0 and len(self._done) < self._plan.usual - kept:
            return self._elsewhere(spare)
        for approach in self._competitors[: None if spare > 0 else 1]:
            if not approach.is_pinned:
                return approach.advance(self.count, self._rng)
        if spare > 0 and not chooser.open_ended:
            return self._spare(spare)
        return self._sharpen()

    def _at_bare_levels(self) -> Array | None:
        """Runs at the best run's levels, if those have too few for slopes."""
        evidence, q = self._evidence, len(self._space.free)
        if (lacking := q + 1 - int(evidence.peers(0).sum())) <= 0:
            return None
        return self._at_levels(0, self.count or lacking)

    def _at_levels(self, run: int, count: int) -> Array:
        units = self._rng.random((4 * count, len(self._space.free)))
        thetas = self._space.from_unit(np.round(units * 1024) / 1024, self._evidence.levels[run])
        return self.new_among(self._space.rounded(thetas))[:count]

    def _rival_steps(self, most: int) -> Array:
        """A step down from each of the best runs that may lead to another minimum."""
        evidence, best, steps = self._evidence, self._competitors[0].ellipsoid, [self._done[:0]]
        apart = ~best.is_near(evidence.thetas[evidence.leaders])
        for leader in evidence.leaders[apart][:_MOST_RIVALS]:
            if evidence.peers(leader).sum() <= len(self._space.free):
                steps.append(self._at_levels(leader, 1))
            elif (approach := Approach(evidence, leader)).descends:
                steps.append(self.new_among(approach.steps(1)))
            if sum(map(len, steps)) >= most:
                break
        return np.vstack(steps)

    def _elsewhere(self, spare: int) -> Array:
        """Half of the runs descend in other basins, and half look for more."""
        count = self.count or min(2, spare)
        steps = self._rival_steps(math.ceil(count / 2))
        return np.vstack([steps, self.scattered(count - len(steps))])

    def _spare(self, spare: int) -> Array:
        """Uses for the runs of a fixed budget that the best minimum does not need."""
        best, q = self._competitors[0], len(self._space.free)
        distances = best.ellipsoid.distances(self._evidence.thetas) / best.ellipsoid.radius
        for factor in _RINGS:
            wide = best.ellipsoid.widened(factor)
            within = np.sum((distances > factor / 2) & (distances <= 1.5 * factor))
            room = np.linalg.norm(best.ellipsoid.axes, axis=1).max() * wide.radius * factor < 0.5
            if room and within < 2 * q + 2:
                count = self.count or min(2 * q + 2 - int(within), spare)
                return wide.on_surface(count, self._rng)
        steps = self._rival_steps(self.count or 2)
        count = self.count or (len(steps) if len(steps) else max(spare // 2, 1))
        return np.vstack([steps, self.scattered(count - len(steps))])

    def _sharpen(self) -> Array | None:
        """Runs about the estimate that the emulator serves worst, and at last one at θ̂."""
        q, worst = len(self._space.free), max(self._findings, key=lambda each: each.ratio)
        self._report(self._findings[0].ellipsoid, worst.ratio)
        near = int(worst.ellipsoid.is_near(self._evidence.thetas).sum())
        if self._chooser.open_ended and (worst.ratio <= SHARP or near >= _SATED * (q + 1)):
            final = self._findings[0].ellipsoid
            checked = final.distances(self._done).min() <= _CHECKS or worst.ratio > SHARP
            if checked or not len(check := self._check()):
                return None
            self.count = None
            return check
        count = max(2 * q + 1 - near, q + 1) if worst.ratio > SHARP else self._left - 1
        nearest = int(worst.ellipsoid.distances(self._evidence.thetas).argmin())
        approach = Approach(self._evidence, nearest)
        return approach.around(worst.ellipsoid, self.count or count, self._done[:0], self._rng)

    def _check(self) -> Array:
        """The run at the default estimate, unless it has been made."""
        best = self._competitors[0]
        final = self._findings[0].ellipsoid if best.has_arrived else best.ellipsoid
        return self.new_among(final.snapped(final.u[None]))
