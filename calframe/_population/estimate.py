"""The estimate of a population: its values and spreads with their intervals, and each group's."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri, ndtri, stdtrit

from calframe._algebra.gaussian import undetermined
from calframe._algebra.normal import correlation_of, root, scaled_root, stratified_normals
from calframe._base.arrays import Array, spread
from calframe._base.errors import InputError, Warn, log
from calframe._base.text import in_words
from calframe._intervals.uncertainty import DRAWS
from calframe._population.groups import Groups
from calframe._population.laplace import Approximation, Laplace
from calframe._population.mixed_model import covariance_from
from calframe._prediction.discrepancy import PopulationEstimate
from calframe._search.estimate import Estimate, Minimum
from calframe._search.findings import confounded
from calframe._search.tied import pooled_minima
from calframe._simulation.setup import Setup

# The limits here are chosen. The search for starts pools this many groups, and so many of its
# minima are followed.
_POOLED, _MOST_STARTS = 6, 3
# Those are compared once their deviances are known to the first figure; within the second they are
# rivals.
_ROUGH, _RIVAL = 1.0, 6.0
# Slopes that agree to this share are dependent.
_RESOLUTION = 1e-5
_NORMAL_REACH = float(ndtri(0.975))


def estimate_population(setup: Setup, seed: int, intervals: bool, warn: Warn) -> Estimate:
    """The maximum of Laplace's approximation, from the minima of groups that share their values."""
    log.info("Fitting the population by Laplace's method")
    fits = []
    for start in _starts(setup, seed):
        laplace = Laplace(Groups(setup, start), setup.responses)
        if (first := laplace.first(start)) is not None:
            fits.append((laplace, laplace.maximum(first, _ROUGH)))
    if not fits:
        raise InputError(
            "The simulator fails for some group at the values that fit the others. Mend it there, "
            "or narrow the bounds to where it works for every group."
        )
    least = min(fit.deviance for _, fit in fits)
    close = [(each, each.maximum(fit)) for each, fit in fits if fit.deviance < least + 2 * _RIVAL]
    best, *others = sorted((_PopulationFit(setup, *fit) for fit in close), key=lambda s: s.deviance)
    rivals = [o for o in others if o.deviance < best.deviance + _RIVAL and not best.holds(o)]
    for warning in best.findings(rivals):
        warn(*warning)
    return best.estimate(rivals, np.random.default_rng([seed, 11]), intervals)


def _starts(setup: Setup, seed: int) -> list[Array]:
    """The population's values on their scales."""
    responses, labelling = setup.responses, setup.responses.layout.labelling
    assert labelling is not None
    codes = labelling.codes(responses.layout.own_points(responses.x))
    rows = np.flatnonzero(np.isin(codes, spread(codes.max() + 1, _POOLED)))
    firsts = np.unique(labelling.origins, return_index=True)[1]
    minima = pooled_minima(setup, rows, seed)[:_MOST_STARTS]
    return [setup.parameters.warp(theta)[firsts] for theta in minima]


class _PopulationFit:
    """What follows from one maximum."""

    def __init__(self, setup: Setup, laplace: Laplace, fit: Approximation) -> None:
        self._setup, self._groups, self._fit, self._state = setup, laplace.groups, fit, fit.state
        self._count, self._space = sum(map(len, fit.state.noise)), laplace.groups.space
        self._solution = fit.model.solve(fit.state.sd, np.zeros(self._count))
        self._measured = np.unique(self._groups.group)
        # The stacked responses were multiplied by their factors.
        pairs = zip(setup.responses.readings, setup.responses.layout.factors, strict=True)
        self.deviance = fit.deviance - sum(2 * len(r.y) * math.log(f) for r, f in pairs)
        self._left = len(self._measured) - 1
        # Maximum likelihood takes the spread about the fitted value, which makes it too small.
        self._stretch = stdtrit(self._left, 0.975) * math.sqrt(1 + 1 / self._left) / _NORMAL_REACH

    @cached_property
    def _at_limits(self) -> Array:
        """For each of the population's parameters, −1 at its lower bound and 1 at its upper one."""
        groups = self._groups
        near = np.abs(groups.limits - self._state.values) < 1e-6 * groups.sizes
        return near[1] * 1.0 - near[0]

    @cached_property
    def theta(self) -> Array:
        theta, side = self._groups.unwarped(self._state.values), self._at_limits
        return np.where(side < 0, self._space.lower, np.where(side > 0, self._space.upper, theta))

    @cached_property
    def _open(self) -> Any:
        """Which of the population's parameters the data do not determine."""
        flat = np.zeros(len(self.theta), dtype=bool)
        flat[self._groups.free] = undetermined(self._fit.model.slopes, _RESOLUTION)
        return flat

    @cached_property
    def _covariance(self) -> Array:
        covariance, free = np.zeros((len(self.theta),) * 2), self._groups.free
        covariance[np.ix_(free, free)] = covariance_from(self._solution.information)
        return covariance

    @cached_property
    def _ends(self) -> Array:
        reach = _NORMAL_REACH * self._stretch * np.sqrt(self._covariance.diagonal())
        reach = np.where(self._open, math.inf, reach)
        return self._groups.unwarped(self._state.values + np.outer([-1, 1], reach))

    def holds(self, other: "_PopulationFit") -> bool:
        return bool(np.all((self._ends[0] <= other.theta) & (other.theta <= self._ends[1])))

    def _spread_interval(self, j: int) -> list[float]:
        """By the restricted likelihood ratio of the linear model, the other spreads refitted."""
        model, estimate = replace(self._fit.model, pulls=None), self._state.sd[j]
        sd, _, least = self._restricted

        def excess(value: float) -> float:
            tried = np.where(np.arange(len(sd)) == j, value, sd)
            return float(
                model.likeliest(tried, self._count, held=j, restricted=True)[2]
                - least
                - chdtri(1, 0.05)
            )

        size = self._groups.sizes[self._groups.random[j]]
        inner, outer = sd[j], 2 * sd[j] or 1e-3 * size
        while excess(outer) < 0 and outer < 1e3 * size:
            inner, outer = outer, 2 * outer
        high = brentq(excess, inner, outer, rtol=1e-3) if outer < 1e3 * size else math.inf
        low = brentq(excess, 0, sd[j], rtol=1e-3) if sd[j] and excess(0) > 0 else 0.0
        return [min(low, estimate), max(high, estimate)]

    @cached_property
    def _restricted(self) -> tuple[Array, Array, float]:
        model = replace(self._fit.model, pulls=None)
        return model.likeliest(self._state.sd, self._count, restricted=True)

    def _draws(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Of the population's values on their scales, and of the whole θ."""
        groups, solution, state = self._groups, self._solution, self._state
        moves = stratified_normals(DRAWS, len(state.values), rng) @ scaled_root(self._covariance)
        moves *= self._stretch
        # A group with no measurement has the spread itself, whose error widens it as t does.
        stretches = np.full(groups.count, self._stretch)
        stretches[self._measured] = 1
        roots = np.array([root(each) for each in solution.covariances]) * stretches[:, None, None]
        z = stratified_normals(DRAWS, state.offsets.size, rng).reshape(-1, *state.offsets.shape)
        offsets = state.offsets + np.einsum("dgk,gkj->dgj", z, roots)
        offsets += np.einsum("gkp,dp->dgk", solution.gains, moves[:, groups.free])
        return state.values + moves, groups.thetas(state.values + moves, offsets)

    def estimate(
        self, rivals: list["_PopulationFit"], rng: np.random.Generator, intervals: bool
    ) -> Estimate:
        groups, state, whole = self._groups, self._state, self._setup.parameters
        theta, (values, draws) = groups.thetas(state.values, state.offsets), self._draws(rng)
        population = Estimate(
            theta=self._space.label(self.theta),
            distance=self.distance,
            alternatives=tuple(
                Minimum(theta=self._space.label(r.theta), distance=r.distance) for r in rivals
            ),
        )
        if intervals:
            population = self._with_intervals(population, values)
        ends = np.quantile(draws, [0.025, 0.975], axis=0).T.tolist()
        return PopulationEstimate(
            theta=whole.label(theta),
            distance=self.distance,
            interval=dict(zip(whole.names, map(tuple, ends), strict=True)) if intervals else {},
            draws=draws,
            diagnostics={
                "population": {
                    "method": "Laplace's approximation",
                    "log_likelihood": -self.deviance / 2,
                    "groups": len(self._measured),
                }
            },
            population=population,
            random=dict(self._random(theta, ends, intervals)),
            noise_values=state.noise,
        )

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self._setup.responses.y - self._state.means))

    def _with_intervals(self, population: Estimate, values: Array) -> Estimate:
        space = self._space
        errors = np.sqrt(self._covariance.diagonal())
        errors *= np.where([v.log for v in space.variables], self.theta, 1)
        return replace(
            population,
            interval=dict(zip(space.names, map(tuple, self._ends.T.tolist()), strict=True)),
            standard_error=space.label(np.where(self._open, math.nan, errors)),
            correlation=correlation_of(self._covariance),
            draws=self._groups.unwarped(values),
        )

    def _random(self, theta: Array, ends: Any, intervals: bool) -> Iterator[tuple[str, Any]]:
        labelling = self._setup.responses.layout.labelling
        assert labelling is not None
        for j, name in enumerate(labelling.random):
            labels = labelling.labels(column := labelling.per[name])
            entries = {labels[g]: labelling.random_entries[g, j] for g in self._measured}
            yield (
                name,
                {
                    "by": column,
                    "scale": "log"
                    if self._space.variables[self._groups.random[j]].log
                    else "linear",
                    "sd": self._state.sd[j],
                    "interval": self._spread_interval(j) if intervals else None,
                    "values": {label: theta[entry] for label, entry in entries.items()},
                    "intervals": {label: ends[entry] for label, entry in entries.items()},
                },
            )

    def findings(self, rivals: list["_PopulationFit"]) -> Iterator[tuple[str, str]]:
        groups, state, names = self._groups, self._state, self._space.names
        held = (self._at_limits != 0) & self._space.continuous & ~self._open
        gaps = np.abs(state.offsets[:, None] - (groups.limits - state.values)[:, groups.random])
        held[groups.random] |= (gaps < 1e-6 * groups.sizes[groups.random]).any(axis=(0, 1))
        if held.any():
            yield (
                "at_bound",
                f"The bounds hold back {in_words(list(compress(names, held)))}, for the population "
                "or for some group, so its spread and intervals are too small. Widen them, or use "
                "scale: log for a parameter that must stay positive.",
            )
        if self._open.any():
            yield confounded(list(compress(names, self._open)))
        if not (self._fit.converged or held.any()):
            yield (
                "not_converged",
                "Laplace's approximation still promised a better fit, which no step could reach. "
                "A constraint or a failure of the simulator may hold some group back, or its "
                "solver's tolerance is too loose. Check those, or make fewer parameters random.",
            )
        if rivals:
            yield (
                "several_minima",
                f"The population is nearly as likely at {self._space.format(rivals[0].theta)}. "
                "Report both, or narrow the bounds with outside knowledge.",
            )
