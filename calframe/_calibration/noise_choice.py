"""`noise=auto`: fits with normal noise, and again with the model that the residuals call for."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from calframe._base.errors import CalframeError
from calframe._base.expressions import Formula
from calframe._base.text import in_words
from calframe._calibration.assembly import Assembly
from calframe._calibration.fit_quality import FitReport, judge_fit
from calframe._calibration.noise_checks import override
from calframe._calibration.noise_verdicts import NoiseVerdict, Notice
from calframe._calibration.revision import fit
from calframe._prediction.derived import derive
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

    `as_discrepancy` is the estimate if waves that were taken for noise are a discrepancy.
    """

    assembly: Assembly
    problem: Problem
    estimate: Estimate
    report: FitReport
    notes: tuple[str, ...] = ()
    notices: tuple[Notice, ...] = ()
    as_discrepancy: Estimate | None = None

    def derived(self, formula: Formula) -> dict[str, Any]:
        """A derived quantity, whose interval holds under both readings."""
        space = self.problem.setup.parameters
        found = derive(formula, space, self.estimate)
        if self.as_discrepancy is None or not found["interval"]:
            return found
        other = derive(formula, space, self.as_discrepancy)
        interval, stretch = _holding(found["interval"], other["value"], other["interval"])
        return found | {"interval": interval, "standard_error": stretch * found["standard_error"]}


def fit_with_noise(assembly: Assembly, intervals: bool) -> Fitted:
    """The estimator's fit, under the noise that the study names or else the residuals accept."""
    fitted, followed = _fit(assembly, intervals), list[NoiseVerdict]()
    for _ in range(_MOST_CHOICES):
        verdicts = [verdict for verdict in fitted.report.verdicts if _may_follow(fitted, verdict)]
        if not verdicts or (better := _refit(fitted, verdicts, intervals)) is None:
            break
        drifts = any(code == "correlated_noise" for v in verdicts for code, _ in v.notices)
        other = fitted.estimate if drifts and assembly.estimator.allows_discrepancy else None
        fitted = replace(better, as_discrepancy=fitted.as_discrepancy or other)
        followed += verdicts
    return _under_both_readings(_explained(fitted, followed)) if followed else fitted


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
    if assembly.noise_choices[name] is None and not fitted.estimate.diagnostics.get("anchored"):
        return False
    # A stated size stays as it is, and may only be joined by a correlation.
    stated = assembly.setup.responses.readings[assembly.layout.responses.index(name)].noise.known
    return not stated or (form.tails is None and not form.options)


def _refit(fitted: Fitted, verdicts: list[NoiseVerdict], intervals: bool) -> Fitted | None:
    """Under the models of these `verdicts`; None if the estimator cannot use them."""
    assembly, estimate = fitted.assembly, fitted.estimate
    choices = {verdict.response: verdict.form.choice for verdict in verdicts if verdict.form}
    if assembly.caller.meter.calls >= (assembly.search.max_calls or math.inf) / 2:
        return None
    with suppress(CalframeError):
        revised = replace(
            assembly.with_noise(choices).checked(),
            starts=[*assembly.starts, assembly.space.vector(estimate.theta)],
            remembered=fitted.problem.minimiser.setup.simulator,
        )
        better = _fit(revised, intervals)
        if not better.report.poor_fit and bool(better.estimate.interval) == bool(estimate.interval):
            return better
    return None


def _explained(fitted: Fitted, verdicts: list[NoiseVerdict]) -> Fitted:
    assembly, notices = fitted.assembly, [n for verdict in verdicts for n in verdict.notices]
    choices = {verdict.response: verdict.form.choice for verdict in verdicts if verdict.form}
    faults = in_words(list(dict.fromkeys(_FAULTS[code] for code, _ in notices)))
    normal = 'noise="normal"' if assembly.settings.in_python else "noise=normal"
    note = (
        f"The residuals are {faults}, so the noise model was chosen for them. To fix that choice, "
        f"set {override(assembly, choices)}; to refuse it, set {normal}."
    )
    # A slip of the pen is better corrected than allowed for. An unequal spread can mimic one.
    outliers = [
        ("outliers", f"{said['outliers']} Student's tails have allowed for that.")
        for said in (dict(verdict.notices) for verdict in verdicts)
        if "outliers" in said and "unequal_noise" not in said
    ]
    return replace(fitted, notes=(note,), notices=tuple(outliers))


def _under_both_readings(fitted: Fitted) -> Fitted:
    """With intervals that also hold if the slow noise is a discrepancy, which one series hides."""
    estimate, other = fitted.estimate, fitted.as_discrepancy
    if other is None:
        return fitted
    intervals, errors, widened = dict(estimate.interval), dict(estimate.standard_error), []
    for name, interval in estimate.interval.items():
        intervals[name], stretch = _holding(interval, other.theta[name], other.interval.get(name))
        if intervals[name] != interval:
            errors[name] *= stretch
            widened.append(name)
    if not widened:
        return fitted
    values = in_words([f"{name} {other.theta[name]:.4g}" for name in widened])
    note = (
        f"If the waves in the residuals are the simulator's fault, and not noise, the estimates "
        f"are {values}. The intervals hold under both readings. Refuse the chosen noise if a "
        "repeat of the experiment would show the same waves, and fix it if not."
    )
    ranges = {name: pieces for name, pieces in estimate.ranges.items() if name not in widened}
    estimate = replace(estimate, interval=intervals, standard_error=errors, ranges=ranges)
    return replace(fitted, estimate=estimate, notes=(*fitted.notes, note))


def _holding(interval: Any, value: float, around: Any) -> tuple[Any, float]:
    """The `interval`, out to that `around` a `value` beyond it; and the factor in its width."""
    low, high = interval
    if around is None or low <= value <= high:
        return interval, 1.0
    wider = min(low, around[0]), max(high, around[1])
    return wider, (wider[1] - wider[0]) / (high - low) if 0 < high - low < math.inf else 1.0
