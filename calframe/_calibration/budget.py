"""Spends a budget of simulator runs, and fits the emulator to them."""

import math
from collections import Counter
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
from calframe._design.chooser import Chooser
from calframe._likelihood.ko_model import require_dense
from calframe._registry.settings import Settings, choose_surrogate
from calframe._simulation.design import Design, Plan
from calframe._simulation.serialization import PortableSimulator
from calframe._simulation.simulator import Runs
from calframe._surrogates.choice import SurrogateChoice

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
    if base.layout.labelling is not None:
        raise InputError(
            "Parameters that go by labels need a simulator that is not random. Fix its seed."
        )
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


def chooser_for(base: Assembly, design: Design, plan: Plan) -> Chooser:
    """It uses the default surrogates, so that changing the study's wastes no run."""
    trainer = base.trainer(choose_surrogate(base.registry, "surrogate", None))
    return Chooser(base.aim, trainer, plan, plan.budget(design), not design.runs, design.batch)


def _check_size(base: Assembly) -> None:
    """Whatever refuses the measurements should do so before any run is spent."""
    estimator, n = base.estimator, len(base.field_fit.responses.pooled.y)
    if estimator.needs_dense_matrix or (estimator.takes_norm and base.norm.needs_dense_matrix):
        require_dense(n)
    elif estimator.takes_norm and n > _MANY_POINTS:
        with base.computing():
            base.field_fit.reality  # noqa: B018


def _spend(base: Assembly, design: Design, surrogate: SurrogateChoice) -> Assembly:
    design = design if base.is_sequential else replace(design, sequential=False)
    plan = Plan.of(design, base.layout, base.space)
    _check_size(base)
    chooser = chooser_for(base, design, plan)

    def choose(runs: list[Runs]) -> Array:
        with limited(1):
            return chooser.after(runs)

    first, store = chooser.start, base.settings.store
    if not design.sequential:
        first = plan.budget(design)
    elif store and Path(store).exists():
        first = chooser.fewest
    return spend(base, design, surrogate, first, choose)


def spend(
    base: Assembly,
    design: Design,
    surrogate: SurrogateChoice,
    first: int,
    choose: Callable[[list[Runs]], Array],
) -> Assembly:
    """With an emulator of the plan's `first` points, and those that `choose` adds to the runs.

    The choices are replayed for as long as the store has their runs. Where they part from it, as
    after new measurements, its other runs are taken in and count toward the budget.
    """
    from calframe._simulation.runner import Runner

    caller, seed, store = base.caller, base.settings.seed, base.settings.store or None
    plan = Plan.of(design, base.layout, base.space)
    budget, noise_sd = plan.budget(design), design.noise_sd
    if noise_sd is None:
        # Programs print few digits, and their solvers have tolerances.
        noise_sd = "estimate" if caller.simulator.expensive else 0.0
    points, earlier = plan.start(min(budget, first), seed), 0
    portable, adopt = PortableSimulator(caller.simulator, caller.project), base.settings.adopt_runs
    keeping = store, base.registry.as_simulator, None if adopt is None else str(adopt)
    with Runner(portable, base.signature, base.executor, *keeping) as runner:
        outcomes = runner.run([request for point in points for request in plan.requests(point)])
        # Runs of another seed or other bounds are left alone, so that these give the same result.
        replays = base.is_sequential and 2 * runner.reused > len(outcomes)
        stored = _stored_points(runner.stored(), plan) if replays else {}
        while max(first, len(points)) < budget:
            batch = choose(plan.runs(points, [outcome.y for outcome in outcomes], noise_sd))
            if not len(batch := batch[: budget - len(points)]):
                break
            wanted = {tuple(point) for point in np.vstack([points, batch]).tolist()}
            others = [point for point in stored if point not in wanted]
            if others and any(tuple(point) not in stored for point in batch.tolist()):
                known = {tuple(point) for point in points.tolist()}
                batch = np.array([point for point in stored if point not in known])
                # That many are a whole design of an earlier release, whose budget is spent.
                budget = plan.usual if len(stored) == plan.usual and not design.runs else budget
                earlier, stored = len(batch), {}
            outcomes += runner.run([request for point in batch for request in plan.requests(point)])
            points = np.vstack([points, batch])
    caller.meter.calls += runner.made
    runs = plan.runs(points, [outcome.y for outcome in outcomes], noise_sd)
    causes = [outcome.cause for outcome in outcomes if outcome.cause]
    reports = runner.warnings, runner.unused, runner.rechecked
    spent = Spent(runner.reused, causes, *reports, earlier=earlier * plan.cost)
    try:
        return replace(base.with_emulator(runs, surrogate), spent=spent)
    except InputError as error:
        raise InputError(f"{error} First failure: {causes[0]}") if causes else error from None


def _stored_points(stored: list[tuple[Array, Array]], plan: Plan) -> dict[tuple[float, ...], int]:
    """The points of the `plan` that have all their runs among the `stored`, in a fixed order."""
    points = (plan.point_of(x, theta) for x, theta in stored)
    counts = Counter(tuple(point.tolist()) for point in points if point is not None)
    return {point: count for point, count in sorted(counts.items()) if count >= plan.cost}
