"""Makes the calibrated model of an estimate."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from calframe._data.response_noise import Values
from calframe._intervals.local_model import LocalModel
from calframe._prediction.discrepancy import (
    DiscrepancyEstimate,
    PopulationEstimate,
    PosteriorEstimate,
    fit_discrepancies,
    noise_alone,
)
from calframe._prediction.new_measurement import FittedNoise, fitted_noises
from calframe._prediction.predictor import Predictor
from calframe._reality.noise_fit import NoiseFit
from calframe._search.estimate import Estimate
from calframe._simulation.setup import Setup


def make_predictor(setup: Setup, estimate: Estimate, noise: NoiseFit) -> Predictor:
    """The calibrated model of an estimate, with the `setup`'s simulator."""
    plain = setup.responses.plain
    make = partial(Predictor, layout=setup.responses.layout, model=setup.model)
    if isinstance(estimate, PopulationEstimate):
        return _of_population(setup, estimate)

    def noises(values: Sequence[Values]) -> list[FittedNoise | None]:
        return fitted_noises(setup.responses, values, noise.maximum.noise.degrees_of_freedom)

    if isinstance(estimate, PosteriorEstimate):
        return make(
            thetas=np.asarray(estimate.draws),
            posterior=True,
            discrepancies=estimate.discrepancies,
            noises=() if plain else noises(estimate.noise_values or noise.latest),
        )
    thetas = setup.parameters.vector(estimate.theta)[None]
    local: LocalModel | None = estimate.local
    # A plugin may have changed θ, and its draws, since the minimisation.
    local = local if local and local.theta == estimate.theta else LocalModel({}, None, None)
    if local.linearised is None and estimate.draws is not None:
        thetas = np.vstack([thetas, estimate.draws])
    make = partial(make, thetas=thetas, posterior=False, linearised=local.linearised)
    anchored, working = local.anchored, noise.with_exact_inputs or noise.working
    if not (plain or noise.with_exact_inputs):
        anchored = anchored or noise.about_reality.anchored
        make = partial(make, noises=noises(noise.about_reality.state.values))
    if isinstance(estimate, DiscrepancyEstimate):
        return make(discrepancies=estimate.discrepancies)
    setup = replace(setup, responses=working.setup.responses)
    if anchored is None:
        return make(discrepancies=fit_discrepancies(setup, working.fit, thetas[0]))
    reality = replace(anchored.reality, model=setup.model)
    return make(
        discrepancies=noise_alone(setup.responses, reality.noise_variances), reality=reality
    )


def _of_population(setup: Setup, estimate: PopulationEstimate) -> Predictor:
    """The groups' own values take the place of a discrepancy."""
    responses, theta = setup.responses, setup.parameters.vector(estimate.theta)
    sizes = [values.get("sd", 1.0) for values in estimate.noise_values] * responses.layout.factors
    spare = max(len(responses.y) - len(theta), len(responses.y) / 2)
    return Predictor(
        layout=responses.layout,
        model=setup.model,
        thetas=np.vstack([theta, np.asarray(estimate.draws)]),
        posterior=False,
        discrepancies=noise_alone(responses, sizes**2),
        noises=() if responses.plain else fitted_noises(responses, estimate.noise_values, spare),
    )
