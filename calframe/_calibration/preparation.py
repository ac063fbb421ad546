"""Checks a study, and puts its measurements, simulator and components into a problem."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from calframe._base.errors import InputError
from calframe._base.options import build
from calframe._data.measurements import Data, measurements
from calframe._data.responses import Field
from calframe._data.variables import Space, named, parse_variable, text_levels
from calframe._problem.estimator import Estimator
from calframe._problem.problem import Problem
from calframe._registry.registry import Registry, split_choice
from calframe._registry.settings import Settings, choose_surrogate
from calframe._simulation.design import Design, as_curves
from calframe._simulation.executor import Executor
from calframe._simulation.model import CheapModel
from calframe._simulation.simulator import Runs, Signature, Simulator
from calframe._surrogates.choice import Choice
from calframe._surrogates.emulator import Emulator, Training
from calframe._surrogates.surrogate import Surrogate

_log = logging.getLogger("calframe")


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
        count, partly = len(given.dropped), " of the responses concerned" * (len(given.series) > 1)
        rows = (
            "1 row with a missing value was"
            if count == 1
            else f"{count} rows with a missing value were"
        )
        problem.warn(
            "dropped_rows",
            f"{data.source}: {rows} left out{partly} (data row{'s' * (count > 1)} {listed}). "
            "Fill in what is missing to use all the data.",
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
    return Signature(
        inputs=inputs.names,
        parameters=labels,
        responses=responses,
        levels=inputs.texts | text_levels("parameters", entries),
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
