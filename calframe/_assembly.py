"""Puts measurements, simulator and components together into a problem."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from calframe._domain import Domain
from calframe._errors import InputError
from calframe._interfaces import Estimator, Simulator, Surrogate
from calframe._measurements import measurements
from calframe._model import CheapModel, Emulator
from calframe._observations import Observations
from calframe._options import build
from calframe._problem import Problem
from calframe._registry import SURROGATE_POLICIES, Registry, split_choice
from calframe._variables import Space, named, parse_variable


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keys that a study and `calibrate` share, with their defaults."""

    parameters: Any
    simulator: Any
    inputs: Any = None
    domain: Any = "box"
    estimator: Any = None
    norm: Any = None
    surrogate: Any = None
    field_surrogate: Any = None
    design: Any = None
    plugins: tuple[Path, ...] = ()
    seed: int = 0

    def __post_init__(self) -> None:
        if self.seed < 0:
            raise InputError(f"seed must not be negative, but is {self.seed}.")


@dataclass(frozen=True, kw_only=True)
class Design:
    runs: int

    def __post_init__(self) -> None:
        if self.runs < 1:
            raise InputError(f"design.runs must be positive, not {self.runs}.")


@dataclass(frozen=True, kw_only=True, eq=False)
class Data:
    """Measurements as given, and their origin for messages."""

    x: Any
    y: Any
    noise_sd: Any
    response: str = "y"
    source: str = "The data"


@dataclass(frozen=True, kw_only=True, eq=False)
class Assembly:
    """A problem, its estimator, and what the result reports about their making."""

    problem: Problem
    estimator: Estimator
    names: dict[str, str | None]
    cheap: CheapModel
    emulator: Emulator | None


def assemble(settings: Settings, data: Data, folder: Path) -> Assembly:
    """Check everything, and only then run the simulator."""
    registry = Registry(settings.plugins, folder)
    names: dict[str, str | None] = {}
    choice = settings.simulator
    if callable(choice) and not isinstance(choice, Simulator):
        choice = {"function": choice}
    names["simulator"], simulator = registry.create("simulator", choice)
    names["estimator"], estimator = registry.create("estimator", settings.estimator)
    names["norm"], norm = registry.create("norm", settings.norm)
    if not estimator.takes_norm:
        if settings.norm is not None:
            raise InputError(
                f"The estimator {names['estimator']!r} brings its own norm and would ignore "
                f"norm={names['norm']}. Remove the norm, or use estimator=l2."
            )
        names["norm"] = None
    names["field_surrogate"], field_surrogate = registry.create(
        "field_surrogate", settings.field_surrogate
    )

    given = measurements(data.x, data.y, settings.inputs, data.noise_sd, data.source)
    given.check_inside(box := Domain(given.inputs, given.x))
    x = np.clip(given.x, box.lower, box.upper)
    try:
        pooled = Observations.pool(
            x, given.y, "estimate" if given.noise_sd is None else given.noise_sd
        )
    except InputError as error:
        raise InputError(f"{data.source}: {error}") from None
    domain = Domain(box._space.extents(), pooled.x, kind=settings.domain, seed=settings.seed)

    entries = named("parameters", settings.parameters)
    labels = [name for name, _ in entries]
    if shared := set(labels) & set(domain.names):
        raise InputError(f"{min(shared)!r} is both an input and a parameter. Keep it as one.")
    design = None if settings.design is None else build(Design, settings.design, "design", folder)
    runs = simulator.stored_runs(domain.names, labels, data.response)
    if runs is not None and design is not None:
        raise InputError("design asks for new runs, but the simulator is a table. Remove design.")
    seen = [None] * len(labels) if runs is None or not len(runs.y) else list(runs.theta.T)
    space = Space(
        [parse_variable("parameters", *entry, s) for entry, s in zip(entries, seen, strict=True)]
    )
    searched = _with_rho(space, estimator.rho)
    if len(pooled.y) < len(searched.free):
        raise InputError(
            f"{data.source} has {len(pooled.y)} distinct points, too few for "
            f"{len(searched.free)} parameters. Add measurements, or fix some parameters."
        )
    expensive = runs is not None or design is not None
    names["surrogate"], surrogate = _surrogate(registry, settings.surrogate, expensive)

    cheap, emulator = CheapModel(simulator, space), None
    problem = Problem(
        x=x,
        y=given.y,
        noise_sd=given.noise_sd,
        observations=pooled,
        domain=domain,
        norm=norm,
        seed=settings.seed,
        _space=searched,
        _model=cheap,
        _field_surrogate=field_surrogate,
        _rho=bool(estimator.rho),
    )
    if design is not None:
        runs = cheap.run_design(domain, design.runs, np.random.default_rng([settings.seed, 0]))
    if runs is not None and surrogate is not None:
        emulator = Emulator(runs, space, surrogate, np.random.default_rng([settings.seed, 1]))
        problem._model = emulator
    if given.dropped:
        listed = ", ".join(map(str, given.dropped[:10])) + ", …" * (len(given.dropped) > 10)
        problem.warn(
            "dropped_rows",
            f"{data.source}: {len(given.dropped)} rows with a missing value were left out "
            f"(data rows {listed}). Fill them in to use them.",
        )
    return Assembly(
        problem=problem, estimator=estimator, names=names, cheap=cheap, emulator=emulator
    )


def rho_bounds(rho: bool | tuple[float, float]) -> tuple[float, float] | None:
    """The bounds of the multiplier that an estimator's `rho` asks for, if it asks for one."""
    return (0, 10) if rho is True else rho or None


def _with_rho(space: Space, rho: bool | tuple[float, float]) -> Space:
    if not rho:
        return space
    if "rho" in space.names:
        raise InputError("estimator.rho adds a parameter named 'rho'. Rename your own 'rho'.")
    multiplier = parse_variable("estimator", "rho", rho_bounds(rho))
    return Space([*space.variables, multiplier])


def _surrogate(registry: Registry, choice: Any, expensive: bool) -> tuple[str, Surrogate | None]:
    name, options = (
        (None, {}) if isinstance(choice, Surrogate) else split_choice("surrogate", choice)
    )
    if not isinstance(choice, Surrogate) and (name or "auto") in SURROGATE_POLICIES:
        if name == "none" and expensive:
            raise InputError(
                "surrogate=none calls the simulator freely, which a table or a run budget "
                "does not allow. Use surrogate=auto, or remove design."
            )
        if not expensive and not options:
            return "none", None
        choice = options
    made = registry.create("surrogate", choice)
    if not expensive:
        raise InputError(
            "A surrogate needs simulator runs to learn from. Set a budget, such as "
            "design.runs=120, or remove the surrogate and its options to call the function itself."
        )
    return made
