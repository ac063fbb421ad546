"""Checks a study, and puts its measurements, simulator and components together."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from calframe._base.errors import InputError, log
from calframe._base.expressions import parse_constraints
from calframe._base.limits import limited
from calframe._base.options import build
from calframe._base.project import Project, collecting_folders
from calframe._calibration.assembly import Assembly
from calframe._calibration.unused_columns import Columns, has_runs_over, texts_in
from calframe._data.declarations import named, parse_variable, text_levels
from calframe._data.domain import Domain
from calframe._data.duplicates import without_duplicates
from calframe._data.given import Data
from calframe._data.label_inputs import with_parameters
from calframe._data.labelling import Labelling
from calframe._data.measurements import measurements, offered_columns
from calframe._data.noise_model import NoiseModel
from calframe._data.pinned import with_pins_eased
from calframe._data.readings import Measurements
from calframe._data.response_columns import response_columns
from calframe._data.responses import Responses
from calframe._data.variables import Space, Variable
from calframe._prediction.derived import parse_derived
from calframe._problem.norms import needs_box
from calframe._problem.problem import Estimator, Norm
from calframe._reality.field_fit import FieldFit
from calframe._registry.registry import Registry, split_choice
from calframe._registry.settings import Settings, choose_noise, choose_surrogate
from calframe._search.search import SearchKeys
from calframe._search.starts import typical_thetas
from calframe._simulation.caller import Caller
from calframe._simulation.design import Design, as_curves, as_series_runs
from calframe._simulation.executor import Executor
from calframe._simulation.integers import with_few_integers
from calframe._simulation.labelled_caller import for_one_label, make_caller
from calframe._simulation.probe import Behaviour, RowsKey, declared, examine
from calframe._simulation.simulator import Runs, Signature, Simulator
from calframe._surrogates.choice import SurrogateChoice
from calframe._surrogates.kernels import fixed_kernel
from calframe._surrogates.surrogate import Surrogate


@dataclass(frozen=True)
class _Chosen:
    """The study's plugins, its simulator with its name and project, and each response's noise."""

    registry: Registry
    name: str
    simulator: Simulator
    project: Project
    noise: list[tuple[str, NoiseModel]]


def prepare(settings: Settings, data: Data, folder: Path, *, tables: bool = True) -> Assembly:
    """The parts before any run. Without `tables`, a table of runs is not read either."""
    with collecting_folders() as folders:
        registry = Registry(settings.plugins, folder)
        name, simulator = registry.create("simulator", settings.simulator)
    data = with_parameters(data, settings.parameters)
    noise = choose_noise(registry, settings.noise, response_columns(data, data.x is None)[0])
    chosen = _Chosen(registry, name, simulator, Project(tuple(folders)), noise)
    if settings.inputs is not None or len(offered := offered_columns(data, noise)) < 2:
        given = measurements(data, settings.inputs, noise)
        return _assembled(settings, chosen, given, folder, tables)

    def assembled(columns: Columns) -> Assembly:
        given = measurements(data, list(columns.inputs), noise)
        given = replace(given, offered=offered, choices=[*given.choices, *columns.notes])
        return _assembled(settings, chosen, given, folder, tables)

    first = assembled(columns := Columns(offered, _inputs_among(offered, settings, chosen)))
    given = first.field_fit.responses.given
    if not first.behaviour.series or (ordered := columns.with_clock(data, given)) is None:
        return first
    second = assembled(ordered)
    second.caller.meter.calls += first.caller.meter.calls
    return second


def _inputs_among(offered: list[str], settings: Settings, chosen: _Chosen) -> list[str]:
    """The `offered` columns that the simulator takes, or that the noise is said to follow."""
    entries = named("parameters", settings.parameters)
    names = Signature(
        inputs=tuple(offered),
        parameters=tuple(name for name, _ in entries),
        responses=(),
        levels=text_levels("parameters", entries),
    )
    taken = [*chosen.simulator.inputs_taken(names)]
    if not taken or (len(taken) < len(offered) and has_runs_over(settings.store, offered)):
        return offered
    taken += [text for _, model in chosen.noise for text in texts_in(vars(model))]
    return [name for name in offered if name in taken]


def _assembled(
    settings: Settings, chosen: _Chosen, given: Measurements, folder: Path, tables: bool
) -> Assembly:
    registry, simulator, project = chosen.registry, chosen.simulator, chosen.project
    names, estimator, norm, executor = _components(registry, settings)
    field_surrogate = choose_surrogate(registry, "field_surrogate", settings.field_surrogate)
    if settings.domain == "auto" and given.labelling and given.labelling.random:
        settings = replace(settings, domain="points")
    # The paper's theorems, which a fixed φ is for, are stated on the box.
    if settings.domain == "auto" and (needs_box(norm) or fixed_kernel(field_surrogate.make(0)[1])):
        settings = replace(settings, domain="box")
    rows, behaviour = settings.rows, declared(settings.rows, given)

    entries = named("parameters", settings.parameters)
    # Thousands of direct calls would each leave a folder.
    direct = settings.surrogate in ("none", {"name": "none"})
    signature = _signature(given, entries, None if direct else settings.store)
    signature = for_one_label(replace(signature, series=behaviour.series), given.labelling)
    design = None if settings.design is None else build(Design, settings.design, "design", folder)
    runs = None
    if tables:
        with project:
            simulator = simulator.for_study(signature)
            runs = _tabled(simulator, signature)
        rows, behaviour = _as_simulator_says(simulator, runs is not None, rows, behaviour)
    budgeted = runs is not None or design is not None
    surrogate = _surrogate(registry, settings.surrogate, budgeted, simulator.expensive)
    if given.labelling and surrogate is not None:
        raise InputError(
            f"parameters.{min(given.labelling.per)} goes by labels, which cannot be served with "
            "a budget or a table of runs. Call the simulator directly, with surrogate=none; or "
            "calibrate each label by itself, with data.where."
        )
    space = _space(entries, settings.constraints, runs, surrogate is None, given.labelling)
    if surrogate is None and not estimator.takes_priors and any(v.integer for v in space.free):
        space = with_few_integers(space, {v.name: v.limits for v in space.free})
    labelling = given.labelling
    usable = (labelling.population(space) if labelling else space).names
    usable = (*usable, "rho") if estimator.rho else usable
    derived = parse_derived(settings.derived, usable, labelling and labelling.shared)
    if runs is not None and surrogate is not None:
        asked = design is not None and design.per_run == "curve"
        runs = _curves(runs, signature.inputs, asked, surrogate)
    search = _search_keys(settings, surrogate is not None, folder)

    caller = make_caller(simulator, project, space, signature.responses, given.labelling)
    if surrogate is None:
        caller.meter.allow(search.max_calls or math.inf)
        with limited(settings.threads):
            seen = examine(caller, given, rows, typical_thetas(space))
        behaviour = seen if rows == settings.rows else replace(seen, why=behaviour.why)
        caller.meter.allow(math.inf)
    field_fit, domain = arranged(given, behaviour, field_surrogate, settings, caller)
    measured = field_fit.responses
    if runs is not None and (series := measured.layout.series) is not None:
        runs = [as_series_runs(response, series) for response in runs]
    names["executor"] = _executor_used(
        registry, names["executor"], runs is not None, surrogate is None
    )
    names["noise"] = ", ".join(dict.fromkeys(name for name, _ in chosen.noise))
    names["surrogate"] = "none"
    names["field_surrogate"] = field_surrogate.make(max(len(p.y) for p in measured.parts))[0]
    return Assembly(
        settings=settings,
        registry=registry,
        names={"simulator": chosen.name, **names},
        field_fit=field_fit,
        domain=domain,
        norm=norm,
        estimator=estimator,
        caller=caller,
        space=space,
        behaviour=behaviour,
        derived=derived,
        signature=signature,
        executor=executor,
        design=design,
        search=search,
        surrogate=surrogate,
        tabled=runs,
    ).checked()


def _components(
    registry: Registry, settings: Settings
) -> tuple[dict[str, str | None], Estimator, Norm, Executor]:
    """Their names, and the estimator, the norm and the executor."""
    names: dict[str, str | None] = {}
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
    return names, estimator, norm, executor


def _as_simulator_says(
    simulator: Simulator, tabled: bool, rows: RowsKey, behaviour: Behaviour
) -> tuple[RowsKey, Behaviour]:
    """The study's `rows` and its declared `behaviour`, unless the simulator knows better."""
    if simulator.has_memory and rows == "independent":
        raise InputError("This simulator has memory. Remove rows: independent.")
    if simulator.has_memory and rows == "auto":
        return "series", Behaviour(True, "as the simulator says")
    if tabled and rows == "auto" and not behaviour.series:
        return rows, replace(behaviour, why="the runs are in a table")
    return rows, behaviour


def _executor_used(registry: Registry, name: str | None, tabled: bool, direct: bool) -> str | None:
    """The executor's `name`; None if the simulator is a table, or is called in this process."""
    usual = name == registry.default("executor")
    if tabled and not usual:
        log.warning("executor=%s is not used: a table has no runs to make.", name)
    return None if tabled or (direct and usual) else name


def _search_keys(settings: Settings, emulated: bool, folder: Path) -> SearchKeys:
    search = build(SearchKeys, settings.search or {}, "search", folder)
    if search.max_calls and emulated:
        raise InputError(
            "search.max_calls limits the calls of a simulator that is called directly, and this "
            "one has an emulator. Remove it; design.runs sets the number of runs."
        )
    return search


def arranged(
    given: Measurements,
    behaviour: Behaviour,
    choice: SurrogateChoice,
    settings: Settings,
    caller: Caller,
) -> tuple[FieldFit, Domain]:
    """The measurements as independent rows or as series, and their domain."""
    given = given.as_series(behaviour.ordered) if behaviour.series else given
    responses = Responses(with_pins_eased(without_duplicates(given), len(caller.space.free)))
    # A φ that is given is in the inputs' own units.
    if not fixed_kernel(choice.make(0)[1]):
        responses = responses.by_decades(settings.domain)
    series = responses.layout.series
    calls = series.experiments if series else [given.table.x[given.table.measured]]
    caller.meter.cost = sum(
        given.labelling.codes(x).max() + 1 if given.labelling else 1 for x in calls
    )
    domain = responses.domain(settings.domain, settings.seed)
    return FieldFit(responses, choice, settings.seed), domain


def _signature(given: Measurements, entries: list[tuple[str, object]], store: Any) -> Signature:
    inputs, labels = given.inputs, tuple(name for name, _ in entries)
    if shared := set(labels) & set(inputs.names):
        raise InputError(f"{min(shared)!r} is both an input and a parameter. Keep it as one.")
    return Signature(
        inputs=inputs.names,
        parameters=labels,
        responses=tuple(readings.name for readings in given.readings),
        levels=inputs.texts | text_levels("parameters", entries),
        folder=store.with_name(f"{store.stem}_files") if store else None,
        integers=tuple(
            k for k, keys in entries if isinstance(keys, Mapping) and keys.get("integer")
        ),
    )


def _space(
    entries: list[tuple[str, object]],
    constraints: object,
    runs: list[Runs] | None,
    direct: bool,
    labelling: Labelling | None,
) -> Space:
    """Θ. A simulator that is called directly may have open bounds, and an emulator may not."""
    seen = [None] * len(entries) if not runs or not len(runs[0].y) else list(runs[0].theta.T)
    variables = [parse_variable("parameters", *e, s) for e, s in zip(entries, seen, strict=True)]
    variables = [v.with_focus() if direct else _closed(v) for v in variables]
    if labelling is not None:
        variables = labelling.expanded(variables)
        listed = constraints if isinstance(constraints, list | tuple) else [constraints]
        constraints = [t for text in listed if text for t in labelling.formulas(text).values()]
    space = Space(variables, parse_constraints(constraints, [v.name for v in variables]))
    if not space.constraints:
        return space
    texts = " and ".join(dict.fromkeys(c.slack.text for c in space.constraints))
    if worded := {name for c in space.constraints for name in c.slack.names} & set(space.texts):
        raise InputError(f"constraints use {min(worded)}, whose levels are text. Leave it out.")
    if all(v.initial is not None or v.low == v.high for v in variables):
        start = np.array([v.low if v.initial is None else v.initial for v in variables])
        # A start on the edge of a strict constraint is easily moved inside.
        if not np.all(space.slack(start) >= -1e-12 * np.abs(start).max()):
            raise InputError(
                f"The initial values, {space.format(start)}, break {texts}. Move them."
            )
    if not len(typical_thetas(space)):
        raise InputError(
            f"No θ that was tried inside the bounds meets {texts}. Correct the constraints, or "
            "narrow the bounds around what they allow."
        )
    return space


def _closed(variable: Variable) -> Variable:
    """With finite bounds for a design to fill, taken from the prior if need be."""
    if not variable.is_open:
        return variable
    if variable.prior is None:
        raise InputError(
            f"parameters.{variable.name} has an open side, but a budget of runs must be spread "
            "over a finite range. Give it bounds or a prior."
        )
    low, high = variable.prior_quantiles([0.001, 0.999])
    low = variable.low if variable.low > (0 if variable.log else -math.inf) else low
    high = high if variable.high == math.inf else variable.high
    low, high = (math.floor(low), math.ceil(high)) if variable.integer else (low, high)
    return replace(variable, low=float(low), high=float(high), focus=None)


def _tabled(simulator: Simulator, signature: Signature) -> list[Runs] | None:
    tabled = []
    for response in signature.responses:
        runs = simulator.stored_runs(signature.inputs, signature.parameters, response)
        if runs is None:
            return None
        tabled.append(runs)
    return tabled


def _curves(
    tabled: list[Runs], inputs: Sequence[str], asked: bool, choice: SurrogateChoice
) -> list[Runs]:
    """The runs as curves, if they form them. `asked` says that they must."""
    # A φ for each column of the table would not fit the emulator of curves.
    if asked or not fixed_kernel(choice.make(0)[1]):
        tabled = [as_curves(runs, inputs, asked) for runs in tabled]
    if asked and inputs and not all(runs.grid for runs in tabled):
        raise InputError(
            "design.per_run is curve, but the table does not have the same full grid of x at each "
            "θ. Add the missing rows, with empty outputs if need be, or remove design.per_run."
        )
    return tabled


def _surrogate(
    registry: Registry, given: Any, budgeted: bool, expensive: bool
) -> SurrogateChoice | None:
    name, options = split_choice("surrogate", "own" if isinstance(given, Surrogate) else given)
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
