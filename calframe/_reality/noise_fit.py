"""The noise of a problem's measurements: about the simulator, and about reality.

Estimators that were made for normal noise get working measurements, which tell as much as the real
ones do under their noise model. Under plain normal noise, those are the real ones.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calframe._base.arrays import Array
from calframe._data.response_noise import ResponseNoise, Values, Working
from calframe._data.responses import Responses
from calframe._likelihood.alternation import Alternation, Fit, alternate
from calframe._likelihood.hyperparameters import likeliest, minimised
from calframe._likelihood.input_errors import InputErrorLikelihood, ShiftedState
from calframe._likelihood.modelled_likelihood import ModelledLikelihood
from calframe._likelihood.noise_likelihood import NoiseLikelihood, NoiseState, ResidualNoise
from calframe._likelihood.normal_likelihood import PILOT_OFFSET, NormalLikelihood
from calframe._reality.anchoring import AnchoredFit, anchor
from calframe._reality.field_fit import FieldFit
from calframe._reality.misfit import NoiseChoices
from calframe._search.basin import Basin
from calframe._search.objective import Objective
from calframe._search.search import Search, SearchResult
from calframe._simulation.setup import Setup

# Reality and the noise have settled when the working measurements and their log variances move by
# this much in the mean square: a tenth of the noise.
_SETTLED = 0.01
# A correlation's range is averaged over these multiples of its fit, for up to this many rows.
_RANGES, _MOST_AVERAGED = 2.0 ** np.arange(-4, 3), 3000


@dataclass(frozen=True, eq=False)
class WorkingFit:
    """A `setup` with working measurements, and the field surrogate's `fit` to them."""

    setup: Setup
    fit: FieldFit


@dataclass(frozen=True, eq=False)
class Maximum:
    """The maximum of a `likelihood`: the noise's `state`, and the `search` for θ under it."""

    likelihood: NoiseLikelihood
    state: NoiseState
    search: SearchResult

    @cached_property
    def noise(self) -> ResidualNoise:
        return self.likelihood.residual_noise(self.state, self.search)


@dataclass(frozen=True, eq=False)
class AboutReality:
    """The noise's `state` and the `working` measurements, beside the `anchored` reality."""

    state: NoiseState
    working: list[Working]
    anchored: AnchoredFit | None = None


class NoiseFit:
    """The fits of a `setup`, each made when first needed.

    Attributes
    ----------
    latest : list of Values
        Each response's hyperparameters in the last fit; empty if none has been made.
    """

    def __init__(self, setup: Setup, fit: FieldFit, search: Search) -> None:
        self.setup, self.fit, self.search = setup, fit, search
        self.latest: list[Values] = []
        self.widened: tuple[int, ...] = ()

    def _maximum_of(self, likelihood: NoiseLikelihood) -> Maximum:
        maximum = Maximum(likelihood, *likelihood.maximum(self.search))
        self.latest = maximum.state.values
        return maximum

    @cached_property
    def maximum(self) -> Maximum:
        """The maximum likelihood if the simulator is right."""
        if self.setup.responses.given.input_sd is not None:
            return self._maximum_of(InputErrorLikelihood(self.setup))
        kind = NormalLikelihood if self.setup.responses.plain else ModelledLikelihood
        return self._maximum_of(kind(self.setup))

    def residual_noise(self) -> ResidualNoise:
        """That of the `maximum`. `widened` then has the responses whose errors are White's."""
        self.widened = self.maximum.noise.widened
        return self.maximum.noise

    def with_working(self, working: list[Working], apart: bool = False) -> WorkingFit:
        """With these measurements, unpooled if `apart`, unless the real ones serve as they are."""
        measured = self.setup.responses
        if measured.plain:
            return WorkingFit(self.setup, self.fit)
        responses = Responses(measured.given, measured.layout, working, apart)
        responses.degrees_of_freedom = self.maximum.noise.degrees_of_freedom
        return WorkingFit(replace(self.setup, responses=responses), self.fit.unfitted(responses))

    @cached_property
    def with_exact_inputs(self) -> WorkingFit | None:
        """If inputs have errors that were fitted: measurements that have taken those in."""
        measured = self.setup.responses
        if measured.given.input_sd is None or not self.latest:
            return None
        maximum = self.maximum
        assert isinstance(maximum.likelihood, InputErrorLikelihood)
        working = maximum.likelihood.at_measured_inputs(maximum.state, maximum.search.best)
        responses = Responses(measured.given, measured.layout, [working])
        return WorkingFit(replace(self.setup, responses=responses), self.fit.unfitted(responses))

    @property
    def shifts(self) -> Array:
        """The fitted errors (n, d) of inputs that have some."""
        assert isinstance(self.maximum.state, ShiftedState)
        return self.maximum.state.shifts

    def about_simulator(self) -> AboutReality:
        """The noise if reality is the simulator."""
        state = self.maximum.state
        return AboutReality(state, self.maximum.likelihood.working(state.means, state.values))

    @cached_property
    def about_reality(self) -> AboutReality:
        """Reality and the noise, fitted in turn."""
        responses = self.setup.responses
        if not responses.layout.inputs.varying.any():
            return self.about_simulator()
        # Plain least squares needs to be only a pilot, and is the first round already.
        first = (
            self._maximum_of(NormalLikelihood(self.setup, pilot=True))
            if responses.plain
            else self.maximum
        )
        rounds, state = _RealityRounds(self, first), first.state
        start = AboutReality(state, first.likelihood.working(state.means, state.values))
        if responses.plain:
            fit = Fit(start, first.search.objective, first.search.basins, PILOT_OFFSET)
        else:
            fit = rounds.fit_theta(start, first.search.basins, PILOT_OFFSET)
        settled = alternate(rounds, fit, _SETTLED).hyperparameters
        self.latest = settled.state.values
        return settled

    @cached_property
    def working(self) -> WorkingFit:
        """For an estimator that allows for a discrepancy. Plain noise needs no fit."""
        return self.with_working([] if self.setup.responses.plain else self.about_reality.working)


class _RealityRounds(Alternation[AboutReality]):
    """Each round fits a pilot to the working measurements, reality about it, and then the noise."""

    most_rounds = 6

    def __init__(self, noise: NoiseFit, first: Maximum) -> None:
        self._noise, self._first, self._likelihood = noise, first, first.likelihood
        self._responses = noise.setup.responses

    def _working(self, state: NoiseState) -> list[Working]:
        return self._likelihood.working(state.means, state.values)

    def fit_theta(
        self, hyperparameters: AboutReality, starts: list[Basin], offset: float
    ) -> Fit[AboutReality]:
        y, covariance = self._responses.stack(self._working(hyperparameters.state))
        lineariser, x = self._likelihood.lineariser, self._responses.x
        objective = Objective.whitened(lineariser, x, y, covariance, PILOT_OFFSET)
        basins = self._noise.search.follow(objective, [basin.restarted() for basin in starts])
        return Fit(hyperparameters, objective, basins, PILOT_OFFSET)

    def _degrees_of_freedom(self, fit: Fit[AboutReality]) -> float:
        responses, covariance = self._responses, fit.objective.covariance
        if not (covariance and covariance.correlated and len(responses.y) <= _MOST_AVERAGED):
            return self._first.noise.degrees_of_freedom
        # Reality is averaged over the correlation's range, which so costs no degrees of freedom.
        sized = any(noise.free_size for noise in responses.noises)
        left = max(len(responses.y) - len(fit.best.u), 1) if sized else math.inf
        return min(left, responses.degrees_of_freedom)

    def refit(self, fit: Fit[AboutReality], reach: float) -> tuple[AboutReality, float]:
        responses, state = self._responses, fit.hyperparameters.state
        each = zip(
            responses.noises, state.means, state.values, self._first.state.values, strict=True
        )
        variants = [_variants(*response) for response in each]
        choices = [] if responses.plain else list(map(_choices, responses.noises, variants))
        working = self._noise.with_working(self._working(state) if choices else [])
        pilot = SearchResult.unrefined(fit.objective, fit.basins)
        anchored = anchor(working.setup, working.fit, pilot, self._degrees_of_freedom(fit), choices)
        chosen = [options[i] for options, i in zip(variants, anchored.variants, strict=True)]
        sizes = anchored.reality.noise_variances / responses.layout.factors**2
        beside = [_with_mean_variance(w, size) for (_, w), size in zip(chosen, sizes, strict=True)]
        if self._first.noise.sd is not None or not responses.plain:
            assert fit.objective.covariance is not None
            ratios = responses.stack(beside)[1].variances / fit.objective.covariance.variances
            anchored = replace(anchored, pilot_sd=np.sqrt(ratios))
        if responses.plain:
            return AboutReality(state, beside, anchored), 0.0
        state, moved = self._noise_beside(anchored, state, chosen, beside)
        return AboutReality(state, beside, anchored), moved

    def _noise_beside(
        self,
        anchored: AnchoredFit,
        state: NoiseState,
        chosen: list[tuple[Values, Working]],
        beside: list[Working],
    ) -> tuple[NoiseState, float]:
        """The noise about the `anchored` reality, and how far the working measurements moved."""
        responses, reality, moved = self._responses, anchored.reality, 0.0
        means, values, sd = list(state.means), [each for each, _ in chosen], None
        new_means = responses.split(reality.mean(responses.x))
        for j, (noise, (_, before)) in enumerate(zip(responses.noises, chosen, strict=True)):
            if noise.follows_mean or (not before.correlated and len(values[j]) > 1):
                sd = sd or responses.split(np.sqrt(np.maximum(reality.variance(responses.x), 0)))
                possible = noise.allows(new_means[j], values[j])
                means[j] = np.where(possible, new_means[j], means[j])
                values[j] = _refitted(noise, means[j], sd[j], values[j])
                moved = max(moved, _distance(before, noise.working(means[j], values[j])))
            elif noise.free_size:
                values[j] = _resized(noise, means[j], values[j], beside[j])
        return NoiseState(means, values), moved


def _variants(
    noise: ResponseNoise, mean: Array, values: Values, first: Values
) -> list[tuple[Values, Working]]:
    """Working measurements under correlations about the `first`, as a discrepancy may call for."""
    if not noise.of_correlation or len(mean) > _MOST_AVERAGED:
        return [(values, noise.working(mean, values))]
    key = noise.of_correlation[0]
    tried = [{**values, key: factor * first[key]} for factor in _RANGES]
    return [(each, noise.working(mean, each)) for each in tried]


def _choices(noise: ResponseNoise, variants: list[tuple[Values, Working]]) -> NoiseChoices:
    log_prior = np.array([noise.log_prior(values) for values, _ in variants])
    # The working residuals of limits are too small to show the size of the noise.
    free_size = noise.free_size and noise.data.censored is None
    return NoiseChoices([working for _, working in variants], free_size, log_prior)


def _with_mean_variance(working: Working, size: float) -> Working:
    return replace(working, variance=working.variance * size / np.mean(working.variance))


def _distance(before: Working, after: Working) -> float:
    moves = (after.y - before.y) ** 2 / after.variance
    return float(np.mean(moves + np.log(after.variance / before.variance) ** 2))


def _refitted(noise: ResponseNoise, mean: Array, sd: Array, values: Values) -> Values:
    """The hyperparameters that are likeliest on average over reality's error, as in EM."""
    # A variance that follows the mean must not be taken near a mean of zero.
    reach = np.minimum(sd, np.abs(mean) / 3) if noise.normal or noise.correlated else sd
    sides = [mean + reach, mean - reach]
    sides = [np.where(noise.allows(side, values), side, mean) for side in sides]
    # Reality has taken up some of the slow noise, so what is left would understate its range.
    return likeliest(noise, *sides, start=values, held=noise.of_correlation)


def _resized(noise: ResponseNoise, mean: Array, values: Values, wanted: Working) -> Values:
    """The hyperparameters that give the `wanted` variances."""

    def criterion(tried: Values) -> float:
        return float(np.mean(np.log(noise.working(mean, tried).variance / wanted.variance) ** 2))

    return minimised(criterion, values, values)[0]
