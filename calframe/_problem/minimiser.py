"""The distances that estimators minimise, each with the error of its target."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from calframe._base.arrays import Array
from calframe._base.errors import InputError, Warn
from calframe._intervals.profile import LowerPoint
from calframe._intervals.propagation import Propagation
from calframe._intervals.target_error import (
    TargetError,
    residual_error,
    surrogate_error,
    too_few_for_noise,
)
from calframe._likelihood.kernel_likelihood import KernelFit
from calframe._linearisation.lineariser import Lineariser
from calframe._linearisation.steps import StepSizes
from calframe._problem.conclusion import Minimised, conclude, cut_short, pilot_error
from calframe._reality.anchoring import AnchoredFit
from calframe._reality.field_fit import FieldFit, require_smooth
from calframe._reality.noise_fit import NoiseFit, WorkingFit
from calframe._search.discrete_norm import DiscreteNorm
from calframe._search.estimate import Estimate
from calframe._search.objective import ONE_SIDED_OFFSET, Objective
from calframe._search.search import Search, SearchResult
from calframe._simulation.meter import CallsSpent
from calframe._simulation.setup import Setup

# A profile that finds a lower point starts the search again, up to this many times.
_MOST_RESTARTS = 3
# With fewer degrees of freedom left, an anchored fit cannot tell noise from a discrepancy.
_FEW = 3
# A rule needs this many nodes for each parameter to tell them apart. Up to four levels are skipped.
_NODES_PER_PARAMETER, _MOST_SKIPPED = 2.5, 4
# A rule sees a feature if its largest slope is this share of that at the measurements. Chosen.
_SEEN = 0.5
# The relative offset for noisy values, which gives the digits that NIST certifies.
_OFFSET = 1e-9
NormAt = Callable[[int], DiscreteNorm]


class Minimiser:
    """The minimisations of one problem, and what they have fitted so far.

    Parameters
    ----------
    setup : Setup
        With the real measurements, and a simulator that remembers its calls.
    about_reality : bool
        Whether the estimator allows for a discrepancy, and so gets working measurements.

    Attributes
    ----------
    latest : SearchResult or None
        The search behind the last estimate.
    """

    def __init__(self, setup: Setup, fit: FieldFit, search: Search, about_reality: bool) -> None:
        self.setup, self.search, self._about_reality = setup, search, about_reality
        self.noise = NoiseFit(setup, fit, search)
        self.latest: SearchResult | None = None

    @cached_property
    def working(self) -> WorkingFit:
        """The measurements as the estimator sees them."""
        return self.noise.working if self._about_reality else WorkingFit(self.setup, self.noise.fit)

    @property
    def used(self) -> WorkingFit:
        """Those, or the real ones if nothing has asked for them."""
        return self.working if "working" in vars(self) else WorkingFit(self.setup, self.noise.fit)

    def estimate(self, minimise: Callable[[], Minimised], intervals: bool, warn: Warn) -> Estimate:
        """The estimate from `minimise`, as far as the limit on calls allows."""
        restarts_left = _MOST_RESTARTS
        while True:
            try:
                minimised = minimise()
            except CallsSpent:
                return self.cut_short(warn)
            try:
                estimate = conclude(minimised, self.search, intervals, restarts_left > 0, warn)
            except LowerPoint as lower:
                self.search.starts.append(lower.basin)
                self.noise = NoiseFit(self.setup, self.noise.fit, self.search)
                restarts_left -= 1
            else:
                self.latest = minimised.search
                return estimate

    def cut_short(self, warn: Warn) -> Estimate:
        """The best θ so far, once the calls are spent."""
        self.latest = cut_short(self.search, warn)
        return self.latest.estimate()

    def _objective(
        self, norm: DiscreteNorm, target: Array, steps: StepSizes | None, offset: float = 0.0
    ) -> Objective:
        section = self.setup.model.about(norm.centres).at(norm.points)
        return Objective(
            Lineariser(self.setup.parameters, section, steps), norm, target, offset=offset
        )

    def _norm_at(self, discretize: NormAt) -> NormAt:
        """The norm at each level. A call at a level gives the values at those below it too."""
        levels, skipped = [discretize(0)], 0
        fewest = _NODES_PER_PARAMETER * len(self.setup.parameters.free)
        while not levels[0].exact and len(levels[0].points) < fewest and skipped < _MOST_SKIPPED:
            levels = [discretize(skipped := skipped + 1)]

        def norm_at(level: int) -> DiscreteNorm:
            while len(levels) <= level:
                levels.append(discretize(skipped + len(levels)))
                self.setup.model.share(*(norm.points for norm in levels[::-1]))
            return levels[level]

        return norm_at

    def least_squares(self) -> Minimised:
        """The maximum likelihood, if the simulator is right."""
        noise, responses = self.noise, self.setup.responses
        search, diagnostics = noise.maximum.search, {}
        if responses.plain and len(responses.readings) > 1:
            assert search.objective.factor is not None
            # `split` divides by each response's factor, where the weights must be multiplied by it.
            pairs = zip(
                responses.split(1 / search.objective.factor), responses.readings, strict=True
            )
            diagnostics["weights"] = {readings.name: np.mean(sd**-2.0) for sd, readings in pairs}

        def error() -> TargetError | None:
            if (residual := noise.residual_noise()).sd is None:
                return None
            return TargetError(
                residual_sd=residual.sd,
                degrees_of_freedom=residual.degrees_of_freedom,
                profiled=residual.profiled,
                covariance=residual.covariance,
            )

        return Minimised(search, error, None, diagnostics)

    def of_values(
        self, discretize: NormAt, values: Array, sd: ArrayLike | None, kernel: KernelFit | None
    ) -> Minimised:
        """The least distance from `values`. `kernel` is the norm's, if it has fitted one."""
        offset = 0.0 if self.setup.responses.pooled.exact else _OFFSET
        search = self.search.run(
            lambda level, steps: self._objective(discretize(level), values, steps, offset),
            kernel.basins if kernel else (),
        )
        ratio = kernel.ratio if kernel else None
        fitted = {"discrepancy": kernel.settings} if kernel and kernel.settings else {}
        return Minimised(
            search, lambda: residual_error(self.working.fit, search, sd, ratio), None, fitted
        )

    def of_surrogate(self, discretize: NormAt, kernel: KernelFit | None, warn: Warn) -> Minimised:
        """The least distance from the field surrogate: the paper's estimator."""
        norm_at, fit = self._norm_at(discretize), self.working.fit
        if fit.responses.correlated:
            raise InputError(
                "Correlated noise cannot be served by a field surrogate alone, which takes noise "
                "as independent. Use estimator.anchored=true, or estimator=ols."
            )

        def objective_at(level: int, steps: StepSizes | None) -> Objective:
            norm = norm_at(level)
            return self._objective(norm, fit.target(norm, self.setup.simulator), steps)

        search = self.search.run(objective_at, kernel.basins if kernel else ())

        def error() -> TargetError | None:
            of_surrogate = surrogate_error(fit, search.coarse.norm, warn)
            return of_surrogate or residual_error(
                fit, search, None, kernel.ratio if kernel else None
            )

        return Minimised(search, error, None, {"anchored": False})

    def anchor(self, *points: Array) -> AnchoredFit:
        """Reality about a least-squares pilot, whose calls also give the values at `points`."""
        responses = self.setup.responses
        self.setup.model.share(responses.x, responses.pooled.x, *points)
        anchored = self.noise.about_reality.anchored
        assert anchored is not None
        return anchored

    def of_anchored(self, discretize: NormAt, kernel: KernelFit | None, warn: Warn) -> Minimised:
        """The least distance from reality as the simulator shapes it."""
        norm_at = self._norm_at(discretize)
        anchored = self.anchor(norm_at(0).points)
        try:
            search = self._search_anchored(self._resolving(norm_at, anchored), anchored)
        except _Unanchored as failure:
            warn(
                "failed_runs",
                f"At its least-squares fit the simulator gives no number at x = {failure.x}, so "
                "reality is fitted to the measurements alone, which is less reliable. Mend the "
                "simulator there, or narrow the inputs' bounds or the `domain`.",
            )
            return self.of_surrogate(discretize, kernel, warn)

        def error() -> TargetError | None:
            if anchored.pilot_sd is None:
                return None
            left = anchored.reality.degrees_of_freedom
            if left < min(_FEW, self.working.setup.responses.degrees_of_freedom):
                warn(*too_few_for_noise())
            return TargetError(reality=anchored.reality, degrees_of_freedom=left)

        return Minimised(search, error, anchored, {"anchored": True})

    def _resolving(self, norm_at: NormAt, anchored: AnchoredFit) -> NormAt:
        """From the first level that sees the pilot's slopes, or has as many nodes as the data.

        A rule that steps over a narrow feature would lead the search away from it.
        """
        stencil, measured, skipped = (
            anchored.reality.anchor.stencil,
            self.setup.responses.pooled.x,
            0,
        )

        def steepest(x: Array) -> Array:
            slopes = stencil.expand(self.setup.model.at(x))[1]
            return np.asarray(np.abs(slopes).max(axis=0, initial=0))

        while skipped < _MOST_SKIPPED:
            norm = norm_at(skipped)
            if norm.exact or len(norm.points) >= len(measured):
                break
            if np.all(steepest(norm.points) >= _SEEN * steepest(measured)):
                break
            skipped += 1
        return lambda level: norm_at(level + skipped)

    def _search_anchored(self, norm_at: NormAt, anchored: AnchoredFit) -> SearchResult:
        reality, pilot = anchored.reality, anchored.pilot

        def objective_at(level: int, steps: StepSizes | None) -> Objective:
            norm, expanded = norm_at(level), reality
            require_smooth(norm, reality.smoothness, self.setup.simulator)
            if norm.centres is not None:
                expanded = replace(reality, model=reality.model.about(norm.centres))
            if not np.isfinite(target := expanded.mean(norm.points)).all():
                raise _Unanchored(norm.points[~np.isfinite(target)][0])
            return self._objective(norm, target, steps, ONE_SIDED_OFFSET)

        objective = objective_at(0, pilot.objective.steps)
        best, *others = (basin.restarted() for basin in pilot.basins)
        basins = self.search.minima(objective, [replace(best, from_initial=True), *others])
        errors = None
        if (error := pilot_error(anchored)) is not None:
            errors = np.minimum(np.sqrt(Propagation(pilot, error).field_variances), 1)
        return self.search.refine(objective_at, objective, basins, errors)


class _Unanchored(Exception):
    def __init__(self, x: Array) -> None:
        self.x = x.tolist()
