"""Words what the residuals show: how much the intervals may be off, and the override for it."""

import math
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtrc

from calframe._base.arrays import Array
from calframe._base.text import format_interval, listed_rows
from calframe._calibration.assembly import Assembly
from calframe._checks.residual_models import Residuals, Serial
from calframe._checks.residual_tests import CLEAR, DECISIVE, Findings
from calframe._data.observations import groups
from calframe._data.response_noise import ResponseNoise
from calframe._likelihood.sandwich import newey_west
from calframe._problem.problem import Problem
from calframe._search.estimate import Estimate

# Intervals that are off by less than this factor are not worth a warning.
_MATTERS = 1.2
Notice = tuple[str, str]


@dataclass(frozen=True, eq=False)
class Checked:
    """One response's `noise` and `residuals`, and the simulator's `fitted` values."""

    name: str
    noise: ResponseNoise
    residuals: Residuals
    fitted: Array


class Judge:
    """Words one response's findings. `others` is the other responses' information on θ."""

    def __init__(
        self,
        assembly: Assembly,
        problem: Problem,
        estimate: Estimate,
        checked: Checked,
        others: Array,
    ) -> None:
        self.assembly, self.problem, self.estimate = assembly, problem, estimate
        self.checked, self.others, self.data = checked, others, checked.noise.data
        self.several = len(assembly.layout.responses) > 1
        self.of = f" of {checked.name}" if self.several else ""
        space = self.space = problem.setup.parameters
        self.theta = space.vector(estimate.theta)
        self.errors = np.array([estimate.standard_error.get(v.name) or np.nan for v in space.free])

    def override(self, model: str, **options: Any) -> str:
        key = f"noise.{self.checked.name}" if self.several else "noise"
        words = [f"{key}.name={model}" if self.several else f"{key}={model}"]
        words += [f"{key}.{option}={value}" for option, value in options.items() if value]
        if self.data.sd is not None and model not in ("correlated", "student"):
            words.append("data.noise_sd=estimate")
        return shlex.join(words)

    def factors(self, information: Array, meat: Array | None = None) -> Array:
        """Each standard error under another reading of this response, over the one reported."""
        total = information + self.others
        sizes = np.sqrt(np.where(total.diagonal() > 0, total.diagonal(), 1.0))
        inverse = np.linalg.pinv(total / np.outer(sizes, sizes), 1e-12, True) / np.outer(
            sizes, sizes
        )
        covariance = inverse if meat is None else inverse @ (meat + self.others) @ inverse
        errors = np.sqrt(np.maximum(covariance.diagonal(), 0)) * self.space.stretch(self.theta)
        return np.nan_to_num(errors / self.errors, nan=1.0)

    def interval(self, j: int, factor: float) -> str:
        variable = self.space.free[j]
        middle, ends = (
            self.estimate.theta[variable.name],
            np.array(self.estimate.interval[variable.name]),
        )
        return format_interval(
            np.clip(middle + factor * (ends - middle), variable.low, variable.high).tolist()
        )

    def effect(self, factors: Array) -> str:
        """A sentence on the interval that is most off."""
        if not len(factors) or np.abs(logs := np.log(factors + 1e-300)).max() < math.log(_MATTERS):
            return "The intervals change little, but the bands for a new measurement are off."
        j = int(logs.argmax() if logs.max() > math.log(_MATTERS) else logs.argmin())
        how = (
            f"{factors[j]:.2g} times too narrow"
            if logs[j] > 0
            else f"{1 / factors[j]:.2g} times too wide"
        )
        return f"The interval of {self.space.free[j].name} may be {how}."

    def warnings(self, findings: Findings | None, rigid: bool) -> Iterator[Notice]:
        correlated = None
        if findings is not None:
            squares = self.checked.residuals.white[:, -1] ** 2
            # A gross outlier bends the fit, and the other residuals with it.
            if squares[findings.outliers].sum() < 0.8 * squares.sum():
                correlated = self.correlated(findings, rigid) or (
                    self.systematic(findings) if rigid else None
                )
            gross = squares[findings.outliers].max(initial=0) > 0.8 * squares.sum()
            yield from filter(
                None,
                [correlated, None if gross else self.unequal(findings), self.outliers(findings)],
            )
        if not self.checked.noise.free_size and (
            mismatch := self.mismatch(findings, rigid, correlated is not None)
        ):
            yield mismatch

    def correlated(self, findings: Findings, rigid: bool) -> Notice | None:
        serial, curve = findings.serial, findings.smooth
        if serial is None or serial.gain < max(CLEAR, curve.long_gain - 1, curve.gain - DECISIVE):
            return None
        # Noise that swings only once or twice in all the data is a discrepancy by another name.
        swings = len(self.checked.fitted) * (1 - serial.correlation) / (1 + serial.correlation)
        if swings < 2.5 and serial.gain < curve.gain + DECISIVE:
            return None
        factors = self.factors(serial.information / serial.variance)
        slopes = findings.cleaned.white[:, :-1]
        if findings.spread is not None:
            # The weights are not the fit's own, so only the correlation's share is counted.
            factors = factors / self.factors(slopes.T @ slopes / findings.cleaned.plain[1])
        if not len(factors) or factors.max() < _MATTERS:
            return None
        factors = np.maximum(factors, self.robust_factors(serial))
        j = int(factors.argmax())
        name, as_noise = self.space.free[j].name, self.interval(j, factors[j])
        said = f"{self.effect(factors)} It would be about {as_noise}."
        if serial.gain < curve.gain + DECISIVE:
            plain = self.factors(slopes.T @ slopes / curve.variance)[j] if rigid else 1.0
            said = (
                "The data cannot tell slow noise from a real discrepancy. If it is a discrepancy, "
                f"{name} is {self.interval(j, plain)}{' by estimator=l2' if rigid else ''}; "
                "if it is noise, "
                f"about {as_noise}, and the interval given is {factors[j]:.2g} times too narrow."
            )
        elif rigid:
            said += " If the simulator is at fault instead, use estimator=l2."
        return (
            "correlated_noise",
            f"The residuals{self.of} are correlated along {serial.along or 'the rows'}: about "
            f"{serial.correlation:g} between neighbours. {said} To allow for such noise, set "
            f"{self.override('correlated', along=serial.along)}.",
        )

    def robust_factors(self, serial: Serial) -> Array:
        """By Newey and West, as real correlation often reaches further than an exponential."""
        data, white = self.data, self.checked.residuals.white
        place = data.columns[serial.along] if serial.along else data.row
        white, lags = white[np.lexsort((place, data.group))], math.isqrt(len(white))
        slopes, variance = white[:, :-1], self.checked.residuals.plain[1]
        meat = newey_west(slopes * white[:, -1:] / variance, lags)
        return self.factors(slopes.T @ slopes / variance, meat)

    def remedy(self, override: str) -> str:
        """What to do about noise that is not of one size or shape."""
        if not self.checked.residuals.noise.correlated:
            return f"set {override}"
        return (
            "calibrate a transform of the response that evens the scatter, such as its logarithm: "
            f"{override} would give up the correlation"
        )

    def systematic(self, findings: Findings) -> Notice | None:
        curve, slopes = findings.smooth, findings.cleaned.white[:, :-1]
        share = 1 - curve.variance / findings.cleaned.plain[1]
        if curve.gain < CLEAR + 0.5 or share < 0.05:
            return None
        if self.emulated() > 0.25 * share * findings.cleaned.plain[1]:
            return None
        information, along = slopes.T @ slopes / curve.variance, curve.features.T @ slopes
        factors = self.factors(information, information + along.T @ along / curve.variance)
        return (
            "correlated_noise",
            f"The misfit{self.of} is systematic: a smooth curve explains {share:.0%} of it. This "
            "estimator takes the simulator to be right, so its estimate depends on where the "
            f"measurements lie. {self.effect(factors)} Use estimator=l2, which allows for that.",
        )

    def emulated(self) -> float:
        """The mean variance of the emulator's error, in units of the noise as modelled."""
        responses = self.assembly.setup.responses
        j = responses.layout.responses.index(self.checked.name)
        rows = slice(None, None, len(self.checked.fitted) // 100 + 1)
        section = self.problem.setup.model.at(
            responses.layout.join(responses.readings[j].x[rows], j)
        )
        if not section.uncertain:
            return 0.0
        variances = (
            section.covariance(self.theta[None])[0].diagonal() / responses.layout.factors[j] ** 2
        )
        return float(np.mean(variances / self.checked.residuals.noise.variance[rows]))

    def unequal(self, findings: Findings) -> Notice | None:
        if (spread := findings.spread) is None:
            return None
        slopes, sizes = self.checked.residuals.white[:, :-1], spread.sd**2 / np.mean(spread.sd**2)
        factors = self.factors(
            slopes.T @ slopes / findings.variance, slopes.T * sizes @ slopes / findings.variance
        )
        override, fitted = self.override("varying", along=spread.along), np.abs(self.checked.fitted)
        if spread.along is None:
            # Proportional noise vanishes where the mean does, and real noise seldom can.
            floor = (
                not self.data.y.all()
                or np.any(self.data.y * self.checked.fitted < 0)
                or not fitted.min()
            )
            options = {
                "floor": "estimate" if floor else None,
                "power": "estimate" if abs(spread.power - 1) > 0.4 else None,
            }
            override = self.override("proportional", **options)
        low, high = np.quantile(spread.sd, [0.05, 0.95])
        said, fit = self.effect(factors), self.problem.minimiser.noise
        if self.assembly.layout.responses.index(self.checked.name) in fit.widened:
            said = (
                "The intervals are widened for that, but the bands for a new measurement are off."
            )
        return (
            "unequal_noise",
            f"The residuals{self.of} spread {high / low:.2g} times as much at one end of "
            f"{spread.along or 'the fitted values'} as at the other. {said} To mend it, "
            f"{self.remedy(override)}.",
        )

    def outliers(self, findings: Findings) -> Notice | None:
        rows, white = findings.outliers, self.checked.residuals.white
        if not len(rows):
            return None
        lie, them = ("measurements lie", "them") if len(rows) > 1 else ("a measurement lies", "it")
        kept = np.delete(white, rows, axis=0)
        shift = (
            np.linalg.lstsq(kept[:, :-1], kept[:, -1])[0]
            - np.linalg.lstsq(white[:, :-1], white[:, -1])[0]
        )
        moves = np.nan_to_num(np.abs(shift) * self.space.stretch(self.theta) / self.errors)
        said = self.effect(self.factors(kept[:, :-1].T @ kept[:, :-1] / findings.variance))
        if len(moves) and not self.several:
            name = self.space.free[moves.argmax()].name
            moved = f"{name} would move by about {moves.max():.2g} standard errors"
            said = f"Without {them}, {moved}. {said}"
        return (
            "outliers",
            f"{self.data.source}: {lie} far outside the others' scatter "
            f"({listed_rows(self.data.row[rows] + 1)}). {said} Check {them}, or "
            f"{self.remedy(self.override('student'))}.",
        )

    def mismatch(self, findings: Findings | None, rigid: bool, correlated: bool) -> Notice | None:
        """Whether the scatter contradicts a noise whose size was given."""
        residuals, responses = self.checked.residuals, self.assembly.setup.responses
        left, variance = (
            residuals.degrees_of_freedom,
            findings.variance
            if findings
            else residuals.plain[1]
            if residuals.degrees_of_freedom > 0
            else 1.0,
        )
        setting = groups(residuals.unit)
        if not rigid and setting.max() < 8:
            # With so few settings, only replicates tell noise from a discrepancy.
            r = residuals.white[:, -1]
            r, left = (
                r - (np.bincount(setting, r) / np.bincount(setting))[setting],
                len(r) - setting.max() - 1,
            )
            variance = float(r @ r) / max(left, 1)
        if left < 1 or self.checked.name in responses.given.replicated:
            return None
        ratio, squares = math.sqrt(variance / (1 + self.emulated())), left * variance
        large = ratio > 1.25 and chdtrc(left, left * ratio**2) < 0.002
        small = (
            variance < 0.5
            and chdtr(left, squares) < 0.002
            and self.checked.noise.normal
            and not correlated
        )
        if not (large or small):
            return None
        ratio, stated = ratio if large else math.sqrt(variance), self.data.sd
        how = (
            f"{ratio:.3g} times too narrow"
            if large
            else f"{1 / max(ratio, 1e-9):.3g} times too wide"
        )
        what, mend = (
            f"noise={self.checked.noise.name} allows",
            self.override("proportional", power="estimate", floor="estimate"),
        )
        if stated is not None:
            what, mend = "noise_sd says", "data.noise_sd=estimate"
            if 0.6 < ratio * np.mean(stated) / math.sqrt(np.mean(stated)) < 1.6:
                mend += "; or, if a variance was given, its root"
        elif self.checked.noise.normal:
            mend = self.override("correlated")
        return (
            "noise_mismatch",
            f"The residuals{self.of} scatter {ratio:.3g} times as much as {what} (reduced χ² "
            f"{variance:.4g}), so the intervals may be {how}. Set {mend}.",
        )
