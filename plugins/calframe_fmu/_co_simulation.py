"""Co-simulation: even steps, cut at the measured times if the FMU can vary its step."""

import math
from dataclasses import replace

import numpy as np

from calframe_fmu._description import takes_whole_steps
from calframe_fmu._experiment import Array, Experiment, Stopped, communication_step
from calframe_fmu._instance import Instance
from calframe_fmu._variables import is_continuous

# An output jumps in a step if it moves this many times as far as in the steps beside it. Chosen.
_JUMP = 10.0
# An FMU that ends the simulation has finished its step if no more than this share is left. Chosen.
_UNFINISHED = 1e-6


def _even_steps(experiment: Experiment) -> tuple[Array, Array]:
    """The ends of even steps that cover the times, and the times, moved onto those they equal."""
    start, times = experiment.start, experiment.times
    step = communication_step(experiment.step, experiment.span)
    nearest = start + step * np.round((times - start) / step)
    times = np.where(np.abs(times - nearest) <= experiment.resolution(times), nearest, times)
    grid = start + step * np.arange(math.ceil(experiment.span / step) + 2)
    return grid[: max(int(np.searchsorted(grid, times[-1])), 1) + 1], times


def _force(instance: Instance, experiment: Experiment, time: float) -> None:
    """Set the inputs to those at a `time`, which need not be a row's."""
    if experiment.linear or experiment.held:
        following = int(np.searchsorted(experiment.times, time, "right"))
        instance.linear.write(experiment.linear_before(following, time))
        instance.held.write(experiment.held_at(max(following - 1, 0)))


def _march(
    instance: Instance, experiment: Experiment, points: Array, cautious: bool
) -> tuple[Array, Array]:
    """The outputs at the `points` that it reaches, and at the rows that lie on them."""
    times, at_points = experiment.times, []
    at_rows = np.full((len(times), len(experiment.outputs)), np.nan)
    firsts, lasts = (np.searchsorted(times, points, side).tolist() for side in ("left", "right"))
    # The value at a step's middle is its mean. But if the rows are the steps, the model may be a
    # recurrence that expects each row's own value.
    lead = 0.0 if np.isin(points[points >= times[0]], times).all() else 0.5

    for i, time in enumerate(points.tolist()):
        # Inputs are set before reading, for outputs that follow them without delay.
        settable = not (cautious or instance.ended)
        for row in range(firsts[i], lasts[i]):
            if settable:
                instance.force(experiment, row)
            at_rows[row] = instance.outputs.read()
        if settable:
            _force(instance, experiment, time)
        at_points.append(instance.outputs.read())
        if instance.ended or i + 1 == len(points):
            break
        until = float(points[i + 1])
        _force(instance, experiment, time + lead * (until - time))
        if (reached := instance.do_step(time, until)) < until - _UNFINISHED * (until - time):
            if time < times[-1]:
                raise Stopped(reached, times[-1])
            break
    if points[len(at_points) - 1] < times[-1]:
        raise Stopped(points[len(at_points) - 1], times[-1])
    return np.array(at_points, float), at_rows


def _interpolate(grid: Array, values: Array, times: Array) -> Array:
    """Cubic splines between the output's jumps. In a step with a jump, it is held."""
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    if not np.isfinite(values).all():
        return np.full(len(times), np.nan)
    moves = np.abs(np.diff(values))
    padded = np.pad(moves, 1, "reflect")
    jumps = np.flatnonzero(moves > _JUMP * np.maximum(padded[:-2], padded[2:]))
    result = values[np.searchsorted(grid, times) - 1]
    for piece in np.split(np.arange(len(grid)), jumps + 1):
        if (inside := (times > grid[piece[0]]) & (times < grid[piece[-1]])).any():
            result[inside] = CubicSpline(grid[piece], values[piece])(times[inside])
    return result


def simulate(instance: Instance, experiment: Experiment, *, cautious: bool = False) -> Array:
    """The outputs (times, outputs).

    If `cautious`, it takes only whole steps, and sets no input between a step and its outputs.
    """
    grid, times = _even_steps(experiment)
    experiment = replace(experiment, times=times)
    whole_steps = cautious or takes_whole_steps(instance.description)
    points = grid if whole_steps else np.union1d(grid, times)
    instance.initialise(experiment, float(grid[-1]))
    at_points, outputs = _march(instance, experiment, points, cautious)

    at_grid = at_points[np.isin(points[: len(at_points)], grid)]
    grid = grid[: len(at_grid)]
    between = ~np.isin(times, grid) & (times < grid[-1])
    before = np.searchsorted(grid, times[between]) - 1
    for j, slot in enumerate(experiment.outputs if between.any() else ()):
        held, following = at_grid[before, j], at_grid[before + 1, j]
        if whole_steps:
            outputs[between, j] = held
        # Some FMUs accept any step, but move only when a whole one of their own has passed.
        stale = np.array_equal(outputs[between, j], held) and not np.array_equal(held, following)
        if stale and is_continuous(instance.variables[slot.name]):
            outputs[between, j] = _interpolate(grid, at_grid[:, j], times[between])
    return outputs
