"""What a pilot leaves of one response: its noise, and the kernels that could explain the rest."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calframe._algebra.covariance import Covariance, Dense, Diagonal
from calframe._base.arrays import Array, Indices
from calframe._base.errors import InputError
from calframe._data.noise import Noise
from calframe._data.observations import Observations, groups
from calframe._data.response_noise import Working
from calframe._data.responses import Responses, response_size
from calframe._reality.anchored import Anchor, AnchoredReality
from calframe._reality.averaging import States
from calframe._reality.field_fit import FieldFit
from calframe._reality.spectrum import MOST_CENTRES, Sample, Spectrum
from calframe._surrogates.kernels import Kernel, describe_kernel, squared_distances
from calframe._surrogates.surrogate import FittedSurrogate

# The least noise as a share of the response's size. Several responses share Δ, so that no one of
# them may outweigh the others beyond all precision.
_LEAST_NOISE, _LEAST_SHARED_NOISE = 1e-12, 1e-6
# With fewer points, a default surrogate's refusal is no fault of the study's.
_FEWEST = 4


@dataclass(frozen=True, eq=False)
class NoiseChoices:
    """One response's `working` noise under each correlation, with its `log_prior`.

    With `free_size`, their variances hold only up to a factor.
    """

    working: list[Working]
    free_size: bool
    log_prior: Array


@dataclass(frozen=True, eq=False)
class Kernels:
    """The `spectra` of one response, the noise choice behind each, and all their `states`."""

    spectra: list[Spectrum]
    variants: Indices
    states: States


class Misfit:
    """The pooled, stacked `residuals` of response `j`.

    Attributes
    ----------
    surrogate : FittedSurrogate or None
        The field surrogate's fit to them, if the average over kernels has a use for it.
    process : Process or None
        That fit, if it is a process.
    """

    def __init__(
        self,
        responses: Responses,
        j: int,
        residuals: Observations,
        fit: FieldFit,
        choices: NoiseChoices | None,
    ) -> None:
        self._responses, self._j, self._choices, self.residuals = responses, j, choices, residuals
        layout, self.noise = responses.layout, self._noise()
        share = _LEAST_NOISE if len(responses.parts) == 1 else _LEAST_SHARED_NOISE
        self._floor = (share * layout.factors[j] * response_size(responses.readings[j])) ** 2
        self.surrogate = self._fitted_surrogate(fit)
        self.process = None if self.surrogate is None else self.surrogate.kernel_form()

    def _noise(self) -> Noise:
        noise = self.residuals.noise
        if not (self._choices and self._choices.free_size):
            return noise
        rows, pooled = self._responses.readings[self._j], self._responses.parts[self._j]
        scatter = 0.0
        if len(pooled.y) < len(rows.y):
            scatter = float(np.sum((rows.y - pooled.y[groups(rows.x)]) ** 2 / rows.noise.variance))
        return replace(noise, known=False, scatter=scatter * (noise.level or 0.0))

    def _fitted_surrogate(self, fit: FieldFit) -> FittedSurrogate | None:
        layout, noise, choice = self._responses.layout, self.noise, fit.choice
        data = replace(self.residuals, x=layout.features(layout.split(self.residuals.x)[0]))
        # In one input the kernels' ladder holds every scale that a fit could find, and a fit would
        # take correlated noise for the discrepancy.
        needless = data.x.shape[1] == 1 and len(data.y) <= MOST_CENTRES
        if choice.automatic and (needless or self._responses.correlated):
            return None
        # A surrogate takes noise as known, or as equal and of unknown size.
        equal = np.ptp(noise.relative * noise.counts) < 1e-9
        if equal and not (noise.known or self._responses.correlated):
            data = replace(data, variance=None, scatter=noise.scatter)
        try:
            return choice.fit(data, np.random.default_rng([fit.seed, 2]))
        except InputError:
            if choice.automatic and len(data.y) < _FEWEST:
                return None
            raise

    @property
    def has_trend(self) -> bool:
        return self.process is not None and bool(self.process.trend[1:].any())

    @property
    def scatter_sd(self) -> Array:
        """Each residual's noise, or what it would be if there were no discrepancy."""
        level = self.noise.level or np.mean(self.residuals.y**2) + self._floor
        return np.sqrt(level * self.residuals.noise.relative)

    def _noise_covariances(self) -> list[tuple[Covariance, float]]:
        """The noise's relative covariance under each correlation, and its log weight."""
        choices, relative = self._choices, self.noise.relative
        if choices is None or not choices.working[0].correlated:
            return [(Diagonal(relative), 0.0)]
        covariances = [working.with_variance(relative) for working in choices.working]
        pairs = zip(covariances, choices.log_prior, strict=True)
        return [(each, prior - each.log_determinant / 2) for each, prior in pairs]

    def kernels(self, frame: Anchor, slopes: Array) -> Kernels:
        """Those to average over, beside the mixed `slopes` (n, p)."""
        kernel, proposed = Kernel(), None
        if (process := self.process) is not None:
            kernel = process.kernel
            proposed = process.scales * frame.span, (process.points - frame.origin) / frame.span
        unit, columns = (
            frame.locate(self.residuals.x)[0],
            np.column_stack([slopes, self.residuals.y]),
        )
        spectra, log_prior, variants = [], [], []
        for number, (covariance, log_weight) in enumerate(self._noise_covariances()):
            more, prior = Sample(unit, covariance, columns).spectra(kernel, proposed)
            spectra += more
            log_prior += list(np.log(prior) + log_weight)
            variants += [number] * len(more)
        states = States(spectra, np.array(log_prior), self.noise, self._floor)
        return Kernels(spectra, np.array(variants), states)

    def check(self, reality: AnchoredReality, slopes: Array) -> tuple[Mapping[str, Any], Array]:
        """The settings and leave-one-out errors at the likeliest scale, in the response's units."""
        mixture, frame, j, x = reality.components, reality.anchor, self._j, self.residuals.x
        factor, ratios = frame.layout.factors[j], mixture.ratios[j]
        shares = np.bincount(mixture.spectrum[j], np.where(ratios > 0, mixture.weights, 0))
        spectrum = reality.spectra[j][int(shares.argmax())]
        signal, noise = (
            mixture.weights @ (ratios * mixture.variances[j]),
            reality.noise_variances[j],
        )
        if len(x) <= MOST_CENTRES:
            scaled, relative = frame.locate(x)[0] * spectrum.scales, self.residuals.noise.relative
            matrix = signal / noise * spectrum.kernel.correlation(squared_distances(scaled, scaled))
            Diagonal(relative).add_to(matrix)
            inverse = Dense(matrix).whitening()
            left = self.residuals.y - slopes @ (mixture.weights @ mixture.shifts)
            errors = inverse.T @ (inverse @ left) / np.einsum("ij,ij->j", inverse, inverse)
        else:
            # With so many points, leaving one out changes little.
            errors = self.residuals.y + frame.terms(reality.model, x)[0] - reality.mean(x)
        settings = {
            **({} if self.surrogate is None else self.surrogate.describe()),
            "kernel": describe_kernel(spectrum.kernel, spectrum.scales / frame.span),
            "variance": signal / factor**2,
            "noise_sd": 0.0 if self.residuals.exact else math.sqrt(noise) / factor,
            "mean": "linear" if frame.linear else "simulator",
            "jitter": 0.0,
            "no_discrepancy": float(reality.rightness[j]),
        }
        return settings, errors / factor
