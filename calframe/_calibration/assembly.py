"""The parts of one calibration, checked and put together."""

from dataclasses import dataclass, field, replace

import numpy as np

from calframe._base.errors import InputError
from calframe._base.limits import limited
from calframe._data.domain import Domain
from calframe._data.measurements import Readings
from calframe._data.responses import Responses
from calframe._inference.field_fit import FieldFit
from calframe._inference.setup import Setup
from calframe._problem.norms import L2Norm
from calframe._problem.problem import Estimator, Norm, Problem
from calframe._registry.registry import Registry
from calframe._registry.settings import Settings
from calframe._search.estimate import Estimate
from calframe._search.search import Search, SearchKeys
from calframe._simulation.design import Design
from calframe._simulation.direct import DirectModel
from calframe._simulation.executor import Executor
from calframe._simulation.simulator import Runs, Signature
from calframe._surrogates.choice import SurrogateChoice
from calframe._surrogates.emulator import Emulator, Training, train


@dataclass(frozen=True, kw_only=True, eq=False)
class Assembly:
    """All that a problem is made from, and what the result reports about it.

    Attributes
    ----------
    names : dict
        The name of each group's component, or None if it is not used.
    direct : DirectModel
        The simulator itself, with its count of calls.
    surrogate : SurrogateChoice or None
        None if the simulator is called directly, and not through an emulator.
    tabled : list of Runs or None
        Each response's runs, if the simulator is a table.
    causes : list of str
        Why budgeted runs failed.
    """

    settings: Settings
    registry: Registry
    names: dict[str, str | None]
    field_fit: FieldFit
    domain: Domain
    norm: Norm
    estimator: Estimator
    direct: DirectModel
    signature: Signature
    executor: Executor
    design: Design | None
    search: SearchKeys
    surrogate: SurrogateChoice | None
    tabled: list[Runs] | None
    emulator: Emulator | None = None
    training: list[Training] = field(default_factory=list)
    reused: int = 0
    causes: list[str] = field(default_factory=list)

    @property
    def setup(self) -> Setup:
        """The simulator's own parameters, with no multiplier."""
        return Setup(self.field_fit.responses, self.direct.space, self.emulator or self.direct)

    def problem(self, *, intervals: bool = True) -> Problem:
        """A new problem for the estimator."""
        setup, seed = self.setup.with_multiplier(self.estimator.rho), self.settings.seed
        return Problem(
            domain=self.domain,
            norm=self.norm,
            seed=seed,
            setup=setup,
            field_fit=self.field_fit,
            search=Search(setup.parameters, seed, self.search),
            intervals=intervals,
        )

    def estimate(self, problem: Problem) -> Estimate:
        """The estimator's answer, within the limit on calls, which the executor helps to make."""
        spread = self.surrogate is None and self.names["executor"] is not None
        self.direct.meter.allow(self.search.max_calls)
        try:
            with self.direct.spread_over(self.executor if spread else None):
                return self.estimator.estimate(problem)
        finally:
            self.direct.meter.allow(None)

    def checked(self) -> "Assembly":
        """Itself, if the measurements are enough for the estimator's parameters."""
        setup = self.problem().setup
        points, count = len(setup.responses.pooled.y), len(setup.parameters.free)
        # Priors make up for missing measurements.
        if points < count and not self.estimator.takes_priors:
            raise InputError(
                f"{setup.responses.given.source} has {points} distinct points, too few for {count} "
                "parameters. Add measurements, fix some parameters, or use estimator=bayes_ko."
            )
        return self

    def with_emulator(self, runs: list[Runs], choice: SurrogateChoice) -> "Assembly":
        """With an emulator of each response's `runs` in place of the simulator."""
        direct, rng = self.direct, np.random.default_rng([self.settings.seed, 1])
        with limited(self.settings.threads):
            emulator, training = train(runs, direct.space, direct.layout, choice, rng)
        names = {**self.names, "surrogate": choice.make(max(len(t.data.y) for t in training))[0]}
        return replace(self, names=names, emulator=emulator, training=training)

    def with_estimator(self, name: str, estimator: Estimator) -> "Assembly":
        """With another estimator. Only one that takes a norm shares it and the field surrogate."""
        own = replace(self, estimator=estimator, names=self.names | {"estimator": name}).checked()
        if estimator.takes_norm:
            return own
        names = own.names | {"norm": None}
        return replace(own, names=names, norm=L2Norm(), field_fit=self.field_fit.unfitted())

    def with_readings(self, readings: list[Readings]) -> "Assembly":
        """With other measurements of the same responses, which keep their weights."""
        before = self.field_fit.responses
        responses = Responses(replace(before.given, readings=readings), before.layout)
        domain = responses.domain(self.domain.kind, self.settings.seed)
        return replace(self, field_fit=self.field_fit.unfitted(responses), domain=domain)
