"""Fits reality about a least-squares pilot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from calframe._algebra.gaussian import independent_combinations
from calframe._base.arrays import Array
from calframe._base.errors import InputError, log
from calframe._linearisation.stencil import Stencil
from calframe._reality.anchored import Anchor, AnchoredReality
from calframe._reality.averaging import average
from calframe._reality.field_fit import FieldFit
from calframe._reality.misfit import Misfit, NoiseChoices
from calframe._search.search import SearchResult
from calframe._simulation.setup import Setup
from calframe._surrogates.kernels import fixed_kernel

# Along a direction in which the data allow more than this many ranges, slopes say nothing.
_UNDETERMINED = 2.0


@dataclass(frozen=True, eq=False)
class AnchoredFit:
    """`reality`, its `pilot`, and for each response its settings and leave-one-out errors.

    Attributes
    ----------
    variants : list of int
        The places of the likeliest among each response's `NoiseChoices`.
    pilot_sd : (N,) array or None
        The noise that is left beside the discrepancy, in the pilot's residuals; None if no
        residual is left to show it.
    """

    reality: AnchoredReality
    pilot: SearchResult
    checks: list[tuple[Mapping[str, Any], Array]]
    variants: list[int]
    pilot_sd: Array | None = None


def is_anchored(choice: Literal["auto"] | bool, fit: FieldFit) -> bool:
    """What `estimator.anchored` comes to. The paper's theorems are for exact data or a fixed φ."""
    responses = fit.responses
    has_inputs = bool(responses.layout.inputs.varying.any())
    if choice == "auto":
        size = max(len(part.y) for part in responses.parts)
        noisy = not all(part.exact for part in responses.parts)
        return has_inputs and noisy and not fixed_kernel(fit.choice.make(size)[1])
    if choice and not has_inputs:
        raise InputError(
            "estimator.anchored shapes reality between the measurements, but no input varies. "
            "Set it to auto."
        )
    return bool(choice)


def anchor(
    setup: Setup,
    fit: FieldFit,
    pilot: SearchResult,
    degrees_of_freedom: float,
    choices: Sequence[NoiseChoices] = (),
) -> AnchoredFit:
    """Reality about the `pilot`'s minimum, whose noise has these `degrees_of_freedom`."""
    responses, x, best = setup.responses, setup.responses.pooled.x, pilot.best
    log.info("Fitting the discrepancy to %d points", len(x))
    stencil = Stencil.around(pilot.objective.lineariser, best.levels, best.u, best.edge)
    frame = Anchor.spanning(responses.layout, stencil, x)
    values, terms = frame.terms(setup.model, x)
    misfits = [
        Misfit(responses, j, residuals, fit, choices[j] if choices else None)
        for j, residuals in enumerate(responses.residuals(values))
    ]
    if any(misfit.has_trend for misfit in misfits):
        frame = replace(frame, linear=True)
        terms = frame.terms(setup.model, x)[1]
    scale = np.concatenate([misfit.scatter_sd for misfit in misfits])
    frame = replace(
        frame, mixing=_mixing(terms / scale[:, None], len(best.u), pilot.objective.resolution)
    )
    slopes = np.split(terms @ frame.mixing, np.cumsum([len(m.residuals.y) for m in misfits])[:-1])
    kernels = [misfit.kernels(frame, block) for misfit, block in zip(misfits, slopes, strict=True)]
    mixture = average([each.states for each in kernels], np.random.default_rng([fit.seed, 8]))
    # A surrogate that is no process gives the mean itself, if it does so for every response.
    means = [m.surrogate for m in misfits if m.surrogate is not None and m.process is None]
    reality = AnchoredReality(
        anchor=frame,
        spectra=[each.spectra for each in kernels],
        components=mixture,
        degrees_of_freedom=degrees_of_freedom,
        extremes=stencil.thetas[:0],
        model=setup.model,
        surrogates=means if len(means) == len(misfits) else (),
    )
    checks = [misfit.check(reality, block) for misfit, block in zip(misfits, slopes, strict=True)]
    pairs = zip(kernels, mixture.spectrum, strict=True)
    variants = [round(mixture.weights @ each.variants[chosen]) for each, chosen in pairs]
    return AnchoredFit(reality, pilot, checks, variants)


def _mixing(white: Array, slopes: int, resolution: float) -> Array:
    """Orthonormal combinations of the `white` terms, of which the first are `slopes`."""
    lengths = np.linalg.norm(white, axis=0)
    used = lengths > np.where(np.arange(len(lengths)) < slopes, 1 / _UNDETERMINED, 0)
    combinations = independent_combinations(white[:, used], resolution)
    # Signs that rounding cannot flip keep sampled results free of the units.
    weights = lengths[used] * np.sqrt(np.arange(2, 2 + used.sum()))
    mixing = np.zeros((len(lengths), combinations.shape[1]))
    mixing[used] = combinations * np.sign(weights @ combinations)
    trends = np.abs(mixing[slopes:]).any(axis=0)
    return mixing[:, trends | (np.abs(mixing[:slopes]).max(axis=0, initial=0) < _UNDETERMINED)]
