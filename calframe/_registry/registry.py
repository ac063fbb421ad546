"""Finds plugins, and builds components by name."""

import os
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import pluggy

from calframe._base.errors import InputError, describe_exception, unknown
from calframe._base.loading import load_file
from calframe._base.options import build
from calframe._data.noise_model import NoiseModel, NormalNoise
from calframe._likelihood.discrepancy_model import Discrepancy
from calframe._posterior.density import Sampler
from calframe._problem.native import NativeNorm
from calframe._problem.norms import L2Norm, LpNorm, SobolevNorm
from calframe._problem.problem import Estimator, Norm
from calframe._registry import hooks
from calframe._simulation.executor import Executor
from calframe._simulation.simulator import Simulator
from calframe._surrogates.kernels import kernel_of
from calframe._surrogates.surrogate import Surrogate

GROUPS: dict[str, tuple[str, type]] = {
    "simulator": ("calframe_simulators", Simulator),
    "surrogate": ("calframe_surrogates", Surrogate),
    "field_surrogate": ("calframe_surrogates", Surrogate),
    "norm": ("calframe_norms", Norm),
    "estimator": ("calframe_estimators", Estimator),
    "noise": ("calframe_noise_models", NoiseModel),
    "executor": ("calframe_executors", Executor),
}
# Components that are options of an estimator.
PARTS: dict[str, tuple[str, type]] = {
    "discrepancy": ("calframe_discrepancies", Discrepancy),
    "sampler": ("calframe_samplers", Sampler),
}
INTERFACES = GROUPS | PARTS
# Choices that the core makes itself.
POLICIES = {"surrogate": ("auto", "none"), "field_surrogate": ("auto",), "noise": ("auto",)}


@hooks.hookimpl
def calframe_norms() -> dict[str, type[Norm]]:
    return {"l2": L2Norm, "lp": LpNorm, "native": NativeNorm, "sobolev": SobolevNorm}


@hooks.hookimpl
def calframe_noise_models() -> dict[str, type[NoiseModel]]:
    return {"normal": NormalNoise}


@hooks.hookimpl
def calframe_default(group: str) -> str | None:
    return {"norm": "l2", "noise": "normal"}.get(group)


class Component(NamedTuple):
    cls: Any
    plugin: str


class Registry:
    """The components of the installed plugins and of `files`, which lie relative to `folder`."""

    def __init__(self, files: Iterable[str | Path] = (), folder: Path = Path()) -> None:
        self.folder = folder
        # Installing a package changes the time of its folder.
        places = [place for place in sys.path if place and os.path.exists(place)]
        installed = tuple((place, os.stat(place).st_mtime_ns) for place in places)
        modules = tuple(load_file(folder / file) for file in files)
        self.entries, self.hooks = _entries(modules, installed)

    def names(self, group: str) -> list[str]:
        """Every name that `group` accepts."""
        return [*POLICIES.get(group, ()), *self.entries[group]]

    def default(self, group: str, options: Mapping[str, Any] | None = None, size: int = 0) -> str:
        """The name that the plugins choose for `options`, and for a surrogate of `size` points."""
        if not (name := self.hooks.calframe_default(group=group, options=options or {}, size=size)):
            raise InputError(
                f"No plugin offers a default {group}. Name one, or reinstall calframe."
            )
        return name

    def as_simulator(self, function: Callable[..., Any]) -> Simulator:
        """Any callable, as the simulator that would call it."""
        return self.create("simulator", function)[1]

    def create(self, group: str, choice: Any) -> tuple[str, Any]:
        """The name and instance for a name, a mapping with `name`, an instance or a function."""
        where = f"estimator.{group}" if group in PARTS else group
        if isinstance(choice, INTERFACES[group][1]):
            known = {entry.cls: name for name, entry in self.entries[group].items()}
            name, made = known.get(type(choice), type(choice).__name__), choice
        else:
            given, options = split_choice(where, choice)
            if (name := given or self.default(group, options)) not in self.entries[group]:
                raise unknown(where, name, self.names(group))
            made = build(self.entries[group][name].cls, options, where, self.folder)
        # Discrepancies call their kernels, and an estimator that has one hands its kernel on.
        calls = isinstance(made, Discrepancy) or (isinstance(made, Estimator) and made.parts())
        if (kernel := kernel_of(made)) and "__call__" in kernel.overridden and not calls:
            raise InputError(
                f"The {group} {name!r} would never call {type(kernel).__name__}.__call__. Override "
                "`correlation` instead, or use the kernel with estimator=bayes_ko or ko."
            )
        return name, made


def split_choice(group: str, choice: object) -> tuple[str | None, dict[str, Any]]:
    """The name, if one is given, and the options of a component."""
    if choice is None or isinstance(choice, str):
        return choice, {}
    if group == "simulator" and callable(choice):
        return None, {"function": choice}
    if not isinstance(choice, Mapping) or not isinstance(choice.get("name", ""), str):
        raise InputError(
            f"{group} must be a name, a mapping with `name`, or an instance, not {choice!r}."
        )
    options = dict(choice)
    return options.pop("name", None), options


@lru_cache(maxsize=4)
def _entries(
    modules: tuple[ModuleType, ...], installed: object
) -> tuple[dict[str, dict[str, Component]], Any]:
    """Every group's components and the hooks, until what is `installed` changes."""
    from importlib.metadata import entry_points

    manager = pluggy.PluginManager("calframe")
    manager.add_hookspecs(hooks)
    manager.register(sys.modules[__name__], "calframe")
    try:
        # By value: entry-point names need not be unique across distributions.
        for entry in {entry.value: entry for entry in entry_points(group="calframe")}.values():
            manager.register(entry.load(), entry.value)
        for module in modules:
            if not manager.is_registered(module):
                manager.register(module, module.__file__)
        manager.check_pending()
    except Exception as error:
        raise InputError(
            f"A plugin failed to load with {describe_exception(error)}. Mend or remove it."
        ) from error
    for module in modules:
        if not manager.get_hookcallers(module):
            raise InputError(
                f"The plugin {module.__file__} registers nothing. "
                "Mark its hooks with @calframe.hookimpl."
            )
    return {group: _collect(manager, group) for group in INTERFACES}, manager.hook


def _collect(manager: pluggy.PluginManager, group: str) -> dict[str, Component]:
    hook, interface = INTERFACES[group]
    entries: dict[str, Component] = {}
    for implementation in getattr(manager.hook, hook).get_hookimpls():
        plugin = implementation.plugin_name
        try:
            offered = implementation.function() or {}
        except Exception as error:
            raise InputError(
                f"{hook} in {plugin} raised {describe_exception(error)}. Mend or remove it."
            ) from error
        if not isinstance(offered, Mapping):
            raise InputError(f"{hook} in {plugin} must return {{name: class}}, not {offered!r}.")
        for name, cls in offered.items():
            if name in entries or (interface is Surrogate and name in POLICIES["surrogate"]):
                other = entries[name].plugin if name in entries else "calframe"
                raise InputError(
                    f"The {group} {name!r} is registered by both {other} and {plugin}. Rename one."
                )
            if not (isinstance(cls, type) and issubclass(cls, interface)):
                raise InputError(
                    f"The {group} {name!r} of {plugin} must be a subclass of "
                    f"calframe.{interface.__name__}, not {cls!r}."
                )
            if missing := sorted(getattr(cls, "__abstractmethods__", ())):
                raise InputError(f"The {group} {name!r} of {plugin} must define {missing[0]}().")
            entries[name] = Component(cls, plugin)
    return entries
