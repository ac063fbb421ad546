"""Places new points in a series, so that they can be predicted; or says why it cannot."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from calframe._base.arrays import Array, Indices, Mask
from calframe._base.errors import InputError
from calframe._data.labels import spellings
from calframe._data.observations import distinct_rows
from calframe._data.series import Series, find_rows, row_numbers

_UNKNOWN = "The simulator's rows depend on each other, and these are not of a measured series."
_WHOLE = "Give the whole series from its first row"
# Chosen: the share by which a new step may differ from those of the series.
_STEP_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Check:
    """The simulator must give `before` the same outputs as the `rows` of `after`."""

    before: Array
    after: Array
    rows: Indices
    fault: str


@dataclass(frozen=True, eq=False)
class Placement:
    """The `series` with the new points in it, their coordinates, and what must hold for that.

    `restarted` says that some are a new experiment, though no label said so.
    """

    series: Series
    points: Array
    checks: list[Check]
    restarted: bool


def place(series: Series, x: Array, labels: list[str] | None) -> Placement:
    """The points `x`, each in the experiment of its label, if they have `labels`."""
    experiments, count = series.experiments, len(series.experiments)
    homes = (group := _groups(series, x, labels)).copy()
    rows, checks, restarted = np.empty(len(x), np.intp), [], False
    for number in np.unique(group):
        at, old = group == number, series.experiments[number] if number < count else None
        if old is not None and (joined := _joined(series, old, x[at])) is not None:
            experiments[number], rows[at] = joined
            if len(joined[0]) > len(old):
                checks += [_unmoved(old, joined[0]), *_stepping(series, joined[0])]
            continue
        restarted |= old is not None
        fresh, rows[at] = distinct_rows(x[at]) if series.ordered else (x[at], np.arange(at.sum()))
        _require_start(series, fresh)
        homes[at] = len(experiments)
        experiments.append(fresh)
        checks += _stepping(series, fresh)
    sizes = [len(experiment) for experiment in experiments]
    whole = series if sum(sizes) == len(series.x) else _with_experiments(series, experiments)
    points = whole.points[(np.cumsum(sizes) - sizes)[homes] + rows]
    return Placement(whole, points, checks, restarted)


def _constants(series: Series) -> Mask:
    """Which inputs stay the same throughout each experiment."""
    return np.asarray(np.all([np.ptp(rows, axis=0) == 0 for rows in series.experiments], axis=0))


def _groups(series: Series, x: Array, labels: list[str] | None) -> Indices:
    """Each point's experiment. New ones are numbered after those that were measured."""
    measured: list[Any] = list(series.labels)
    if labels is None or not measured:
        if len(measured) <= 1:
            return np.zeros(len(x), np.intp)
        constant = _constants(series)
        measured = [tuple(rows[0, constant]) for rows in series.experiments]
        if len(set(measured)) < len(measured):
            raise InputError(
                f"The inputs do not tell which experiment a point belongs to. Give a table with "
                f"the column {series.name!r}: {', '.join(series.labels[:8])}, or a new label."
            )
    if labels is not None:
        spelling = spellings(labels, series.labels)
        labels = [spelling[label] for label in labels]
    keys = labels if labels is not None else list(map(tuple, x[:, constant]))
    numbers = {key: number for number, key in enumerate(dict.fromkeys([*measured, *keys]))}
    return np.array([numbers[key] for key in keys])


def _joined(series: Series, old: Array, x: Array) -> tuple[Array, Indices] | None:
    """The experiment with the points in it, and their rows; None if they are another one."""
    if series.clock is not None:
        both = distinct_rows(np.vstack([old, x]))[0]
        both = both[np.argsort(both[:, series.clock], kind="stable")]
        changed = _constants(series) & (np.ptp(both, axis=0) > 0)
        if changed.any() or not np.diff(both[:, series.clock]).all():
            return None
        return both, find_rows(both, x)
    if series.axes.names == series.inputs.names:
        both, j = distinct_rows(np.vstack([old, x]))[0], series.along
        latest = _starts(old, j).max()
        if _starts(both, j).max() > latest:
            name = series.inputs.names[j]
            raise InputError(f"{_UNKNOWN} {_WHOLE}, with {name} rising from {latest:g}.")
        return both, find_rows(both, x)
    return _among_counted_rows(old, x)


def _among_counted_rows(old: Array, x: Array) -> tuple[Array, Indices] | None:
    """As `_joined`, for a series whose only coordinate is the row's number."""
    if len(x) > 1 and np.array_equal(x[: len(old)], old[: len(x)]):
        return max(old, x, key=len), np.arange(len(x))
    if (rows := find_rows(old, x)).min() < 0:
        return None
    codes = find_rows(old, old)
    if np.all(np.bincount(codes)[rows] == 1):
        return old, rows
    windows = sliding_window_view(codes, len(x)) if len(x) <= len(old) else ()
    starts = [
        i for i in np.flatnonzero(codes[: len(windows)] == rows[0]) if (windows[i] == rows).all()
    ]
    if len(starts) != 1:
        raise InputError(
            "The simulator's rows depend on each other, and several rows of the series have these "
            f"inputs. {_WHOLE}, or calibrate with an input that counts the time."
        )
    return old, starts[0] + np.arange(len(x))


def _starts(x: Array, along: int) -> Array:
    """Where each curve of the sorted rows `x` begins."""
    curves = distinct_rows(np.delete(x, along, axis=1))[1]
    return x[np.unique(curves, return_index=True)[1], along]


def _require_start(series: Series, x: Array) -> None:
    """Refuse a new experiment that does not begin as the measured ones do."""
    if (clock := series.clock) is None:
        # An input that only ever rises or falls is a grid, and no forcing.
        steps = np.diff(series.experiments[0], axis=0).T
        if len(x) < 2 or any(step.any() and not step.min() < 0 < step.max() for step in steps):
            raise InputError(f"{_UNKNOWN} {_WHOLE}.")
        return
    latest, name = max(rows[0, clock] for rows in series.experiments), series.inputs.names[clock]
    if x[0, clock] > latest or np.any(np.diff(x[:, clock]) <= 0):
        raise InputError(f"{_UNKNOWN} {_WHOLE}, with {name} rising from {latest:g}.")


def _unmoved(old: Array, new: Array) -> Check:
    return Check(
        old,
        new,
        np.arange(len(old)) if np.array_equal(new[: len(old)], old) else find_rows(new, old),
        "Adding these points to the series changes the simulator's outputs at the measured rows, "
        "so it cannot be asked for them. Predict at the series' own rows, or after its end.",
    )


def _stepping(series: Series, x: Array) -> list[Check]:
    """A simulator may count rows and not time. Then new rows must keep the series' step."""
    if (clock := series.clock) is None or len(x) < 2:
        return []
    usual = np.concatenate([np.diff(rows[:, clock]) for rows in series.experiments])
    steps, least, most = np.diff(x[:, clock]), usual.min(initial=np.inf), usual.max(initial=0)
    if np.all(((1 - _STEP_TOLERANCE) * least <= steps) & (steps <= (1 + _STEP_TOLERANCE) * most)):
        return []
    finer = np.repeat(x, 2, axis=0)[:-1]
    finer[1::2] = np.where(series.inputs.continuous, (x[:-1] + x[1:]) / 2, x[:-1])
    fault = (
        f"The simulator's outputs depend on the step in {series.inputs.names[clock]}, and these "
        f"points do not keep that of the series, {most:g}. Give every row up to the last."
    )
    return [Check(x, finer, np.arange(0, len(finer), 2), fault)]


def _with_experiments(series: Series, experiments: list[Array]) -> Series:
    x, count = np.vstack(experiments), len(series.experiments)
    group = np.repeat(np.arange(len(experiments)), [len(rows) for rows in experiments])
    if series.clock is not None:
        points = x[:, [series.clock]]
    elif series.axes.names == series.inputs.names:
        points = x.copy()
    else:
        points = row_numbers(group)
    if count > 1:
        points = np.column_stack([points, group])
    else:
        # Far along the axis, a new experiment shares nothing of the measured one's discrepancy.
        points[:, series.along] += 10 * np.ptp(series.points[:, series.along]) * group
    return replace(series, x=x, points=points, group=group)
