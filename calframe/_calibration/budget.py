"""Spends a budget of simulator runs, and fits the emulator to them."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError, log
from calframe._base.limits import limited
from calframe._calibration.assembly import Assembly, Spent
from calframe._calibration.jacobian_check import with_jacobian_checked
from calframe._calibration.preparation import prepare
from calframe._data.given import Data
from calframe._likelihood.ko_model import require_dense
from calframe._problem.sequential import propose
from calframe._reality.field_fit import FieldFit
from calframe._registry.settings import Settings, choose_surrogate
from calframe._simulation.design import Design, Plan
from calframe._simulation.serialization import PortableSimulator
from calframe._simulation.simulator import Runs
from calframe._surrogates.choice import SurrogateChoice

_BATCH = 5
# Runs of a random simulator, for each variable and one more.
_RANDOM_RUNS = 100
# No surrogate refuses fewer distinct points than this for their number.
_MANY_POINTS = 4000


def assemble(settings: Settings, data: Data, folder: Path) -> Assembly:
    """Check everything, and only then run the simulator and fit its emulator."""
    return with_runs(prepare(settings, data, folder))


def with_runs(base: Assembly) -> Assembly:
    """With the emulator that the study asks for, if any."""
    settings = base.settings
    if settings.adopt_runs is not None and (base.surrogate is None or base.tabled is not None):
        raise InputError("adopt_runs has no use: this study stores no runs. Remove it.")
    base = with_jacobian_checked(base)
    if base.surrogate is None:
        return emulate_random(base)
    if base.tabled is None:
        return _spend(base, base.design or Design(), base.surrogate)
    if settings.design is not None:
        log.warning("The simulator is a table, so only `calframe design` uses design.runs.")
    return base.with_emulator(base.tabled, base.surrogate)


def emulate_random(base: Assembly) -> Assembly:
    """If the simulator is random, with an emulator of its mean from runs that close in on θ̂."""
    if not base.behaviour.scatter or base.emulator:
        return base
    space = base.space.changed(
        lambda v: replace(v, low=v.scanned[0], high=v.scanned[1], focus=None)
    )
    curves = len(base.layout.inputs.free) <= 2
    design = Design(per_run="curve" if curves else "point", noise_sd="estimate", sequential=True)
    plan = Plan.of(design, base.layout, space)
    runs = min(_RANDOM_RUNS * (plan.size + 1) * (1 if curves else 2), 1500) * plan.cost
    runs = int(min(runs, (base.search.max_calls or math.inf) - base.caller.meter.calls))
    design = replace(design, runs=max(runs, 1), batch=max(runs // plan.cost // 4, 1))
    choice = choose_surrogate(base.registry, "surrogate", None)
    # Runs that cannot be repeated are not worth storing.
    random = replace(
        base, space=space, surrogate=choice, settings=replace(base.settings, store=False)
    )
    return _spend(random, design, choice)


def default_fit(base: Assembly) -> FieldFit:
    """The field surrogate that chooses runs. It ignores the study's, so that changes waste none."""
    studys = base.field_fit
    return FieldFit(studys.responses, studys.choice.as_default(), studys.seed)


def next_points(base: Assembly, fit: FieldFit, plan: Plan, runs: list[Runs], count: int) -> Array:
    """The points of `plan` to run next. `fit` is the `default_fit`."""
    done = np.hstack([runs[0].x, runs[0].theta])
    failed = np.any([~np.isfinite(r.y.reshape(len(done), -1)).all(axis=1) for r in runs], axis=0)
    placed = np.isfinite(done).all(axis=1)
    if (~failed).sum() < 2 * len(plan.joint.names) + 2:
        return plan.start(len(done) + count, base.settings.seed)[len(done) :]
    setup = base.with_emulator(runs, fit.choice).setup
    with limited(1):
        return propose(setup, fit, base.domain, plan, done[placed], failed[placed], count)


def _check_size(base: Assembly) -> None:
    """Whatever refuses the measurements should do so before any run is spent."""
    estimator, n = base.estimator, len(base.field_fit.responses.pooled.y)
    if estimator.needs_dense_matrix or (estimator.takes_norm and base.norm.needs_dense_matrix):
        require_dense(n)
    elif estimator.takes_norm and n > _MANY_POINTS:
        with base.computing():
            base.field_fit.reality  # noqa: B018


def _spend(base: Assembly, design: Design, surrogate: SurrogateChoice) -> Assembly:
    plan, fit = Plan.of(design, base.layout, base.space), default_fit(base)
    _check_size(base)
    # Neither the start nor the batches depend on the budget, so a larger one keeps every run.
    first = max(plan.least_start, (design.batch or 0) * (base.behaviour.scatter > 0))

    def choose(runs: list[Runs]) -> Array:
        return next_points(base, fit, plan, runs, design.batch or _BATCH)

    return spend(
        base, design, surrogate, first if design.sequential else plan.budget(design), choose
    )


def spend(
    base: Assembly,
    design: Design,
    surrogate: SurrogateChoice,
    first: int,
    choose: Callable[[list[Runs]], Array],
) -> Assembly:
    """With an emulator of the plan's `first` points, and those that `choose` adds to the runs."""
    from calframe._simulation.runner import Runner

    caller, seed, store = base.caller, base.settings.seed, base.settings.store or None
    plan = Plan.of(design, base.layout, base.space)
    budget, noise_sd = plan.budget(design), design.noise_sd
    if noise_sd is None:
        # Programs print few digits, and their solvers have tolerances.
        noise_sd = "estimate" if caller.simulator.expensive else 0.0
    points = plan.start(min(budget, first), seed)
    portable, adopt = PortableSimulator(caller.simulator, caller.project), base.settings.adopt_runs
    keeping = store, base.registry.as_simulator, None if adopt is None else str(adopt)
    with Runner(portable, base.signature, base.executor, *keeping) as runner:
        outcomes = runner.run([request for point in points for request in plan.requests(point)])
        while max(first, len(points)) < budget:
            log.info("Choosing the runs after %d of %d", len(points), budget)
            batch = choose(plan.runs(points, [outcome.y for outcome in outcomes], noise_sd))
            if not len(batch := batch[: budget - len(points)]):
                break
            outcomes += runner.run([request for point in batch for request in plan.requests(point)])
            points = np.vstack([points, batch])
    caller.meter.calls += runner.made
    runs = plan.runs(points, [outcome.y for outcome in outcomes], noise_sd)
    causes = [outcome.cause for outcome in outcomes if outcome.cause]
    try:
        spent = Spent(runner.reused, causes, runner.warnings, runner.unused, runner.rechecked)
        return replace(base.with_emulator(runs, surrogate), spent=spent)
    except InputError as error:
        raise InputError(f"{error} First failure: {causes[0]}") if causes else error from None
