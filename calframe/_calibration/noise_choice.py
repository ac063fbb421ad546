"""`noise=auto`: fits with normal noise, and again with the model that the residuals call for."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from calframe._base.errors import CalframeError
from calframe._base.expressions import Formula
from calframe._base.text import in_words
from calframe._calibration.assembly import Assembly
from calframe._calibration.fit_quality import FitReport, judge_fit, too_many_groups
from calframe._calibration.noise_checks import advised, override
from calframe._calibration.noise_verdicts import FEWEST_SWINGS, NoiseVerdict, Notice
from calframe._calibration.revision import fit
from calframe._prediction.derived import derive
from calframe._prediction.discrepancy import PopulationEstimate
from calframe._problem.problem import Problem
from calframe._registry.settings import is_auto
from calframe._search.estimate import Estimate

# One fault can hide another, so the model may be extended this often.
_MOST_CHOICES = 3
_FAULTS = {
    "correlated_noise": "correlated",
    "unequal_noise": "of unequal spread",
    "outliers": "heavy-tailed",
    "noise_mismatch": "more scattered than counts are",
}


@dataclass(frozen=True, eq=False)
class Fitted:
    """A fit, and the `report` on its residuals. `notes` and `notices` say what was chosen.

    Waves in the residuals may be noise or a discrepancy. `other_reading` is the estimate under the
    one that was not taken, if the intervals must hold that too.
    """

    assembly: Assembly
    problem: Problem
    estimate: Estimate
    report: FitReport
    notes: tuple[str, ...] = ()
    notices: tuple[Notice, ...] = ()
    other_reading: Estimate | None = None

    @property
    def all_notes(self) -> list[str]:
        """Its own, and those on groups that no warning carries."""
        notes = list(self.notes)
        if self.assembly.estimator.allows_discrepancy:
            notes += [verdict.by_group for verdict in self.report.verdicts if verdict.by_group]
        if too_many_groups(self.assembly):
            notes.append("With so many groups the residuals are not tested. Try a part of them.")
        return notes

    @property
    def named(self) -> Estimate:
        """The estimate of the parameters that the result names."""
        estimate = self.estimate
        return estimate.population if isinstance(estimate, PopulationEstimate) else estimate

    def derived(self, formula: Formula) -> dict[str, Any]:
        """A derived quantity, whose interval holds under both readings."""
        space = self.assembly.named_space(self.problem.setup.parameters)
        found = derive(formula, space, self.named)
        if self.other_reading is None or not found["interval"]:
            return found
        other = derive(formula, space, self.other_reading)
        interval, stretch = _hull(found["interval"], other["interval"])
        return found | {"interval": interval, "standard_error": stretch * found["standard_error"]}


def fit_with_noise(assembly: Assembly, intervals: bool) -> Fitted:
    """The estimator's fit, under the noise that the study names or else the residuals accept."""
    fitted, followed, uncorrelated = _fit(assembly, intervals), list[NoiseVerdict](), None
    for _ in range(_MOST_CHOICES):
        verdicts = [verdict for verdict in fitted.report.verdicts if _may_follow(fitted, verdict)]
        if not verdicts or (better := _refit(fitted, verdicts, intervals)) is None:
            break
        if any("correlated_noise" in dict(verdict.notices) for verdict in verdicts):
            uncorrelated = uncorrelated or fitted
        followed += verdicts
        fitted = _explained(better, followed)
    if uncorrelated is None or not assembly.estimator.allows_discrepancy:
        return fitted
    return _under_both_readings(fitted, uncorrelated, followed)


def _fit(assembly: Assembly, intervals: bool) -> Fitted:
    assembly, problem, estimate = fit(assembly, Assembly.estimate, intervals)
    return Fitted(assembly, problem, estimate, judge_fit(assembly, problem, estimate))


def may_choose_noise(assembly: Assembly, response: str) -> bool:
    """Whether the study leaves this response's noise model open."""
    choice = assembly.noise_choices[response]
    return is_auto(choice) or (choice is None and assembly.estimator.chooses_noise)


def _may_follow(fitted: Fitted, verdict: NoiseVerdict) -> bool:
    assembly, form, name = fitted.assembly, verdict.form, verdict.response
    if form is None or not may_choose_noise(assembly, name):
        return False
    # The paper's own estimator, which is not anchored, keeps the paper's noise by default.
    usual = fitted.estimate.diagnostics.get("anchored") or assembly.layout.has_random
    if assembly.noise_choices[name] is None and not usual:
        return False
    # A stated size stays as it is, and may only be joined by a correlation.
    stated = assembly.setup.responses.readings[assembly.layout.responses.index(name)].noise.known
    return not stated or (form.tails is None and not form.options)


def _refit(fitted: Fitted, verdicts: list[NoiseVerdict], intervals: bool) -> Fitted | None:
    """Under the models of these `verdicts`; None if the estimator cannot use them."""
    assembly, estimate = fitted.assembly, fitted.estimate
    if assembly.caller.meter.calls >= (assembly.search.max_calls or math.inf) / 2:
        return None
    with suppress(CalframeError):
        revised = replace(
            assembly.with_noise(advised(verdicts)).checked(),
            starts=[*assembly.starts, assembly.space.vector(estimate.theta)],
            remembered=fitted.problem.minimiser.setup.simulator,
        )
        better = _fit(revised, intervals)
        if not better.report.poor_fit and bool(better.estimate.interval) == bool(estimate.interval):
            return better
    return None


def _overrides(assembly: Assembly, verdicts: list[NoiseVerdict]) -> tuple[str, str]:
    """Those that fix the choice of the `verdicts`, and that refuse it."""
    normal = 'noise="normal"' if assembly.settings.in_python else "noise=normal"
    return override(assembly, advised(verdicts)), normal


def _explained(fitted: Fitted, verdicts: list[NoiseVerdict]) -> Fitted:
    faults = dict.fromkeys(_FAULTS[code] for verdict in verdicts for code, _ in verdict.notices)
    fix, refuse = _overrides(fitted.assembly, verdicts)
    note = (
        f"The residuals are {in_words(list(faults))}, so the noise model was chosen for them. To "
        f"fix that choice, set {fix}; to refuse it, set {refuse}."
    )
    # A slip of the pen is better corrected than allowed for. An unequal spread can mimic one.
    outliers = [
        ("outliers", f"{said['outliers']} Student's tails have allowed for that.")
        for said in (dict(verdict.notices) for verdict in verdicts)
        if "outliers" in said and "unequal_noise" not in said
    ]
    return replace(fitted, notes=(note,), notices=tuple(outliers))


def _under_both_readings(
    as_noise: Fitted, as_discrepancy: Fitted, verdicts: list[NoiseVerdict]
) -> Fitted:
    """One of the two fits, with intervals that hold whether the waves are noise or not."""
    fix, refuse = _overrides(as_noise.assembly, verdicts)
    advice = (
        "The intervals hold under both readings. If a repeat of the experiment would show the same "
        f"waves, set {refuse}; if not, set {fix}."
    )
    if as_noise.report.swings < FEWEST_SWINGS:
        report = replace(as_discrepancy.report, verdicts=[])
        said = "The residuals have slow waves, which were taken for a discrepancy but may be noise."
        return _holding(replace(as_discrepancy, report=report), as_noise, f"{said} {advice}")
    theta, intervals = as_discrepancy.estimate.theta, as_noise.estimate.interval
    if apart := [name for name, (low, high) in intervals.items() if not low <= theta[name] <= high]:
        values = in_words([f"{name} {theta[name]:.4g}" for name in apart])
        said = f"If the waves in the residuals are a discrepancy and not noise, they give {values}."
        return _holding(as_noise, as_discrepancy, f"{said} {advice}")
    return as_noise


def _holding(fitted: Fitted, other: Fitted, note: str) -> Fitted:
    """With intervals that hold the `other`'s too."""
    estimate = fitted.estimate
    intervals, errors = dict(estimate.interval), dict(estimate.standard_error)
    for name, interval in estimate.interval.items():
        intervals[name], stretch = _hull(interval, other.estimate.interval.get(name))
        errors[name] *= stretch
    estimate = replace(estimate, interval=intervals, standard_error=errors, ranges={})
    notes = (*fitted.notes, note)
    return replace(fitted, estimate=estimate, notes=notes, other_reading=other.estimate)


def _hull(interval: Any, other: Any) -> tuple[tuple[float, float], float]:
    """The least interval that holds both, and its width over the first's."""
    low, high = min(*interval, *other or ()), max(*interval, *other or ())
    width = interval[1] - interval[0]
    return (low, high), (high - low) / width if 0 < width < math.inf else 1.0
