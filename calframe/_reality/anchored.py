"""Reality as the simulator shapes it: f(x, θ̃) + J(x)·Δ + δ(x), averaged over δ's settings."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from calframe._algebra.kriging import affine_terms
from calframe._base.arrays import Array, Indices, Mask
from calframe._data.responses import ResponseLayout
from calframe._linearisation.stencil import Stencil
from calframe._reality.averaging import Components
from calframe._reality.spectrum import Spectrum
from calframe._simulation.model import Model
from calframe._surrogates.kernels import correlate
from calframe._surrogates.surrogate import FittedSurrogate

_BLOCK = 1024
# A share of δ's prior variance that no noise ratio can make visible.
_UNSEEN = 1e-10
# A discrepancy is evident if the simulator is right with less than this probability. Chosen.
_EVIDENT = 0.05


@dataclass(frozen=True, eq=False)
class Anchor:
    """The simulator at the pilot θ̃, and the directions J in which reality is free to differ.

    Attributes
    ----------
    origin, span : (f,) arrays
        The kernel's coordinates are (features − origin) / span.
    linear : bool
        Whether each response has a linear trend too.
    mixing : (columns, p) array
        Turns the slopes and the trends' terms into p independent columns.
    """

    layout: ResponseLayout
    stencil: Stencil
    origin: Array
    span: Array
    linear: bool
    mixing: Array

    @classmethod
    def spanning(cls, layout: ResponseLayout, stencil: Stencil, x: Array) -> "Anchor":
        """With coordinates in which the points `x` span a unit box, and as yet no `mixing`."""
        features = layout.features(layout.split(x)[0])
        span = np.ptp(features, axis=0)
        origin, span = features.min(axis=0), np.where(span > 0, span, 1.0)
        return cls(layout, stencil, origin, span, False, np.empty(0))

    def locate(self, x: Array) -> tuple[Array, Indices]:
        points, response = self.layout.split(x)
        return (self.layout.features(points) - self.origin) / self.span, response

    def terms(self, model: Model, x: Array) -> tuple[Array, Array]:
        """The simulator (m,) at θ̃, and the columns (m, ·) before `mixing`."""
        values, slopes = self.stencil.expand(model.at(x))
        if not self.linear:
            return values, slopes
        unit, response = self.locate(x)
        each = range(len(self.layout.responses))
        trends = [affine_terms(unit) * (response == j)[:, None] for j in each]
        return values, np.hstack([slopes, *trends])


@dataclass(frozen=True, kw_only=True, eq=False)
class AnchoredReality(FittedSurrogate):
    """The posterior of reality on the stacked domain.

    Attributes
    ----------
    spectra : list of lists of Spectrum
        For each response, those that the `components` refer to.
    degrees_of_freedom : float
        Those of the noise's estimate.
    extremes : (·, all parameters) array
        Other θ̃ that fit the measurements as well, and that the slopes do not lead to.
    model : Model
        The simulator.
    surrogates : list of FittedSurrogate
        For each response, a plugin's fit to the residuals, which then gives the mean.
    """

    anchor: Anchor
    spectra: Sequence[Sequence[Spectrum]]
    components: Components
    degrees_of_freedom: float
    extremes: Array
    model: Model = field(default=None)  # type: ignore[assignment]
    surrogates: Sequence[FittedSurrogate] = ()

    @cached_property
    def _groups(self) -> list[tuple[int, Spectrum, Indices]]:
        """Each response and spectrum, with the components in which it has a discrepancy."""
        groups, mixture = [], self.components
        for j, spectra in enumerate(self.spectra):
            for number, spectrum in enumerate(spectra):
                rows = np.flatnonzero((mixture.spectrum[j] == number) & (mixture.ratios[j] > 0))
                groups += [(j, spectrum, rows)] if len(rows) else []
        return groups

    @cached_property
    def _coefficients(self) -> list[Array]:
        """For each group, the weights on its kernels in the mean."""
        mixture, coefficients = self.components, []
        for j, spectrum, rows in self._groups:
            p = spectrum.projections
            left = p[:, -1] - mixture.shifts[rows] @ p[:, :-1].T
            gains = spectrum.gains(mixture.ratios[j, rows])
            coefficients.append(spectrum.basis @ (mixture.weights[rows] @ (gains * left)))
        return coefficients

    def mean(self, x: Array) -> Array:
        (values, terms), (unit, response) = self.anchor.terms(self.model, x), self.anchor.locate(x)
        values = values.copy()
        for j, fitted in enumerate(self.surrogates):
            if (at := response == j).any():
                values[at] += fitted.mean(
                    self.anchor.layout.features(self.anchor.layout.split(x)[0][at])
                )
        if self.surrogates:
            return values
        values += terms @ (self.anchor.mixing @ (self.components.weights @ self.components.shifts))
        for (j, spectrum, _), coefficients in zip(self._groups, self._coefficients, strict=True):
            at = np.flatnonzero(response == j)
            for block in (at[start : start + _BLOCK] for start in range(0, len(at), _BLOCK)):
                values[block] += spectrum.correlations(unit[block]) @ coefficients
        return values

    def _factors(
        self, x: Array, terms: Array, weights: Array | None
    ) -> tuple[Array, list[tuple[float, Spectrum, Indices, Array]]]:
        """F, with FFᵀ the covariance of the sums but for δ's remainders; and those remainders.

        Each remainder has its variance, its spectrum, the points where it matters, and the features
        there. `weights` None stands for the values themselves.
        """
        (unit, response), mixture = self.anchor.locate(x), self.components
        slopes = (terms if weights is None else weights @ terms) @ self.anchor.mixing
        # In each component, the sums are these columns times (Δ, 1), plus δ's error given Δ.
        columns = np.zeros((len(mixture.weights), len(slopes), slopes.shape[1] + 1))
        columns[..., :-1] = slopes
        factors, remainders = [], []
        for j, spectrum, rows in self._groups:
            if not len(at := np.flatnonzero(response == j)):
                continue
            features = spectrum.correlations(unit[at]) @ spectrum.basis
            if weights is None:
                sums = np.zeros((len(x), features.shape[1]))
                sums[at] = features
            else:
                sums = weights[:, at] @ features
            ratios = mixture.ratios[j, rows]
            signs = np.append(-np.ones(slopes.shape[1]), 1)
            columns[rows] += sums @ (
                spectrum.gains(ratios)[..., None] * (signs * spectrum.projections)
            )
            noise = mixture.weights[rows] * mixture.variances[j, rows]
            factors.append(sums * np.sqrt(noise @ spectrum.variances(ratios)))
            seen = 1 - np.einsum("mr,mr->m", features, features) > _UNSEEN
            if seen.any():
                remainders.append((noise @ ratios, spectrum, at[seen], features[seen]))
        means = np.einsum("clp,cp->cl", columns[..., :-1], mixture.shifts) + columns[..., -1]
        means -= mixture.weights @ means
        spread = np.dstack([columns[..., :-1] @ mixture.roots, means])
        spread *= np.sqrt(mixture.weights)[:, None, None]
        return np.hstack([*factors, spread.swapaxes(0, 1).reshape(len(slopes), -1)]), remainders

    def project(self, x: Array, weights: Array) -> Array:
        """The covariance (l, l) of `weights` (l, m) times the values at `x`."""
        factor, remainders = self._factors(x, self.anchor.terms(self.model, x)[1], weights)
        total, unit = factor @ factor.T, self.anchor.locate(x)[0]
        for variance, spectrum, at, features in remainders:
            used, scaled = weights[:, at], unit[at] * spectrum.scales
            total -= variance * (used @ features) @ (used @ features).T
            for rows in (slice(start, start + 256) for start in range(0, len(at), 256)):
                among = correlate(spectrum.kernel, scaled[rows], scaled)
                total += variance * used[:, rows] @ among @ used.T
        return total

    def covariance(self, x: Array) -> Array:
        factor, remainders = self._factors(x, self.anchor.terms(self.model, x)[1], None)
        total, unit = factor @ factor.T, self.anchor.locate(x)[0]
        for variance, spectrum, at, features in remainders:
            scaled = unit[at] * spectrum.scales
            among = correlate(spectrum.kernel, scaled, scaled)
            total[np.ix_(at, at)] += variance * (among - features @ features.T)
        return total

    def variance(self, x: Array) -> Array:
        """The diagonal of `covariance`."""
        terms, total = self.anchor.terms(self.model, x)[1], np.empty(len(x))
        for start in range(0, len(x), 256):
            rows = slice(start, start + 256)
            factor, remainders = self._factors(x[rows], terms[rows], None)
            total[rows] = np.einsum("mk,mk->m", factor, factor)
            for variance, _, at, features in remainders:
                total[start + at] += variance * (1 - np.einsum("mr,mr->m", features, features))
        return total

    @property
    def noise_variances(self) -> Array:
        """For each response, the mean variance of one stacked measurement's noise."""
        return self.components.variances @ self.components.weights

    @property
    def rightness(self) -> Array:
        """For each response, the probability that the simulator has no discrepancy."""
        return (self.components.ratios == 0) @ self.components.weights

    @property
    def discrepant(self) -> Mask:
        """The responses in which a discrepancy is evident."""
        return self.rightness < _EVIDENT

    @property
    def smoothness(self) -> float:
        kernels = [spectra[0].kernel.smoothness for spectra in self.spectra]
        return min([fitted.smoothness for fitted in self.surrogates] or kernels)
