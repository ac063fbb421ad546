"""The surrogate of the simulator's runs.

Each response is a mean curve plus a sum of terms: a basis curve along the inputs of the grid,
times a surrogate over the other inputs and θ. Runs at single points have no grid and one term.
Where θ is plausible, patches that are fitted to the nearby runs alone lie over that emulator.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calframe._base.arrays import Array, Indices, Mask
from calframe._data.curves import Curves
from calframe._data.observations import distinct_rows
from calframe._data.responses import ResponseLayout
from calframe._data.variables import Space
from calframe._simulation.model import Model, Section, Sums
from calframe._surrogates.slices import Slice, make_slice
from calframe._surrogates.surrogate import FittedSurrogate

# A patch fades into what lies below it between 1 and this many times its reach. Chosen.
_FADED = 1.5


@dataclass(frozen=True, eq=False)
class ResponseEmulator:
    """The emulator of one response.

    Attributes
    ----------
    along : (d,) boolean array
        Which inputs are those of the grid.
    curves : Curves
        The mean, then the basis curve of each term.
    terms : list of FittedSurrogate
    remainder : float
        The variance that the basis leaves out.
    """

    along: Mask
    curves: Curves
    terms: list[FittedSurrogate]
    remainder: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Patch:
    """The emulators of all responses near one θ.

    Attributes
    ----------
    centre : (features,) array
        That θ's features.
    metric : (features, ·) array
        The patch reaches as far as the length of (features − `centre`) · `metric` is 1.
    core : float
        That length for its innermost runs.
    origin, frame : (features,) and (features, ·) arrays
        The surrogates take (features − `origin`) · `frame` for θ.
    """

    parts: Sequence[ResponseEmulator]
    centre: Array
    metric: Array
    core: float
    origin: Array
    frame: Array

    def distances(self, features: Array) -> Array:
        """As multiples of its reach."""
        return np.linalg.norm((features - self.centre) @ self.metric, axis=1)

    def weights(self, features: Array) -> Array:
        """Its share of the emulator, which falls smoothly from 1 to 0."""
        inward = np.clip((_FADED - self.distances(features)) / (_FADED - 1), 0, 1)
        return inward**2 * (3 - 2 * inward)


@dataclass(frozen=True, eq=False)
class Exploration:
    """Outside the patches' cores, θ is explored if the emulator's sd at `x` is within `loose`.

    A minimum is believed if it is within `close`. A posterior is `confined` to the explored θ
    if the runs crowd into a small part of Θ.
    """

    x: Array
    loose: float
    close: float
    confined: bool


@dataclass(frozen=True, eq=False)
class Emulator(Model):
    """The emulators of all responses, as one function on the stacked domain.

    If the simulator is `random`, the measurements may be one of its runs, so a run's scatter
    counts as error in every norm. Each of the `patches` lies over those before it. With no `parts`,
    the first has no limit.
    """

    parts: list[ResponseEmulator]
    space: Space
    layout: ResponseLayout
    random: bool = False
    centres: Array | None = None
    patches: Sequence[Patch] = ()
    exploration: Exploration | None = None

    @property
    def has_derivatives(self) -> bool:
        inputs, whole = self.layout.tabled_inputs, len(self.space.sources)
        layers = [(self.parts, whole), *((p.parts, p.frame.shape[1]) for p in self.patches)]
        return all(
            term.mean_derivatives(np.zeros((1, width)), 2) is not None
            for parts, of_theta in layers
            for part in parts
            if (width := len(inputs.without(part.along).sources) + of_theta)
            for term in part.terms
        )

    @property
    def terms(self) -> list[FittedSurrogate]:
        """All the surrogates, those of the patches included."""
        parts = [*self.parts, *(part for patch in self.patches for part in patch.parts)]
        return [term for part in parts for term in part.terms]

    @cached_property
    def _gauge(self) -> Section:
        assert self.exploration is not None
        return replace(self, centres=None).at(self.exploration.x)

    def explored(self, thetas: Array, *, closely: bool) -> Mask:
        """See `Section.explored`."""
        explored, features = np.zeros(len(thetas), dtype=bool), self.space.features(thetas)
        if (exploration := self.exploration) is None:
            return ~explored
        for patch in self.patches:
            explored |= patch.distances(features) <= patch.core
        if not explored.all():
            variances = self._gauge.variance(thetas[~explored]).mean(axis=1)
            explored[~explored] = (
                variances <= (exploration.close if closely else exploration.loose) ** 2
            )
        return explored

    def about(self, centres: Array | None) -> "Emulator":
        exact = centres is not None and self.has_derivatives
        return replace(self, centres=centres) if exact else self

    def at(self, x: Array) -> Section:
        section: Section | None = _FittedSection(self, x) if self.parts else None
        for patch in self.patches:
            local = _FittedSection(self, x, patch)
            section = local if section is None else _PatchedSection(section, local, patch)
        assert section is not None
        return section

    @property
    def smoothness(self) -> float:
        return min((term.smoothness for term in self.terms), default=math.inf)


@dataclass(frozen=True, eq=False)
class EmulatorTerm:
    """One term at fixed points: `rows` of them take the `slice` at `places`, times `basis`."""

    slice: Slice
    rows: Indices
    places: Indices
    basis: Array

    def gather(self, weights: Array) -> Array:
        """Weights (l, n) on the points as weights on the slice's own."""
        gathered = np.zeros((len(self.slice.x), len(weights)))
        np.add.at(gathered, self.places, (weights[:, self.rows] * self.basis).T)
        return gathered.T


class _FittedSection(Section):
    """The emulator's own parts, or those of one `patch`."""

    uncertain = has_slopes = True

    def __init__(self, emulator: Emulator, x: Array, patch: Patch | None = None) -> None:
        self._emulator, self._patch, parts = emulator, patch, (patch or emulator).parts
        self.confined = bool(emulator.exploration and emulator.exploration.confined)
        self.space, self.random, layout = emulator.space, emulator.random, emulator.layout
        points, index = layout.split(x)
        points, self.size = layout.tabled(points), len(x)
        self.offset, self.remainder = np.zeros(len(x)), np.zeros(len(x))
        self.terms: list[EmulatorTerm] = []
        for j, (part, factor) in enumerate(zip(parts, layout.factors, strict=True)):
            if not len(rows := np.flatnonzero(index == j)):
                continue
            curves = factor * part.curves(points[rows][:, part.along])
            across, places = distinct_rows(points[rows][:, ~part.along])
            inputs, centres = layout.tabled_inputs.without(part.along), None
            if emulator.centres is not None:
                nodes = layout.split(emulator.centres)[0][rows]
                both, places = distinct_rows(
                    np.hstack([points[rows], nodes])[:, np.tile(~part.along, 2)]
                )
                across, centres = both[:, : len(inputs.names)], both[:, len(inputs.names) :]
                centres = inputs.features(centres)
            features = inputs.features(across)
            self.offset[rows], self.remainder[rows] = curves[:, 0], factor**2 * part.remainder
            for fitted, basis in zip(part.terms, curves.T[1:], strict=True):
                at_points = make_slice(fitted, features, centres)
                self.terms.append(EmulatorTerm(at_points, rows, places, basis))
        self.expensive = any(term.slice.expensive for term in self.terms)

    def _features(self, thetas: Array) -> Array:
        features, patch = self.space.features(thetas), self._patch
        return features if patch is None else (features - patch.origin) @ patch.frame

    def _by_theta(self, by_features: Array, thetas: Array) -> Array:
        """Derivatives (m, ·, features) as derivatives by θ."""
        space = self.space
        # Each parameter's first feature is itself or its logarithm; a level has no slope to use.
        firsts = np.searchsorted(space.sources, np.arange(len(space.names)))
        logs = [v.log for v in space.variables]
        return by_features[..., firsts] / np.where(logs, thetas, 1.0)[:, None]

    def reach(self, theta: Array) -> Array | None:
        if self._patch is None:
            return None
        return self._by_theta(self._patch.metric.T[None], theta[None])[0]

    def explored(self, thetas: Array, *, closely: bool) -> Mask:
        return self._emulator.explored(thetas, closely=closely)

    def mean(self, thetas: Array) -> Array:
        features = self._features(thetas)
        values = np.tile(self.offset, (len(thetas), 1))
        for term in self.terms:
            values[:, term.rows] += term.slice.mean(features)[:, term.places] * term.basis
        return values

    def slopes(self, thetas: Array) -> Array | None:
        features = self._features(thetas)
        total = np.zeros((len(thetas), self.size, features.shape[1]))
        for term in self.terms:
            if (slopes := term.slice.slopes(features)) is None:
                return None
            total[:, term.rows] += slopes[:, term.places] * term.basis[:, None]
        return self._by_theta(total @ self._patch.frame.T if self._patch else total, thetas)

    def covariance(self, thetas: Array) -> Array:
        features = self._features(thetas)
        total = np.tile(np.diag(self.remainder), (len(thetas), 1, 1))
        for term in self.terms:
            among = term.slice.covariance(features)[:, term.places[:, None], term.places]
            total[:, term.rows[:, None], term.rows] += among * np.outer(term.basis, term.basis)
        return total

    def variance(self, thetas: Array) -> Array:
        features, total = self._features(thetas), np.tile(self.remainder, (len(thetas), 1))
        for term in self.terms:
            total[:, term.rows] += term.slice.variance(features)[:, term.places] * term.basis**2
        return total

    def project(self, sums: Sequence[Sums], rough: bool) -> Array:
        features = self._features(np.array([theta for theta, _ in sums]))
        first, size = sums[0][1], sum(len(weights) for _, weights in sums)
        total, head, rough = np.zeros((size, size)), slice(len(first)), rough or self.random
        for term in self.terms:
            gathered = [term.gather(weights) for _, weights in sums]
            total += term.slice.project(features, gathered)
            if rough:
                total[head, head] += term.slice.noise * gathered[0] @ gathered[0].T
        if rough:
            total[head, head] += first * self.remainder @ first.T
        return total

    def jackknife(self, sums: Sequence[Sums]) -> Array | None:
        features, changes = self._features(np.array([theta for theta, _ in sums])), []
        for term in self.terms:
            change = term.slice.jackknife(features, [term.gather(weights) for _, weights in sums])
            if change is None:
                return None
            changes.append(change)
        stacked = np.hstack(changes)
        return stacked @ stacked.T


class _PatchedSection(Section):
    """The `local` section of a `patch`, over the one `below`."""

    uncertain = has_slopes = True

    def __init__(self, below: Section, local: _FittedSection, patch: Patch) -> None:
        self._below, self._local, self._patch = below, local, patch
        self.size, self.confined = local.size, local.confined
        self.expensive = below.expensive or local.expensive

    def _weights(self, thetas: Array) -> Array:
        return self._patch.weights(self._local.space.features(thetas))

    def _blend(self, thetas: Array, of: Callable[[Section, Array], Array]) -> Array:
        weights = self._weights(thetas)
        if not weights.any() or weights.min() == 1:
            return of(self._local if weights.any() else self._below, thetas)
        near, far = weights > 0, weights < 1
        local = of(self._local, thetas[near])
        total = np.zeros((len(thetas), *local.shape[1:]))
        total[near] = (local.T * weights[near]).T
        total[far] += (of(self._below, thetas[far]).T * (1 - weights[far])).T
        return total

    def _leading(self, theta: Array) -> Section:
        return self._local if self._weights(theta[None])[0] > 0.5 else self._below

    def mean(self, thetas: Array) -> Array:
        return self._blend(thetas, lambda section, at: section.mean(at))

    def slopes(self, thetas: Array) -> Array | None:
        """Those where the patch fades are left to differences."""
        weights, slopes = self._weights(thetas), np.empty((len(thetas), self.size, len(thetas.T)))
        slopes[:] = np.nan
        for section, rows in (self._local, weights == 1), (self._below, weights == 0):
            if rows.any():
                if (exact := section.slopes(thetas[rows])) is None:
                    return None
                slopes[rows] = exact
        return slopes

    def covariance(self, thetas: Array) -> Array:
        return self._blend(thetas, lambda section, at: section.covariance(at))

    def variance(self, thetas: Array) -> Array:
        return self._blend(thetas, lambda section, at: section.variance(at))

    def project(self, sums: Sequence[Sums], rough: bool) -> Array:
        return self._leading(sums[0][0]).project(sums, rough)

    def jackknife(self, sums: Sequence[Sums]) -> Array | None:
        return self._leading(sums[0][0]).jackknife(sums)

    def reach(self, theta: Array) -> Array | None:
        return self._leading(theta).reach(theta)

    def explored(self, thetas: Array, *, closely: bool) -> Mask:
        return self._local.explored(thetas, closely=closely)
