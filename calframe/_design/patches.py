"""Fits a surrogate to the runs near one θ, as many of them as cross-validation there favours."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calframe._algebra.factors import leading_signs
from calframe._base.arrays import Array, Indices
from calframe._base.errors import CalframeError
from calframe._data.observations import Observations, groups
from calframe._design.ellipsoid import Ellipsoid
from calframe._simulation.simulator import Runs
from calframe._surrogates.emulator import Patch
from calframe._surrogates.training import Trainer, Training, subset

# The limits below are chosen.
# Runs crowd about a minimum if enough of them lie within any of these multiples of its
# ellipsoid's radius, and so many times more than by chance.
_CROWDED, _DENSER = (1.5, 4.0, 12.0), 2.5
# The fewest runs at single points that a patch is fitted to, for each variable; and the most runs.
_FEWEST_POINTS, _MOST_RUNS = 10, 400
# A window with more than this share of the runs would be the emulator of all of Θ.
_LARGEST_SHARE = 0.75
# A wider window is taken if its error is within this factor of the least, or below this share of
# the differences between the nearest curves.
_AS_GOOD, _SMALL = 1.3, 0.01
# A patch of crowded runs serves this many times as far as the nearest lie: the curves are nearly
# linear there. Any other serves less far than its runs lie, as it is poor at their edge.
_BEYOND, _WITHIN = 2.0, 0.7
# Distances along an axis that changes nothing count by this factor.
_ALONG_FLAT = 0.2
# Other levels lie this many reaches away.
_APART = 1e9


@dataclass(frozen=True, eq=False)
class LocalFit:
    """A `patch` about an `ellipsoid`, and each response's `training`.

    `inner` are the inputs and θ of the nearest runs, which judge it. `crowded` says that they lie
    within a few standard errors, and not all over Θ.
    """

    patch: Patch
    ellipsoid: Ellipsoid
    training: list[Training]
    inner: Array
    crowded: bool


def fewest_runs(runs: Runs, ellipsoid: Ellipsoid) -> int:
    """Those that a patch needs."""
    q, d = len(ellipsoid.u), runs.x.shape[1]
    return _FEWEST_POINTS * (q + d) if d else 2 * q + 2


def is_crowded(runs: Runs, ellipsoid: Ellipsoid) -> bool:
    """Whether the runs were aimed at it: many lie near, and far more than by chance."""
    space, limits = ellipsoid.space, ellipsoid.radius * np.array(_CROWDED)[:, None]
    even = space.from_unit(
        np.random.default_rng(0).random((512, len(space.free))), ellipsoid.levels
    )
    near = np.sum(ellipsoid.distances(runs.theta) <= limits, axis=1)
    by_chance = len(runs.y) * np.mean(ellipsoid.distances(even) <= limits, axis=1)
    return bool(np.any(near > np.maximum(fewest_runs(runs, ellipsoid) / 2, _DENSER * by_chance)))


def errors_at(training: Training, places: Array) -> Array | None:
    """The leave-one-out errors (·, points of a curve) of the runs at those `places`."""
    if training.errors is None:
        return None
    which = groups(np.vstack([training.places, places]))
    rows = np.isin(which[: len(training.places)], which[len(training.places) :])
    return training.errors.reshape(len(rows), -1)[rows]


def fit_near(trainer: Trainer, runs: Sequence[Runs], ellipsoid: Ellipsoid) -> LocalFit | None:
    """For finished `runs`; None if there are too few at the `ellipsoid`'s levels."""
    first, crowded, shape = runs[0], is_crowded(runs[0], ellipsoid), ellipsoid
    if not crowded:
        shape = replace(ellipsoid, axes=np.eye(len(ellipsoid.u)))
    distances = shape.distances(first.theta)
    order = np.argsort(distances, kind="stable")[: min(np.isfinite(distances).sum(), _MOST_RUNS)]
    fewest = fewest_runs(first, ellipsoid)
    if len(order) <= fewest / 2 + 1:
        return None
    # Among few scattered runs, leaving one out says little.
    fewest = fewest if crowded else max(fewest, _FEWEST_POINTS * len(shape.u))
    inner, sizes = order[:fewest], [min(fewest, len(order))]
    if not crowded and sizes[0] > _LARGEST_SHARE * len(first.y):
        return None
    while (size := math.ceil(1.6 * sizes[-1])) <= min(len(order), _LARGEST_SHARE * len(first.y)):
        sizes.append(size)
    # The fewest curves can predict each other by luck, and give poor slopes all the same.
    close = len(sizes) > 1 and distances[order[sizes[1] - 1]] <= _CROWDED[1] * ellipsoid.radius
    sizes = sizes[1:] if crowded and close and not first.x.shape[1] else sizes
    unit, origin, frame = _frame(trainer, shape)
    features = (trainer.space.features(first.theta) - origin) @ frame
    try:
        judge, windows = _Windows(trainer, runs, features, inner), [order[:size] for size in sizes]
        if crowded and trainer.doubts_exactness and judge.sees_noise(windows[:3][-1]):
            runs = [replace(each, noise_sd="estimate") for each in runs]
            judge = _Windows(trainer, runs, features, inner)
        rows = judge.choose(windows)
        rng = np.random.default_rng([trainer.seed, 1, len(rows)])
        fits = [
            trainer.response(subset(each, rows), features[rows], rng, _negligible(each, inner))
            for each in runs
        ]
    except CalframeError:  # the surrogate needs more runs than these
        return None
    radius = float(np.quantile(distances[rows], 0.75 if crowded else 1))
    core = float(np.median(distances[inner]))
    reach = max(radius, _BEYOND * max(core, ellipsoid.radius)) if crowded else _WITHIN * radius
    # An estimate may lie anywhere along an axis that changes nothing.
    softened = np.where(ellipsoid.flat & crowded, _ALONG_FLAT, 1.0)
    others = np.eye(len(unit))[:, ~unit.any(axis=1)] * _APART
    patch = Patch(
        parts=[part for part, _ in fits],
        centre=trainer.space.features(ellipsoid.theta[None])[0],
        metric=np.hstack([unit / reach * softened, others]),
        core=min(core / reach, 1.0),
        origin=origin,
        frame=frame,
    )
    places = np.hstack([first.x, first.theta])[inner]
    return LocalFit(patch, ellipsoid, [record for _, record in fits], places, crowded)


def _frame(trainer: Trainer, shape: Ellipsoid) -> tuple[Array, Array, Array]:
    """What turns features into the `shape`'s axes, and the surrogate's origin and frame."""
    space = trainer.space
    moving = space.continuous[space.sources]
    unit = np.zeros((len(moving), len(shape.u)))
    unit[moving] = np.linalg.inv(shape.axes) / space.span[:, None]
    if not trainer.choice.make(0)[1].takes_any_coordinates:
        return unit, np.zeros(len(unit)), np.eye(len(unit))
    return unit, space.features(shape.theta[None])[0], unit


def _negligible(runs: Runs, inner: Indices) -> float:
    return float((_SMALL / 10) ** 2 * runs.y[inner].var(axis=0).sum())


class _Windows:
    """Cross-validates windows of the `runs`, whose θ have these `features`, at the `inner` ones."""

    def __init__(
        self, trainer: Trainer, runs: Sequence[Runs], features: Array, inner: Indices
    ) -> None:
        self._choice, self._runs, self._inner = trainer.choice, runs, inner
        self._features = np.hstack([trainer.across(runs[0]).features(runs[0].x), features])
        self._probes = [_probe(each, inner) for each in runs]

    def _error(self, rows: Indices, noise_sd: str | None = None) -> float:
        """As a share of the inner runs' spread. They come first among the `rows`."""
        features, squares = self._features[rows], 0.0
        for each, probe in zip(self._runs, self._probes, strict=True):
            data = Observations.pool(features, probe[rows], noise_sd or each.noise_sd)
            left_out = self._choice.fit(data, np.random.default_rng(0)).leave_one_out()
            if left_out is None:
                return math.inf
            missed = left_out[groups(features)[: len(self._inner)]]
            squares += np.mean(missed**2) / (probe[self._inner].var() + 1e-300)
        return math.sqrt(squares / len(self._runs))

    def sees_noise(self, rows: Indices) -> bool:
        """Rounding or a solver's tolerance, which is nothing across Θ, may be much in a patch."""
        return (exact := self._error(rows)) > _SMALL / 10 and self._error(rows, "estimate") < exact

    def choose(self, windows: list[Indices]) -> Indices:
        """The widest of the `windows` that predicts about as well as any."""
        errors, allowed = list[float](), math.inf
        for rows in windows if len(windows) > 1 else ():
            errors.append(self._error(rows))
            allowed = _AS_GOOD * min(errors)
            allowed = allowed if self._runs[0].x.shape[1] else max(allowed, _SMALL)
            if errors[-1] > 2 * allowed:
                break
        return windows[max((i for i, error in enumerate(errors) if error <= allowed), default=0)]


def _probe(runs: Runs, inner: Indices) -> Array:
    """One number for each run, in which every way that the `inner` curves differ has a part."""
    if runs.y.shape[1] == 1:
        return runs.y[:, 0]
    mean = runs.y[inner].mean(axis=0)
    directions = np.linalg.svd(runs.y[inner] - mean, full_matrices=False)[2]
    directions = directions[: runs.theta.shape[1] + 2]
    signs = leading_signs(directions)
    return np.asarray((runs.y - mean) @ (signs @ directions) / math.sqrt(len(directions)))
