"""The parts of one calibration, checked and put together."""

import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._base.expressions import Formula
from calframe._base.limits import limited
from calframe._base.project import Project
from calframe._calibration.refusals import Faults, refuse_beside_input_errors, refuse_beside_random
from calframe._data.domain import Domain
from calframe._data.readings import Readings
from calframe._data.responses import ResponseLayout, Responses
from calframe._data.variables import Space
from calframe._design.aim import Aim
from calframe._design.localisation import localise
from calframe._design.patches import LocalFit
from calframe._problem.minimiser import Minimiser
from calframe._problem.norms import L2Norm
from calframe._problem.problem import Estimator, Norm, Problem
from calframe._reality.field_fit import FieldFit
from calframe._registry.registry import Registry
from calframe._registry.settings import Settings, noise_choices
from calframe._search.basin import basin_at
from calframe._search.estimate import Estimate
from calframe._search.search import Search, SearchKeys
from calframe._simulation.caller import Caller
from calframe._simulation.design import Design
from calframe._simulation.direct import DirectModel
from calframe._simulation.executor import Executor
from calframe._simulation.integers import between_integers
from calframe._simulation.meter import CallsSpent
from calframe._simulation.model import Model
from calframe._simulation.probe import Behaviour
from calframe._simulation.setup import Setup
from calframe._simulation.simulator import Runs, Signature
from calframe._surrogates.choice import SurrogateChoice
from calframe._surrogates.emulator import Emulator
from calframe._surrogates.training import Trainer, Training


@dataclass(frozen=True)
class Spent:
    """How a budget went: the runs `reused`, the `causes` of failures, and the runner's reports.

    `earlier` runs were made for other measurements or another design, and count toward it.
    """

    reused: int = 0
    causes: list[str] = field(default_factory=list)
    warnings: list[tuple[str, str]] = field(default_factory=list)
    unused: dict[str, object] | None = None
    rechecked: str = ""
    earlier: int = 0


@dataclass(frozen=True, kw_only=True, eq=False)
class Assembly:
    """All that a problem is made from, and what the result reports about it.

    Attributes
    ----------
    names : dict
        The name of each group's component, or None if it is not used.
    caller : Caller
        The simulator itself, with its count of calls.
    starts : list of arrays
        θ from which searches descend, besides their own.
    settled : bool
        Whether a first fit has already checked the `behaviour` and the `space`.
    remembered : Model or None
        The simulator with the values of that fit, which the next would ask for again.
    notes : list of str
        What the result should say of the simulator.
    surrogate : SurrogateChoice or None
        None if the simulator is called directly, and not through an emulator.
    tabled : list of Runs or None
        Each response's runs, if the simulator is a table.
    everywhere : bool
        Whether all of Θ matters alike, so that neither runs nor the emulator close in on θ̂.
    """

    settings: Settings
    registry: Registry
    names: dict[str, str | None]
    field_fit: FieldFit
    domain: Domain
    norm: Norm
    estimator: Estimator
    caller: Caller
    space: Space
    behaviour: Behaviour
    derived: dict[str, Formula]
    signature: Signature
    executor: Executor
    design: Design | None
    search: SearchKeys
    surrogate: SurrogateChoice | None
    tabled: list[Runs] | None
    emulator: Emulator | None = None
    training: list[Training] = field(default_factory=list)
    local_fits: list[LocalFit] = field(default_factory=list)
    everywhere: bool = False
    spent: Spent = field(default_factory=Spent)
    starts: list[Array] = field(default_factory=list)
    settled: bool = False
    remembered: Model | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def layout(self) -> ResponseLayout:
        return self.field_fit.responses.layout

    @property
    def direct(self) -> Model:
        return between_integers(DirectModel(self.caller, self.layout), self.space)

    @property
    def setup(self) -> Setup:
        """The simulator's own parameters, with no multiplier."""
        return Setup(self.field_fit.responses, self.space, self.emulator or self.direct)

    def problem(self, *, intervals: bool = True) -> Problem:
        """A new problem for the estimator."""
        setup, seed = self.setup.with_multiplier(self.estimator.rho), self.settings.seed
        search, space = Search(setup.parameters, seed, self.search), setup.parameters
        starts = [basin_at(space, np.append(t, 1.0) if setup.rho else t) for t in self.starts]
        search.starts += [start for start in starts if start.levels in space.combinations()]
        remembering = replace(setup, simulator=self.remembered or setup.simulator.remembering())
        return Problem(
            domain=self.domain,
            norm=self.norm,
            seed=seed,
            setup=setup,
            minimiser=Minimiser(
                remembering, self.field_fit, search, self.estimator.allows_discrepancy
            ),
            create=self.registry.create,
            intervals=intervals,
        )

    @contextmanager
    def computing(self) -> Iterator[None]:
        """A context with the study's number of threads, in which its plugins find their modules."""
        project = self.caller.project if self.settings.plugins else Project()
        with limited(self.settings.threads), project:
            yield

    @contextmanager
    def calling(self, spent: int = 0) -> Iterator[None]:
        """A context with the executor at hand, and the limit on calls less those `spent`."""
        spread = self.surrogate is None and self.names["executor"] is not None
        self.caller.meter.allow((self.search.max_calls or math.inf) - spent)
        try:
            with self.caller.spread_over(self.executor if spread else None):
                yield
        finally:
            self.caller.meter.allow(math.inf)

    def calling_again(self) -> AbstractContextManager[None]:
        """The same, for calls beside those of the fit."""
        return self.calling(0 if self.settled else self.caller.meter.calls)

    def estimate(self, problem: Problem) -> Estimate:
        """The estimator's answer, as far as the limit on calls allows."""
        try:
            return self.estimator.estimate(problem)
        except CallsSpent:
            return problem.minimiser.cut_short(problem.warn)

    def checked(self) -> "Assembly":
        """Itself, if the measurements are enough for the estimator's parameters."""
        setup = self.setup.with_multiplier(self.estimator.rho)
        for group, choice in self.estimator.parts().items():
            self.registry.create(group, choice)
        points, count = len(setup.responses.pooled.y), len(setup.parameters.free)
        for noise in () if self.estimator.takes_correlated_noise else setup.responses.noises:
            if noise.correlated:
                raise InputError(
                    f"The estimator {self.names['estimator']!r} cannot serve noise={noise.name}, "
                    "as it takes the noise as independent. Use estimator=l2 or ols."
                )
        self._refuse_unserved(setup)
        if self.layout.has_random:
            count = len(self.named_space(setup.parameters).free)
        # Priors make up for missing measurements.
        if points < count and not self.estimator.takes_priors:
            raise InputError(
                f"{setup.responses.given.source} has {points} distinct points, too few for {count} "
                "parameters. Add measurements, fix some parameters, or use estimator=bayes_ko."
            )
        return self

    def _refuse_unserved(self, setup: Setup) -> None:
        estimator, named = self.estimator, f"the estimator {self.names['estimator']!r}"
        if self.has_noisy_inputs:
            faults: Faults = {
                f"{named}. Use estimator=ols": not estimator.takes_noisy_inputs,
                "an emulator. Call the simulator directly": self.surrogate
                or self.behaviour.scatter,
            }
            refuse_beside_input_errors(setup, faults)
        if self.layout.has_random:
            plain = self.norm == L2Norm() and self.settings.domain == "points" and not estimator.rho
            faults = {
                f"{named}. Use estimator=l2 or ols": not estimator.takes_random_parameters,
                "a norm, a domain or rho. Remove those keys": not plain,
                "search.max_calls. Remove that": self.search.max_calls,
            }
            refuse_beside_random(setup, faults)

    def named_space(self, space: Space) -> Space:
        """The parameters that the result names, if `space` holds the entries of θ."""
        return self.layout.labelling.population(space) if self.layout.labelling else space

    @cached_property
    def aim(self) -> Aim:
        """What runs are chosen for. It ignores the field surrogate, which may then change."""
        studys = self.field_fit
        fit = FieldFit(studys.responses, studys.choice.as_default(), studys.seed)
        return Aim(fit, self.domain, self.space)

    @property
    def is_sequential(self) -> bool:
        """Whether it chooses its own runs from their results."""
        wanted = self.design is None or bool(self.design.sequential)
        return wanted and self.tabled is None and not self.everywhere

    def local_fit_at(self, theta: Array) -> LocalFit | None:
        """The patch that serves at `theta`, if one does."""
        features = self.space.features(theta[None])
        return [None, *(f for f in self.local_fits if f.patch.weights(features)[0] > 0.5)][-1]

    def trainer(self, choice: SurrogateChoice) -> Trainer:
        random = self.behaviour.scatter > 0
        doubts = self.tabled is None and (self.design is None or self.design.noise_sd is None)
        return Trainer(self.space, self.layout, choice, self.settings.seed, random, doubts)

    def with_emulator(self, runs: list[Runs], choice: SurrogateChoice) -> "Assembly":
        """With an emulator of each response's `runs` in place of the simulator."""
        trainer, local = self.trainer(choice), None
        with self.computing():
            if self.everywhere:
                emulator, training = trainer.whole(runs)
            else:
                local = localise(self.aim, trainer, runs, aimed=self.is_sequential)
                emulator, training = local.finished(), local.training
        names = {**self.names, "surrogate": choice.make(max(len(t.data.y) for t in training))[0]}
        fits = local.fits if local else []
        starts = [*self.starts, *(fit.ellipsoid.theta for fit in fits)]
        return replace(
            self, names=names, emulator=emulator, training=training, local_fits=fits, starts=starts
        )

    def with_space(self, space: Space, starts: list[Array]) -> "Assembly":
        """With other coordinates or levels for the same parameters."""
        emulator = self.emulator and replace(self.emulator, space=space)
        return replace(self, space=space, starts=starts, emulator=emulator, remembered=None)

    def with_estimator(self, name: str, estimator: Estimator) -> "Assembly":
        """With another estimator. Only one that takes a norm shares it and the field surrogate."""
        other = replace(self, estimator=estimator, names=self.names | {"estimator": name}).checked()
        if estimator.takes_norm:
            return other
        names = other.names | {"norm": None}
        return replace(other, names=names, norm=L2Norm(), field_fit=self.field_fit.unfitted())

    @property
    def noise_choices(self) -> dict[str, Any]:
        """What the study says of each response's noise; None where it says nothing."""
        responses = self.layout.responses
        return dict(zip(responses, noise_choices(self.settings.noise, responses), strict=True))

    @property
    def has_noisy_inputs(self) -> bool:
        return self.field_fit.responses.given.input_sd is not None

    def require_plain_measurements(self, work: str) -> None:
        """Refuse limits, and errors in inputs, for `work` that takes each row at its face value."""
        limited = any(each.censored is not None for each in self.field_fit.responses.readings)
        if limited or self.has_noisy_inputs:
            what = "limits among the measurements" if limited else "an input's noise_sd"
            raise InputError(f"{work} cannot serve {what}. Use `calframe run`, or leave that out.")

    def without_random(self, work: str) -> "Assembly":
        """Itself, unless it has random parameters, which this `work` cannot serve."""
        if self.layout.has_random:
            raise InputError(f"{work} cannot serve `random`. Use `calframe run`, or `per`.")
        return self

    def with_noise(self, choices: Mapping[str, Any]) -> "Assembly":
        """With these noise models for some responses, which keep their weights."""
        before, create = self.field_fit.responses, partial(self.registry.create, "noise")
        models = before.given.noise_models or [create(None)] * len(before.readings)
        pairs = zip(before.layout.responses, models, strict=True)
        models = [create(choices[name]) if name in choices else model for name, model in pairs]
        responses = Responses(replace(before.given, noise_models=models), before.layout)
        names = self.names | {"noise": ", ".join(dict.fromkeys(name for name, _ in models))}
        return replace(self, names=names, field_fit=self.field_fit.unfitted(responses))

    def serves_noise(self, choices: Mapping[str, Any]) -> bool:
        """Whether the estimator and the data would take these noise models."""
        try:
            return bool(self.with_noise(choices).checked().setup.responses.noises)
        except InputError:
            return False

    def with_readings(self, readings: list[Readings]) -> "Assembly":
        """With other measurements of the same responses, which keep their weights."""
        before = self.field_fit.responses
        responses = Responses(replace(before.given, readings=readings), before.layout)
        domain = responses.domain(self.settings.domain, self.settings.seed)
        return replace(self, field_fit=self.field_fit.unfitted(responses), domain=domain)
