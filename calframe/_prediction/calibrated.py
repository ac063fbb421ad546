"""Makes the calibrated model of an estimate."""

from dataclasses import replace
from functools import partial

import numpy as np

from calframe._intervals.local_model import LocalModel
from calframe._prediction.discrepancy import (
    DiscrepancyEstimate,
    PosteriorEstimate,
    fit_discrepancies,
    noise_alone,
)
from calframe._prediction.new_measurement import fitted_noises
from calframe._prediction.predictor import Predictor
from calframe._reality.field_fit import FieldFit
from calframe._reality.noise_fit import NoiseFit
from calframe._search.estimate import Estimate
from calframe._simulation.setup import Setup


def make_predictor(
    setup: Setup, fit: FieldFit, estimate: Estimate, noise: NoiseFit | None
) -> Predictor:
    """The calibrated model of an estimate."""
    make = partial(Predictor, layout=setup.responses.layout, model=setup.model)
    if isinstance(estimate, PosteriorEstimate):
        thetas = np.asarray(estimate.draws)
        noises = fitted_noises(noise, estimate.noise_values or noise.latest) if noise else ()
        return make(
            thetas=thetas, posterior=True, discrepancies=estimate.discrepancies, noises=noises
        )
    thetas = np.array([[estimate.theta[name] for name in setup.parameters.names]])
    local: LocalModel | None = estimate.local
    # A plugin may have changed θ, and its draws, since the minimisation.
    local = local if local and local.theta == estimate.theta else LocalModel({}, None, None)
    if local.linearised is None and estimate.draws is not None:
        thetas = np.vstack([thetas, estimate.draws])
    make = partial(make, thetas=thetas, posterior=False, linearised=local.linearised)
    anchored = local.anchored
    if noise is not None:
        working = noise.about_reality
        setup, fit, anchored = (
            replace(setup, responses=working.setup.responses),
            working.fit,
            anchored or working.anchored,
        )
        make = partial(make, noises=fitted_noises(noise, working.values))
    if isinstance(estimate, DiscrepancyEstimate):
        return make(discrepancies=estimate.discrepancies)
    if anchored is None:
        return make(discrepancies=fit_discrepancies(setup, fit, thetas[0]))
    reality = replace(anchored.reality, model=setup.model)
    return make(
        discrepancies=noise_alone(setup.responses, reality.noise_variances), reality=reality
    )
