"""One try at one run, as a task that any executor can carry."""

import errno
import os
import socket
import threading
from dataclasses import dataclass, field, replace

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import (
    CalframeError,
    ComputationError,
    InputError,
    RunFailed,
    describe_exception,
)
from calframe._base.outputs import as_outputs
from calframe._base.states import Digests, learn_digests
from calframe._identity.trace import Reads, Trace
from calframe._simulation.serialization import PortableSimulator
from calframe._simulation.simulator import Simulator

# A machine, and a worker on it.
Place = tuple[str, int, int]


@dataclass(frozen=True)
class Failure:
    """Why a run failed. It is `lasting` if the simulator is to blame rather than the machine."""

    cause: str
    lasting: bool = True


@dataclass(frozen=True, eq=False)
class Attempted:
    """The outputs (n, responses) or a Failure: of the attempt's check, if it `checked`."""

    result: Array | Failure
    place: Place | tuple[()] = ()
    reads: Reads = field(default_factory=Reads)
    checked: bool = False


@dataclass(frozen=True)
class Watch:
    """How to record what a run reads: see `Provenance`. The `digests` need no computing again."""

    in_process: bool
    files: tuple[str, ...]
    digests: Digests


@dataclass(frozen=True, eq=False)
class Attempt:
    """A run. `at` words θ for messages.

    At a Place that starts with `suspect`, it makes the run `check` instead, if there is one.
    """

    portable: PortableSimulator
    x: Array
    theta: Array
    responses: tuple[str, ...]
    at: str
    watch: Watch | None = None
    check: "Attempt | None" = None
    suspect: tuple[object, ...] = ()

    def __call__(self) -> Attempted:
        place = socket.gethostname(), os.getpid(), threading.get_ident()
        if self.check and place[: len(self.suspect)] == self.suspect:
            return replace(self.check(), checked=True)
        simulator, watch = self.portable.open(), self.watch
        with self.portable.project:
            if watch is None:
                return Attempted(self._evaluate(simulator), place)
            learn_digests(watch.digests)
            with Trace(here=watch.in_process, files=watch.files) as trace:
                result = self._evaluate(simulator)
        return Attempted(result, place, trace.reads)

    def _evaluate(self, simulator: Simulator) -> Array | Failure:
        try:
            with np.errstate(all="ignore"):
                returned = simulator.evaluate(self.x.copy(), self.theta.copy())
        except RunFailed as error:
            return Failure(str(error) or "RunFailed was raised", error.lasting)
        except CalframeError as error:
            # As a base class, since the study may be unable to unpickle a plugin's own.
            kind = InputError if isinstance(error, InputError) else ComputationError
            raise kind(str(error)) from error
        except (Exception, SystemExit) as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise ComputationError(
                    f"The disk is full: the simulator raised {describe_exception(error)} at "
                    f"{self.at}. Free some space and start again; finished runs are kept."
                ) from error
            return Failure(describe_exception(error), not isinstance(error, MemoryError))
        y = as_outputs(returned, "The simulator", self.x, self.responses, lambda: f" at {self.at}")
        if not np.isfinite(y).any():
            return Failure(f"the output is {'NaN' if np.isnan(y).all() else 'infinite'}")
        return np.where(np.isfinite(y), y, np.nan)
