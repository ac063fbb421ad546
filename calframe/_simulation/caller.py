"""Calls a cheap simulator: in this process, or spread over an executor's workers."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from calframe._base.arrays import Array
from calframe._base.calls import blame, call_guarded
from calframe._base.errors import ComputationError, InputError, RunFailed
from calframe._base.outputs import ShortOutput, as_outputs, refuse_units
from calframe._base.project import Project
from calframe._data.variables import Space
from calframe._simulation.executor import Executor
from calframe._simulation.jacobians import as_slopes, has_jacobian
from calframe._simulation.meter import Meter
from calframe._simulation.serialization import PortableSimulator
from calframe._simulation.simulator import Simulator

_FLOAT = np.dtype(float)
# Calls made between two looks at the clock, for reports of progress.
_CHUNK = 16
# A task whose worker is lost this often is taken to be what kills it.
_MOST_LOSSES = 3
# If this many calls at the start all fail with a cause, the simulator is broken.
_HOPELESS = 5
_JACOBIAN = "The simulator's Jacobian"


@dataclass(eq=False)
class _Calls:
    """A task that gives the outputs (m, n, responses) at `thetas`, and the last failure's cause."""

    portable: PortableSimulator
    space: Space
    responses: tuple[str, ...]
    x: Array
    thetas: Array

    def __call__(self) -> tuple[Array, str]:
        evaluate, x, cause = self.portable.open().evaluate, self.x, ""
        values = np.empty((len(self.thetas), len(x), len(self.responses)))
        columns = values[..., 0] if len(self.responses) == 1 else values
        usual = (columns.shape[1:], _FLOAT)
        with self.portable.project, np.errstate(all="ignore"):
            # This loop is most of a cheap calibration, so the usual output skips `as_outputs`.
            for i, theta in enumerate(self.thetas.copy()):
                try:
                    output = evaluate(x.copy(), theta)
                except RunFailed as error:
                    cause, values[i] = str(error), np.nan
                    continue
                except (Exception, SystemExit) as error:
                    blame(error, "The simulator", x, self.at(i))
                if type(output) is np.ndarray and (output.shape, output.dtype) == usual:
                    columns[i] = output
                    continue
                try:
                    values[i] = as_outputs(output, "The simulator", x, self.responses, self.at(i))
                except ShortOutput as error:
                    cause, values[i] = str(error), np.nan
        return values, cause

    def at(self, row: int) -> Callable[[], str]:
        return lambda: f" at {self.space.format(self.thetas[row])}"


class _JacobianCalls(_Calls):
    """The same for the slopes (m, n, responses, parameters)."""

    def __call__(self) -> tuple[Array, str]:
        jacobian, x, names = self.portable.open().jacobian, self.x, self.space.names
        slopes = np.full((len(self.thetas), len(x), len(self.responses), len(names)), np.nan)
        with self.portable.project, np.errstate(all="ignore"):
            for i, theta in enumerate(self.thetas):
                # Where the Jacobian fails but the simulator does not, differences stand in.
                with suppress(RunFailed):
                    returned = call_guarded(jacobian, _JACOBIAN, x, theta, at=self.at(i))
                    if returned is not None:
                        slopes[i] = as_slopes(returned, x, self.responses, names, self.at(i))
        return slopes, ""


class Caller:
    """Calls the simulator, counting calls and remembering where it failed.

    Attributes
    ----------
    has_jacobian : bool
    takes_batches : bool
        Whether it has been seen to evaluate many θ in one call.
    """

    def __init__(
        self, simulator: Simulator, project: Project, space: Space, responses: Sequence[str]
    ) -> None:
        self.simulator, self.space, self.responses = simulator, space, tuple(responses)
        self.project = project
        self.meter = Meter()
        self.failures: list[Array] = []
        self.has_jacobian, self.takes_batches = has_jacobian(simulator, surely=True), False
        self._may_batch, self._trials = True, 0
        self._executor: Executor | None = None
        # Workers need only the names, and a prior may not pickle.
        names = Space([replace(variable, prior=None) for variable in space.variables])
        self._task = PortableSimulator(simulator, project), names, self.responses

    @contextmanager
    def spread_over(self, executor: Executor | None) -> Iterator[None]:
        """A context in which the `executor`, if there is one, makes calls that come in batches."""
        self._executor = executor
        try:
            yield
        finally:
            self._executor = None
            if executor is not None:
                executor.close()

    def outputs(self, x: Array, thetas: Array) -> Array:
        """The simulator's outputs (m, n, responses); NaN, at no call, outside the constraints."""
        if self.space.constraints and not (allowed := self.space.allows(thetas)).all():
            kept = np.full((len(thetas), len(x), len(self.responses)), np.nan)
            if allowed.any():
                kept[allowed] = self.outputs(x, thetas[allowed])
            return kept
        thetas = self.space.wrapped(thetas)
        if not np.isfinite(values := self._values(x, thetas)).all():
            self.failures += list(thetas[~np.isfinite(values).all(axis=(1, 2))])
            if (
                self.meter.cause
                and len(self.failures) == self.meter.calls - self._trials >= _HOPELESS
            ):
                raise InputError(
                    f"The first {len(self.failures)} runs all failed. {self.meter.cause}"
                )
        return values

    def jacobians(self, x: Array, thetas: Array) -> Array:
        """The simulator's own slopes (m, n, responses, parameters); NaN where it gives none."""
        slopes = np.full((len(thetas), len(x), len(self.responses), thetas.shape[1]), np.nan)
        if (allowed := self.space.allows(thetas)).any():
            slopes[allowed] = self._slopes(x, self.space.wrapped(thetas[allowed]))
        return slopes

    def trial(self, x: Array, theta: Array) -> Array:
        """The outputs (n, responses) of a call that may well fail; NaN if it does."""
        return self._tried(x, self.space.wrapped(theta))

    def _values(self, x: Array, thetas: Array) -> Array:
        values = self._together(x, thetas) if self._may_batch and len(thetas) > 1 else None
        return self._in_parts(_Calls, x, thetas) if values is None else values

    def _slopes(self, x: Array, thetas: Array) -> Array:
        return self._in_parts(_JacobianCalls, x, thetas)

    def _tried(self, x: Array, theta: Array) -> Array:
        self._trials += 1
        self.meter.count(1)
        try:
            return _Calls(*self._task, x, theta[None])()[0][0]
        except InputError:
            return np.full((len(x), len(self.responses)), np.nan)

    def _collect(self, task: type[_Calls], values: Array, cause: str) -> Array:
        self.meter.cause = cause or self.meter.cause
        if task is _JacobianCalls:
            self.meter.jacobians += len(values)
        else:
            self.meter.count(len(values))
        return values

    def _in_parts(self, task: type[_Calls], x: Array, thetas: Array) -> Array:
        if self._executor is not None and len(thetas) > 1:
            return self._apart(self._executor, task, x, thetas)
        return self._each(task, x, thetas)

    def _each(self, task: type[_Calls], x: Array, thetas: Array) -> Array:
        if len(thetas) <= _CHUNK:
            return self._collect(task, *task(*self._task, x, thetas)())
        starts = range(0, len(thetas), _CHUNK)
        return np.concatenate([self._each(task, x, thetas[i : i + _CHUNK]) for i in starts])

    def _apart(self, executor: Executor, task: type[_Calls], x: Array, thetas: Array) -> Array:
        size = int(np.clip(len(thetas) // (2 * executor.capacity()), 1, _CHUNK))
        parts: dict[int, Array] = {}
        queue = deque((slice(i, i + size), 1) for i in range(0, len(thetas), size))
        running: dict[Future[tuple[Array, str]], tuple[slice, int]] = {}
        while queue or running:
            while queue and len(running) < executor.capacity():
                rows, tries = queue.popleft()
                running[executor.submit(task(*self._task, x, thetas[rows]))] = rows, tries
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                rows, tries = running.pop(future)
                try:
                    parts[rows.start] = self._collect(task, *future.result())
                except BrokenExecutor as error:
                    if tries == _MOST_LOSSES:
                        first = self._task[1].format(thetas[rows][0])
                        raise ComputationError(
                            f"In each of {tries} tries at the calls from {first} on, {error}. "
                            "Narrow the bounds to where the simulator works, or use "
                            "executor=serial to see its fault."
                        ) from None
                    queue.append((rows, tries + 1))
        return np.concatenate([parts[start] for start in sorted(parts)])

    def _together(self, x: Array, thetas: Array) -> Array | None:
        shape = (len(thetas), len(x), len(self.responses))
        try:
            with self.project, np.errstate(all="ignore"):
                returned = call_guarded(self.simulator.evaluate_many, "The simulator", x, thetas)
        except InputError as error:
            # One θ at a time finds the θ to blame; if none is, the fault lies in the batching.
            self._each(_Calls, x, thetas)
            raise error
        if returned is None:
            self._may_batch = False
            return None
        self.takes_batches = True
        refuse_units(returned, "The simulator's output")
        if np.shape(returned) != shape and (np.shape(returned), 1) != (shape[:2], shape[2]):
            raise InputError(
                f"The simulator returned shape {np.shape(returned)} for {len(thetas)} values of θ; "
                f"expected {shape[: 2 + (shape[2] > 1)]}, a row for each θ."
            )
        flat = np.reshape(returned, (-1, shape[2]))
        values = as_outputs(flat, "The simulator", np.empty((len(flat), 1)), self.responses)
        return self._collect(_Calls, values.reshape(shape), "")
