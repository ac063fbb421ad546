"""One try at one run, as a task that any executor can carry."""

import errno
from dataclasses import dataclass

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
from calframe._simulation.serialization import PortableSimulator


@dataclass(frozen=True)
class Failure:
    """Why a run failed. It is `lasting` if the simulator is to blame rather than the machine."""

    cause: str
    lasting: bool = True


@dataclass(frozen=True, eq=False)
class Attempt:
    """Calling it gives the outputs (n, responses), or a Failure. `at` words θ for messages."""

    portable: PortableSimulator
    x: Array
    theta: Array
    responses: tuple[str, ...]
    at: str

    def __call__(self) -> Array | Failure:
        simulator = self.portable.open()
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
