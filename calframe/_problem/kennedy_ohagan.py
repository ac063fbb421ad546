"""Kennedy and O'Hagan's model of a problem: its maximum likelihood, and its posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calframe._base.errors import Warn
from calframe._intervals.local_model import Region
from calframe._intervals.target_error import TargetError
from calframe._likelihood.discrepancy_likelihood import DiscrepancyState
from calframe._likelihood.exact_model import ExactModel
from calframe._likelihood.ko_likelihood import KOLikelihood
from calframe._likelihood.ko_model import KOModel, KOParts
from calframe._linearisation.lineariser import Lineariser
from calframe._posterior.fitted import fitted_discrepancies
from calframe._posterior.posterior import Posterior
from calframe._prediction.discrepancy import DiscrepancyEstimate
from calframe._problem.conclusion import Minimised
from calframe._problem.minimiser import Minimiser
from calframe._search.basin import Basin
from calframe._search.estimate import Estimate
from calframe._simulation.setup import Setup

# The minima of least squares that a sampler's guesses follow.
_MOST_GUESSES = 6
# A 95% interval that is this many times too narrow holds the truth four times in five.
_MOST_NARROWING = 1.5


@dataclass(frozen=True, eq=False)
class KOChoice:
    """The `parts`, the discrepancy's `name`, and the `regions` that a constrained one keeps to."""

    name: str
    parts: KOParts
    regions: Sequence[Region] = ()


def maximum_likelihood(
    minimiser: Minimiser, choice: KOChoice, intervals: bool, warn: Warn
) -> Estimate:
    """The estimate, with the discrepancy that it was fitted with."""
    working, space = minimiser.working, minimiser.setup.parameters
    model = KOModel(working.setup.responses, working.fit.noise, choice.parts, emulated=False)
    model.require_noise_to_show(space)
    likelihood = KOLikelihood(model, Lineariser(space, minimiser.setup.model.at(model.geometry.x)))
    maxima: list[tuple[DiscrepancyState, float, float]] = []

    def minimise() -> Minimised:
        start = choice.regions[0].basin if choice.regions else None
        state, search = likelihood.maximum(minimiser.search, start)
        value, squares = likelihood.with_squares(state, search.best.distance**2)
        maxima.append((state, value, squares))
        left = model.degrees_of_freedom - len(space.free) if model.integrated else np.inf
        if left < 1:
            return Minimised(search, lambda: None)
        sd = np.full(model.n, np.sqrt(squares / left) if model.integrated else 1.0)
        return Minimised(search, lambda: TargetError(residual_sd=sd, degrees_of_freedom=left))

    estimate = minimiser.estimate(minimise, intervals, warn)
    if not maxima:  # the calls ran out
        return estimate
    state, value, squares = maxima[-1]
    if intervals and (narrowing := likelihood.narrowing(state)) > _MOST_NARROWING:
        warn(
            "noise_mismatch",
            "The fitted discrepancy is so rough that it has taken the noise's place. If the "
            f"scatter between neighbouring measurements is noise, the intervals are up to "
            f"{narrowing:.2g} times too narrow. Give noise_sd, or use estimator=l2 or bayes_ko.",
        )
    values, ratio, sd = model.unpack(state.logs[None])
    sd = sd * np.sqrt(squares / model.degrees_of_freedom) if model.integrated else sd
    described = {"name": choice.name, **{key: column[0] for key, column in values.items()}}
    # It is reported without its constant, as RobustCalibration does.
    described |= {"sd": (ratio * sd)[0], "log_likelihood": value - model.constant}
    thetas = space.vector(estimate.theta)[None]
    estimate = replace(estimate, diagnostics={**estimate.diagnostics, "discrepancy": described})
    return DiscrepancyEstimate(
        **vars(estimate),
        discrepancies=fitted_discrepancies(model, choice.name, thetas, state.logs[None], sd),
    )


def posterior_of(
    setup: Setup, minimiser: Minimiser, choice: KOChoice
) -> tuple[Posterior, list[Basin]]:
    """The posterior, and the minima of nearly the same least squares, if they are known.

    The `setup` has the simulator that does not remember, since a sampler never repeats a θ.
    """
    parts, noise, measured = choice.parts, minimiser.noise, setup.responses
    emulated = setup.model.at(measured.x).uncertain
    if measured.plain or parts.discrepancy or parts.trend != "zero":
        working = minimiser.working if measured.plain else noise.working
        model = KOModel(working.setup.responses, working.fit.noise, parts, emulated)
        return Posterior(setup, model, choice.regions), []
    # With nothing but noise between the simulator and the data, its density is exact.
    about = noise.about_simulator()
    working = noise.with_working(about.working, apart=not emulated)
    if emulated:
        model = KOModel(working.setup.responses, working.fit.noise, parts, emulated)
    else:
        model = ExactModel(
            measured, about.state.values, working.setup.responses, working.fit.noise, parts
        )
    minima = [basin.restarted() for basin in noise.maximum.search.basins[:_MOST_GUESSES]]
    return Posterior(setup, model), minima
