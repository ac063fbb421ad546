"""The CVODE that comes with FMPy, taken one step at a time."""

from collections.abc import Callable
from ctypes import byref, c_double, c_void_p
from typing import Any

from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import fmi2Discard
from fmpy.simulation import Input
from fmpy.sundials import CVodeSolver
from fmpy.sundials.cvode import CV_ROOT_RETURN, CVode
from fmpy.sundials.libraries import sundials_cvode

from calframe_fmu._instance import Instance

# From cvode.h, which FMPy binds only in part.
_CV_ONE_STEP, _CV_TSTOP_RETURN = 2, 1
_set_stop_time = sundials_cvode.CVodeSetStopTime
_set_stop_time.argtypes = [c_void_p, c_double]


class Solver(CVodeSolver):  # type: ignore[misc]
    """Integrates an instance's states. Its times count from the start, to keep their precision.

    FMPy's own stepping runs past events and changes of the forcing, does not tell the FMU of each
    accepted step, and carries on with stale derivatives when the FMU reports an error.
    """

    def __init__(
        self,
        instance: Instance,
        set_time: Callable[[float], None],
        longest_step: float,
        tolerance: float,
    ) -> None:
        fmu, version = instance.fmu, instance.version
        states, indicators = instance.sizes()
        self._error: Exception | None = None
        super().__init__(
            nx=states,
            nz=indicators,
            get_x=fmu.getContinuousStates,
            set_x=fmu.setContinuousStates,
            get_dx=fmu.getContinuousStateDerivatives if version == 3 else fmu.getDerivatives,
            get_z=fmu.getEventIndicators,
            get_nominals=(
                fmu.getNominalsOfContinuousStates if version > 1 else fmu.getNominalContinuousStates
            ),
            set_time=set_time,
            input=Input(fmu, instance.description, None),
            startTime=0.0,
            maxStep=longest_step,
            relativeTolerance=tolerance,
        )

    def _guarded(self, callback: Callable[..., int], arguments: tuple[Any, ...]) -> int:
        """No exception can pass through C. CVODE tries a shorter step at 1, and gives up at -1."""
        try:
            return callback(*arguments)
        except Exception as error:
            self._error = error
            return 1 if isinstance(error, FMICallException) and error.status == fmi2Discard else -1

    def f(self, *arguments: Any) -> int:
        return self._guarded(super().f, arguments)

    def g(self, *arguments: Any) -> int:
        return self._guarded(super().g, arguments)

    def step_towards(self, goal: float) -> tuple[float, bool]:
        """The time after one step, which never passes `goal`, and whether an indicator crossed."""
        reached, self._error = c_double(), None
        _set_stop_time(self.cvode_mem, goal)
        flag = CVode(self.cvode_mem, goal, self.x, byref(reached), _CV_ONE_STEP)
        if flag < 0:
            said = self.error_info[-1] if self.error_info else f"code {flag}"
            raise self._error or RuntimeError(f"the solver gave up: {said}")
        return goal if flag == _CV_TSTOP_RETURN else reached.value, flag == CV_ROOT_RETURN

    def hand_over_states(self) -> None:
        """Give the FMU the accepted states, in place of the last ones that were tried."""
        if not self.discrete:
            self.set_x(self.px, self.nx)
