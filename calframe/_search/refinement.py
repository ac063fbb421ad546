"""Judges one step from a quadrature to a finer one."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calframe._base.arrays import Array
from calframe._search.basin import Basin
from calframe._search.descent import descend_all
from calframe._search.discrete_norm import p_norms
from calframe._search.minima import distinct
from calframe._search.objective import Objective
from calframe._search.policy import FRUGAL
from calframe._search.settling import settled

# A move below this share of a standard error does not call for a finer quadrature.
_NEGLIGIBLE = 0.02
# Sobol rules and kinks converge slowly, so less is asked of a rule with more nodes than these, and
# no level is begun from one with more than the last.
_MANY_NODES, _VERY_MANY_NODES, _MOST_NODES = 4000, 16_000, 100_000
# The coarse rule serves for the intervals if the distance changes by less than the first share,
# and has missed a feature if it changes by more than the second. Both are judgements.
_ADEQUATE, _MISSED = 0.02, 0.05
# A change in the distance by this share is rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Refinement:
    """From the `coarse` objective, whose best minimum is `before`, to the `fine` one.

    `errors` are rough standard errors in unit coordinates, if the data are noisy.
    """

    coarse: Objective
    fine: Objective
    before: Basin
    errors: Array | None

    @property
    def nodes(self) -> int:
        return len(self.fine.norm.points)

    @cached_property
    def _change(self) -> float:
        return abs(self.fine.distance(self.before.levels, self.before.u) - self.before.distance)

    def _sensitivities(self, objective: Objective) -> Array:
        if not len(self.before.u):
            return self.before.u
        return p_norms(objective.slopes(self.before).T, objective.norm.p)

    @cached_property
    def _slack(self) -> float:
        """A change in the distance that rounding, or the noise, would hide."""
        slack = 1e-6 * self.fine.norm(self.fine.target)
        if self.errors is None:
            return slack
        return slack + float(np.min(self._sensitivities(self.fine) * self.errors, initial=math.inf))

    def _changes_by_under(self, share: float) -> bool:
        return self._change <= share * self.before.distance + self._slack

    @cached_property
    def _resolves_slopes(self) -> bool:
        """A small distance can hide a feature that the coarse rule misses; the slopes cannot."""
        if self.errors is None or self.nodes > _MANY_NODES:
            return True
        fine, coarse = self._sensitivities(self.fine), self._sensitivities(self.coarse)
        return bool(np.all(np.abs(fine - coarse) <= _MISSED * coarse))

    @property
    def coarse_is_adequate(self) -> bool:
        return self.nodes > _MANY_NODES or (
            self._resolves_slopes and self._changes_by_under(_ADEQUATE)
        )

    @property
    def missed_a_feature(self) -> bool:
        return not self._changes_by_under(_MISSED)

    def moved(self, basins: list[Basin], level: int) -> list[Basin]:
        """The coarse `basins` on the fine rule. Only those near the best descend again."""
        fine, reach = self.fine, FRUGAL.refined_within
        if level == 1 and self._change > 1e-9 * self.before.distance:
            reach = fine.policy.refined_within
        most = reach * (self.before.distance + fine.floor + 1e-300)
        near = descend_all(fine, [basin for basin in basins if basin.distance <= most])
        if fine.roughness.total:
            near = [settled(fine, basin, fine.roughness) for basin in near]
        far = [replace(b, distance=fine.distance(b.levels, b.u)) for b in basins[len(near) :]]
        return distinct(fine, near + far, basins)

    def shift(self, best: Basin) -> Array:
        """How far the `best` minimum has moved; the whole range if to other levels."""
        if best.levels != self.before.levels:
            return np.ones(len(best.u))
        return np.abs(best.u - self.before.u)

    def is_last(self, best: Basin, level: int) -> bool:
        """Whether θ has stopped moving, or no finer rule is to be had."""
        if self.nodes > _MOST_NODES or (level > 1 and self.nodes <= len(self.coarse.norm.points)):
            return True
        # On a poor emulator θ can crawl along a valley, under a rule that is already exact.
        if self.fine.section.uncertain and self._change <= _ROUNDING * self.before.distance:
            return True
        few = self.nodes < _MANY_NODES
        digits = 1e-8 if few else 1e-6 if self.nodes < _VERY_MANY_NODES else 1e-5
        allowed = np.maximum(
            max(digits, 10 * self.coarse.steps.precision),
            0 if self.errors is None else _NEGLIGIBLE * self.errors,
        )
        still = best.levels == self.before.levels and bool(np.all(self.shift(best) <= allowed))
        steady = self._changes_by_under(1e-6 if few and self.errors is None else 1e-3)
        steady = steady or self._change <= self.fine.roughness.total
        return still and steady and self._resolves_slopes
