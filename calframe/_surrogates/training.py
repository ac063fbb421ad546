"""Fits the emulator of each response to the simulator's runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calframe._algebra.factors import leading_signs
from calframe._base.arrays import Array, Indices, Mask
from calframe._base.errors import InputError, log
from calframe._data.curves import Curves
from calframe._data.observations import Observations, groups
from calframe._data.responses import ResponseLayout
from calframe._data.variables import Space
from calframe._simulation.simulator import Runs
from calframe._surrogates.choice import SurrogateChoice
from calframe._surrogates.emulator import Emulator, ResponseEmulator
from calframe._surrogates.surrogate import FittedSurrogate

_MOST_TERMS = 40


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
    places : (fitted runs, columns) array
        The inputs and θ of each row of those.
    """

    runs: Runs
    failed: Array
    data: Observations
    values: Array
    errors: Array | None
    places: Array

    def errors_as_runs(self, rows: Indices) -> Runs:
        """Some `rows` of the `errors` of whole curves."""
        assert self.errors is not None
        y = self.errors.reshape(len(self.places), -1)[rows]
        return replace(self.runs, x=np.empty((len(rows), 0)), theta=self.places[rows], y=y)


@dataclass(frozen=True, eq=False)
class Trainer:
    """Fits the `choice` of surrogate to runs over `space`, of a `random` simulator or not.

    If it `doubts_exactness`, runs are exact by default only, and not by the user's word.
    """

    space: Space
    layout: ResponseLayout
    choice: SurrogateChoice
    seed: int
    random: bool = False
    doubts_exactness: bool = False

    def whole(
        self, runs: Sequence[Runs], used: Callable[[Runs], Mask] | None = None
    ) -> tuple[Emulator, list[Training]]:
        """An emulator for all of Θ, from each response's finished runs or those that are `used`."""
        log.info("Fitting the surrogate to %d runs", len(runs[0].y))
        rng, parts, records = np.random.default_rng([self.seed, 1]), [], []
        for each in runs:
            (kept,), failed = finished_rows([each])
            _check(kept, len(each.y), self.across(kept), self.space)
            fitted = subset(kept, used(kept)) if used else kept
            part, record = self.response(fitted, self.space.features(fitted.theta), rng)
            parts.append(part)
            records.append(replace(record, runs=kept, failed=failed))
        return Emulator(parts, self.space, self.layout, self.random), records

    def _along(self, runs: Runs) -> Mask:
        return np.isin(np.array(self.layout.tabled_inputs.names, dtype=str), list(runs.grid))

    def across(self, runs: Runs) -> Space:
        """The inputs that each run fixes."""
        return self.layout.tabled_inputs.without(self._along(runs))

    def response(
        self, runs: Runs, of_theta: Array, rng: np.random.Generator, negligible: float = 0.0
    ) -> tuple[ResponseEmulator, Training]:
        """The fit to finished `runs`, whose θ have the features `of_theta`.

        Principal curves are left out once the rest of a curve has a `negligible` squared length.
        """
        along, features = (
            self._along(runs),
            np.hstack([self.across(runs).features(runs.x), of_theta]),
        )

        def fit(values: Array) -> tuple[Observations, FittedSurrogate]:
            data = Observations.pool(features, values, runs.noise_sd)
            return data, self.choice.fit(data, rng)

        if not runs.grid:
            data, term = fit(runs.y[:, 0])
            part = ResponseEmulator(along, Curves((), np.eye(2)[1:]), [term], remainder=0.0)
            values, errors = data.y, term.leave_one_out()
        else:
            mean = runs.y.mean(axis=0)
            noisy = self.random or (negligible > 0 and runs.noise_sd != 0)
            basis, fits, remainder = _reduce(runs.y - mean, fit, noisy, negligible)
            curves = Curves(tuple(runs.grid.values()), np.column_stack([mean, basis.T]))
            part = ResponseEmulator(along, curves, [term for _, term in fits], remainder)
            data, left_out = fits[0][0], [term.leave_one_out() for _, term in fits]
            values = mean + np.array([scores.y for scores, _ in fits]).T @ basis
            errors = None if left_out[0] is None else np.array(left_out).T @ basis
        places = np.empty((len(values), runs.x.shape[1] + runs.theta.shape[1]))
        places[groups(features)] = np.hstack([runs.x, runs.theta])
        return part, Training(
            runs=runs, failed=runs.theta[:0], data=data, values=values, errors=errors, places=places
        )


def _reduce(
    centred: Array,
    fit: Callable[[Array], tuple[Observations, FittedSurrogate]],
    noisy: bool,
    negligible: float,
) -> tuple[Array, list[tuple[Observations, FittedSurrogate]], float]:
    """Principal curves, until what is left is small beside the error of those taken.

    For `noisy` runs they end at two in a row that θ does not explain.
    """
    left, singular, right = np.linalg.svd(centred, full_matrices=False)
    signs = leading_signs(right)
    rest = np.append(np.cumsum(singular[::-1] ** 2)[::-1], 0) / len(centred)
    fits, error, unexplained = [], 0.0, 0
    for j in range(min(len(singular), _MOST_TERMS)):
        fits.append(fit(signs[j] * singular[j] * left[:, j]))
        if (errors := fits[-1][1].leave_one_out()) is not None:
            # A low quantile, since sequential runs cluster near θ̂, where the errors are least.
            error += float(np.quantile(errors**2, 0.1))
            unexplained = (unexplained + 1) * (np.std(errors) > 0.9 * np.std(fits[-1][0].y))
        if rest[j + 1] <= max(0.1 * error, 1e-14 * rest[0], negligible):
            break
        if noisy and unexplained == 2:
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


def is_finished(runs: Sequence[Runs]) -> Mask:
    """Which runs have their place, and gave every response."""
    parts = [runs[0].x, runs[0].theta, *(_without_empty_points(each).y for each in runs)]
    return np.asarray(np.isfinite(np.hstack(parts)).all(axis=1))


def finished_rows(runs: Sequence[Runs]) -> tuple[list[Runs], Array]:
    """The runs that gave every response, in a fixed order, and the θ of the others."""
    kept = [_without_empty_points(each) for each in runs]
    places = np.hstack([kept[0].x, kept[0].theta])
    finished = is_finished(runs)
    rows = np.flatnonzero(finished)
    rows = rows[np.lexsort([kept[0].y[rows, 0], *places[rows].T[::-1]])]
    return [subset(each, rows) for each in kept], kept[0].theta[~finished]


def subset(runs: Runs, rows: Indices | Mask) -> Runs:
    return replace(runs, x=runs.x[rows], theta=runs.theta[rows], y=runs.y[rows])


def _without_empty_points(runs: Runs) -> Runs:
    """With a row of outputs for each run, less the points of a one-input grid that none has."""
    y, grid = runs.y.reshape(len(runs.y), -1), dict(runs.grid)
    if len(grid) == 1 and 2 <= (filled := np.isfinite(y).any(axis=0)).sum() < y.shape[1]:
        y, grid = y[:, filled], {name: axis[filled] for name, axis in grid.items()}
    return replace(runs, y=y, grid=grid)
