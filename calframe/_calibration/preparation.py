"""Checks a study, and puts its measurements, simulator and components together."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from calframe._base.errors import InputError, log
from calframe._base.options import build
from calframe._calibration.assembly import Assembly
from calframe._data.measurements import Data, measurements
from calframe._data.responses import Responses
from calframe._data.variables import Space, named, parse_variable, text_levels
from calframe._inference.field_fit import FieldFit
from calframe._registry.registry import Registry, split_choice
from calframe._registry.settings import Settings, choose_surrogate
from calframe._search.search import SearchKeys
from calframe._simulation.design import Design, as_curves
from calframe._simulation.direct import DirectModel
from calframe._simulation.simulator import Runs, Signature, Simulator
from calframe._surrogates.choice import SurrogateChoice
from calframe._surrogates.kernels import fixed_kernel
from calframe._surrogates.surrogate import Surrogate


def prepare(settings: Settings, data: Data, folder: Path, *, tables: bool = True) -> Assembly:
    """The parts before any run. Without `tables`, a table of runs is not read either."""
    registry = Registry(settings.plugins, folder)
    names: dict[str, str | None] = {}
    names["simulator"], simulator = registry.create("simulator", settings.simulator)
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
    measured = Responses(measurements(data, settings.inputs))
    names["field_surrogate"] = field_surrogate.make(max(len(p.y) for p in measured.parts))[0]

    entries = named("parameters", settings.parameters)
    # Thousands of direct calls would each leave a folder.
    direct = settings.surrogate in ("none", {"name": "none"})
    signature = _signature(measured, entries, None if direct else settings.store)
    design = None if settings.design is None else build(Design, settings.design, "design", folder)
    runs = None
    if tables:
        simulator = simulator.for_study(signature)
        runs = _tabled(simulator, signature)
    seen = [None] * len(entries) if not runs or not len(runs[0].y) else list(runs[0].theta.T)
    space = Space([parse_variable("parameters", *e, s) for e, s in zip(entries, seen, strict=True)])
    budgeted = runs is not None or design is not None
    surrogate = _surrogate(registry, settings.surrogate, budgeted, simulator.expensive)
    if runs is not None and surrogate is not None:
        asked = design is not None and design.per_run == "curve"
        runs = _curves(runs, signature.inputs, asked, surrogate)
    names["surrogate"] = "none"
    usual = names["executor"] == registry.default("executor")
    if runs is not None and not usual:
        log.warning("executor=%s is not used: a table has no runs to make.", names["executor"])
    if runs is not None or (surrogate is None and usual):
        names["executor"] = None
    search = build(SearchKeys, settings.search or {}, "search", folder)
    if search.max_calls and surrogate is not None:
        raise InputError(
            "search.max_calls limits the calls of a simulator that is called directly, and this "
            "one has an emulator. Remove it; design.runs sets the number of runs."
        )

    return Assembly(
        settings=settings,
        registry=registry,
        names=names,
        field_fit=FieldFit(measured, field_surrogate, settings.seed),
        domain=measured.domain(settings.domain, settings.seed),
        norm=norm,
        estimator=estimator,
        direct=DirectModel(simulator, space, measured.layout),
        signature=signature,
        executor=executor,
        design=design,
        search=search,
        surrogate=surrogate,
        tabled=runs,
    ).checked()


def _signature(measured: Responses, entries: list[tuple[str, object]], store: Any) -> Signature:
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
