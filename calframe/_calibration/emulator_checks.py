"""Judges whether an emulator is good enough where the estimate lies, and what would mend it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from calframe._base.arrays import Array, spread
from calframe._base.text import in_words
from calframe._calibration.assembly import Assembly
from calframe._design.aim import NEGLIGIBLE
from calframe._design.chooser import SHARP
from calframe._design.evidence import values_at
from calframe._design.patches import LocalFit
from calframe._intervals.cost import Cost
from calframe._intervals.influence import Influence
from calframe._problem.problem import Problem
from calframe._search.basin import basin_at
from calframe._search.estimate import Estimate
from calframe._search.tally import EXPLAINED
from calframe._surrogates.training import Training

# The runs are too few if the emulator's error in a parameter exceeds the measurements' own.
_TOO_FEW = 1.0
# The limits below are chosen.
# An emulator whose whole error is within this share of one measurement's noise is not to blame.
_BLAMELESS = 0.3
# Beside exact data, all error is the emulator's. It is too much from this share of a range.
_OF_RANGE = 0.02
# An unexplored minimum is named if its distance is under this share of the best.
_CLEARLY_LOWER = 0.8
# A posterior has outgrown the runs if this share of it would leave them by going half as far again.
_AT_THE_EDGE, _FURTHER = 0.02, 0.5
# The runs that usually suffice: curves for each parameter, and points for each variable.
_CURVES, _POINTS = 15, 60


@dataclass(frozen=True, eq=False)
class EmulatorCheck:
    """The emulator of an `assembly`, at the `estimate` of its `problem`."""

    assembly: Assembly
    problem: Problem
    estimate: Estimate

    @cached_property
    def _theta(self) -> Array:
        return self.assembly.space.vector(self.estimate.theta)

    @cached_property
    def local_fit(self) -> LocalFit | None:
        return self.assembly.local_fit_at(self._theta)

    @property
    def _training(self) -> list[Training]:
        return self.local_fit.training if self.local_fit else self.assembly.training

    @cached_property
    def _influence(self) -> Influence:
        """That of least squares, which stands in for any estimator's."""
        assembly = self.assembly
        assert assembly.emulator is not None
        rho = self.estimate.theta["rho"] if self.problem.setup.rho else 1.0
        objective = assembly.aim.least_squares(assembly.emulator, rho or 1.0)
        basin = basin_at(assembly.space, self._theta)
        return Influence(objective, Cost(2, objective.target), basin, False)

    @cached_property
    def _noise_sd(self) -> float:
        """That of a weighted residual."""
        pooled, r = self.assembly.aim.responses.pooled, self._influence.r
        if pooled.variance is not None and not pooled.exact:
            return 1.0
        return math.sqrt(r @ r / max(len(r) - len(self.assembly.space.free), 1)) + 1e-300

    @cached_property
    def _nearest(self) -> tuple[Array, Array] | None:
        """The θ of the curves nearest to θ̂, and their weighted errors when left out of the fit."""
        training, space = self._training, self.assembly.space
        first = training[0]
        same = all(np.array_equal(each.places, first.places) for each in training)
        if first.runs.x.shape[1] or not same or any(each.errors is None for each in training):
            return None
        if self.local_fit:
            distances = self.local_fit.ellipsoid.at(self._theta).distances(first.places)
        else:
            gaps = space.to_cube(first.places) - space.to_cube(self._theta[None])
            distances = np.linalg.norm(gaps, axis=1)
        rows = np.argsort(distances, kind="stable")[: len(space.free) + 1]
        errors = [each.errors_as_runs(rows) for each in training]
        responses, weights = self.assembly.aim.responses, self._influence.objective.factor
        assert weights is not None
        return first.places[rows], values_at(errors, responses, responses.pooled.x) * weights

    @cached_property
    def _errors(self) -> tuple[Array, Array]:
        """Each free parameter's standard error from the measurements, and from the emulator."""
        space, influence, estimate = self.assembly.space, self._influence, self.estimate
        stretch = space.stretch(self._theta)
        field = np.sqrt(np.maximum(influence.inverse.diagonal(), 0)) * self._noise_sd * stretch
        variances = influence.variance_inflation * influence.emulator_covariance.diagonal()
        emulator = np.sqrt(np.maximum(variances, 0)) * stretch
        for j, v in enumerate(space.free):
            budget, total = estimate.error_budget.get(v.name), estimate.standard_error.get(v.name)
            if budget and math.isfinite(budget["field"]):
                field[j], emulator[j] = budget["field"], budget["emulator"]
            elif total and math.isfinite(total):
                field[j] = max(field[j], math.sqrt(max(total**2 - emulator[j] ** 2, 0)))
        return field, emulator

    @cached_property
    def _checked_shifts(self) -> Array | None:
        """How far the emulator's real error at the run nearest to θ̂ would move each parameter."""
        if not (self.local_fit and self.local_fit.crowded) or self._nearest is None:
            return None
        stretch = self.assembly.space.stretch(self._theta)
        return np.abs(self._influence.gain @ self._nearest[1][0]) * stretch

    @cached_property
    def _ratios(self) -> Array:
        """The emulator's error in each parameter, as a multiple of what can be borne."""
        (field, emulator), stretch = self._errors, self.assembly.space.stretch(self._theta)
        exact = self.assembly.aim.responses.pooled.exact
        borne = np.maximum(field, stretch * (_OF_RANGE if exact else NEGLIGIBLE))
        checked = 0.0 if self._checked_shifts is None else self._checked_shifts
        ratios = np.maximum(emulator, checked) / borne
        # An emulator that serves the others is not to blame for a parameter with no effect.
        idle = field > stretch
        return np.where(idle & (not idle.all() and ratios[~idle].max() <= _TOO_FEW), 0, ratios)

    @cached_property
    def _is_blameless(self) -> bool:
        objective = self._influence.objective
        rows = spread(objective.size, 100)
        assert self.assembly.emulator is not None and objective.factor is not None
        section = self.assembly.emulator.at(objective.norm.points[rows])
        variances = section.variance(self._theta[None])[0] * objective.factor[rows] ** 2
        squares = float(variances.mean()) * objective.size
        if self._nearest is not None:
            squares = max(squares, float(np.mean(np.sum(self._nearest[1] ** 2, axis=1))))
        return math.sqrt(squares) < _BLAMELESS * self._noise_sd

    @property
    def serves(self) -> bool:
        """Whether it is fitted or good at the estimate, so that the rest of Θ does not matter."""
        return bool(self.local_fit or (self.assembly.space.free and self._ratios.max() <= SHARP))

    def describe(self) -> dict[str, Any]:
        space, fits, report = self.assembly.space, self.assembly.local_fits, dict[str, Any]()
        if fits:
            report["patches"] = [
                {
                    "theta": space.show(space.label(fit.ellipsoid.theta)),
                    "runs": len(fit.training[0].runs.y),
                }
                for fit in reversed(fits)
            ]
        if (shifts := self._checked_shifts) is not None:
            assert self._nearest is not None
            (theta, *_), (errors, *_) = self._nearest
            objective, field = self._influence.objective, self._errors[0]
            report["check"] = {
                "theta": space.show(space.label(theta)),
                "rmse": math.sqrt(np.mean((errors / objective.factor) ** 2)),
                "standard_errors": float(np.max(shifts / np.maximum(field, 1e-300))),
            }
        return report

    def warn(self) -> None:
        if not self.assembly.space.free or self.assembly.behaviour.scatter:
            return
        loose = any(warning["code"] == "not_identifiable" for warning in self.problem.warnings)
        if loose and self._is_blameless:
            return
        if self._ratios.max() > _TOO_FEW:
            self._too_few()
        elif self._outgrown():
            self.problem.warn(
                "poor_surrogate",
                "The plausible θ reach beyond the region that has runs, so the ends of the "
                f"intervals are unsure. {self._advice()} Or narrow the bounds.",
            )
        self._unexplored()

    def _too_few(self) -> None:
        problem, ratios, space = self.problem, self._ratios, self.assembly.space
        names = [v.name for v, ratio in zip(space.free, ratios, strict=True) if ratio > _TOO_FEW]
        runs = len(self.assembly.training[0].runs.y)
        or_else = " If that does not help, the data hardly determine them: fix one with `value`."
        or_else = or_else if self._is_blameless and len(names) > 1 else ""
        problem.warn(
            "poor_surrogate",
            f"The {runs} runs are too few near the estimate: the emulator's error in "
            f"{in_words(names)} is larger than that from the measurements, so θ̂ may be off by more "
            f"than its intervals say. {self._advice()}{or_else}",
        )
        # What the data determine cannot be seen through that error.
        problem.warnings[:] = [w for w in problem.warnings if w["code"] != "not_identifiable"]

    def _outgrown(self) -> bool:
        emulator, draws, space = self.assembly.emulator, self.estimate.draws, self.assembly.space
        assert emulator is not None
        confined = emulator.exploration and emulator.exploration.confined
        if not confined:
            return False
        if not self.estimate.chains or draws is None:
            linearised = self.estimate.local and self.estimate.local.linearised
            ends = linearised.extremes[:, : len(space.names)] if linearised else []
            return bool(len(ends) and not emulator.explored(np.array(ends), closely=False).all())
        thetas = draws[:, : len(space.names)]
        units = space.to_unit(thetas)
        further = np.clip(units + _FURTHER * (units - np.median(units, axis=0)), 0, 1)
        thetas = space.from_unit(further, thetas[:, ~space.continuous])
        return bool(np.mean(~emulator.explored(thetas, closely=False)) > _AT_THE_EDGE)

    def _unexplored(self) -> None:
        passed_over, objective = self.problem.minimiser.search.unexplored, self._influence.objective
        if not passed_over:
            return
        ratio, theta = min(passed_over, key=lambda pair: pair[0])
        spread = objective.norm(objective.target - objective.target.mean())
        poor = np.linalg.norm(self._influence.r) > EXPLAINED * spread
        if ratio < (1 if poor else _CLEARLY_LOWER):
            where = self.problem.setup.parameters.format(theta)
            self.problem.warn(
                "poor_surrogate",
                f"The emulator promises a better fit near {where}, but has too few runs there to "
                f"be believed, so the intervals leave that region out. {self._advice()}",
            )

    def _advice(self) -> str:
        assembly, first = self.assembly, self.assembly.training[0]
        series, made = assembly.layout.series, len(first.runs.y) + len(first.failed)
        q, d = len(assembly.space.free), first.runs.x.shape[1]
        usual = _POINTS * (q + d) if d else max(_CURVES * q, 20)
        # Scattered runs serve as a start, and no more.
        crowded = any(fit.crowded for fit in assembly.local_fits)
        more = max(usual - (made if crowded else min(made, usual // 3)), made // 3, usual // 3)
        more, made = (count * (len(series.experiments) if series else 1) for count in (more, made))
        if assembly.tabled is not None:
            return f"About {more} more runs are needed; `calframe design` proposes them."
        fixed = assembly.design is not None and not assembly.design.sequential
        also = " and design.sequential=auto" if fixed else ""
        return f"About {more} more runs are needed: set design.runs={made + more}{also}."
