"""The surrogate of the simulator's runs.

Each response is a mean curve plus a sum of terms: a basis curve along the inputs of the grid,
times a surrogate over the other inputs and θ. Runs at single points have no grid and one term.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calframe._base.arrays import Array, Indices, Mask
from calframe._base.errors import InputError, log
from calframe._data.curves import Curves
from calframe._data.observations import Observations, distinct_rows
from calframe._data.responses import ResponseLayout
from calframe._data.variables import Space
from calframe._simulation.model import Model, Section, Sums
from calframe._simulation.simulator import Runs
from calframe._surrogates.choice import SurrogateChoice
from calframe._surrogates.slices import Slice, make_slice
from calframe._surrogates.surrogate import FittedSurrogate

_MOST_TERMS = 40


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
class Training:
    """What one response's emulator was fitted to.

    Attributes
    ----------
    runs : Runs
        The finished runs.
    failed : (failed runs, q) array
        The θ of the others.
    data : Observations
        What the first term was fitted to.
    values, errors : arrays
        The pooled outputs, and each minus its prediction from the other runs, if that is known.
    """

    runs: Runs
    failed: Array
    data: Observations
    values: Array
    errors: Array | None


@dataclass(frozen=True, eq=False)
class Emulator(Model):
    """The emulators of all responses, as one function on the stacked domain.

    If the simulator is `random`, the measurements may be one of its runs, so a run's scatter
    counts as error in every norm.
    """

    parts: list[ResponseEmulator]
    space: Space
    layout: ResponseLayout
    random: bool = False
    centres: Array | None = None

    @property
    def has_derivatives(self) -> bool:
        inputs = self.layout.tabled_inputs
        return all(
            term.mean_derivatives(np.zeros((1, width)), 2) is not None
            for part in self.parts
            if (width := len(inputs.without(part.along).sources) + len(self.space.sources))
            for term in part.terms
        )

    def about(self, centres: Array | None) -> "Emulator":
        exact = centres is not None and self.has_derivatives
        return replace(self, centres=centres) if exact else self

    def at(self, x: Array) -> "EmulatorSection":
        return EmulatorSection(self, x)

    @property
    def smoothness(self) -> float:
        return min((t.smoothness for part in self.parts for t in part.terms), default=math.inf)


def train(
    runs: Sequence[Runs],
    space: Space,
    layout: ResponseLayout,
    choice: SurrogateChoice,
    rng: np.random.Generator,
    random: bool = False,
) -> tuple[Emulator, list[Training]]:
    """Fit an emulator to each response's `runs`, which are those of a `random` simulator or not."""
    log.info("Fitting the surrogate to %d runs", len(runs[0].y))
    fits = [_train(each, space, layout.tabled_inputs, choice, rng, random) for each in runs]
    return Emulator([part for part, _ in fits], space, layout, random), [
        record for _, record in fits
    ]


def _train(
    runs: Runs,
    space: Space,
    inputs: Space,
    choice: SurrogateChoice,
    rng: np.random.Generator,
    random: bool,
) -> tuple[ResponseEmulator, Training]:
    y, grid = runs.y.reshape(len(runs.y), -1), dict(runs.grid)
    if len(grid) == 1 and 2 <= (filled := np.isfinite(y).any(axis=0)).sum() < y.shape[1]:
        y, grid = y[:, filled], {name: axis[filled] for name, axis in grid.items()}
    whole = np.column_stack([runs.x, runs.theta, y])
    finished = np.isfinite(whole).all(axis=1)
    rows = np.flatnonzero(finished)
    rows = rows[np.lexsort(whole[rows, : whole.shape[1] - y.shape[1] + 1].T[::-1])]
    kept = replace(runs, x=runs.x[rows], theta=runs.theta[rows], y=y[rows], grid=grid)
    along = np.isin(np.array(inputs.names, dtype=str), list(grid))
    _check(kept, len(y), inputs.without(along), space)
    features = np.hstack([inputs.without(along).features(kept.x), space.features(kept.theta)])

    def fit(values: Array) -> tuple[Observations, FittedSurrogate]:
        data = Observations.pool(features, values, runs.noise_sd)
        return data, choice.fit(data, rng)

    if not grid:
        data, term = fit(kept.y[:, 0])
        part = ResponseEmulator(along, Curves((), np.eye(2)[1:]), [term], remainder=0.0)
        values, errors = data.y, term.leave_one_out()
    else:
        mean = kept.y.mean(axis=0)
        basis, fits, remainder = _reduce(kept.y - mean, fit, random)
        curves = Curves(tuple(grid.values()), np.column_stack([mean, basis.T]))
        part = ResponseEmulator(along, curves, [term for _, term in fits], remainder)
        data, left_out = fits[0][0], [term.leave_one_out() for _, term in fits]
        values = mean + np.array([scores.y for scores, _ in fits]).T @ basis
        errors = None if left_out[0] is None else np.array(left_out).T @ basis
    failed = runs.theta[~finished]
    return part, Training(runs=kept, failed=failed, data=data, values=values, errors=errors)


def _reduce(
    centred: Array, fit: Callable[[Array], tuple[Observations, FittedSurrogate]], random: bool
) -> tuple[Array, list[tuple[Observations, FittedSurrogate]], float]:
    """Principal curves, until what is left is small beside the error of those taken.

    For a `random` simulator they end at two in a row that θ does not explain.
    """
    left, singular, right = np.linalg.svd(centred, full_matrices=False)
    signs = np.sign(right[np.arange(len(right)), np.abs(right).round(6).argmax(axis=1)])
    rest = np.append(np.cumsum(singular[::-1] ** 2)[::-1], 0) / len(centred)
    fits, error, unexplained = [], 0.0, 0
    for j in range(min(len(singular), _MOST_TERMS)):
        fits.append(fit(signs[j] * singular[j] * left[:, j]))
        if (errors := fits[-1][1].leave_one_out()) is not None:
            # A low quantile, since sequential runs cluster near θ̂, where the errors are least.
            error += float(np.quantile(errors**2, 0.1))
            unexplained = (unexplained + 1) * (np.std(errors) > 0.9 * np.std(fits[-1][0].y))
        if rest[j + 1] <= max(0.1 * error, 1e-14 * rest[0]) or (random and unexplained == 2):
            break
    count = len(fits)
    return signs[:count, None] * right[:count], fits, float(rest[count]) / centred.shape[1]


def _check(runs: Runs, total: int, across: Space, space: Space) -> None:
    needed = runs.x.shape[1] + runs.theta.shape[1] + 2
    if len(runs.x) < needed:
        raise InputError(
            f"Only {len(runs.x)} of {total} simulator runs have an output; a surrogate "
            f"needs at least {needed}, and about ten per variable to be good. Add runs."
        )
    both = zip((*across.variables, *space.variables), (*runs.x.T, *runs.theta.T), strict=True)
    for variable, column in both:
        if variable.log and column.min() <= 0:
            raise InputError(
                f"A run has {variable.name}={column.min():g}, but its scale is log. "
                "Remove that run, or use the linear scale."
            )
    for variable, column in zip(space.variables, runs.theta.T, strict=True):
        # A fixed value needs no run of its own, if the runs lie on both sides.
        between = len(variable.levels) == 1 and column.min() < variable.low < column.max()
        if (absent := set(variable.levels) - set(column.tolist())) and not (
            between and not variable.labels
        ):
            raise InputError(
                f"No finished run has {Space([variable]).format(np.array([min(absent)]))}. "
                "Add runs there, or remove that level."
            )
        if not variable.levels and not np.ptp(column):
            raise InputError(
                f"Every run has {variable.name}={column[0]:g}, so it cannot be calibrated. "
                "Add runs that vary it, or remove it from parameters."
            )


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


class EmulatorSection(Section):
    uncertain = has_slopes = True

    def __init__(self, emulator: Emulator, x: Array) -> None:
        self.space, self.random, layout = emulator.space, emulator.random, emulator.layout
        points, index = layout.split(x)
        points, self.size = layout.tabled(points), len(x)
        self.offset, self.remainder = np.zeros(len(x)), np.zeros(len(x))
        self.terms: list[EmulatorTerm] = []
        for j, (part, factor) in enumerate(zip(emulator.parts, layout.factors, strict=True)):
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

    def mean(self, thetas: Array) -> Array:
        features = self.space.features(thetas)
        values = np.tile(self.offset, (len(thetas), 1))
        for term in self.terms:
            values[:, term.rows] += term.slice.mean(features)[:, term.places] * term.basis
        return values

    def slopes(self, thetas: Array) -> Array | None:
        space, features = self.space, self.space.features(thetas)
        total = np.zeros((len(thetas), self.size, len(space.sources)))
        for term in self.terms:
            if (slopes := term.slice.slopes(features)) is None:
                return None
            total[:, term.rows] += slopes[:, term.places] * term.basis[:, None]
        # Each parameter's first feature is itself or its logarithm; a level has no slope to use.
        firsts = np.searchsorted(space.sources, np.arange(len(space.names)))
        return total[..., firsts] / np.where([v.log for v in space.variables], thetas, 1.0)[:, None]

    def covariance(self, thetas: Array) -> Array:
        features = self.space.features(thetas)
        total = np.tile(np.diag(self.remainder), (len(thetas), 1, 1))
        for term in self.terms:
            among = term.slice.covariance(features)[:, term.places[:, None], term.places]
            total[:, term.rows[:, None], term.rows] += among * np.outer(term.basis, term.basis)
        return total

    def variance(self, thetas: Array) -> Array:
        features, total = self.space.features(thetas), np.tile(self.remainder, (len(thetas), 1))
        for term in self.terms:
            total[:, term.rows] += term.slice.variance(features)[:, term.places] * term.basis**2
        return total

    def project(self, sums: Sequence[Sums], rough: bool) -> Array:
        features = self.space.features(np.array([theta for theta, _ in sums]))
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
        features, changes = self.space.features(np.array([theta for theta, _ in sums])), []
        for term in self.terms:
            change = term.slice.jackknife(features, [term.gather(weights) for _, weights in sums])
            if change is None:
                return None
            changes.append(change)
        stacked = np.hstack(changes)
        return stacked @ stacked.T
