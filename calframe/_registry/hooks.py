"""The hooks through which plugins register components, and say which to use by default."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pluggy

from calframe._data.noise_model import NoiseModel
from calframe._likelihood.discrepancy_model import Discrepancy
from calframe._posterior.density import Sampler
from calframe._problem.problem import Estimator, Norm
from calframe._simulation.executor import Executor
from calframe._simulation.simulator import Simulator
from calframe._surrogates.surrogate import Surrogate

hookimpl = pluggy.HookimplMarker("calframe")
_hookspec = pluggy.HookspecMarker("calframe")


@_hookspec
def calframe_simulators() -> Mapping[str, type[Simulator]] | None:
    """Classes for the `simulator` group."""


@_hookspec
def calframe_surrogates() -> Mapping[str, type[Surrogate]] | None:
    """Classes for the `surrogate` and `field_surrogate` groups."""


@_hookspec
def calframe_norms() -> Mapping[str, type[Norm]] | None:
    """Classes for the `norm` group."""


@_hookspec
def calframe_estimators() -> Mapping[str, type[Estimator]] | None:
    """Classes for the `estimator` group."""


@_hookspec
def calframe_executors() -> Mapping[str, type[Executor]] | None:
    """Classes for the `executor` group."""


@_hookspec
def calframe_noise_models() -> Mapping[str, type[NoiseModel]] | None:
    """Classes for the `noise` group."""


@_hookspec
def calframe_discrepancies() -> Mapping[str, type[Discrepancy]] | None:
    """Classes for `estimator.discrepancy`."""


@_hookspec
def calframe_samplers() -> Mapping[str, type[Sampler]] | None:
    """Classes for `estimator.sampler`."""


@_hookspec(firstresult=True)
def calframe_default(group: str, options: Mapping[str, Any], size: int) -> str | None:
    """The component of `group` for `options` that come with no name, or None to pass.

    `size` is the number of distinct points that a surrogate is fitted to.
    """


@_hookspec(firstresult=True)
def calframe_starter(path: Path, reference: str) -> str | None:
    """The study that `calframe init` writes for a model's file, or None to pass.

    `reference` is that `path` as the study must spell it.
    """
