"""Words what the residuals show: how much the intervals may be off, and the override for it."""

import math
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtrc

from calframe._base.arrays import Array
from calframe._base.text import format_interval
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


def listed_rows(places: Any) -> str:
    listed = sorted(map(int, places))
    shown = ", ".join(map(str, listed[:10])) + ", …" * (len(listed) > 10)
    return f"data row{'s' * (len(listed) > 1)} {shown}"


class Judge:
    """Words one response's findings. `others` is the other responses' information on θ."""

    def __init__(
        self, assembly: Assembly, problem: Problem, estimate: Estimate, own: Checked, others: Array
    ) -> None:
        self.assembly, self.problem, self.estimate = assembly, problem, estimate
        self.own, self.others, self.data = own, others, own.noise.data
        self.several = len(assembly.layout.responses) > 1
        self.of = f" of {own.name}" * self.several
        space = self.space = problem.setup.parameters
        self.theta = np.array([estimate.theta[name] for name in space.names], dtype=float)
        self.errors = np.array([estimate.standard_error.get(v.name) or np.nan for v in space.free])

    def override(self, model: str, **options: Any) -> str:
        key = f"noise.{self.own.name}" if self.several else "noise"
        words = [
            f"{key}{'.name' * self.several}={model}",
            *(f"{key}.{k}={v}" for k, v in options.items() if v),
        ]
        words += ["data.noise_sd=estimate"] * (
            self.data.sd is not None and model not in ("correlated", "student")
        )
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

    def warnings(self, found: Findings | None, rigid: bool) -> Iterator[Notice]:
        correlated = None
        if found is not None:
            squares = self.own.residuals.white[:, -1] ** 2
            # A gross outlier bends the fit, and the other residuals with it.
            if squares[found.outliers].sum() < 0.8 * squares.sum():
                correlated = self.correlated(found, rigid) or (
                    self.systematic(found) if rigid else None
                )
            gross = squares[found.outliers].max(initial=0) > 0.8 * squares.sum()
            yield from filter(
                None, [correlated, None if gross else self.unequal(found), self.outliers(found)]
            )
        if not self.own.noise.free_size and (
            mismatch := self.mismatch(found, rigid, correlated is not None)
        ):
            yield mismatch

    def correlated(self, found: Findings, rigid: bool) -> Notice | None:
        own, curve = found.serial, found.smooth
        if own is None or own.gain < max(CLEAR, curve.long_gain - 1, curve.gain - DECISIVE):
            return None
        # Noise that swings only once or twice in all the data is a discrepancy by another name.
        swings = len(self.own.fitted) * (1 - own.correlation) / (1 + own.correlation)
        if swings < 2.5 and own.gain < curve.gain + DECISIVE:
            return None
        factors = self.factors(own.information / own.variance)
        slopes = found.cleaned.white[:, :-1]
        if found.spread is not None:
            # The weights are not the fit's own, so only the correlation's share is counted.
            factors = factors / self.factors(slopes.T @ slopes / found.cleaned.plain[1])
        if not len(factors) or factors.max() < _MATTERS:
            return None
        factors = np.maximum(factors, self.robust_factors(own))
        j = int(factors.argmax())
        name, as_noise = self.space.free[j].name, self.interval(j, factors[j])
        said = f"{self.effect(factors)} It would be about {as_noise}."
        if own.gain < curve.gain + DECISIVE:
            plain = self.factors(slopes.T @ slopes / curve.variance)[j] if rigid else 1.0
            said = (
                "The data cannot tell slow noise from a real discrepancy. If it is a discrepancy, "
                f"{name} is {self.interval(j, plain)}{' by estimator=l2' * rigid}; if it is noise, "
                f"about {as_noise}, and the interval given is {factors[j]:.2g} times too narrow."
            )
        elif rigid:
            said += " If the simulator is at fault instead, use estimator=l2."
        return (
            "correlated_noise",
            f"The residuals{self.of} are correlated along {own.along or 'the rows'}: about "
            f"{own.correlation:g} between neighbours. {said} To allow for such noise, set "
            f"{self.override('correlated', along=own.along)}.",
        )

    def robust_factors(self, found: Serial) -> Array:
        """By Newey and West, as real correlation often reaches further than an exponential."""
        data, white = self.data, self.own.residuals.white
        place = data.columns[found.along] if found.along else data.row
        white, lags = white[np.lexsort((place, data.group))], math.isqrt(len(white))
        slopes, variance = white[:, :-1], self.own.residuals.plain[1]
        meat = newey_west(slopes * white[:, -1:] / variance, lags)
        return self.factors(slopes.T @ slopes / variance, meat)

    def remedy(self, override: str) -> str:
        """What to do about noise that is not of one size or shape."""
        if self.own.residuals.noise.decorrelation is None:
            return f"set {override}"
        return (
            "calibrate a transform of the response that evens the scatter, such as its logarithm: "
            f"{override} would give up the correlation"
        )

    def systematic(self, found: Findings) -> Notice | None:
        curve, slopes = found.smooth, found.cleaned.white[:, :-1]
        share = 1 - curve.variance / found.cleaned.plain[1]
        if curve.gain < CLEAR + 0.5 or share < 0.05:
            return None
        if self.emulated() > 0.25 * share * found.cleaned.plain[1]:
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
        j = responses.layout.responses.index(self.own.name)
        rows = slice(None, None, len(self.own.fitted) // 100 + 1)
        section = self.problem.setup.model.at(
            responses.layout.join(responses.readings[j].x[rows], j)
        )
        if not section.uncertain:
            return 0.0
        variances = (
            section.covariance(self.theta[None])[0].diagonal() / responses.layout.factors[j] ** 2
        )
        return float(np.mean(variances / self.own.residuals.noise.variance[rows]))

    def unequal(self, found: Findings) -> Notice | None:
        if (spread := found.spread) is None:
            return None
        slopes, sizes = self.own.residuals.white[:, :-1], spread.sd**2 / np.mean(spread.sd**2)
        factors = self.factors(
            slopes.T @ slopes / found.variance, slopes.T * sizes @ slopes / found.variance
        )
        override, fitted = self.override("varying", along=spread.along), np.abs(self.own.fitted)
        if spread.along is None:
            # Proportional noise vanishes where the mean does, and real noise seldom can.
            floor = (
                not self.data.y.all()
                or np.any(self.data.y * self.own.fitted < 0)
                or not fitted.min()
            )
            options = {
                "floor": "estimate" * bool(floor),
                "power": "estimate" * (abs(spread.power - 1) > 0.4),
            }
            override = self.override("proportional", **options)
        low, high = np.quantile(spread.sd, [0.05, 0.95])
        said, fit = self.effect(factors), self.problem.minimiser.noise
        if fit and self.assembly.layout.responses.index(self.own.name) in fit.widened:
            said = (
                "The intervals are widened for that, but the bands for a new measurement are off."
            )
        return (
            "unequal_noise",
            f"The residuals{self.of} spread {high / low:.2g} times as much at one end of "
            f"{spread.along or 'the fitted values'} as at the other. {said} To mend it, "
            f"{self.remedy(override)}.",
        )

    def outliers(self, found: Findings) -> Notice | None:
        rows, white = found.outliers, self.own.residuals.white
        if not len(rows):
            return None
        lie, them = ("measurements lie", "them") if len(rows) > 1 else ("a measurement lies", "it")
        kept = np.delete(white, rows, axis=0)
        shift = (
            np.linalg.lstsq(kept[:, :-1], kept[:, -1])[0]
            - np.linalg.lstsq(white[:, :-1], white[:, -1])[0]
        )
        moves = np.nan_to_num(np.abs(shift) * self.space.stretch(self.theta) / self.errors)
        said = self.effect(self.factors(kept[:, :-1].T @ kept[:, :-1] / found.variance))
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

    def mismatch(self, found: Findings | None, rigid: bool, correlated: bool) -> Notice | None:
        """Whether the scatter contradicts a noise whose size was given."""
        own, responses = self.own.residuals, self.assembly.setup.responses
        left, variance = (
            own.degrees_of_freedom,
            found.variance if found else own.plain[1] if own.degrees_of_freedom > 0 else 1.0,
        )
        setting = groups(own.unit)
        if not rigid and setting.max() < 8:
            # With so few settings, only replicates tell noise from a discrepancy.
            r = own.white[:, -1]
            r, left = (
                r - (np.bincount(setting, r) / np.bincount(setting))[setting],
                len(r) - setting.max() - 1,
            )
            variance = float(r @ r) / max(left, 1)
        if left < 1 or self.own.name in responses.given.replicated:
            return None
        ratio, squares = math.sqrt(variance / (1 + self.emulated())), left * variance
        large = ratio > 1.25 and chdtrc(left, left * ratio**2) < 0.002
        small = (
            variance < 0.5
            and chdtr(left, squares) < 0.002
            and self.own.noise.normal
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
            f"noise={self.own.noise.name} allows",
            self.override("proportional", power="estimate", floor="estimate"),
        )
        if stated is not None:
            what, mend = "noise_sd says", "data.noise_sd=estimate"
            if 0.6 < ratio * np.mean(stated) / math.sqrt(np.mean(stated)) < 1.6:
                mend += "; or, if a variance was given, its root"
        elif self.own.noise.normal:
            mend = self.override("correlated")
        return (
            "noise_mismatch",
            f"The residuals{self.of} scatter {ratio:.3g} times as much as {what} (reduced χ² "
            f"{variance:.4g}), so the intervals may be {how}. Set {mend}.",
        )
