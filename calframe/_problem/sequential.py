"""Chooses the runs that most reduce the emulator's share of the error in θ̂.

Two things can be wrong with θ̂: its place in its basin, and the basin itself. Each has a window
around a value of θ, and a risk: the squared error in θ that it is expected to cause. Runs go to
the window with the highest risk, at the point there where the emulator's variance is largest.

Under a smooth kernel, distant runs also seem to inform θ̂, through large weights that cancel. That
rests on the kernel being exactly right, so such runs are not chosen.
"""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from calframe._base.arrays import Array
from calframe._base.errors import CalframeError
from calframe._data.domain import Domain
from calframe._intervals.cost import Cost
from calframe._intervals.influence import Influence
from calframe._linearisation.lineariser import Lineariser
from calframe._problem.norms import L2Norm
from calframe._reality.field_fit import FieldFit
from calframe._search.basin import Basin
from calframe._search.discrete_norm import DiscreteNorm
from calframe._search.objective import Objective
from calframe._search.search import Search
from calframe._search.starts import scan_points
from calframe._simulation.design import Plan, toward_edges
from calframe._simulation.setup import Setup
from calframe._surrogates.covariance import covariance
from calframe._surrogates.emulator import EmulatorSection

# Candidates lie on a lattice, so that rounding cannot change a run's key in the store.
_LATTICE = 512
# The least and most half-width of a window, as shares of the range.
_RADII = (0.025, 0.25)
_CANDIDATES = 80
_MOST_RIVALS = 4
# Emulators of few runs are overconfident, so their sd is inflated when judging rivals.
_INFLATION = 2.0


@dataclass(frozen=True, eq=False)
class _Window:
    basin: Basin
    radius: Array
    risk: float


def _objective(setup: Setup, fit: FieldFit, domain: Domain) -> Objective:
    """The L2 distance, or least squares if the measurements are too few for a surface."""
    data = setup.responses.pooled
    norm = DiscreteNorm(points=data.x, residuals=lambda f: np.sqrt(data.counts) * f, exact=True)
    target = data.y
    with contextlib.suppress(CalframeError):
        integral = L2Norm().discretize(domain, 0)
        target, norm = fit.target(integral, setup.simulator), integral
    return Objective(Lineariser(setup.parameters, setup.model.at(norm.points)), norm, target)


def _windows(objective: Objective, seed: int) -> list[_Window]:
    """The best minimum's window, those of its rivals after it."""
    space, basins = objective.space, Search(objective.space, seed).minima(objective, rough=True)
    cost, scan = Cost(2, objective.target), scan_points(space, seed)[:256:4]
    probes = [Basin(u, levels) for levels in space.combinations() for u in scan]
    best, *others = (Influence(objective, cost, basin, True) for basin in [*basins, *probes])

    def distance(local: Influence) -> tuple[float, float]:
        size = math.sqrt(2 * local.value) + 1e-300
        return size, math.sqrt(local.emulator_cost_variance()) / size

    # The variance is capped at that of a uniform distribution over the range.
    variances = np.clip(best.emulator_covariance.diagonal(), 0, 1 / 12)
    radius = np.clip(2 * np.sqrt(variances), *_RADII)
    (least, sd), rivals = distance(best), []
    for other in others:
        gap = other.basin.u - best.basin.u
        apart = float(gap @ gap) + (other.basin.levels != best.basin.levels)
        if np.isfinite(other.value) and (other.basin in basins or np.any(np.abs(gap) > 2 * radius)):
            size, gradient = distance(other)
            chance = ndtr((least - size) / (_INFLATION * math.hypot(sd, gradient) + 1e-300))
            rivals.append(_Window(other.basin, np.maximum(radius, 0.05), chance * apart))
    rivals = sorted(rivals, key=lambda window: -window.risk)[:_MOST_RIVALS]
    return [_Window(best.basin, radius, variances.sum()), *rivals]


def _candidates(plan: Plan, window: _Window | None, rng: np.random.Generator) -> Array:
    """Points in a window, or anywhere; in x they lean toward the edges, as the start does."""
    joint, width = plan.joint, len(plan.across.free)
    points = joint.from_cube(rng.random((_CANDIDATES, len(joint.names))))
    unit = joint.to_unit(points)
    unit[:, :width] = toward_edges(unit[:, :width])
    if window is not None:
        basin = window.basin
        unit[:, width:] = basin.u + window.radius * (2 * unit[:, width:] - 1)
        points[:, len(plan.across.names) :] = plan.space.from_unit(basin.u, basin.levels)
    snapped = np.round(np.clip(unit, 0, 1) * _LATTICE) / _LATTICE
    return joint.rounded(joint.from_unit(snapped, points[:, ~joint.continuous]))


def propose(
    setup: Setup, fit: FieldFit, domain: Domain, plan: Plan, done: Array, failed: Array, count: int
) -> Array:
    """`count` new points of `plan`, given the points `done`, of which some `failed`.

    The choice ignores the study's estimator and norm, so that changing those wastes no run.
    """
    objective, rng = _objective(setup, fit, domain), np.random.default_rng([fit.seed, 6, len(done)])
    assert isinstance(objective.section, EmulatorSection)
    windows = _windows(objective, fit.seed)
    regions = [*windows, None] * math.ceil(1.2 * count / _CANDIDATES)
    points = np.vstack([_candidates(plan, region, rng) for region in regions])
    owner = np.repeat(np.arange(len(regions)) % (len(windows) + 1), _CANDIDATES)
    features = plan.joint.features(points)
    span = np.maximum(np.ptp(features, axis=0), 1e-300)
    gaps = cdist(features / span, plan.joint.features(done) / span)
    # Runs near a failure are likely to fail too.
    weight = np.where(failed[gaps.argmin(axis=1)], 1e-6, 1.0) * (gaps.min(axis=1) > 1e-9)
    weight *= plan.joint.allows(points)
    # The runs' noise, and the covariance's own rounding, limit what one more run can tell.
    terms = objective.section.terms
    among = [np.mean(term.basis**2) * covariance(term.slice.fitted, features) for term in terms]
    floors = [np.mean(t.basis**2) * (t.slice.noise + 1e-13 * t.slice.signal) for t in terms]

    # The rows of a pivoted Cholesky factor of each, one for each run chosen.
    factors = np.zeros((len(among), count, len(points)))
    variances = np.array([matrix.diagonal() for matrix in among])

    def unknown() -> Array:
        return np.maximum(variances, 0).sum(axis=0) + 1e-200

    before, chosen = np.bincount(owner, unknown()), []
    risks = np.array([window.risk for window in windows]) + 1e-30
    for number in range(len(done), len(done) + count):
        left = risks * (np.bincount(owner, unknown()) / before)[:-1]
        # Every other run sharpens the best θ, and one in eight looks for a basin not yet seen.
        wanted = len(windows) if number % 8 == 7 else int(left.argmax()) if number % 2 else 0
        score = weight * unknown() * np.where(owner == wanted, 1, 1e-30)
        if not score.any():
            break
        chosen.append(c := int(score.argmax()))
        weight[(points == points[c]).all(axis=1)] = 0
        for matrix, factor, variance, floor in zip(among, factors, variances, floors, strict=True):
            row = (matrix[c] - factor[:, c] @ factor) / math.sqrt(
                max(variance[c], 0) + floor + 1e-300
            )
            factor[len(chosen) - 1] = row
            variance -= row**2
    return points[chosen]
