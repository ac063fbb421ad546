"""Least squares with errors in the inputs, which is orthogonal distance regression.

It minimises Σ (y − f(x + d))²/σ_y² + d²/σ_x² over θ and the shifts d. About x + d, with the slopes
s of f in x, each row has the residual y − f(x + d) + s·d, of variance σ_y² + s²σ_x². θ and d are
fitted in turn (Britt and Luecke, 1973). Rows are independent, so one call moves every d.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from calframe._algebra.covariance import Diagonal
from calframe._base.arrays import Array
from calframe._data.response_noise import Values, Working
from calframe._likelihood.alternation import Fit
from calframe._likelihood.noise_likelihood import NoiseLikelihood, NoiseState, ResidualNoise
from calframe._linearisation.lineariser import Lineariser
from calframe._search.basin import Basin
from calframe._search.objective import Objective
from calframe._search.search import SearchResult
from calframe._simulation.setup import Setup

_OFFSET = 1e-9
# The limits below are chosen. The step for a slope in x, as a share of that input's noise.
_STEP = 0.01
# The steps of the shifts in a round, and how often one that loses is halved.
_MOST_STEPS, _MOST_HALVINGS = 2, 5
# An unknown σ_y is at least this share of the residuals, if the inputs' errors explain them all.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class ShiftedState(NoiseState):
    """The `shifts` (n, d), the `target` y + s·d, and the `variance` of each row's residual."""

    shifts: Array
    target: Array
    variance: Array


class InputErrorLikelihood(NoiseLikelihood):
    """That of one response, whose inputs have the noise `input_sd`."""

    tolerance, most_contenders, rescans = 1e-7, 3, False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        given, readings = setup.responses.given, setup.responses.readings[0]
        assert given.input_sd is not None
        self._setup, self._x, self._y = setup, readings.x, readings.y
        self._sd, self._stated = given.input_sd[readings.rows], self.noises[0].data.sd
        bounded = np.isin(given.inputs.names, given.bounded)
        self._limits = np.where(
            bounded, [given.inputs.lower, given.inputs.upper], [[-np.inf], [np.inf]]
        )
        self._spare = len(self._y) - len(setup.parameters.free)

    def _weighted(self, x: Array, target: Array, variance: Array) -> Objective:
        lineariser = Lineariser(
            self.lineariser.space, self._setup.model.at(x), self.lineariser.steps
        )
        return Objective.whitened(lineariser, x, target, Diagonal(variance), _OFFSET)

    def first_objective(self) -> Objective:
        variance = np.ones(len(self._y)) if self._stated is None else self._stated**2
        return self._weighted(self._x, self._y, variance)

    def objective(self, hyperparameters: NoiseState) -> Objective:
        state = hyperparameters
        assert isinstance(state, ShiftedState)
        return self._weighted(self._inside(state.shifts), state.target, state.variance)

    def _inside(self, shifts: Array) -> Array:
        return np.asarray(np.clip(self._x + shifts, *self._limits))

    def state_at(self, basin: Basin, values: list[Values] | None = None) -> NoiseState:
        return self._moved(basin, np.zeros(self._x.shape))

    def refit(self, fit: Fit[NoiseState], reach: float) -> tuple[NoiseState, float]:
        assert isinstance(fit.hyperparameters, ShiftedState)
        state = self._moved(fit.best, fit.hyperparameters.shifts)
        return state, self.change(fit.hyperparameters, state)

    def change(self, before: NoiseState, after: NoiseState) -> float:
        assert isinstance(before, ShiftedState) and isinstance(after, ShiftedState)
        moves = np.abs(after.shifts - before.shifts) / np.where(self._sd > 0, self._sd, 1)
        return float(max(moves.max(), np.abs(np.log(after.variance / before.variance)).max()))

    def _moved(self, basin: Basin, shifts: Array) -> ShiftedState:
        """The state after Gauss-Newton steps of the `shifts`, at the θ of `basin`."""
        theta = self.lineariser.space.from_unit(basin.u, basin.levels)

        def simulate(moves: Array) -> Array:
            return self._setup.simulate(self._inside(moves), theta)

        for steps_left in reversed(range(_MOST_STEPS + 1)):
            values, slopes = simulate(shifts), self._slopes(simulate, shifts)
            target, of_x = self._y + np.sum(slopes * shifts, 1), np.sum((slopes * self._sd) ** 2, 1)
            of_y = self._variance_of_y(target - values, of_x)
            pull = ((target - values) / (of_y + of_x))[:, None] * slopes * self._sd**2
            wanted = self._inside(pull) - self._x
            if not steps_left or np.all(np.abs(wanted - shifts) <= self.tolerance * self._sd):
                break
            shifts = self._toward(simulate, shifts, wanted, of_y)
        variance = of_y + of_x
        squares = float(np.sum((target - values) ** 2 / variance))
        fitted, deviance = {}, squares
        if self._stated is None:
            fitted, deviance = {"sd": math.sqrt(of_y[0])}, squares + np.log(variance).sum()
        elif self.noises[0].free_size:
            fitted = {"factor": math.sqrt(squares / max(self._spare, 1))}
        return ShiftedState(
            [values], [fitted], deviance, shifts=shifts, target=target, variance=variance
        )

    def _slopes(self, simulate: Callable[[Array], Array], shifts: Array) -> Array:
        slopes = np.zeros(shifts.shape)
        for j in np.flatnonzero(self._sd.any(axis=0)):
            step = _STEP * self._sd * (np.arange(shifts.shape[1]) == j)
            run = (self._inside(shifts + step) - self._inside(shifts - step))[:, j]
            with np.errstate(all="ignore"):
                slopes[:, j] = (simulate(shifts + step) - simulate(shifts - step)) / run
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def _toward(
        self, simulate: Callable[[Array], Array], shifts: Array, wanted: Array, of_y: Array
    ) -> Array:
        """The `wanted` shifts, halved back toward the old ones in each row where they lose."""

        def costs(moves: Array) -> Array:
            standardised = np.divide(moves, self._sd, np.zeros(moves.shape), where=self._sd > 0)
            return np.asarray((self._y - simulate(moves)) ** 2 / of_y + np.sum(standardised**2, 1))

        before = costs(shifts)
        for _ in range(_MOST_HALVINGS):
            if not (loses := ~(costs(wanted) <= before * (1 + 1e-9) + 1e-12)[:, None]).any():
                return wanted
            wanted = np.where(loses, (shifts + wanted) / 2, wanted)
        return np.where(loses, shifts, wanted)

    def _variance_of_y(self, residuals: Array, of_x: Array) -> Array:
        """As stated; or else what makes χ² equal its degrees of freedom."""
        if self._stated is not None:
            return self._stated**2
        spare = max(self._spare, 1)
        most = float(residuals @ residuals) / spare + 1e-300

        def excess(share: float) -> float:
            return float(np.sum(residuals**2 / (share * most + of_x))) - spare

        least = _LEAST_SHARE**2
        share = brentq(excess, least, 1 + 1e-9) if excess(least) > 0 else least
        return np.full(len(of_x), share * most)

    def residual_noise(self, state: NoiseState, result: SearchResult) -> ResidualNoise:
        if not state.values[0]:
            return ResidualNoise(sd=np.ones(len(self._y)), degrees_of_freedom=math.inf)
        sd = np.full(len(self._y), state.values[0].get("factor", 1.0))
        return ResidualNoise(sd=sd if self._spare > 0 else None, degrees_of_freedom=self._spare)

    def at_measured_inputs(self, state: NoiseState, best: Basin) -> Working:
        """Measurements with exact inputs that leave the same residuals, and their noise."""
        assert isinstance(state, ShiftedState)
        residuals = self.objective(state).differences(best.levels, best.u[None])[0]
        variance = state.variance * state.values[0].get("factor", 1.0) ** 2
        return Working(self.means_at(best)[0] + residuals, variance)
