"""Chooses the runs that most reduce the emulator's share of the error in θ̂.

What matters are sums of the emulator's error: the move of each minimum, and the gap in cost
between the best θ and any other that could undercut it. A run is worth the variance it removes
from them, each weighed by the squared error in θ that is at stake.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr

from calframe._design import Plan
from calframe._emulator import EmulatorSection, Term
from calframe._errors import CalframeError
from calframe._interfaces import DiscreteNorm
from calframe._kernels import Array
from calframe._model import Sums
from calframe._norms import L2Norm
from calframe._objective import Basin, Objective
from calframe._observations import distinct_rows
from calframe._problem import Problem
from calframe._process import Process
from calframe._projection import Cost
from calframe._search import explore, scan_points
from calframe._sensitivity import Sensitivity

# Candidates lie on a lattice, so that rounding cannot change a run's key in the store.
_LATTICE = 512
_RADII = (0.02, 0.06, 0.18)
_CANDIDATES = 600
# Emulators of few runs are overconfident, so rivals get the benefit of this much doubt.
_DOUBT = 3.0


def _objective(problem: Problem) -> Objective:
    """The L2 distance, or least squares if the measurements are too few for a surface."""
    data = problem.observations
    norm = DiscreteNorm(points=data.x, residuals=lambda f: np.sqrt(data.counts) * f, exact=True)
    target = data.y
    with contextlib.suppress(CalframeError):
        integral = L2Norm().discretize(problem.domain, 0)
        target, norm = problem._target(integral), integral
    return Objective(problem._space, norm, target, problem._model.at(norm.points))


def _stakes(objective: Objective, seed: int) -> tuple[list[Sums], Array, list[Sensitivity]]:
    """Sums of the emulator's error, their map to errors in θ, and the places worth runs."""
    space, basins = objective.space, explore(objective, seed)
    cost, scan = Cost(2, objective.target), scan_points(space, seed)[:256:2]
    probes = [Basin(u, levels) for levels in space.combinations() for u in scan]
    best, *others = (Sensitivity(objective, cost, b, True) for b in [*basins, *probes])
    own, rivals = best.emulator_cost_variance(), []
    for other in (other for other in others if np.isfinite(other.value)):
        variance = own + other.emulator_cost_variance() + 1e-300
        chance = float(ndtr((best.value - other.value) / (_DOUBT * math.sqrt(variance))))
        apart = np.sum((other.basin.u - best.basin.u) ** 2) + (
            other.basin.levels != best.basin.levels
        )
        rivals.append((chance * apart, chance, variance, other))
    rivals = [r for r in sorted(rivals, key=lambda r: -r[0])[:6] if r[0] > 1e-12]
    sums: list[Sums] = [(best.theta, best.pull), *((r.theta, r.pull) for *_, r in rivals)]
    gaps = np.hstack([-np.ones((len(rivals), 1)), np.eye(len(rivals))])
    blocks = [gaps * np.sqrt([stake / variance for stake, _, variance, _ in rivals]).reshape(-1, 1)]
    minima = [(1.0, best), *((c, r) for _, c, _, r in rivals if r.basin in basins)]
    for chance, local in minima[:3] if space.free else ():
        beside, mapping = local.emulator_sums()
        # An error larger than the range is no worse than one that fills it.
        excess = np.sqrt(np.maximum(12 * local.emulator_covariance().diagonal(), 1))
        sums += beside
        blocks.append(math.sqrt(chance) * mapping / excess[:, None])
    return sums, block_diag(*blocks), [best, *(r for *_, r in rivals)]


def _candidates(plan: Plan, places: list[Sensitivity], rng: np.random.Generator) -> Array:
    joint, width = plan.joint, len(plan.across.free)
    points = joint.fill(rng.random((_CANDIDATES, len(joint.names))))
    unit = joint.to_unit(points)
    unit[:, :width] = (1 - np.cos(np.pi * unit[:, :width])) / 2
    for row in range(_CANDIDATES // 4, _CANDIDATES):
        local = places[row // 2 % len(places) if row % 2 else 0]
        moved = local.basin.u + rng.choice(_RADII) * rng.standard_normal(len(local.basin.u))
        unit[row, width:], points[row, len(plan.across.names) :] = moved, local.theta
    snapped = np.round(np.clip(unit, 0, 1) * _LATTICE) / _LATTICE
    return distinct_rows(joint.from_unit(snapped, points[:, ~joint.continuous]))[0]


def _covariances(
    term: Term, thetas: Array, sums: list[Sums], candidates: Array
) -> tuple[Array, Array]:
    """The covariance of the sums with a run at each candidate, and among such runs."""
    process = term.slice.fitted
    assert isinstance(process, Process)
    shifted = process._shifted(candidates)
    scaled = shifted * process.scales
    a, b = process._explain(process._correlate(scaled, process._scaled), process._terms(shifted))
    rows = []
    for theta, (_, weights) in zip(thetas, sums, strict=True):
        own, points = term.gather(weights), process._shifted(term.slice.points(theta[None]))
        to_runs = own @ process._correlate(points * process.scales, process._scaled)
        own_a, own_b = process._explain(to_runs, own @ process._terms(points))
        rows.append(
            own @ process._correlate(points * process.scales, scaled) - own_a @ a.T + own_b @ b.T
        )
    # Variances below this are rounding.
    floor = term.slice.noise + 1e-13 * process.signal
    among = process.covariance(candidates) + floor * np.eye(len(candidates))
    return process.signal * np.vstack(rows), among


def propose(problem: Problem, plan: Plan, done: Array, failed: Array, count: int) -> Array:
    """`count` new points of `plan`, given the points `done`, of which some `failed`.

    `problem` has the default surrogates. The choice ignores the study's estimator and norm, so
    that changing those never wastes a run.
    """
    objective = _objective(replace(problem, _rho=False, _space=plan.space))
    section, rng = objective.section, np.random.default_rng([problem.seed, 6, len(done)])
    assert isinstance(section, EmulatorSection)
    sums, mapping, places = _stakes(objective, problem.seed)
    points = _candidates(plan, places, rng)
    features, thetas = (
        plan.joint.features(points),
        plan.space.features(np.array([t for t, _ in sums])),
    )

    span = np.maximum(np.ptp(features, axis=0), 1e-300)
    gaps = (((features[:, None] - plan.joint.features(done)) / span) ** 2).sum(axis=2)
    # Runs near a failure are likely to fail too.
    worth = np.where(failed[gaps.argmin(axis=1)], 1e-3, 1.0) * (gaps.min(axis=1) > 1e-12)
    states = []
    for term in section.terms:
        cross, among = _covariances(term, thetas, sums, features)
        states.append((mapping @ cross, among, np.mean(term.basis**2), among.diagonal().min() / 2))
    chosen: list[int] = []
    for pick in range(min(count, int(np.count_nonzero(worth)))):
        gain = sum(
            (cross**2).sum(0) / np.maximum(among.diagonal(), least)
            for cross, among, _, least in states
        )
        # One run in five goes where the emulator knows least, in case a minimum hides there.
        if (len(done) + pick) % 5 == 4 or not np.any(gain):
            gain = sum(size * np.abs(among.diagonal()) for _, among, size, _ in states)
        chosen.append(c := int(np.argmax(np.where(worth > 0, worth * gain, -1))))
        worth[c] = 0
        for cross, among, _, least in states:
            share = among[c] / max(among[c, c], least)
            cross -= np.outer(cross[:, c], share)
            among -= np.outer(among[:, c], share)
    return points[chosen]
