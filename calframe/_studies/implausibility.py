"""How far the simulator at a θ lies from the measurements, beside all that could excuse it."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from calframe._base.arrays import Array
from calframe._base.errors import CalframeError, InputError, unknown
from calframe._calibration.assembly import Assembly
from calframe._data.noise_model import NormalNoise
from calframe._data.quadrature import sobol
from calframe._studies.plausible import PlausibleSet, explore, grown
from calframe._studies.screening import by_response, left_out_error, outputs, varying

# The chance that the true θ is ruled out: that of one normal error beyond 3.
_RISK = math.erfc(3 / math.sqrt(2))
_MOST_EMULATED, _MOST_VALUES = 200, 2**20


@dataclass(frozen=True, eq=False)
class Tolerance:
    """The variances of the pooled, stacked measurements, and how well the noise's is known."""

    noise: Array
    discrepancy: Array
    degrees_of_freedom: float

    @classmethod
    def of(cls, base: Assembly, discrepancy: Any) -> "Tolerance":
        responses, layout = base.setup.responses, base.layout
        base.require_plain_measurements("History matching")
        if other := [
            noise.name
            for noise in responses.noises
            if noise.name != "normal" or noise.model != NormalNoise(priors=noise.model.priors)
        ]:
            raise InputError(
                f"History matching takes the noise as normal, and cannot serve noise={other[0]}. "
                "Set noise=normal, with each measurement's size in data.noise_sd."
            )
        given = discrepancy if isinstance(discrepancy, Mapping) else None
        for name in set(given or ()) - set(layout.responses):
            raise unknown("response in match.discrepancy:", name, layout.responses)
        noises, allowed, freedom = [], [], responses.degrees_of_freedom
        for j, (name, part) in enumerate(zip(layout.responses, responses.parts, strict=True)):
            noise, level = part.noise, 1.0
            if not noise.known and noise.repeats >= 5:
                level, freedom = noise.scatter / noise.repeats, min(freedom, noise.repeats)
            elif not noise.known:
                fitted = None
                with suppress(CalframeError):
                    fitted = (reality := base.field_fit.reality).parts[j].fitted_noise()
                    freedom = min(freedom, reality.degrees_of_freedom(responses))
                if fitted is None:
                    raise InputError(f"The noise of {name} cannot be estimated. Set data.noise_sd.")
                level = fitted**2
            sd = _sd(discrepancy if given is None else given.get(name, 0), part.y)
            if not np.all(level * noise.variance + sd**2 > 0):
                raise InputError(
                    f"{name} has no noise, so no θ could match it. Set match.discrepancy to the "
                    "simulator's error that you would tolerate."
                )
            noises.append(layout.factors[j] ** 2 * level * noise.variance)
            allowed.append((layout.factors[j] * sd) ** 2)
        return cls(np.concatenate(noises), np.concatenate(allowed), freedom)


def _sd(given: Any, y: Array) -> Array:
    with suppress(ValueError):
        if 0 <= (size := float(str(given).removesuffix("%"))) < math.inf:
            return size * np.abs(y) / 100 if str(given).endswith("%") else np.full(len(y), size)
    raise InputError(
        "match.discrepancy is a standard deviation, in the response's units or as a percentage "
        f"such as 5%, not {given!r}."
    )


class Implausibility:
    """Under one emulator, or under the simulator itself. Points are shares of the bounds."""

    def __init__(self, assembly: Assembly, tolerance: Tolerance) -> None:
        self.assembly, self.space = assembly, assembly.space
        pooled = assembly.setup.responses.pooled
        rows = outputs(assembly, _MOST_EMULATED) if assembly.emulator else np.arange(len(pooled.y))
        self.x, self.y = pooled.x[rows], pooled.y[rows]
        self.section = assembly.setup.model.at(self.x)
        self.rng = np.random.default_rng([assembly.settings.seed, 21])
        self.variance = tolerance.noise[rows] + tolerance.discrepancy[rows]
        # Satterthwaite's degrees of freedom, and Bonferroni's bound for any correlation.
        share = max(np.max(tolerance.noise[rows] / self.variance), 1e-9)
        freedom = tolerance.degrees_of_freedom / share**2
        self.cut = float(stats.t.isf(_RISK / 2 / len(self.y), freedom))
        unit = sobol(len(varying(self.space)), 4096 if assembly.emulator else 2048, self.rng)
        self.sample = unit[self.space.allows(self.thetas(unit))]
        if not len(self.sample):
            raise InputError("The constraints leave almost none of the bounds. Narrow the bounds.")
        self.inflation = np.ones(len(self.y))
        if assembly.emulator:
            response = assembly.layout.split(self.x)[1]
            stated = self.section.variance(self.thetas(self.sample[:128])).mean(axis=0)
            ratio = left_out_error(assembly) / np.maximum(by_response(stated, response), 1e-200)
            self.inflation = np.clip(ratio, 1, 100)[response]

    def thetas(self, unit: Array) -> Array:
        return self.space.quantiles(unit, priors=False)

    def _emulator_variance(self, thetas: Array) -> Array:
        """As it states it, or larger if the runs that it was not given show more."""
        if not self.section.uncertain:
            return np.zeros((len(thetas), len(self.y)))
        return self.inflation * self.section.variance(thetas)

    def each(self, thetas: Array) -> Array:
        """That of each output (m, outputs)."""
        gaps = np.abs(self.y - self.section.mean(thetas))
        sd = np.sqrt(self.variance + self._emulator_variance(thetas))
        return np.where(np.isnan(gaps), np.inf, gaps / sd)

    def __call__(self, unit: Array) -> Array:
        """The largest over the outputs."""
        thetas, scores = self.thetas(unit), np.full(len(unit), np.inf)
        allowed = np.flatnonzero(self.space.allows(thetas))
        for rows in np.array_split(allowed, len(allowed) * len(self.y) // _MOST_VALUES + 1):
            scores[rows] = self.each(thetas[rows]).max(axis=1) if len(rows) else np.inf
        return scores

    def region(self) -> PlausibleSet:
        """What is not ruled out. Before it is called empty, the best fit is looked for too."""
        region = explore(self, self.sample, self.cut, self.rng)
        if not math.isfinite(region.least):
            raise InputError("The simulator gives no number anywhere in the bounds. Check it.")
        if len(region.points):
            return region
        unit = self._unit(self.assembly.problem(intervals=False).least_squares().theta)
        if (least := float(self(unit[None])[0])) > self.cut:
            return (
                region if region.least <= least else PlausibleSet(0.0, region.points, unit, least)
            )
        # Too small to be sampled, it has the share of its box at most.
        points = grown(self, unit, self.cut, self.rng)
        return PlausibleSet(float(np.prod(np.ptp(points, axis=0))), points, unit, least)

    def _unit(self, theta: Mapping[str, float]) -> Array:
        variables = varying(self.space)
        columns = [self.space.names.index(v.name) for v in variables]
        values, unit = np.array([theta[v.name] for v in variables]), np.zeros(len(variables))
        for step in 0.5 ** np.arange(1, 53):
            unit += step * (self.thetas(unit[None] + step)[0, columns] <= values)
        for j, v in enumerate(variables):
            if v.levels:
                unit[j] = (v.levels.index(values[j]) + 0.5) / len(v.levels)
        return unit

    def emulator_share(self, points: Array) -> float:
        """The emulator's part in the variance at these points, for the output where it is most."""
        emulated = self._emulator_variance(self.thetas(points[:200]))
        return float(np.mean(emulated / (emulated + self.variance), axis=0).max())
