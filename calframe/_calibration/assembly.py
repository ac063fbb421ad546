"""Completes a prepared problem: spends its budget of runs, and fits the emulator."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._base.threads import limited
from calframe._calibration.preparation import Assembly, prepare
from calframe._data.measurements import Data
from calframe._problem.native import NativeNorm, require_dense
from calframe._registry.settings import Settings
from calframe._simulation.design import Plan
from calframe._simulation.simulator import Runs
from calframe._surrogates.choice import MOST_EXACT, Choice
from calframe._surrogates.emulator import train

_log = logging.getLogger("calframe")
_BATCH = 5


def assemble(settings: Settings, data: Data, folder: Path) -> Assembly:
    """Check everything, and only then run the simulator and fit its emulator."""
    base = prepare(settings, data, folder)
    if base.surrogate is None:
        return base
    if base.tabled is None:
        return _spend(base)
    if settings.design is not None:
        _log.warning("The simulator is a table, so only `calframe design` uses design.runs.")
    return emulate(base, base.tabled, base.surrogate)


def emulate(base: Assembly, runs: list[Runs], choice: Choice) -> Assembly:
    """`base` with an emulator of each response's `runs` in place of the simulator."""
    cheap, rng = base.cheap, np.random.default_rng([base.settings.seed, 1])
    with limited(base.settings.threads):
        emulator, training = train(runs, cheap.space, cheap.layout, choice, rng)
    problem = replace(base.problem, _simulator=emulator, _warnings=[*base.problem._warnings])
    if "_reality" in vars(base.problem):
        problem._reality = base.problem._reality
    names = {**base.names, "surrogate": choice.make(max(len(t.data.y) for t in training))[0]}
    return replace(base, problem=problem, names=names, emulator=emulator, training=training)


def next_points(base: Assembly, plan: Plan, runs: list[Runs], count: int) -> Array:
    """The points of `plan` to run next, by the default surrogates."""
    from calframe._problem.sequential import propose

    default = base.problem._field_surrogate.default
    done = np.hstack([runs[0].x, runs[0].theta])
    failed = np.any([~np.isfinite(r.y.reshape(len(done), -1)).all(axis=1) for r in runs], axis=0)
    placed = np.isfinite(done).all(axis=1)
    if (~failed).sum() < 2 * len(plan.joint.names) + 2:
        points = plan.start(len(done) + count, base.settings.seed)
        return points[len(done) :]
    problem = emulate(base, runs, Choice(default, default)).problem
    problem = replace(
        problem, _field_surrogate=Choice(default, default), _rho=False, _space=plan.space
    )
    with limited(1):
        return propose(problem, plan, done[placed], failed[placed], count)


def _check_size(base: Assembly) -> None:
    """Whatever refuses the measurements should do so before any run is spent."""
    problem, n = base.problem, len(base.problem.observations.y)
    with limited(base.settings.threads):
        if base.estimator.takes_norm and not isinstance(problem.norm, NativeNorm):
            if n > MOST_EXACT:
                problem._reality  # noqa: B018
        elif hasattr(base.estimator, "kernel") or base.estimator.takes_norm:
            require_dense(n)


def _spend(base: Assembly) -> Assembly:
    """Make the budget's runs, and fit the emulator."""
    from calframe._simulation.runner import Runner

    design, cheap, settings = base.design, base.cheap, base.settings
    assert design is not None and base.surrogate is not None
    plan = Plan.of(design, cheap.layout.inputs, cheap.space)
    _check_size(base)
    budget, noise_sd = plan.budget(design), design.noise_sd
    if noise_sd is None:
        # Programs print few digits, and their solvers have tolerances.
        noise_sd = "estimate" if cheap.simulator.expensive else 0.0
    # Neither the start nor the batches depend on the budget, so a larger one keeps every run.
    points = plan.start(
        min(budget, 5 * plan.size + 5) if design.sequential else budget, settings.seed
    )
    with Runner(cheap.simulator, base.signature, base.executor, settings.store or None) as runner:
        outcomes = runner.run([plan.request(point) for point in points])
        while design.sequential and len(points) < budget:
            _log.info("Choosing the runs after %d of %d", len(points), budget)
            runs = plan.runs(points, [outcome.y for outcome in outcomes], noise_sd)
            batch = next_points(base, plan, runs, design.batch or _BATCH)[: budget - len(points)]
            if not len(batch):
                break
            outcomes += runner.run([plan.request(point) for point in batch])
            points = np.vstack([points, batch])
    cheap.calls += runner.made
    runs = plan.runs(points, [outcome.y for outcome in outcomes], noise_sd)
    causes = [outcome.cause for outcome in outcomes if outcome.cause]
    try:
        return replace(emulate(base, runs, base.surrogate), reused=runner.reused, causes=causes)
    except InputError as error:
        raise InputError(f"{error} First failure: {causes[0]}") if causes else error from None
