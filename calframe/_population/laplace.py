"""Maximises Laplace's approximation of the likelihood, with Gauss-Newton's curvature (FOCE).

    −2 log L = Σ [ Σ log 2πσ² + |y − f|²/σ² + |b/s|² + log det(I + S·ZᵀWZ·S) ]

The sum is over the groups, each at its likeliest offsets b. A round linearises the simulator about
those, and takes the maximum of that mixed model, which costs no call, as its step.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from calframe._base.arrays import Array
from calframe._data.response_noise import Values
from calframe._data.responses import Responses
from calframe._likelihood.hyperparameters import moved
from calframe._population.groups import BENDING_STEP, Groups
from calframe._population.mixed_model import REACH, MixedModel

# The limits here are chosen. The most rounds, steps of the offsets in one, and halvings of a step.
_MOST_ROUNDS, _MOST_STEPS, _MOST_HALVINGS = 60, 10, 6
# The search gives up once hyperparameters may move no further than this in their logarithms.
_LEAST_REACH = 0.1
# The noise is at least this share of the measurements' spread, so that the algebra keeps digits.
_LEAST_NOISE = 1e-5
# The first spread, as a share of a parameter's size.
_FIRST_SPREAD = 0.3
# A round has converged if it promises less than the first. A promise below the second that is not
# kept lies within what the linear model leaves out.
_PRECISE, _NEGLIGIBLE = 1e-6, 0.02


@dataclass(frozen=True, eq=False)
class PopulationState:
    """The population's `values` and spreads `sd`, each response's `noise`, and groups' `offsets`.

    `means` are the simulator's values there.
    """

    values: Array
    sd: Array
    noise: list[Values]
    offsets: Array
    means: Array


@dataclass(frozen=True, eq=False)
class Approximation:
    """A `state`, its `deviance`, the linear `model` about it, and whether it has `converged`."""

    state: PopulationState
    deviance: float
    model: MixedModel
    converged: bool = False


class Laplace:
    """The likelihood of the `responses` of some `groups`."""

    def __init__(self, groups: Groups, responses: Responses) -> None:
        self.groups, self._responses = groups, responses
        self._random = groups.declared(groups.random)
        self._least_variance = _LEAST_NOISE**2 * np.var(responses.y)
        self._free = np.unique(groups.declared(groups.free))

    def first(self, values: Array) -> Approximation | None:
        """That about the population's `values`; None if the simulator fails there."""
        groups, responses = self.groups, self._responses
        values = np.clip(values, *groups.limits)
        offsets = np.zeros((groups.count, len(groups.random)))
        if not np.isfinite(means := groups.means(values, offsets)).all():
            return None
        pairs = zip(responses.noises, responses.split(means), strict=True)
        noise: list[Values] = [each.guess(mean) for each, mean in pairs]
        state = PopulationState(
            values, _FIRST_SPREAD * groups.sizes[groups.random], noise, offsets, means
        )
        return self._linearised(self._at_modes(state, means)[0])

    def maximum(self, fit: Approximation, within: float = _PRECISE) -> Approximation:
        """The fit, once a round promises to lower the deviance by less than `within`."""
        reach = REACH
        for _ in range(_MOST_ROUNDS):
            state, model = fit.state, fit.model
            sd, logs, least = model.likeliest(state.sd, len(_unmoved(state)), reach=reach)
            pulled = np.sum(model.pulls[1] * state.offsets) if model.pulls else 0.0
            promise = fit.deviance + pulled - least
            if promise < within or not math.isfinite(promise):
                return replace(fit, converged=promise < within)
            if (better := self._step(fit, sd, logs)) is not None:
                fit = self._linearised(better)
            elif promise < _NEGLIGIBLE * math.sqrt(self.groups.count):
                return replace(fit, converged=True)
            # Far away, the linear model can have a deep maximum that the real one lacks.
            elif (reach := reach / 4) < _LEAST_REACH:
                break
        return fit

    def _step(self, fit: Approximation, sd: Array, logs: Array) -> PopulationState | None:
        """The state toward the linear model's maximum that is better, if one is."""
        state, groups, solution = fit.state, self.groups, fit.model.solve(sd, logs)
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            values, spreads = state.values.copy(), state.sd + share * (sd - state.sd)
            values[groups.free] += share * solution.move
            offsets = state.offsets + share * (solution.offsets - state.offsets)
            offsets = groups.inside(values, offsets) * (spreads > 0)
            if np.isfinite(means := groups.means(values, offsets)).all():
                trial = PopulationState(
                    values, spreads, self.noise(state, share * logs), offsets, means
                )
                trial, deviance = self._at_modes(trial, state.means)
                if deviance < fit.deviance:
                    return trial
        return None

    def noise(self, state: PopulationState, logs: Array) -> list[Values]:
        """The state's hyperparameters, with these `logs` added."""
        parts = np.split(logs, np.cumsum(list(map(len, state.noise)))[:-1])
        return [moved(values, part) for values, part in zip(state.noise, parts, strict=True)]

    def _variances(self, noise: list[Values], means: Array) -> Array:
        responses = self._responses
        each = responses.noises, responses.split(means), noise, responses.layout.factors
        parts = [f**2 * n.working(m, at).variance for n, m, at, f in zip(*each, strict=True)]
        return np.concatenate(parts) + self._least_variance

    def _model(self, state: PopulationState, random: Array, about: Array) -> MixedModel:
        """With Δ held at 0, and a noise that follows the means `about`."""
        groups = self.groups
        carried = np.sum(random * state.offsets[groups.group], axis=1)
        return MixedModel(
            residuals=self._responses.y - state.means + carried,
            slopes=random[:, :0],
            random=random,
            sums=groups.sums,
            variances=lambda logs: self._variances(self.noise(state, logs), about),
            limits=np.empty((2, 0)),
        )

    def _at_modes(self, state: PopulationState, about: Array) -> tuple[PopulationState, float]:
        """With each group at its likeliest offsets; and the deviance."""
        groups, y = self.groups, self._responses.y
        weights, still = 1 / self._variances(state.noise, about), _unmoved(state)

        def costs(offsets: Array, means: Array) -> Array:
            standardised = offsets / np.where(state.sd > 0, state.sd, 1)
            with np.errstate(all="ignore"):
                return np.asarray(
                    groups.sums @ (weights * (y - means) ** 2) + np.sum(standardised**2, 1)
                )

        for steps_left in reversed(range(_MOST_STEPS + 1)):
            random = groups.slopes(state.values, state.offsets, self._random)
            solution = self._model(state, random, about).solve(state.sd, still)
            wanted, before = (
                groups.inside(state.values, solution.offsets),
                costs(state.offsets, state.means),
            )
            change = np.sum(random * (wanted - state.offsets)[groups.group], axis=1)
            if not steps_left or np.max(groups.sums @ (weights * change**2)) < _PRECISE / 100:
                break
            for _ in range(_MOST_HALVINGS):
                means = groups.means(state.values, wanted)
                if not (loses := ~(costs(wanted, means) <= before + _PRECISE)).any():
                    break
                wanted = np.where(loses[:, None], (wanted + state.offsets) / 2, wanted)
            offsets = np.where(loses[:, None], state.offsets, wanted)
            state = replace(
                state, offsets=offsets, means=np.where(loses[groups.group], state.means, means)
            )
        return state, self._deviance(state, random, weights, float(before.sum()))

    def _deviance(
        self, state: PopulationState, random: Array, weights: Array, costs: float
    ) -> float:
        grams = self._model(state, random, state.means).grams(weights, random)
        small = np.eye(len(state.sd)) + grams * np.outer(state.sd, state.sd)
        return float(
            costs + np.linalg.slogdet(small)[1].sum() + np.log(2 * math.pi / weights).sum()
        )

    def _linearised(self, state: PopulationState) -> Approximation:
        groups, point = self.groups, (state.values, state.offsets)
        slopes = groups.slopes(*point, self._free)
        places = np.searchsorted(self._free, self._random)
        random, weights = slopes[:, places], 1 / self._variances(state.noise, state.means)
        model = self._model(state, random, state.means)
        covariances = model.solve(state.sd, _unmoved(state)).covariances[groups.group]
        leverage = 2 * weights[:, None] * np.einsum("nk,nkj->nj", random, covariances)
        sizes = dict(
            zip(groups.declared(groups.free).tolist(), groups.sizes[groups.free], strict=True)
        )
        pulls = np.column_stack(
            [
                np.sum(leverage * (groups.slopes(*point, self._random, j) - random), axis=1)
                / (BENDING_STEP * sizes[j])
                for j in self._free.tolist()
            ]
        )
        standardised = state.offsets / np.where(state.sd > 0, state.sd, 1)
        costs = weights @ (self._responses.y - state.means) ** 2 + np.sum(standardised**2)
        model = replace(
            model,
            slopes=groups.by_population(slopes),
            limits=(groups.limits - state.values)[:, groups.free],
            pulls=(groups.by_population(pulls).sum(axis=0), groups.sums @ pulls[:, places]),
        )
        return Approximation(state, self._deviance(state, random, weights, costs), model)


def _unmoved(state: PopulationState) -> Array:
    return np.zeros(sum(map(len, state.noise)))
