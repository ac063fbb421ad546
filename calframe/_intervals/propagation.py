"""Carries the errors of the target and of the emulator onto a minimum, to first order."""

import math
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from calframe._algebra.normal import scaled_root
from calframe._base.arrays import Array
from calframe._intervals.cost import Cost
from calframe._intervals.influence import Influence
from calframe._intervals.profile import AGREEMENT, Intervals, Profile
from calframe._intervals.target_error import TargetError
from calframe._search.search import SearchResult

# Beyond this many rivals, the rest count as points.
_MOST_PROFILED = 4


class Propagation:
    """The uncertainty of one search's result, in unit coordinates. `p` replaces the norm's."""

    def __init__(self, search: SearchResult, errors: TargetError, p: float | None = None) -> None:
        self.search, self.errors, self.objective = search, errors, search.coarse
        best = search.best
        self.cost = Cost(p or self.objective.norm.p, self.objective.residuals(best.levels, best.u))
        self.multiplier = float(stdtrit(min(errors.degrees_of_freedom, 1e9), 0.975))

    @cached_property
    def _first(self) -> tuple[Influence, Array]:
        """The best minimum, and its covariance from the target. Curvature costs calls."""
        # Classical standard errors, as NIST certifies them, leave the curvature out.
        curved = self.errors.residual_sd is None and self.objective.policy.always_curved
        curved |= self.errors.covariance is not None
        local = Influence(self.objective, self.cost, self.search.best, curved)
        return local, self._field(local)

    @property
    def field_variances(self) -> Array:
        """Each parameter's from the target, before any curvature is allowed for."""
        return np.maximum(self._first[1].diagonal(), 0)

    @cached_property
    def misfits(self) -> bool:
        """Whether the least cost is more than the target's error accounts for."""
        local = self._first[0]
        return bool(local.value > self.rises(local, self.field_variances).max(initial=0))

    @cached_property
    def local(self) -> Influence:
        local = self._first[0]
        if local.curved or self.errors.residual_sd is not None or not self.misfits:
            return local
        return Influence(self.objective, self.cost, local.basin, True)

    @cached_property
    def parts(self) -> tuple[Array, Array]:
        """The covariances (q, q) that are due to the target and to the emulator."""
        field = self._first[1] if self.local is self._first[0] else self._field(self.local)
        return field, self.local.variance_inflation * self.local.emulator_covariance

    @cached_property
    def variances(self) -> Array:
        """Each parameter's, from all sources."""
        return np.maximum(np.sum(self.parts, axis=0).diagonal(), 0) + self.numerical

    @cached_property
    def numerical(self) -> Array:
        """Each parameter's variance from the quadrature, and from the simulator's rounding."""
        along = self.search.objective.roughness.along
        rounding = along**2 / len(self.search.shift) * self.local.inverse.diagonal() if along else 0
        return self.search.shift**2 + rounding

    def root(self, covariance: Array) -> Array:
        """R, with RᵀR the `covariance`, and with any narrow direction that rounding has lost."""
        if not (local := self.local).ill_conditioned or self.objective.section.uncertain:
            return scaled_root(covariance)
        return scaled_root(self._of_sums(local.gain_along_axes)) @ local.axes.T

    def _field(self, local: Influence) -> Array:
        if self.errors.covariance is not None and local.basin is self.search.best:
            return self.errors.covariance
        return self._of_sums(local.gain)

    def _of_sums(self, weights: Array) -> Array:
        """The covariance of sums (l, R) of the target's error in the residuals."""
        errors = self.errors
        if errors.residual_sd is not None:
            return weights * errors.residual_sd**2 @ weights.T
        if errors.reality is None or not len(weights):
            return np.zeros((len(weights),) * 2)
        return errors.reality.project(self.objective.norm.points, self.objective.pull_back(weights))

    def rises(self, local: Influence, variances: Array) -> Array:
        """The rise in each profile at which a quadratic cost gives the linearised interval.

        For least squares that is the likelihood ratio's. Where a parameter has no slope to go by,
        the other parameters' rise stands in.
        """
        inverse = local.inverse.diagonal()
        ratios = np.maximum(variances, 0) / np.where(inverse > 0, inverse, np.inf)
        if (blind := inverse <= 0).any():
            even = np.full((1, len(local.r)), len(local.r) ** -0.5)
            ratios[blind] = ratios.max() or self._of_sums(even)[0, 0]
        return self.multiplier**2 / 2 * ratios

    @cached_property
    def rivals(self) -> list[tuple[Influence, float]]:
        """The other minima that could be the lowest, each with the share of the margin left."""
        best, t = self.local, self.multiplier
        others = [Influence(self.objective, self.cost, b, False) for b in self.search.basins[1:]]
        if not (others := [other for other in others if np.isfinite(other.value)]):
            return []
        emulated = [o.variance_inflation * o.emulator_cost_variance() for o in (best, *others)]
        variances, margin = emulated[0] + np.array(emulated[1:]), 1e-9 * best.value
        if (sd := self.errors.residual_sd) is not None:
            margin += t**2 / 2 * float(np.mean(sd**2))
        else:
            gaps = np.array([other.psi - best.psi for other in others])
            variances += np.maximum(self._of_sums(gaps).diagonal(), 0)
        margins = t * np.sqrt(variances) + margin + self.objective.floor**2 + 1e-300
        left = 1 - np.maximum([other.value - best.value for other in others], 0) / margins
        return [
            (other, float(share)) for other, share in zip(others, left, strict=True) if share > 0
        ]

    def intervals(self, local: Influence, rises: Array, watchful: bool) -> Intervals:
        """The intervals about one minimum. A negative rise leaves its parameter as a point."""
        fine, gradient = self.search.objective, local.psi @ local.slopes
        # A rise lost in rounding cannot be checked, nor does it need to be unless the cost is flat.
        lost = 1e3 * (
            min(fine.steps.precision, 1e-5) * local.value
            + math.sqrt(2 * local.value) * fine.floor / 1e3
        )
        lost += 1e6 * fine.floor**2 + 1e-140
        checked = (rises > lost) | local.flat
        # A profile's ends give a deviance's standard errors too, so they are found more closely.
        agreement = AGREEMENT / 4 if self.errors.profiled else AGREEMENT
        inverse = local.inverse if local.ill_conditioned else None
        profile = Profile(fine, local.basin, gradient, local.hessian, watchful, agreement, inverse)
        return profile.intervals(
            np.where(local.flat & (rises >= 0), np.maximum(rises, lost), rises), checked
        )

    def rival_intervals(self, main: Intervals) -> list[Intervals]:
        """Those about each rival, for the parameters whose whole range `main` does not hold."""
        boxes, whole = [], np.ptp(main.ends, axis=0) >= 1
        for number, (local, share) in enumerate(self.rivals):
            rises = np.full(len(local.basin.u), -1.0)
            if number < _MOST_PROFILED and len(rises):
                covariance = (
                    self._field(local) + local.variance_inflation * local.emulator_covariance
                )
                rises = np.where(whole, -1, share * self.rises(local, covariance.diagonal()))
            boxes.append(self.intervals(local, rises, False))
            whole |= np.ptp(boxes[-1].ends, axis=0) >= 1
        return boxes
