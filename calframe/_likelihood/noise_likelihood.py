"""Maximum likelihood under a noise model, as least squares on its deviance residuals.

θ and the noise's hyperparameters are fitted in turn. Those of normal noise maximise the restricted
likelihood of the simulator's linearisation, which costs no calls.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from calframe._base.arrays import Array
from calframe._base.errors import log
from calframe._data.response_noise import Values, Working
from calframe._search.basin import Basin
from calframe._search.discrete_norm import DiscreteNorm
from calframe._search.objective import ONE_SIDED_OFFSET, Objective
from calframe._search.search import Search, SearchResult
from calframe._simulation.model import Section, Sums
from calframe._simulation.setup import Setup

_MOST_ROUNDS, _MOST_CONTENDERS = 100, 3
# A hyperparameter's logarithm stays within this of its first guess.
_REACH = 10.0
Residual = Callable[[Array], Array]


class Deviances(Section):
    """`target` less the `residuals` of each response, as a simulator with unit noise would give."""

    def __init__(
        self, fit: "NoiseLikelihood", residuals: Sequence[Residual], working: Sequence[Working]
    ) -> None:
        self.fit, self.inner, self.residuals, self.working = fit, fit.section, residuals, working
        self.uncertain, self.expensive, self.meter = (
            self.inner.uncertain,
            self.inner.expensive,
            self.inner.meter,
        )
        flat = self._stacked([own.flat for own in fit.noises])
        self.target = np.where(np.isfinite(flat), flat, 0.0)

    def _stacked(self, means: Sequence[Array]) -> Array:
        with np.errstate(all="ignore"):
            return np.concatenate(
                [own(mean) for own, mean in zip(self.residuals, means, strict=True)]
            )

    def mean(self, thetas: Array) -> Array:
        return self.target - [self._stacked(self.fit.split(row)) for row in self.inner.mean(thetas)]

    def _pulled_back(self, sums: Sequence[Sums]) -> list[Sums]:
        pulled = []
        for theta, weights in sums:
            means, blocks = self.fit.split(self.inner.mean(theta[None])[0]), []
            for j, block in enumerate(self.fit.split(weights.T)):
                own, sd = self.working[j], np.sqrt(self.working[j].variance)
                if own.decorrelation is not None:
                    blocks.append((own.decorrelation.T @ block).T / sd)
                    continue
                with np.errstate(all="ignore"):
                    down, up = (self.residuals[j](means[j] + s * sd) for s in (-0.01, 0.01))
                blocks.append(block.T * np.nan_to_num((down - up) / 0.02, nan=1.0) / sd)
            pulled.append((theta, np.hstack(blocks)))
        return pulled

    def project(self, sums: Sequence[Sums], rough: bool) -> Array:
        return self.inner.project(self._pulled_back(sums), rough)

    def jackknife(self, sums: Sequence[Sums]) -> Array | None:
        return self.inner.jackknife(self._pulled_back(sums))


@dataclass(frozen=True, eq=False)
class NoiseState:
    """A minimum of θ, with each response's `means` there and its hyperparameters' `values`.

    `criterion` is minus twice the (restricted) log-likelihood.
    """

    basin: Basin
    means: list[Array]
    values: list[Values]
    criterion: float


class NoiseLikelihood:
    """The likelihood of the measurements of a `setup`, if the simulator is right."""

    def __init__(self, setup: Setup, search: Search) -> None:
        self.responses, self.space, self.search = setup.responses, setup.parameters, search
        self.noises, x = self.responses.noises, self.responses.x
        self.section = setup.model.at(x)
        self._norm = DiscreteNorm(points=x, residuals=lambda f: f, exact=True)
        self._plain = Objective(self.space, self._norm, self.responses.y, self.section)
        self._ends = np.cumsum([len(own.data.y) for own in self.noises])[:-1]

    def split(self, stacked: Array) -> list[Array]:
        """Each response's rows of an array on the stacked scale, in its own units."""
        pairs = zip(np.split(stacked, self._ends), self.responses.layout.factors, strict=True)
        return [own / factor for own, factor in pairs]

    def working(self, means: Sequence[Array], values: Sequence[Values]) -> list[Working]:
        return [own.working(m, v) for own, m, v in zip(self.noises, means, values, strict=True)]

    def _objective(self, residuals: Sequence[Residual], working: Sequence[Working]) -> Objective:
        section, like = Deviances(self, residuals, working), self.search.latest
        objective = Objective(self.space, self._norm, section.target, section, offset=1e-8)
        return objective if like is None else objective.adopt_noise(like)

    def of_working(self, working: Sequence[Working]) -> Objective:
        """Least squares on the `working` measurements."""
        return self._objective([lambda mean, w=w: w.whiten(w.y - mean) for w in working], working)  # type: ignore[misc]

    def of_values(self, means: Sequence[Array], values: Sequence[Values]) -> Objective:
        """The deviance under these hyperparameters."""
        residuals = [
            own.deviance(m, v) for own, m, v in zip(self.noises, means, values, strict=True)
        ]
        return self._objective(
            residuals, self.working(means, values) if self.section.uncertain else ()
        )

    def linearise(self, basin: Basin) -> tuple[list[Array], list[Array]]:
        """Each response's means, and its slopes along the directions of θ that have an effect."""
        if self.search.latest is not None:
            self._plain.adopt_noise(self.search.latest)
        r = self._plain.residuals(basin.levels, basin.u)
        slopes = np.empty((len(r), 0))
        if len(basin.u):
            slopes = -self._plain.slopes(basin.levels, basin.u, r, rough=True)
            slopes = (
                slopes[:, slopes.any(axis=0)] / np.linalg.norm(slopes, axis=0)[slopes.any(axis=0)]
            )
            _, singular, right = np.linalg.svd(slopes, full_matrices=False)
            slopes = slopes if np.all(singular > 1e-6) else slopes @ right[singular > 1e-6].T
        return self.split(
            self.section.mean(self.space.from_unit(basin.u[None], basin.levels))[0]
        ), self.split(slopes)

    def _terms(self, j: int, mean: Array, slopes: Array, values: Values) -> tuple[float, Array]:
        """Minus twice one response's log-likelihood, and the Gram matrix of its columns."""
        noise, gram = self.noises[j], np.zeros((slopes.shape[1] + 1,) * 2)
        deviance = -2 * (noise.log_likelihood(mean, values) + noise.log_prior(values))
        with np.errstate(all="ignore"):
            if noise.normal:
                residual = (noise.data.y - mean) * (not noise.follows_mean)
                white = noise.working(mean, values).whiten(np.column_stack([slopes, residual]))
                gram = white.T @ white
            elif noise.model.restricted:
                gram[:-1, :-1] = (
                    slopes.T * noise.model.information(noise.data, mean, values) @ slopes
                )
        return deviance, gram

    def _criterion(
        self, j: int, mean: Array, slopes: Array, others: Array
    ) -> Callable[[Values], float]:
        """That of one response's hyperparameters, given the `others`' Gram matrix."""
        restricted = self.noises[j].normal or self.noises[j].model.restricted

        def criterion(values: Values) -> float:
            deviance, gram = self._terms(j, mean, slopes, values)
            if restricted and slopes.shape[1] and np.isfinite(gram).all():
                gram = gram + others
                normal = gram[:-1, :-1] + np.diag(1e-13 * gram.diagonal()[:-1] + 1e-200)
                deviance += np.linalg.slogdet(normal)[1] - gram[-1, :-1] @ np.linalg.solve(
                    normal, gram[-1, :-1]
                )
            return deviance if math.isfinite(deviance) else 1e100

        return criterion

    def _criteria(
        self, means: list[Array], slopes: list[Array], values: list[Values]
    ) -> list[Callable[[Values], float]]:
        grams = []
        for own, slope, mean in zip(self.working(means, values), slopes, means, strict=True):
            white = own.whiten(np.column_stack([slope, own.y - mean]))
            grams.append(white.T @ white)
        return [
            self._criterion(j, means[j], slopes[j], np.sum(grams, axis=0) - grams[j])
            for j in range(len(means))
        ]

    def settle(
        self, basin: Basin, tolerance: float, values: list[Values] | None = None
    ) -> NoiseState:
        """The maximum near `basin`, from these hyperparameters or from their first guesses."""
        offset = 1.0
        for _ in range(_MOST_ROUNDS):
            means, slopes = self.linearise(basin)
            guesses = [own.guess(mean) for own, mean in zip(self.noises, means, strict=True)]
            before: list[Values] = values or [*guesses]
            criteria = self._criteria(means, slopes, before)
            fits = [minimised(*own) for own in zip(criteria, before, guesses, strict=True)]
            logs = [
                math.log(new[k] / old[k])
                for (new, _), old in zip(fits, before, strict=True)
                for k in old
            ]
            change = max(map(abs, logs), default=0.0) if values else 1.0
            values = [own for own, _ in fits]
            if change <= tolerance and offset <= tolerance:
                break
            offset, start = (
                max(min(1e-2 * change, 1e-3), 1e-8),
                replace(basin, hessian_correction=None),
            )
            basin = self.of_values(means, values).descend(
                start, rough=offset >= ONE_SIDED_OFFSET, offset=offset
            )
        assert values is not None
        return NoiseState(basin, means, values, sum(least for _, least in fits))

    def maximise(self) -> tuple[NoiseState, SearchResult]:
        """The global maximum."""
        log.info("Searching the parameters by maximum likelihood")
        flat, residuals = [own.flat for own in self.noises], []
        guesses = [own.guess(own.flat) for own in self.noises]
        working = [replace(own, decorrelation=None) for own in self.working(flat, guesses)]
        for noise, values, own in zip(self.noises, guesses, working, strict=True):
            # Before any fit, the signal itself would pass for correlation.
            plain = noise.normal and not noise.follows_mean
            residuals.append(
                (lambda mean, w=own: w.whiten(w.y - mean))
                if plain
                else noise.deviance(noise.flat, values)
            )
        self.search.latest = None
        basins = self.search.minima(self._objective(residuals, working), rough=True)
        near = [b for b in basins if b.distance <= 1.5 * basins[0].distance][:_MOST_CONTENDERS]
        tried = [self.settle(basin, 1e-2) for basin in near]
        state = min(tried, key=lambda own: own.criterion - 1e-6 * own.basin.from_initial)
        known = [
            state.basin,
            *(own.basin for own in tried if own is not state),
            *basins[len(near) :],
        ]
        known = [replace(own, hessian_correction=None) for own in known]
        best, *others = self.search.minima(
            self.of_values(state.means, state.values), known, rough=True
        )
        state = self.settle(best, 1e-5, state.values)
        objective = self.of_values(state.means, state.values)
        basins = self.search.follow(objective, [state.basin, *others])
        found = SearchResult(objective, objective, basins, np.zeros(len(basins[0].u)))
        return replace(state, basin=basins[0]), found

    def degrees_of_freedom(self, state: NoiseState) -> float:
        """Satterthwaite's, from how θ's variances answer the errors of the hyperparameters."""
        means, slopes = self.linearise(state.basin)
        criteria, total = self._criteria(means, slopes, state.values), np.zeros(slopes[0].shape[1])

        def log_variances(j: int, own: Values) -> Array:
            working = self.working(means, [*state.values[:j], own, *state.values[j + 1 :]])
            white = np.vstack([w.whiten(slope) for w, slope in zip(working, slopes, strict=True)])
            return np.log(
                np.linalg.pinv(white.T @ white, 1e-14, hermitian=True).diagonal() + 1e-300
            )

        for j, (criterion, values) in enumerate(zip(criteria, state.values, strict=True)):
            if not values or not len(total):
                continue
            steps = 0.05 * np.eye(len(values))
            curvature = [
                [
                    sum(
                        s * t * criterion(_moved(values, s * a + t * b))
                        for s in (1, -1)
                        for t in (1, -1)
                    )
                    for a in steps
                ]
                for b in steps
            ]
            # No hyperparameter counts as less certain than by a factor of about four.
            precisions, axes = np.linalg.eigh(np.array(curvature) / (8 * 0.05**2))
            rises = [
                log_variances(j, _moved(values, a)) - log_variances(j, _moved(values, -a))
                for a in steps
            ]
            total += np.sum(
                (axes.T @ rises / 0.1) ** 2 / np.maximum(precisions, 0.5)[:, None], axis=0
            )
        return float(max(2 / total.max(), 2)) if total.any() else math.inf


def _moved(values: Values, logs: Array) -> Values:
    return {key: own * math.exp(log) for (key, own), log in zip(values.items(), logs, strict=True)}


def minimised(
    criterion: Callable[[Values], float], start: Values, guess: Values
) -> tuple[Values, float]:
    """The hyperparameters near `start`, and within reach of their `guess`; and the least value."""
    first = criterion(start)
    if not start:
        return start, first
    middle = np.log([guess[key] / start[key] for key in start])
    found = minimize(
        lambda logs: criterion(_moved(start, logs)) - first,
        np.clip(0, middle - _REACH, middle + _REACH),
        method="SLSQP",
        jac="3-point",
        bounds=np.column_stack([middle - _REACH, middle + _REACH]),
        options={"ftol": 1e-10},
    )
    return (_moved(start, found.x), first + found.fun) if found.fun < 0 else (start, first)
