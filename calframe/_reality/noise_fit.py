"""A noise model as working measurements, which estimators made for normal noise can take.

With a discrepancy, the working measurements are those about reality, and not about the simulator.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calframe._base.arrays import Array
from calframe._data.response_noise import ResponseNoise, Values, Working
from calframe._data.responses import Responses
from calframe._intervals.target_error import TargetError
from calframe._likelihood.least_squares import LeastSquaresFit
from calframe._likelihood.noise_likelihood import Deviances, NoiseLikelihood, NoiseState, minimised
from calframe._likelihood.sandwich import white_degrees_of_freedom
from calframe._reality.anchoring import AnchoredFit, NoiseChoices, anchor
from calframe._reality.field_fit import FieldFit
from calframe._search.basin import Basin
from calframe._search.search import Search, SearchResult
from calframe._simulation.setup import Setup

_MOST_PASSES = 6
# A correlation's range is averaged over these multiples of its fit, for up to this many rows.
_RANGES, _MOST_AVERAGED = 2.0 ** np.arange(-4, 3), 3000


@dataclass(frozen=True, eq=False)
class WorkingFit:
    """A `setup` with working measurements, the hyperparameters' `values`, and what they rest on."""

    setup: Setup
    fit: FieldFit
    values: list[Values]
    anchored: AnchoredFit | None


class NoiseFit:
    """The fits of a `setup` whose responses have noise models, each made when first needed.

    `latest` has the hyperparameters of the last. `widened` numbers the responses whose errors are
    White's, as their spread is unequal.
    """

    def __init__(self, setup: Setup, fit: FieldFit, search: Search) -> None:
        self.setup, self.fit, self.search = setup, fit, search
        self.noises, self.likelihood = setup.responses.noises, NoiseLikelihood(setup, search)
        self.latest: list[Values] = []
        self.widened: set[int] = set()

    @cached_property
    def maximum(self) -> tuple[NoiseState, SearchResult, float]:
        """The maximum likelihood if the simulator is right, and its degrees of freedom."""
        state, found = self.likelihood.maximise()
        self.latest = state.values
        responses = self.setup.responses
        left = max(len(responses.y) - len(state.basin.u), 1.0)
        if all(own.normal or own.model.restricted or not own.free_size for own in self.noises):
            left = self.likelihood.degrees_of_freedom(state)
        return state, found, min(left, responses.degrees_of_freedom)

    def error(self) -> TargetError | None:
        """That of the `maximum`; None if no residual is left to show the noise."""
        state, _, left = self.maximum
        n, q = len(self.setup.responses.y), len(state.basin.u)
        if n <= q and any(own.free_size for own in self.noises):
            return None
        sd, profiled = [], any(own.follows_mean for own in self.noises)
        for j, own in enumerate(self.noises):
            mean, values, factor = state.means[j], state.values[j], np.ones(len(own.data.y))
            if own.free_size and not (own.normal or own.model.restricted):
                # A size that is fitted without restriction is too small by what θ has taken up.
                factor *= n / (n - q) * own.sandwich(mean, values)
            elif own.free_size and (working := own.working(mean, values)).decorrelation is not None:
                # No model has unequal spread beside correlation, so the residuals must show it.
                slopes = working.whiten(self.likelihood.linearise(state.basin)[1][j])
                white = working.whiten(working.y - mean)
                if robust := white_degrees_of_freedom(slopes[:, slopes.any(axis=0)], white):
                    factor, left = white**2 * n / (n - q), min(left, max(robust, 4))
                    self.widened.add(j)
            sd.append(np.sqrt(factor))
        return TargetError(
            residual_sd=np.concatenate(sd), degrees_of_freedom=left, profiled=profiled
        )

    def _with(self, working: list[Working], apart: bool = False) -> tuple[Setup, FieldFit]:
        given = self.setup.responses
        responses = Responses(given.given, given.layout, working, apart)
        responses.degrees_of_freedom = self.maximum[2]
        return replace(self.setup, responses=responses), self.fit.unfitted(responses)

    def about_simulator(self, apart: bool = False) -> WorkingFit:
        state = self.maximum[0]
        working = self.likelihood.working(state.means, state.values)
        return WorkingFit(*self._with(working, apart), state.values, None)

    def _pilot(self, working: list[Working], known: list[Basin]) -> LeastSquaresFit:
        objective = self.likelihood.of_working(working)
        objective.offset = 1e-5
        basins = self.search.follow(objective, [replace(b, hessian_correction=None) for b in known])
        found = SearchResult(objective, objective, basins, np.zeros(len(basins[0].u)))
        ones = np.ones(len(objective.target))
        # Reality is averaged over the correlation's range, which so costs no degrees of freedom.
        left = (
            max(len(ones) - len(basins[0].u), 1)
            if any(n.free_size for n in self.noises)
            else math.inf
        )
        left = min(left, self.setup.responses.degrees_of_freedom)
        averaged = any(w.decorrelation is not None for w in working) and len(ones) <= _MOST_AVERAGED
        return LeastSquaresFit(found, ones, ones, left if averaged else self.maximum[2])

    def _variants(self, j: int, mean: Array, values: Values) -> list[tuple[Values, Working]]:
        """Working measurements under other correlations, which a discrepancy may call for."""
        noise = self.noises[j]
        own = noise.working(mean, values)
        for key in values if own.decorrelation is not None and len(mean) <= _MOST_AVERAGED else ():
            tried = [{**values, key: factor * values[key]} for factor in _RANGES]
            if (
                noise.working(mean, tried[0]).decorrelation.diagonal().sum()
                != own.decorrelation.diagonal().sum()
            ):
                return [(each, noise.working(mean, each)) for each in tried]
        return [(values, own)]

    @cached_property
    def about_reality(self) -> WorkingFit:
        """Reality and the noise, fitted in turn."""
        state, found, _ = self.maximum
        if not any(v.low < v.high for v in self.setup.responses.layout.inputs.variables):
            return self.about_simulator()
        means, values, basins = list(state.means), list(state.values), found.basins
        x, each = self.setup.responses.x, range(len(self.noises))
        for _ in range(_MOST_PASSES):
            variants = [self._variants(j, means[j], values[j]) for j in each]
            working = self.likelihood.working(means, values)
            pilot = self._pilot(working, basins)
            choices = [
                NoiseChoices(
                    [own for _, own in variants[j]],
                    self.noises[j].free_size,
                    np.array([self.noises[j].log_prior(v) for v, _ in variants[j]]),
                )
                for j in each
            ]
            anchored, basins = anchor(*self._with(working), pilot, choices), pilot.found.basins
            reality, moved = anchored.reality, 0.0
            new, sd = self.likelihood.split(reality.mean(x)), None
            for j, noise in enumerate(self.noises):
                values[j], own = variants[j][anchored.variants[j]]
                size = reality.noise_variances[j] / self.setup.responses.layout.factors[j] ** 2
                working[j] = replace(own, variance=own.variance * size / np.mean(own.variance))
                if noise.follows_mean or (own.decorrelation is None and len(values[j]) > 1):
                    sd = sd or self.likelihood.split(np.sqrt(np.maximum(reality.variance(x), 0)))
                    mean = np.where(
                        np.isfinite(noise.log_density(new[j], values[j])), new[j], means[j]
                    )
                    before, values[j] = own, _refitted(noise, mean, sd[j], values[j])
                    means[j], after = mean, noise.working(mean, values[j])
                    change = (after.y - before.y) ** 2 / after.variance + np.log(
                        after.variance / before.variance
                    ) ** 2
                    moved = max(moved, float(np.mean(change)))
                elif noise.free_size:
                    values[j] = _resized(noise, means[j], values[j], working[j])
            if moved < 0.01:
                break
        self.latest = values
        return WorkingFit(
            *self._with(working), values, replace(anchored, pilot=self._rescaled(pilot, working))
        )

    def _rescaled(self, pilot: LeastSquaresFit, working: list[Working]) -> LeastSquaresFit:
        """The `pilot`, with the noise that is left beside the discrepancy."""
        section = pilot.found.objective.section
        assert isinstance(section, Deviances)
        pairs = zip(working, section.working, strict=True)
        return replace(
            pilot, sd=np.concatenate([np.sqrt(a.variance / b.variance) for a, b in pairs])
        )


def _refitted(noise: ResponseNoise, mean: Array, sd: Array, values: Values) -> Values:
    """The hyperparameters that are likeliest on average over reality's error, as in EM."""
    sides = [
        mean + sign * np.minimum(sd, np.abs(mean) / 3 if noise.normal else sd) for sign in (1, -1)
    ]
    sides = [np.where(np.isfinite(noise.log_density(own, values)), own, mean) for own in sides]

    def criterion(own: Values) -> float:
        total = -sum(noise.log_likelihood(side, own) for side in sides) - 2 * noise.log_prior(own)
        return total if math.isfinite(total) else 1e100

    return minimised(criterion, values, noise.guess(mean))[0]


def _resized(noise: ResponseNoise, mean: Array, values: Values, wanted: Working) -> Values:
    """The hyperparameters that give the `wanted` variances."""

    def criterion(own: Values) -> float:
        return float(np.mean(np.log(noise.working(mean, own).variance / wanted.variance) ** 2))

    return minimised(criterion, values, values)[0]
