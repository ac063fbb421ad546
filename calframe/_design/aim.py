"""What runs are chosen for: the default estimates, whatever estimator the study has."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from calframe._algebra.covariance import Diagonal
from calframe._algebra.normal import scaled_root
from calframe._base.arrays import Array, spread
from calframe._base.errors import CalframeError
from calframe._data.domain import Domain
from calframe._data.responses import Responses
from calframe._data.variables import Space
from calframe._design.ellipsoid import Ellipsoid
from calframe._linearisation.lineariser import Lineariser
from calframe._problem.minimiser import Minimiser
from calframe._problem.norms import L2Norm
from calframe._problem.problem import Problem
from calframe._reality.field_fit import FieldFit
from calframe._search.basin import basin_at
from calframe._search.estimate import Estimate
from calframe._search.findings import RIVAL
from calframe._search.objective import Objective
from calframe._search.search import Search, SearchKeys
from calframe._simulation.setup import Setup
from calframe._surrogates.emulator import Emulator

# The most minima that get runs and patches, the best included. Chosen.
MOST_COMPETING = 3
# An emulator's error of this share of a range is negligible even beside exact data. Chosen.
NEGLIGIBLE = 1e-5
# Emulators of few runs are overconfident, so minima are ranked with this many of their sd added.
_PESSIMISM = 2.0
# That sd is taken at so many of the measured points. Chosen.
_GAUGED = 30


@dataclass(frozen=True, eq=False)
class Finding:
    """An estimate's `ellipsoid`, and the greatest `ratio` of the emulator's error to the data's."""

    ellipsoid: Ellipsoid
    ratio: float


def error_ratio(estimate: Estimate, space: Space) -> float:
    """The emulator's standard error over that from the measurements, for the worst parameter.

    It is infinite if every interval is open, and 0 if there can be none.
    """
    theta, ratios = space.vector(estimate.theta), []
    for v, stretch in zip(space.free, space.stretch(theta), strict=True):
        budget = estimate.error_budget.get(v.name, {})
        if math.isfinite(emulator := budget.get("emulator", math.nan)):
            matters = emulator > NEGLIGIBLE * stretch
            ratios.append(emulator / max(budget["field"], 1e-300) if matters else 0.0)
    return max(ratios, default=math.inf if estimate.error_budget else 0.0)


@dataclass(frozen=True, eq=False)
class Aim:
    """The measurements with their default `fit`, the `domain`, and the parameters' `space`."""

    fit: FieldFit
    domain: Domain
    space: Space

    @property
    def responses(self) -> Responses:
        return self.fit.responses

    def least_squares(self, emulator: Emulator, rho: float = 1.0) -> Objective:
        """That of the `emulator` times `rho`, with the measurements divided by it instead."""
        pooled, variances = self.responses.pooled, 1 / self.responses.pooled.counts
        if pooled.variance is not None and pooled.variance.all():
            variances = pooled.variance / rho**2
        lineariser = Lineariser(self.space, emulator.at(pooled.x))
        return Objective.whitened(lineariser, pooled.x, pooled.y / rho, Diagonal(variances))

    def minima(self, emulator: Emulator) -> list[Ellipsoid]:
        """Those of least squares on the `emulator` that compete, the surest first."""
        objective, pooled, ranked = self.least_squares(emulator), self.responses.pooled, []
        rows = spread(len(pooled.y), _GAUGED)
        gauge, weights = emulator.at(pooled.x[rows]), np.asarray(objective.factor)[rows]
        with suppress(CalframeError):
            for basin in Search(self.space, self.fit.seed).minima(objective, rough=True):
                variance = gauge.variance(self.space.from_unit(basin.u, basin.levels)[None])[0]
                sd = math.sqrt(np.mean(variance * weights**2) * len(pooled.y))
                ranked.append((basin.distance + _PESSIMISM * sd, basin))
        ranked.sort(key=lambda pair: pair[0])
        left, ellipsoids = max(len(pooled.y) - len(self.space.free), 1), []
        known = pooled.variance is not None and not pooled.exact
        for worst, basin in ranked[:MOST_COMPETING]:
            if worst <= RIVAL * ranked[0][0]:
                sd = max(basin.distance / math.sqrt(left), float(known), 1e-150)
                root = objective.slopes(basin) / sd
                ellipsoids.append(Ellipsoid.of(self.space, basin.u, basin.levels, root))
        return ellipsoids

    def findings(self, emulator: Emulator, near: Ellipsoid) -> list[Finding]:
        """Those of `l2` and of `ols`, by descents from the centre of `near`."""
        start = self.space.label(near.theta)
        space = self.space.changed(lambda v: replace(v, initial=start[v.name]))
        setup = Setup(self.responses, space, emulator)
        search = Search(space, self.fit.seed, SearchKeys(method="local"))
        problem = Problem(
            domain=self.domain,
            norm=L2Norm(),
            seed=self.fit.seed,
            setup=setup,
            minimiser=Minimiser(setup, self.fit, search, about_reality=True),
            create=_no_component,
        )
        findings = []
        for estimate in (
            partial(problem.minimize, problem.norm, anchored="auto"),
            problem.least_squares,
        ):
            with suppress(CalframeError):
                findings.append(self._finding(estimate(), near))
        return findings or [Finding(near, math.inf)]

    def _finding(self, estimate: Estimate, near: Ellipsoid) -> Finding:
        space, covariance = self.space, estimate.covariance
        theta = space.vector(estimate.theta)
        basin, ratio = basin_at(space, theta), error_ratio(estimate, space)
        if covariance is not None:
            stretch = space.stretch(theta)
            free = covariance[np.ix_(space.continuous, space.continuous)]
            if np.isfinite(free).all() and free.diagonal().all():
                root = _inverse_root(free / np.outer(stretch, stretch))
                return Finding(Ellipsoid.of(space, basin.u, basin.levels, root), ratio)
        return Finding(near.at(theta), ratio)


def _inverse_root(covariance: Array) -> Array:
    padded = covariance + 1e-9 * np.diag(covariance.diagonal())
    return np.asarray(np.linalg.inv(scaled_root(padded)).T, dtype=float)


def _no_component(group: str, given: Any) -> Any:
    raise AssertionError("The default estimates need no component.")
