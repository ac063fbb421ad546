"""Model exchange: the solver stops at every measured time and every event."""

import math

import numpy as np

from calframe_fmu._experiment import LEAST_STEPS, Array, Experiment, Stopped
from calframe_fmu._instance import Instance
from calframe_fmu._solver import Solver

# A run has stalled if this many steps and events bring it neither to the next measured time nor
# forward by the longest step. Chosen: a few seconds' work for a small model.
_MOST_STEPS = 50_000
# Forcing is straight if it departs from a line by less than this share, as rounding does. Chosen.
_STRAIGHT = 1e-12


class _Run:
    """An experiment under way. `_row` is the row whose time it is heading for."""

    def __init__(self, instance: Instance, experiment: Experiment) -> None:
        self._instance, self._experiment = instance, experiment
        self._time, self._row = experiment.start, 0
        span = experiment.span or 1.0
        self._longest_step = experiment.step or span / LEAST_STEPS
        stop = experiment.start + span
        instance.initialise(experiment, stop + experiment.resolution(stop))
        self._solver = Solver(
            instance,
            lambda elapsed: self._set_time(experiment.start + elapsed),
            self._longest_step,
            experiment.tolerance,
        )

    def _set_time(self, time: float) -> None:
        self._instance.fmu.setTime(time)
        if self._experiment.linear:
            self._instance.linear.write(self._experiment.linear_before(self._row, time))

    def _has_reached(self, time: float) -> bool:
        return time < math.inf and bool(time - self._time <= self._experiment.resolution(time))

    def _step(self, target: float) -> bool:
        """Take one step towards `target`. Returns whether an event is due."""
        instance, start = self._instance, self._experiment.start
        if self._has_reached(instance.next_event):
            return True
        goal = min(target, instance.next_event)
        elapsed, crossed = self._solver.step_towards(goal - start)
        self._time = goal if elapsed == goal - start else start + elapsed
        self._set_time(self._time)
        self._solver.hand_over_states()
        return instance.complete_step() or crossed or self._has_reached(instance.next_event)

    def _handle_event(self, *, at_row: bool) -> None:
        instance = self._instance
        if self._has_reached(instance.next_event) and instance.next_event > self._time:
            self._time = instance.next_event
            self._set_time(self._time)
        instance.enter_event()
        if at_row:
            instance.force(self._experiment, self._row)
        instance.settle()
        if instance.next_event <= self._time:
            instance.next_event = math.inf
        if not instance.ended:
            self._solver.reset(self._time - self._experiment.start)

    def _advance(self, target: float) -> bool:
        """Go to `target`. Returns whether an event is due there."""
        due, steps, mark = False, 0, self._time
        while not self._has_reached(target):
            if self._instance.ended:
                raise Stopped(self._time, self._experiment.times[-1])
            if due:
                self._handle_event(at_row=False)
                due = False
            else:
                due = self._step(target)
            steps += 1
            if self._time - mark >= self._longest_step:
                steps, mark = 0, self._time
            if steps > _MOST_STEPS:
                raise RuntimeError(
                    f"it stalled at the time {self._time:g}, after {_MOST_STEPS:,} tiny steps or "
                    "events. If the model needs them, set a shorter simulator.step"
                )
        return due

    def _forcing_jumps(self, row: int) -> bool:
        experiment = self._experiment
        if row == 0:
            return False
        if experiment.held_at(row) != experiment.held_at(row - 1):
            return True
        repeated = self._has_reached(experiment.times[row])
        return repeated and experiment.linear_at(row) != experiment.linear_at(row - 1)

    def _forcing_bends(self, row: int) -> bool:
        experiment = self._experiment
        if not experiment.linear or row + 1 == len(experiment.times):
            return False
        straight_on = experiment.linear_before(row, experiment.times[row + 1])
        return not np.allclose(straight_on, experiment.linear_at(row + 1), _STRAIGHT, 0)

    def read(self, row: int) -> list[float]:
        """The outputs at a row's time, after any event there, and with that row's forcing."""
        self._row, jumps = row, self._forcing_jumps(row)
        due = self._advance(float(self._experiment.times[row]))
        if (due or jumps) and not self._instance.ended:
            self._handle_event(at_row=True)
        elif self._forcing_bends(row) and not self._instance.ended:
            # Starting afresh is faster and more accurate than rejecting steps at the bend.
            self._solver.reset(self._time - self._experiment.start)
        return self._instance.outputs.read()


def simulate(instance: Instance, experiment: Experiment) -> Array:
    """The outputs (times, outputs)."""
    run = _Run(instance, experiment)
    return np.array([run.read(row) for row in range(len(experiment.times))], float)
