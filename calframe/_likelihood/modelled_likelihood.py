"""The likelihood under any noise models, as least squares on their deviance residuals.

The hyperparameters of normal noise maximise the restricted likelihood of the simulator's
linearisation.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from calframe._algebra.gaussian import LinearFit, independent_combinations
from calframe._base.arrays import Array
from calframe._base.errors import log
from calframe._data.response_noise import ResponseNoise, Values, Working
from calframe._likelihood.deviances import Deviances, Residual
from calframe._likelihood.hyperparameters import Criterion, minimised, moved
from calframe._likelihood.noise_likelihood import NoiseLikelihood, NoiseState, ResidualNoise
from calframe._likelihood.sandwich import white_degrees_of_freedom
from calframe._linearisation.lineariser import Lineariser
from calframe._search.basin import Basin
from calframe._search.discrete_norm import DiscreteNorm
from calframe._search.objective import Objective
from calframe._search.search import SearchResult

_OFFSET = 1e-8
# The least singular value that one-sided differences of float64 values can tell from 0.
_RESOLUTION = 1e-6
# The step in a hyperparameter's logarithm, for the criterion's curvature.
_STEP = 0.05
# That step, and one in the mean as a share of the noise, where six digits are wanted.
_FINE_STEP = 5e-4
# No hyperparameter counts as less certain than by a factor of about four.
_LEAST_PRECISION = 0.5


class ModelledLikelihood(NoiseLikelihood):
    tolerance, most_contenders = 1e-5, 3

    def _of_residuals(self, residuals: Sequence[Residual], working: Sequence[Working]) -> Objective:
        section = Deviances(self.lineariser.section, self.responses, residuals, working)
        norm = DiscreteNorm(points=self.responses.x, residuals=lambda f: f, exact=True)
        lineariser = Lineariser(self.lineariser.space, section, self.lineariser.steps)
        return Objective(lineariser, norm, section.target, offset=_OFFSET)

    def first_objective(self) -> Objective:
        log.info("Searching the parameters by maximum likelihood")
        residuals, working = [], []
        for noise in self.noises:
            guess = noise.guess(noise.flat)
            # Before any fit, the signal itself would pass for correlation.
            working.append(replace(noise.working(noise.flat, guess), decorrelation=None))
            if noise.correlated:
                working[-1] = replace(working[-1], y=noise.data.y)
            if noise.follows_mean and not noise.correlated:
                residuals.append(noise.deviance(noise.flat, guess))
            else:
                residuals.append(partial(_white_residuals, working[-1]))
        return self._of_residuals(residuals, working)

    def objective(self, hyperparameters: NoiseState) -> Objective:
        means, values = hyperparameters.means, hyperparameters.values
        section, each = self.lineariser.section, zip(self.noises, means, values, strict=True)
        residuals = [noise.deviance(mean, at) for noise, mean, at in each]
        needed = section.uncertain or section.has_slopes
        return self._of_residuals(residuals, self.working(means, values) if needed else ())

    def _slopes_at(self, basin: Basin) -> list[Array]:
        """Each response's slopes along the directions of θ that have an effect."""
        slopes = self.lineariser.columns_at(basin.levels, basin.u, self.responses.y)[:, :-1]
        lengths = np.linalg.norm(slopes, axis=0)
        slopes = slopes[:, lengths > 0] / lengths[lengths > 0]
        mixing = independent_combinations(slopes, _RESOLUTION)
        if mixing.shape[1] < slopes.shape[1]:
            slopes = slopes @ (mixing / np.linalg.norm(mixing, axis=0))
        return self.responses.split(slopes)

    def _gram(self, j: int, mean: Array, slopes: Array, values: Values) -> Array:
        """That of one response's slopes and residuals. A density gives only its information."""
        noise = self.noises[j]
        with np.errstate(all="ignore"):
            residual = 0 * mean if noise.follows_mean else noise.data.y - mean
            return noise.covariance(mean, values).gram(np.column_stack([slopes, residual]))

    def _criterion(
        self, j: int, mean: Array, slopes: Array, others: Array, values: Values
    ) -> float:
        """The deviance of one response's hyperparameters, given the `others`' Gram matrix."""
        noise = self.noises[j]
        deviance = -2 * (noise.log_likelihood(mean, values) + noise.log_prior(values))
        if (noise.normal or noise.model.restricted) and slopes.shape[1]:
            gram = self._gram(j, mean, slopes, values) + others
            if np.isfinite(gram).all():
                fit = LinearFit(gram)
                deviance += float(fit.log_information + fit.squares - gram[-1, -1])
        return deviance if math.isfinite(deviance) else 1e100

    def _criteria(
        self, means: list[Array], slopes: list[Array], values: list[Values]
    ) -> list[Criterion]:
        each = zip(self.working(means, values), slopes, means, strict=True)
        grams = [w.covariance.gram(np.column_stack([slope, w.y - mean])) for w, slope, mean in each]
        others = [sum(grams[:j] + grams[j + 1 :], 0 * grams[0]) for j in range(len(grams))]
        return [
            partial(self._criterion, j, means[j], slopes[j], others[j]) for j in range(len(means))
        ]

    def state_at(self, basin: Basin, values: list[Values] | None = None) -> NoiseState:
        means = self.means_at(basin)
        guesses: list[Values] = [
            noise.guess(m) for noise, m in zip(self.noises, means, strict=True)
        ]
        starts = values or guesses
        criteria = self._criteria(means, self._slopes_at(basin), starts)
        fits = [minimised(*each) for each in zip(criteria, starts, guesses, strict=True)]
        return NoiseState(means, [fitted for fitted, _ in fits], sum(least for _, least in fits))

    def change(self, before: NoiseState, after: NoiseState) -> float:
        pairs = zip(before.values, after.values, strict=True)
        return max((abs(math.log(new[k] / old[k])) for old, new in pairs for k in old), default=0.0)

    def residual_noise(self, state: NoiseState, result: SearchResult) -> ResidualNoise:
        n, q = len(self.responses.y), len(result.best.u)
        left = max(n - q, 1.0)
        if all(each.normal or each.model.restricted or not each.free_size for each in self.noises):
            left = self._degrees_of_freedom(state, result.best)
        left = min(left, self.responses.degrees_of_freedom)
        if n <= q and any(noise.free_size for noise in self.noises):
            return ResidualNoise(sd=None, degrees_of_freedom=left)
        if limits := sum(
            np.count_nonzero(noise.data.censored)
            for noise in self.noises
            if noise.data.censored is not None
        ):
            return self._under_censoring(state, result.best, n - int(limits) - q)
        variances, widened = [], []
        for j, (noise, mean, values) in enumerate(
            zip(self.noises, state.means, state.values, strict=True)
        ):
            variance = np.ones(len(mean))
            if noise.free_size and not (noise.normal or noise.model.restricted):
                # A size that is fitted without restriction is too small by what θ has taken up.
                variance *= n / (n - q) * noise.sandwich(mean, values)
            elif noise.free_size and (working := noise.working(mean, values)).correlated:
                # The spread may be unequal in a way that the model leaves out.
                slopes = working.covariance.whiten(self._slopes_at(result.best)[j])
                white = _white_residuals(working, mean)
                if robust := white_degrees_of_freedom(slopes[:, slopes.any(axis=0)], white):
                    variance, left = white**2 * n / (n - q), min(left, max(robust, 4))
                    widened.append(j)
            variances.append(variance)
        return ResidualNoise(
            sd=np.sqrt(np.concatenate(variances)),
            degrees_of_freedom=left,
            profiled=any(noise.follows_mean and not noise.correlated for noise in self.noises),
            widened=tuple(widened),
        )

    def _under_censoring(self, state: NoiseState, best: Basin, spare: int) -> ResidualNoise:
        """With the inverse of the observed information, as limits tie θ to the noise's size."""
        q, means = len(best.u), self.means_at(best)
        slopes = self.responses.split(self.lineariser.slopes_at(best.levels, best.u, central=True))
        information = np.zeros((q, q))
        for noise, mean, values, slope in zip(
            self.noises, means, state.values, slopes, strict=True
        ):
            information += _observed_information(noise, mean, values, slope)
        sizes = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1.0))
        scales = np.outer(sizes, sizes)
        sized = any(noise.free_size for noise in self.noises)
        return ResidualNoise(
            sd=np.ones(len(self.responses.y)),
            degrees_of_freedom=max(spare, 1) if sized else math.inf,
            covariance=np.linalg.pinv(information / scales, 1e-12, hermitian=True) / scales,
        )

    def _degrees_of_freedom(self, state: NoiseState, basin: Basin) -> float:
        """Satterthwaite's, from how θ's variances answer the errors of the hyperparameters."""
        means, slopes = self.means_at(basin), self._slopes_at(basin)
        criteria, total = self._criteria(means, slopes, state.values), np.zeros(slopes[0].shape[1])

        def log_variances(j: int, logs: Array) -> Array:
            values = [*state.values[:j], moved(state.values[j], logs), *state.values[j + 1 :]]
            each = zip(self.noises, means, values, slopes, strict=True)
            information = sum(noise.covariance(m, at).gram(slope) for noise, m, at, slope in each)
            return np.log(np.linalg.pinv(information, 1e-14, hermitian=True).diagonal() + 1e-300)

        for j, (criterion, values) in enumerate(zip(criteria, state.values, strict=True)):
            if values and len(total):
                precisions, axes = np.linalg.eigh(_hessian(criterion, values) / 2)
                steps = _STEP * np.eye(len(values))
                rises = np.array([log_variances(j, a) - log_variances(j, -a) for a in steps])
                along = axes.T @ rises / (2 * _STEP)
                total += np.sum(
                    along**2 / np.maximum(precisions, _LEAST_PRECISION)[:, None], axis=0
                )
        return float(max(2 / total.max(), 2)) if total.any() else math.inf


def _white_residuals(working: Working, mean: Array) -> Array:
    return working.covariance.whiten(working.y - mean)


def _observed_information(
    noise: ResponseNoise, mean: Array, values: Values, slopes: Array
) -> Array:
    """That (q, q) of independent rows on θ, less what the hyperparameters take of it."""
    step = _FINE_STEP * np.sqrt(noise.covariance(mean, values).variances)

    def around(at: Values) -> list[Array]:
        return [noise.log_density(mean + k * step, at) for k in (-1, 0, 1)]

    def scores(logs: Array) -> Array:
        down, _, up = around(moved(values, logs))
        return np.nan_to_num((up - down) / (2 * step)) @ slopes

    down, here, up = around(values)
    information = slopes.T * np.nan_to_num((2 * here - up - down) / step**2) @ slopes
    if not values:
        return np.asarray(information)
    steps = _FINE_STEP * np.eye(len(values))
    mixed = np.array([scores(a) - scores(-a) for a in steps]) / (2 * _FINE_STEP)
    of_values = _hessian(
        lambda at: -noise.log_likelihood(mean, at) - noise.log_prior(at), values, _FINE_STEP
    )
    return np.asarray(
        information - mixed.T @ np.linalg.pinv(of_values, 1e-8, hermitian=True) @ mixed
    )


def _hessian(criterion: Criterion, values: Values, step: float = _STEP) -> Array:
    """That of the `criterion`, by the logarithms of the `values`."""
    steps = step * np.eye(len(values))

    def second(a: Array, b: Array) -> float:
        signs = product((1, -1), repeat=2)
        return sum(s * t * criterion(moved(values, s * a + t * b)) for s, t in signs)

    return np.array([[second(a, b) for a in steps] for b in steps]) / (2 * step) ** 2
