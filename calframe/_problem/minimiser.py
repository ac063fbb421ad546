"""One minimisation from end to end: the search, its warnings and its intervals."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calframe._base.arrays import Array
from calframe._base.errors import InputError, Warn
from calframe._intervals.local_model import Linearised, LocalModel
from calframe._intervals.profile import LowerPoint
from calframe._intervals.propagation import Propagation
from calframe._intervals.target_error import (
    TargetError,
    residual_error,
    surrogate_error,
    too_few_for_noise,
)
from calframe._intervals.uncertainty import Uncertainty, quantify
from calframe._likelihood.kernel_likelihood import KernelFit
from calframe._likelihood.least_squares import least_squares
from calframe._linearisation.stencil import Stencil
from calframe._reality.anchoring import AnchoredFit, anchor
from calframe._reality.field_fit import FieldFit, require_smooth
from calframe._reality.noise_fit import NoiseFit
from calframe._search.discrete_norm import DiscreteNorm
from calframe._search.estimate import Estimate
from calframe._search.findings import findings, unidentified
from calframe._search.objective import ONE_SIDED_OFFSET, Objective
from calframe._search.search import Search, SearchResult
from calframe._simulation.meter import CallsSpent
from calframe._simulation.setup import Setup

# A profile that finds a lower point starts the search again, up to this many times.
_MOST_RESTARTS = 3
# With fewer degrees of freedom left, an anchored fit cannot tell noise from a discrepancy.
_FEW = 3
NormAt = Callable[[int], DiscreteNorm]


@dataclass(frozen=True, eq=False)
class Minimised:
    """A search, the `error` of its target, and what else the result reports."""

    found: SearchResult
    error: Callable[[], TargetError | None]
    anchored: AnchoredFit | None = None
    diagnostics: Mapping[str, Any] = field(default_factory=dict)


class Minimiser:
    """The minimisations of one problem. `setup` has the simulator that remembers its calls."""

    def __init__(self, setup: Setup, fit: FieldFit, search: Search, warn: Warn) -> None:
        self.setup, self.fit, self.search, self.warn = setup, fit, search, warn
        self.noise = NoiseFit(setup, fit, search) if setup.responses.noises else None

    def _objective(self, norm: DiscreteNorm, target: Array, offset: float = 0.0) -> Objective:
        section = self.setup.model.about(norm.centres).at(norm.points)
        return Objective(self.setup.parameters, norm, target, section, offset=offset)

    def _norm_at(self, discretize: NormAt) -> NormAt:
        """The norm at each level. A call at a level gives the values at those below it too."""
        levels, skipped = [discretize(0)], 0
        # A rule with few more nodes than there are parameters cannot tell them apart.
        while (
            not levels[0].exact
            and len(levels[0].points) < 2.5 * len(self.setup.parameters.free)
            and skipped < 4
        ):
            levels = [discretize(skipped := skipped + 1)]

        def norm_at(level: int) -> DiscreteNorm:
            while len(levels) <= level:
                levels.append(discretize(skipped + len(levels)))
                self.setup.model.share(*(norm.points for norm in levels[::-1]))
            return levels[level]

        return norm_at

    def least_squares(self) -> Minimised:
        if self.noise is not None:
            return Minimised(self.noise.maximum[1], self.noise.error)
        fitted, layout = least_squares(self.setup, self.search), self.setup.responses.layout
        response = layout.split(self.setup.responses.x)[1]
        weights = layout.factors**2 * np.bincount(response, fitted.weights) / np.bincount(response)
        used = {"weights": dict(zip(layout.responses, weights, strict=True))}
        return Minimised(fitted.found, fitted.error, None, used if len(weights) > 1 else {})

    def of_values(
        self, discretize: NormAt, values: Array, sd: ArrayLike | None, fitted: KernelFit | None
    ) -> Minimised:
        """The least distance from `values`. `fitted` is the norm, if it has a fitted kernel."""
        offset = 0.0 if self.setup.responses.pooled.exact else 1e-9
        found = self.search.run(
            lambda level: self._objective(discretize(level), values, offset),
            fitted.basins if fitted else (),
        )
        ratio = fitted.ratio if fitted else None
        return Minimised(found, lambda: residual_error(self.fit, found, sd, ratio))

    def of_surrogate(self, discretize: NormAt, fitted: KernelFit | None) -> Minimised:
        """The least distance from the field surrogate: the paper's estimator."""
        norm_at, fit = self._norm_at(discretize), self.fit
        if fit.responses.correlated:
            raise InputError(
                "Correlated noise cannot be served by a field surrogate alone, which takes noise "
                "as independent. Use estimator.anchored=true, or estimator=ols."
            )

        def objective_at(level: int) -> Objective:
            return self._objective(norm := norm_at(level), fit.target(norm, self.setup.simulator))

        found = self.search.run(objective_at, fitted.basins if fitted else ())

        def error() -> TargetError | None:
            own = surrogate_error(fit, found.coarse.norm, self.warn)
            return own or residual_error(fit, found, None, fitted.ratio if fitted else None)

        return Minimised(found, error, None, {"anchored": False})

    def anchor(self, *points: Array) -> AnchoredFit:
        """Reality about a least-squares pilot, whose calls also give the values at `points`."""
        if self.noise is not None and (anchored := self.noise.about_reality.anchored):
            return anchored
        responses = self.setup.responses
        self.setup.model.share(responses.x, responses.pooled.x, *points)
        return anchor(self.setup, self.fit, least_squares(self.setup, self.search, pilot=True))

    def of_anchored(self, discretize: NormAt, fitted: KernelFit | None) -> Minimised:
        """The least distance from reality as the simulator shapes it."""
        norm_at = self._norm_at(discretize)
        anchored = self.anchor(norm_at(0).points)
        reality, pilot = anchored.reality, anchored.pilot
        start = pilot.found.objective

        def objective_at(level: int) -> Objective:
            norm = norm_at(level)
            require_smooth(norm, reality.smoothness, self.setup.simulator)
            own = reality
            if norm.centres is not None:
                own = replace(reality, model=reality.model.about(norm.centres))
            if not np.isfinite(target := own.mean(norm.points)).all():
                raise _Unanchored(norm.points[~np.isfinite(target)][0])
            return self._objective(norm, target, ONE_SIDED_OFFSET)

        try:
            objective = objective_at(0).adopt_noise(start)
            best, *others = (replace(b, hessian_correction=None) for b in pilot.found.basins)
            known = [replace(best, from_initial=True), *others]
            basins = self.search.minima(objective, known)
            sd = np.sqrt(reality.noise_variances)
            error = pilot.error(self._row_sd(sd))
            errors = None if error is None else _rough_errors(pilot.found, error)
            found = self.search.refine(objective_at, objective, basins, errors)
        except _Unanchored as failure:
            self.warn(
                "failed_runs",
                f"At its least-squares fit the simulator gives no number at x = {failure.x}, so "
                "reality is fitted to the measurements alone, which is less reliable. Mend the "
                "simulator there, or narrow the inputs' bounds or the `domain`.",
            )
            return self.of_surrogate(discretize, fitted)

        def target_error() -> TargetError | None:
            if pilot.sd is None:
                return None
            if pilot.degrees_of_freedom < min(_FEW, self.setup.responses.degrees_of_freedom):
                self.warn(*too_few_for_noise())
            return TargetError(reality=reality, degrees_of_freedom=pilot.degrees_of_freedom)

        return Minimised(found, target_error, anchored, {"anchored": True})

    def _row_sd(self, sd: Array) -> Array | None:
        """Each stacked measurement's noise, from its response's; None if the pilot has it."""
        if self.noise is not None:
            return None
        readings = self.setup.responses.readings
        return np.concatenate(
            [own * np.sqrt(s.noise.relative) for own, s in zip(sd, readings, strict=True)]
        )

    def conclude(
        self, minimise: Callable[[], Minimised], intervals: bool
    ) -> tuple[Estimate, SearchResult]:
        """The estimate from `minimise`, as far as the limit on calls allows."""
        for restarts_left in range(_MOST_RESTARTS, -1, -1):
            try:
                done = minimise()
            except CallsSpent:
                return self.cut_short()
            try:
                known = self._uncertainty(done, restarts_left > 0) if intervals else None
                break
            except LowerPoint as lower:
                self.search.starts.append(lower.basin)
                if self.noise is not None:
                    self.noise = NoiseFit(self.noise.setup, self.noise.fit, self.search)
        found, space = done.found, self.setup.parameters
        flat: list[str] = []
        with suppress(CallsSpent):
            flat = unidentified(found.objective, found.basins[0])
        estimate = found.estimate(**done.diagnostics.get("norm", {}))
        more = {key: value for key, value in done.diagnostics.items() if key != "norm"}
        estimate = replace(estimate, diagnostics={**estimate.diagnostics, **more})
        if known is not None:
            estimate = known.applied(estimate, space)
        estimate = _for_predictions(estimate, done, known)
        sides, likelihood = (known.open, known.likelihood) if known else ({}, False)
        for warning in findings(found, estimate, flat, sides, likelihood):
            self.warn(*warning)
        if (meter := found.objective.meter) and meter.reached:
            self._warn_of_limit(
                "A better θ may exist, and the intervals may be missing or unchecked."
            )
        elif intervals and known is None:
            self.warn(
                "no_interval",
                "There are no intervals: nothing is left over to show the size of the noise, or "
                "the norm has no linear residuals. Give noise_sd, or add measurements.",
            )
        return estimate, found

    def _uncertainty(self, done: Minimised, watchful: bool) -> Uncertainty | None:
        for checked in (True, False):
            with suppress(CallsSpent):
                if (error := done.error()) is None:
                    return None
                pilot = None
                if done.anchored is not None:
                    fitted, sd = done.anchored.pilot, np.sqrt(done.anchored.reality.noise_variances)
                    pilot = (fitted.found, own) if (own := fitted.error(self._row_sd(sd))) else None
                seed = self.search.seed
                return quantify(
                    done.found, error, seed, pilot=pilot, watchful=watchful, checked=checked
                )
        return None

    def _warn_of_limit(self, consequence: str) -> None:
        self.warn(
            "not_converged",
            f"The search stopped at search.max_calls = {self.search.keys.max_calls}. "
            f"{consequence} Raise the limit, or give `initial` values and search.method=local.",
        )

    def cut_short(self) -> tuple[Estimate, SearchResult]:
        """The best θ so far, once the calls are spent."""
        if (found := self.search.so_far()) is None:
            raise InputError(
                f"search.max_calls = {self.search.keys.max_calls} is spent, and no θ tried has "
                "given a distance. Raise it, or give `initial` values and search.method=local."
            )
        self._warn_of_limit("This is the best θ so far, and it has no intervals.")
        return found.estimate(), found


class _Unanchored(Exception):
    def __init__(self, x: Array) -> None:
        self.x = x.tolist()


def _rough_errors(found: SearchResult, error: TargetError) -> Array:
    """The pilot's standard errors in unit coordinates, at most 1."""
    return np.minimum(np.sqrt(Propagation(found, error).field_variances), 1)


def _for_predictions(estimate: Estimate, done: Minimised, known: Uncertainty | None) -> Estimate:
    anchored, linearised = done.anchored, None
    if known is not None and known.moves is not None:
        stencil = Stencil.around(done.found.objective, done.found.basins[0], central=True)
        linearised = Linearised(stencil, known.moves, known.extremes)
    if anchored is not None and known is not None:
        anchored = replace(
            anchored, reality=replace(anchored.reality, extremes=known.pilot_extremes)
        )
    regions = known.regions if known else ()
    return replace(estimate, local=LocalModel(dict(estimate.theta), linearised, anchored, regions))
