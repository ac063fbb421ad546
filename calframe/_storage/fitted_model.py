"""What a result keeps beyond its numbers, for predictions and figures."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from calframe._base.arrays import Array
from calframe._base.threads import limited
from calframe._data.measurements import Series
from calframe._data.variables import Space
from calframe._inference.discrepancy import fit_corrections
from calframe._inference.prediction import Predictor
from calframe._search.profiles import profiles

if TYPE_CHECKING:
    from calframe._calibration.preparation import Assembly
    from calframe._problem.problem import Problem
    from calframe._search.estimate import Estimate

_log = logging.getLogger("calframe")
_MOST_CHECKS = 2000


@dataclass(frozen=True, kw_only=True, eq=False)
class Evidence:
    """The calibrated model, and the data behind it, in the user's units.

    Attributes
    ----------
    space : Space
        The parameters, ending in ρ if `rho`.
    series : list of Series
        Each response's measurements.
    chains : dict
        A sampler's draws (chains, draws), by name: the parameters, then the model's settings.
    checks : dict
        By response, rows (2, points) of simulator outputs and their leave-one-out predictions.
    recipe : dict or None
        How to make the simulator again in another process.
    """

    space: Space
    rho: bool
    series: list[Series]
    chains: dict[str, Array]
    checks: dict[str, Array]
    make_predictor: Callable[[], Predictor]
    make_profiles: Callable[[], dict[str, Array]] = field(default=dict)
    recipe: Callable[[], dict[str, Any] | None] = field(default=lambda: None)

    @cached_property
    def predictor(self) -> Predictor:
        with limited(1):
            return self.make_predictor()

    @cached_property
    def profiles(self) -> dict[str, Array]:
        """By parameter, rows (2, points) of its values and the least distance at each."""
        with limited(1):
            return self.make_profiles()


def make_predictor(problem: Problem, estimate: Estimate) -> Predictor:
    """The calibrated model of an estimate."""
    thetas, sample = estimate.draws, estimate._chains
    if sample is None:
        theta = np.array([[estimate.theta[name] for name in problem.parameter_names]])
        thetas = theta if thetas is None else np.vstack([theta, thetas])
    assert thetas is not None
    return Predictor(
        layout=problem._field.layout,
        model=problem._model,
        thetas=thetas,
        posterior=sample is not None,
        corrections=fit_corrections(problem, thetas[0]) if sample is None else sample.corrections,
    )


def gather(assembly: Assembly, estimate: Estimate) -> Evidence:
    """The evidence of an estimate. Whatever costs simulator calls waits until it is asked for."""
    problem, checks = assembly.problem, {}
    for name, training in zip(assembly.signature.responses, assembly.training, strict=False):
        if training.errors is not None:
            pairs = np.array([training.values.ravel(), (training.values - training.errors).ravel()])
            rows = np.linspace(0, pairs.shape[1] - 1, min(pairs.shape[1], _MOST_CHECKS))
            checks[name] = pairs[:, rows.astype(int)]

    def recipe() -> dict[str, Any] | None:
        from calframe._storage.recipe import write_recipe

        return None if assembly.emulator else write_recipe(assembly)

    return Evidence(
        space=problem._space,
        rho=problem._rho,
        series=problem._field.series,
        chains={} if estimate._chains is None else estimate._chains.chains,
        checks=checks,
        make_predictor=lambda: make_predictor(problem, estimate),
        make_profiles=lambda: {} if problem._found is None else profiles(problem._found),
        recipe=recipe,
    )
