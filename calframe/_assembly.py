"""Puts measurements, simulator and components together into a problem."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from calframe._arrays import Array
from calframe._design import Design, Plan, as_curves
from calframe._emulator import Emulator, Training, train
from calframe._errors import InputError
from calframe._executor import Executor
from calframe._field import Field
from calframe._interfaces import Estimator, Runs, Signature, Simulator, Surrogate
from calframe._measurements import Data, measurements
from calframe._model import CheapModel
from calframe._native import NativeNorm, require_dense
from calframe._options import build
from calframe._problem import Problem
from calframe._registry import Registry, split_choice
from calframe._settings import Settings, choose_surrogate
from calframe._surrogates import MOST_EXACT, Choice
from calframe._threads import limited
from calframe._variables import Space, named, parse_variable, text_levels

_log = logging.getLogger("calframe")
_BATCH = 5


@dataclass(frozen=True, kw_only=True, eq=False)
class Assembly:
    """A problem, its estimator, and what the result reports about their making.

    Attributes
    ----------
    design, surrogate
        None for cheap code.
    tabled : list of Runs or None
        Each response's runs, if the simulator is a table.
    causes : list of str
        Why budgeted runs failed.
    """

    problem: Problem
    estimator: Estimator
    names: dict[str, str | None]
    cheap: CheapModel
    signature: Signature
    settings: Settings
    folder: Path
    executor: Executor
    design: Design | None
    surrogate: Choice | None
    tabled: list[Runs] | None
    emulator: Emulator | None = None
    training: list[Training] = field(default_factory=list)
    reused: int = 0
    causes: list[str] = field(default_factory=list)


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


def prepare(settings: Settings, data: Data, folder: Path, *, tables: bool = True) -> Assembly:
    """The problem before any run. Without `tables`, a table of runs is not read either."""
    registry = Registry(settings.plugins, folder)
    names: dict[str, str | None] = {}
    choice = settings.simulator
    if callable(choice) and not isinstance(choice, Simulator):
        choice = {"function": choice}
    names["simulator"], simulator = registry.create("simulator", choice)
    names["estimator"], estimator = registry.create("estimator", settings.estimator)
    names["norm"], norm = registry.create("norm", settings.norm)
    names["executor"], executor = registry.create("executor", settings.executor)
    if not estimator.takes_norm:
        if settings.norm is not None:
            raise InputError(
                f"The estimator {names['estimator']!r} brings its own norm and would ignore "
                f"norm={names['norm']}. Remove the norm, or use estimator=l2."
            )
        names["norm"] = None
    field_surrogate = choose_surrogate(registry, "field_surrogate", settings.field_surrogate)
    given = measurements(data, settings.inputs)
    measured = Field(given)
    names["field_surrogate"] = field_surrogate.make(max(len(p.y) for p in measured.parts))[0]

    entries = named("parameters", settings.parameters)
    # Thousands of direct calls would each leave a folder.
    direct = settings.surrogate in ("none", {"name": "none"})
    signature = _signature(measured, entries, None if direct else settings.store)
    design = None if settings.design is None else build(Design, settings.design, "design", folder)
    runs = None
    if tables:
        simulator = simulator.for_study(signature)
        runs = _tabled(simulator, signature, design, settings)
    seen = [None] * len(entries) if not runs or not len(runs[0].y) else list(runs[0].theta.T)
    space = Space([parse_variable("parameters", *e, s) for e, s in zip(entries, seen, strict=True)])
    budgeted = runs is not None or design is not None
    surrogate = _surrogate(registry, settings.surrogate, budgeted, simulator.expensive)
    names["surrogate"] = "none"
    if surrogate is None or runs is not None:
        if names["executor"] != "serial":
            _log.warning("executor=%s is not used: it makes budgeted runs only.", names["executor"])
        names["executor"] = None

    cheap = CheapModel(simulator, space, measured.layout)
    problem = Problem(
        domain=measured.domain(settings.domain, settings.seed),
        norm=norm,
        seed=settings.seed,
        _field=measured,
        _space=space,
        _simulator=cheap,
        _field_surrogate=field_surrogate,
    )
    if given.dropped:
        listed = ", ".join(map(str, given.dropped[:10])) + ", …" * (len(given.dropped) > 10)
        problem.warn(
            "dropped_rows",
            f"{data.source}: {len(given.dropped)} rows with a missing value were left out"
            f"{' of the responses that lack it' * (len(given.series) > 1)} "
            f"(data rows {listed}). Fill them in to use them.",
        )
    return Assembly(
        problem=for_estimator(problem, space, estimator),
        estimator=estimator,
        names=names,
        cheap=cheap,
        signature=signature,
        settings=settings,
        folder=folder,
        executor=executor,
        design=None if surrogate is None else design or Design(),
        surrogate=surrogate,
        tabled=runs,
    )


def _signature(measured: Field, entries: list[tuple[str, object]], store: Any) -> Signature:
    inputs, responses = measured.layout.inputs, measured.layout.responses
    labels = tuple(name for name, _ in entries)
    if shared := set(labels) & set(inputs.names):
        raise InputError(f"{min(shared)!r} is both an input and a parameter. Keep it as one.")
    levels = {v.name: v.labels for v in inputs.variables if v.labels}
    return Signature(
        inputs=inputs.names,
        parameters=labels,
        responses=responses,
        levels=levels | text_levels("parameters", entries),
        folder=store.with_name(f"{store.stem}_files") if store else None,
    )


def _tabled(
    simulator: Simulator, signature: Signature, design: Design | None, settings: Settings
) -> list[Runs] | None:
    inputs, tabled = signature.inputs, []
    asked = design is not None and design.per_run == "curve"
    for response in signature.responses:
        if (runs := simulator.stored_runs(inputs, signature.parameters, response)) is None:
            return None
        # A φ for each column of the table would not fit the emulator of curves.
        tabled.append(
            runs if _fixes_phi(settings.surrogate) and not asked else as_curves(runs, inputs, asked)
        )
    if asked and inputs and not all(runs.grid for runs in tabled):
        raise InputError(
            "design.per_run is curve, but the table does not have the same full grid of x at each "
            "θ. Add the missing rows, with empty outputs if need be, or remove design.per_run."
        )
    return tabled


def _fixes_phi(choice: Any) -> bool:
    options = (
        vars(choice) if isinstance(choice, Surrogate) else split_choice("surrogate", choice)[1]
    )
    kernel = options.get("kernel") or {}
    return (kernel if isinstance(kernel, dict) else vars(kernel)).get(
        "phi", "estimate"
    ) != "estimate"


def rho_bounds(rho: bool | tuple[float, float]) -> tuple[float, float] | None:
    """The bounds of the multiplier that an estimator's `rho` asks for, if it asks for one."""
    return (0, 10) if rho is True else rho or None


def for_estimator(problem: Problem, space: Space, estimator: Estimator) -> Problem:
    """A copy of `problem` over `space`, and over the multiplier ρ if `estimator` has one."""
    if estimator.rho:
        if "rho" in space.names:
            raise InputError("estimator.rho adds a parameter named 'rho'. Rename your own 'rho'.")
        multiplier = parse_variable("estimator", "rho", rho_bounds(estimator.rho))
        space = Space([*space.variables, multiplier])
    # Priors make up for missing measurements.
    if len(problem.observations.y) < len(space.free) and not estimator.takes_priors:
        raise InputError(
            f"{problem._field.given.source} has {len(problem.observations.y)} distinct points, "
            f"too few for {len(space.free)} parameters. Add measurements, fix some parameters, "
            "or use estimator=bayes_ko."
        )
    problem = replace(
        problem, _space=space, _rho=bool(estimator.rho), _warnings=[*problem._warnings]
    )
    if not estimator.takes_priors and (unused := [v.name for v in space.variables if v.prior]):
        problem.warn(
            "unused_prior",
            f"This estimator uses no priors, so those of {', '.join(unused)} were left out. "
            "Use estimator=bayes_ko, or narrow the bounds.",
        )
    return problem


def _surrogate(registry: Registry, given: Any, budgeted: bool, expensive: bool) -> Choice | None:
    name, options = (
        ("own", {}) if isinstance(given, Surrogate) else split_choice("surrogate", given)
    )
    if name == "none" and budgeted:
        raise InputError(
            "surrogate=none calls the simulator freely, which a table or a run budget "
            "does not allow. Use surrogate=auto, or remove design."
        )
    if not options and (name == "none" or (name in (None, "auto") and not (budgeted or expensive))):
        return None
    choice = choose_surrogate(registry, "surrogate", options if name == "none" else given)
    if name == "none" or not (budgeted or expensive):
        raise InputError(
            "A surrogate needs simulator runs to learn from. Set a budget, such as "
            "design.runs=120, or remove the surrogate and its options to call the function itself."
        )
    return choice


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
    from calframe._sequential import propose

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
    from calframe._runs.runner import Runner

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
