"""Fits reality about a least-squares pilot, and describes that fit."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from calframe._base.arrays import Array
from calframe._base.errors import InputError, log
from calframe._data.noise import Noise
from calframe._data.observations import Observations, groups
from calframe._data.response_noise import Working
from calframe._data.responses import Responses, response_size
from calframe._likelihood.least_squares import LeastSquaresFit
from calframe._linearisation.stencil import Stencil
from calframe._reality.anchored import Anchor, AnchoredReality
from calframe._reality.averaging import MOST_CENTRES, States, average, spectra
from calframe._reality.field_fit import FieldFit
from calframe._simulation.setup import Setup
from calframe._surrogates.choice import SurrogateChoice
from calframe._surrogates.kernels import Kernel, cholesky, correlate, describe_kernel, fixed_kernel
from calframe._surrogates.surrogate import FittedSurrogate

# Along a direction in which the data allow more than this many ranges, slopes say nothing.
_UNDETERMINED = 2.0


@dataclass(frozen=True, eq=False)
class AnchoredFit:
    """`reality`, its `pilot`, and for each response its settings and leave-one-out errors.

    `variants` are the places of the likeliest among each response's `NoiseChoices`.
    """

    reality: AnchoredReality
    pilot: LeastSquaresFit
    checks: list[tuple[Mapping[str, Any], Array]]
    variants: list[int]


@dataclass(frozen=True, eq=False)
class NoiseChoices:
    """One response's `working` noise under each correlation, with its `log_prior`.

    With `free_size`, their variances hold only up to a factor.
    """

    working: list[Working]
    free_size: bool
    log_prior: Array


def is_anchored(choice: Literal["auto"] | bool, fit: FieldFit) -> bool:
    """What `estimator.anchored` comes to. The paper's theorems are for exact data or a fixed φ."""
    responses = fit.responses
    has_inputs = any(v.low < v.high for v in responses.layout.inputs.variables)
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


def _surrogate(choice: SurrogateChoice, data: Observations, seed: int) -> FittedSurrogate | None:
    """The field surrogate's fit to the residuals, unless the average has no use for it."""
    if choice.automatic and data.x.shape[1] == 1 and len(data.y) <= MOST_CENTRES:
        return None
    rng = np.random.default_rng([seed, 2])
    with suppress(*[InputError] * (choice.automatic and len(data.y) < 4)):
        return choice.fit(data, rng)
    return None


def _mixing(terms: Array, scale: Array, slopes: int, resolution: float) -> Array:
    """Combinations of the `terms` that are orthonormal when their rows are divided by `scale`."""
    white = terms / scale[:, None]
    lengths = np.linalg.norm(white, axis=0)
    used = lengths > np.where(np.arange(len(lengths)) < slopes, 1 / _UNDETERMINED, 0)
    _, singular, right = np.linalg.svd(white[:, used] / lengths[used], full_matrices=False)
    right = right[singular > resolution]
    # Signs that rounding cannot flip keep sampled results free of the units.
    right *= np.sign(right @ np.sqrt(np.arange(2, 2 + used.sum())))[:, None]
    mixing = np.zeros((len(lengths), len(right)))
    mixing[used] = right.T / singular[: len(right)] / lengths[used, None]
    trends = np.abs(mixing[slopes:]).any(axis=0)
    return mixing[:, trends | (np.abs(mixing[:slopes]).max(axis=0, initial=0) < _UNDETERMINED)]


def anchor(
    setup: Setup, fit: FieldFit, pilot: LeastSquaresFit, choices: Sequence[NoiseChoices] = ()
) -> AnchoredFit:
    """Reality about the `pilot`'s minimum."""
    responses, layout, found = setup.responses, setup.responses.layout, pilot.found
    log.info("Fitting the discrepancy to %d points", len(responses.pooled.y))
    stencil, x = Stencil.around(found.objective, found.basins[0]), responses.pooled.x
    own, response = layout.split(x)
    features = layout.features(own)
    span = np.ptp(features, axis=0)
    frame = features.min(axis=0), np.where(span > 0, span, 1.0)
    parts = responses.residuals(stencil.expand(setup.model.at(x))[0])
    parts = [replace(part, x=features[response == j]) for j, part in enumerate(parts)]
    noises = [_noise(responses, j, part, choices) for j, part in enumerate(parts)]
    # A surrogate's fit would take correlated noise for the discrepancy.
    blind = responses.correlated and fit.choice.automatic
    pairs = zip(parts, noises, strict=True)
    fitted_to = [
        part if own.known or responses.correlated else _sized(part, own) for part, own in pairs
    ]
    fits = [None if blind else _surrogate(fit.choice, part, fit.seed) for part in fitted_to]
    processes = [None if own is None else own.kernel_form() for own in fits]
    linear = any(own is not None and own.trend[1:].any() for own in processes)
    base = Anchor(layout, stencil, *frame, linear, np.empty(0))
    terms, unit = base.terms(setup.model, x)[1], base.locate(x)[0]

    sizes = [f * response_size(s) for f, s in zip(layout.factors, responses.readings, strict=True)]
    # Responses share Δ, so no one of them may outweigh the others beyond all precision.
    floors = (np.array(sizes) * (1e-12 if len(parts) == 1 else 1e-6)) ** 2
    scatter = [
        own.level or np.mean(p.y**2) + floor
        for p, own, floor in zip(parts, noises, floors, strict=True)
    ]
    relative = np.concatenate([part.noise.relative for part in parts])
    scale = np.sqrt(np.array(scatter)[response] * relative)
    mixing = _mixing(terms, scale, len(stencil.steps), found.objective.resolution)
    kernels, states, owners = [], [], []
    for j, (part, process) in enumerate(zip(parts, processes, strict=True)):
        rows, kernel, proposed = response == j, Kernel(), None
        if process is not None:
            kernel = process.kernel
            proposed = process.scales * base.span, (process.points - base.origin) / base.span
        columns = np.column_stack([terms[rows] @ mixing, part.y])
        own_spectra, logs, variant = [], [], []
        for number, (root, weight) in enumerate(_roots(noises[j], choices[j] if choices else None)):
            more, prior = spectra(kernel, unit[rows], root, columns, proposed)
            own_spectra += more
            logs += list(np.log(prior) + weight)
            variant += [number] * len(more)
        kernels.append(own_spectra)
        owners.append(np.array(variant))
        states.append(States(own_spectra, np.array(logs), noises[j], floors[j]))
    reality = AnchoredReality(
        anchor=replace(base, mixing=mixing),
        spectra=kernels,
        components=average(states, np.random.default_rng([fit.seed, 8])),
        degrees_of_freedom=pilot.degrees_of_freedom,
        extremes=stencil.thetas[:0],
        model=setup.model,
        own=[own for own in fits if own is not None and own.kernel_form() is None],
    )
    if len(reality.own) < len(parts):
        reality = replace(reality, own=())
    shift = terms @ mixing @ (reality.components.weights @ reality.components.shifts)
    checks = [
        _check(
            reality, j, replace(part, y=part.y - shift[response == j]), x[response == j], fits[j]
        )
        for j, part in enumerate(parts)
    ]
    mixture = reality.components
    variants = [round(mixture.weights @ own[mixture.spectrum[j]]) for j, own in enumerate(owners)]
    return AnchoredFit(reality, pilot, checks, variants)


def _noise(
    responses: Responses, j: int, part: Observations, choices: Sequence[NoiseChoices]
) -> Noise:
    """The noise of one response's pooled residuals."""
    if not (choices and choices[j].free_size):
        return part.noise
    rows, pooled = responses.readings[j], responses.parts[j]
    scatter = 0.0
    if len(pooled.y) < len(rows.y):
        scatter = float(np.sum((rows.y - pooled.y[groups(rows.x)]) ** 2 / rows.noise.variance))
    return replace(part.noise, known=False, scatter=scatter * (part.noise.level or 0.0))


def _sized(part: Observations, noise: Noise) -> Observations:
    """For a surrogate, which takes noise as known or as equal: if it is equal, of unknown size."""
    equal = np.ptp(noise.relative * noise.counts) < 1e-9
    return replace(part, variance=None, scatter=noise.scatter) if equal else part


def _roots(noise: Noise, choices: NoiseChoices | None) -> list[tuple[Any, float]]:
    """What whitens the noise under each correlation, and the log weight that goes with it."""
    root = noise.relative**-0.5
    if choices is None or choices.working[0].decorrelation is None:
        return [(root, 0.0)]
    matrices = [own.decorrelation for own in choices.working]
    pairs = zip(matrices, choices.log_prior, strict=True)
    return [(sparse.csr_array(w * root), np.log(w.diagonal()).sum() + prior) for w, prior in pairs]


def _check(
    reality: AnchoredReality, j: int, left: Observations, x: Array, fitted: FittedSurrogate | None
) -> tuple[Mapping[str, Any], Array]:
    """One response's settings and leave-one-out errors at its likeliest scale, in its own units.

    `left` holds what the simulator and its slopes leave of the measurements at `x`.
    """
    mixture, anchor = reality.components, reality.anchor
    factor, ratios = anchor.layout.factors[j], mixture.ratios[j]
    shares = np.bincount(mixture.spectrum[j], mixture.weights * (ratios > 0))
    spectrum = reality.spectra[j][int(shares.argmax())]
    kernel, scales = spectrum.kernel, spectrum.scales / anchor.span
    signal = mixture.weights @ (ratios * mixture.variances[j])
    noise = reality.noise_variances[j]
    errors = left.y
    if len(x) <= MOST_CENTRES:
        scaled = anchor.locate(x)[0] * spectrum.scales
        matrix = signal / noise * correlate(kernel, scaled, scaled) + np.diag(left.noise.relative)
        inverse = lapack.dtrtri(cholesky(matrix)[0], lower=1)[0]
        errors = inverse.T @ (inverse @ left.y) / np.einsum("ij,ij->j", inverse, inverse)
    else:
        pilot = anchor.terms(reality.model, x)
        shift = pilot[1] @ anchor.mixing @ (mixture.weights @ mixture.shifts)
        errors = left.y - (reality.mean(x) - pilot[0] - shift)
    settings = {
        **({} if fitted is None else fitted.describe()),
        "kernel": describe_kernel(kernel, scales),
        "variance": signal / factor**2,
        "noise_sd": math.sqrt(noise) / factor * (not left.exact),
        "mean": "linear" if anchor.linear else "simulator",
        "jitter": 0.0,
        "no_discrepancy": float(mixture.weights @ (ratios == 0)),
    }
    return settings, errors / factor
