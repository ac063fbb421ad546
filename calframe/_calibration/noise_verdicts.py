"""What one response's residuals show against its noise model, and the model that they accept."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import chdtr, chdtrc, stdtrit

from calframe._base.arrays import Array
from calframe._base.text import listed_rows
from calframe._calibration.assembly import Assembly
from calframe._checks.group_differences import difference
from calframe._checks.noise_forms import FormChooser, NoiseForm
from calframe._checks.residual_models import Residuals, Serial, swings
from calframe._checks.residual_tests import CLEAR, DECISIVE, Findings, denoised
from calframe._data.observations import groups
from calframe._data.response_noise import ResponseNoise
from calframe._problem.problem import Problem
from calframe._search.estimate import Estimate

# The limits here are chosen. Intervals that are off by less than this factor need no warning.
MATTERS = 1.2
# A row that holds this share of the squares bends the fit, and the other residuals with it.
_GROSS = 0.8
# Noise that swings fewer times than this in all the data is a discrepancy by another name.
FEWEST_SWINGS = 2.5
# A stated size is contradicted by scatter beyond these factors, at this significance.
_LARGER, _SMALLER, _SIGNIFICANCE = 1.25, 0.7, 0.002
Notice = tuple[str, str]


@dataclass(frozen=True, eq=False)
class Checked:
    """One response's `noise` and `residuals`; at `x`, the `fitted` simulator, and `reality`."""

    name: str
    noise: ResponseNoise
    residuals: Residuals
    fitted: Array
    reality: Array
    x: Array


@dataclass(frozen=True, eq=False)
class NoiseVerdict:
    """The `notices` on one response, each a warning's code and a sentence.

    Attributes
    ----------
    form : NoiseForm or None
        Another noise model that mends all of them, if there is one.
    misfit : bool
        Whether the simulator is at fault, and not the noise.
    widening : float or None
        The factor by which the `form` would change the interval that it changes most.
    by_group : str
        If the residuals differ between groups, what to do. Without `notices`, it is only a note.
    """

    response: str
    notices: list[Notice] = field(default_factory=list)
    form: NoiseForm | None = None
    misfit: bool = False
    widening: float | None = None
    by_group: str = ""


class Judge:
    """Reaches the verdict on one response. `findings` is None if it has too few rows to test."""

    def __init__(
        self,
        assembly: Assembly,
        problem: Problem,
        estimate: Estimate,
        checked: Checked,
        findings: Findings | None,
    ) -> None:
        self._assembly, self._problem, self._estimate = assembly, problem, estimate
        self._checked, self._findings, self._data = checked, findings, checked.noise.data
        self._rigid = not assembly.estimator.allows_discrepancy
        self._of = f" of {checked.name}" if len(assembly.layout.responses) > 1 else ""
        self._form = NoiseForm.of(checked.noise.name, checked.noise.model)

    def verdict(self) -> NoiseVerdict:
        if (differing := self._differing()) is None:
            return self._of_noise()
        said, advice = differing
        if not self._rigid:
            return replace(self._of_noise(), by_group=f"{said} {advice}")
        said += " The intervals take the rows for independent, and are too narrow."
        return NoiseVerdict(self._checked.name, [("correlated_noise", said)], by_group=advice)

    def _differing(self) -> tuple[str, str] | None:
        """What is seen and what to do, if groups with values of their own explain the most."""
        findings, responses = self._findings, self._problem.setup.responses
        if findings is None or not responses.given.grouped.labels or self._checked.noise.correlated:
            return None
        found = difference(self._checked.residuals, self._data.group)
        others = findings.serial.gain if findings.serial else 0.0
        if found is None or found.gain < max(DECISIVE, others):
            return None
        if self._share_of_outliers.sum() > found.share:
            return None
        column = responses.given.grouped.name
        name = self._problem.setup.parameters.free[found.parameter].name.partition("[")[0]
        labelling = responses.layout.labelling
        if name == "rho" or (labelling and name in labelling.per):
            return None
        return (
            f"The residuals{self._of} differ by {column}: a {name} of its own for each would "
            f"explain {found.share:.0%} of them.",
            f"If it may differ, give {name} `per: {column}`; or `random: {column}`, if these "
            "stand for a population.",
        )

    def _of_noise(self) -> NoiseVerdict:
        name, drift = self._checked.name, self._drift
        if self._data.censored is not None:
            return self._by_likelihood()
        if drift is None and (systematic := self._systematic()):
            return NoiseVerdict(name, [systematic], misfit=not self._checked.noise.correlated)
        mismatch = self._mismatch()
        notices = [*self._of_drift(), *self._of_rows(), *([mismatch] if mismatch else [])]
        if not notices or self._form is None:
            return NoiseVerdict(name, notices)
        form = self._mended(self._form, mismatch is not None)
        # A test's alarm is false if no model that allows for it is any likelier.
        if (form.spread, form.options) == (self._form.spread, self._form.options) and self._is_free:
            plain = self._form.spread == "equal"
            notices = [each for each in notices if not (plain and each[0] == "unequal_noise")]
        if form.tails is None and form != self._form:
            notices = [each for each in notices if each[0] != "outliers"] or notices
        if form == self._form or not notices:
            return NoiseVerdict(name, notices)
        return NoiseVerdict(name, notices, form, widening=self._widening(form))

    def _by_likelihood(self) -> NoiseVerdict:
        """Limits have no residuals to test, so other spreads and tails are simply tried."""
        name, given = self._checked.name, self._form
        if given is None or given.counts or not self._is_free:
            return NoiseVerdict(name)
        form = self._chooser.with_spread(given, self._first_input, CLEAR)
        form = self._chooser.with_tails(form) if given.tails is None else form
        faults = {
            "unequal_noise": "another spread" if form.spread != given.spread else "",
            "outliers": "heavy tails" if form.tails != given.tails else "",
        }
        notices = [
            (code, f"Noise with {part} makes the measurements{self._of} far likelier.")
            for code, part in faults.items()
            if part
        ]
        return NoiseVerdict(name, notices, form if notices else None)

    @property
    def _first_input(self) -> list[str]:
        return [variable.name for variable in self._assembly.layout.inputs.free[:1]]

    @property
    def _is_free(self) -> bool:
        """Whether another spread may take the place of the present one."""
        return self._data.sd is None

    @cached_property
    def _share_of_outliers(self) -> Array:
        squares = self._checked.residuals.white[:, -1] ** 2
        return squares[self._findings.outliers if self._findings else []] / squares.sum()

    @cached_property
    def _drift(self) -> Serial | None:
        """The correlation of the noise, unless a discrepancy explains it clearly better."""
        if self._findings is None:
            return None
        serial, curve = self._findings.serial, self._findings.smooth
        if serial is None or serial.gain < max(CLEAR, curve.long_gain - 1, curve.gain - DECISIVE):
            return None
        # The order of fitted inputs is partly the noise's own doing.
        if serial.along and self._assembly.has_noisy_inputs:
            return None
        slow = swings(len(self._data.y), serial.correlation) < FEWEST_SWINGS
        if slow and serial.gain < curve.gain + DECISIVE:
            return None
        slopes = self._findings.cleaned.white[:, :-1]
        independent = _variances(slopes.T @ slopes) * curve.variance
        if self._rigid:
            independent *= self._findings.cleaned.plain[1] / curve.variance
        correlated = _variances(serial.information) * serial.variance
        return serial if np.any(correlated > MATTERS**2 * independent) else None

    def _of_drift(self) -> Iterator[Notice]:
        if (serial := self._drift) is None or self._findings is None:
            return
        said = (
            f"The residuals{self._of} are correlated along {serial.along or 'the rows'}: about "
            f"{serial.correlation:g} between neighbours."
        )
        if serial.gain < self._findings.smooth.gain + DECISIVE:
            said += " The data cannot tell such slow noise from a real discrepancy."
        yield "correlated_noise", said

    def _of_rows(self) -> Iterator[Notice]:
        if (findings := self._findings) is None:
            return
        if (spread := findings.spread) and self._share_of_outliers.max(initial=0) < _GROSS:
            low, high = np.quantile(spread.sd, [0.05, 0.95])
            yield (
                "unequal_noise",
                f"The spread of the residuals{self._of} changes by a factor of {high / low:.2g} "
                f"along {spread.along or 'the fitted values'}.",
            )
        if len(rows := findings.outliers):
            lie, them = (
                ("measurements lie", "them") if len(rows) > 1 else ("a measurement lies", "it")
            )
            yield (
                "outliers",
                f"{self._data.source}: {lie} far outside the others' scatter "
                f"({listed_rows(self._data.row[rows] + 1)}). Check {them}.",
            )

    def _systematic(self) -> Notice | None:
        if not self._rigid or self._findings is None or self._share_of_outliers.sum() > _GROSS:
            return None
        curve, whole = self._findings.smooth, self._findings.cleaned.plain[1]
        share = 1 - curve.variance / whole
        if curve.gain < CLEAR + 0.5 or share < 0.05 or self._emulated() > 0.25 * share * whole:
            return None
        return (
            "correlated_noise",
            f"The misfit{self._of} is systematic: a smooth curve explains {share:.0%} of it. This "
            "estimator takes the simulator to be right, so its estimate depends on where the "
            "measurements lie, and its intervals take that misfit for noise.",
        )

    def _emulated(self) -> float:
        """The mean variance of the emulator's error, in units of the noise as modelled."""
        responses, setup = self._assembly.setup.responses, self._problem.setup
        j = responses.layout.responses.index(self._checked.name)
        rows = slice(None, None, len(self._data.y) // 100 + 1)
        section = setup.model.at(responses.layout.join(responses.readings[j].x[rows], j))
        if not section.uncertain:
            return 0.0
        theta = setup.parameters.vector(self._estimate.theta)
        variances = section.variance(theta[None])[0] / responses.layout.factors[j] ** 2
        return float(np.mean(variances / self._checked.residuals.noise.variance[rows]))

    @cached_property
    def _scatter(self) -> tuple[float, float]:
        """The noise's variance in units of that modelled, and its degrees of freedom."""
        residuals = self._checked.residuals
        left, setting = residuals.degrees_of_freedom, groups(residuals.unit)
        if not self._rigid and setting.max() < 8:
            # With so few settings, only replicates tell noise from a discrepancy.
            r, left = residuals.white[:, -1], len(setting) - setting.max() - 1
            r = r - (np.bincount(setting, r) / np.bincount(setting))[setting]
            return float(r @ r) / max(left, 1), left
        if self._findings is not None:
            drift = self._drift
            return drift.variance if drift else self._findings.variance, left
        return residuals.plain[1] if left > 0 else 1.0, left

    def _mismatch(self) -> Notice | None:
        """Whether the scatter contradicts a noise whose size was given."""
        noise, replicated = self._checked.noise, self._assembly.setup.responses.given.replicated
        if noise.free_size or self._checked.name in replicated:
            return None
        (variance, left), drift = self._scatter, self._drift
        # Correlated rows tell less of the size than independent ones.
        left *= (1 - drift.correlation**2) / (1 + drift.correlation**2) if drift else 1
        if left < 1:
            return None
        ratio = math.sqrt(variance / (1 + self._emulated()))
        large = ratio > _LARGER and chdtrc(left, left * ratio**2) < _SIGNIFICANCE
        small = variance < _SMALLER**2 and chdtr(left, left * variance) < _SIGNIFICANCE
        if not (large or (small and noise.normal and drift is None)):
            return None
        ratio, stated = ratio if large else math.sqrt(variance), self._data.sd
        what = f"noise={noise.name} allows" if stated is None else "noise_sd says"
        said = (
            f"The residuals{self._of} scatter {ratio:.3g} times as much as {what} (reduced χ² "
            f"{variance:.4g})."
        )
        if stated is not None and 0.6 < ratio * math.sqrt(np.mean(stated)) < 1.6:
            said += " If that is a variance, give its root."
        return "noise_mismatch", said

    @cached_property
    def _chooser(self) -> FormChooser:
        checked, findings = self._checked, self._findings
        # A smooth curve would take up slow noise, whose correlation then could not be seen.
        mean = checked.fitted if self._drift else checked.reality
        if findings and not (self._drift or checked.noise.correlated):
            mean = checked.fitted + denoised(findings)
        return FormChooser(partial(self._assembly.registry.create, "noise"), self._data, mean)

    def _mended(self, form: NoiseForm, mismatch: bool) -> NoiseForm:
        findings, drift, given = self._findings, self._drift, form
        if form.counts:
            return NoiseForm("negative_binomial") if mismatch and not drift else form
        if mismatch:
            form = replace(form, options={"factor": "estimate"})
        if drift:
            form = replace(form, correlation={"along": drift.along} if drift.along else {})
        if findings is None:
            return form
        if len(findings.outliers):
            form = replace(form, tails=form.tails or {})
        # The tests of the rows are weak beside correlation, so there the likelihood decides.
        if findings.spread or drift:
            if self._is_free:
                along = findings.spread and findings.spread.along
                inputs = [along] if along else self._first_input
                form = self._chooser.with_spread(form, inputs, 0 if findings.spread else DECISIVE)
            elif findings.spread and form.spread == "equal" and mismatch and self._scatter[0] > 1:
                extra = replace(form, options={"extra": "estimate"})
                form = max(form, extra, key=self._chooser.score)
            if given.tails is None:
                form = self._chooser.with_tails(form)
        return form

    def _widening(self, form: NoiseForm) -> float | None:
        """Only least squares of one response under a simple form is close enough to linear."""
        space, errors = self._problem.setup.parameters, self._estimate.standard_error
        simple = form.choice["name"] in ("normal", "correlated")
        if not (self._rigid and simple and errors and space.free) or self._of:
            return None
        residuals, drift = self._checked.residuals, self._drift
        if drift and (not drift.alone or len(self._share_of_outliers)):
            return None
        slopes = residuals.white[:, :-1]
        variances = _variances(drift.information if drift else slopes.T @ slopes)
        if drift is None:
            variances *= residuals.plain[1]
        elif self._is_free:
            # The fitted correlation leaves about half a degree of freedom for each swing.
            left = np.array(
                [max(swings(len(slopes), drift.correlation) / 2, 2), residuals.degrees_of_freedom]
            )
            after, before = stdtrit(left, 0.975)
            variances *= drift.variance * (after / before) ** 2
        new = np.sqrt(variances) * space.stretch(space.vector(self._estimate.theta))
        with np.errstate(all="ignore"):
            factors = new / np.array([errors[v.name] for v in space.free])
        if not np.all(np.isfinite(factors) & (factors > 0)):
            return None
        return float(factors[np.abs(np.log(factors)).argmax()])


def _variances(information: Array) -> Array:
    """The diagonal of its inverse."""
    sizes = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1.0))
    inverse = np.linalg.pinv(information / np.outer(sizes, sizes), 1e-12, hermitian=True)
    return np.asarray(np.maximum(inverse.diagonal(), 0) / sizes**2)
