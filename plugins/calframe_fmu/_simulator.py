"""The simulator `fmu`."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe import InputError, RunFailed, Signature, Simulator
from calframe_fmu._description import contents_digest, describe, find, require_binary
from calframe_fmu._host import host_of

Array = NDArray[np.float64]
_LEAST_STEPS = 200


@dataclass(frozen=True, kw_only=True)
class _Wiring:
    """The FMU's names for a study's. `forcing` and `settings` map them to columns of x."""

    digest: str
    time: int | None
    forcing: dict[str, int]
    settings: dict[str, int]
    parameters: list[str]
    outputs: list[str]
    texts: dict[str, tuple[str, ...]]
    start: float
    stop: float
    step: float | None
    home: Path | None = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class FmuSimulator(Simulator):
    """An FMU for co-simulation or model exchange, run from its start to the measured times.

    Parameters
    ----------
    path : Path
    variables : mapping, optional
        {study's name: FMU's name}, where they differ.
    values : mapping, optional
        Start values, by the FMU's names, for what is not calibrated.
    time : str, optional
        The input that is time. By default, the only one that is no variable of the FMU.
    start_time, step : float, optional
        By default the FMU's own. Without one, the run takes 200 to 500 steps.
    tolerance : float
        The solver's. A usual one would be too rough for differences in θ.
    timeout : float, optional
        Seconds for one run.
    retry_failed : bool
        Whether runs that the store records as failed are made again.
    """

    path: Path
    variables: Mapping[str, str] | None = None
    values: Mapping[str, Any] | None = None
    time: str | None = None
    start_time: float | None = None
    step: float | None = None
    tolerance: float = 1e-10
    timeout: float | None = None
    retry_failed: bool = False
    _wiring: _Wiring | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        sizes = {"step": self.step, "tolerance": self.tolerance, "timeout": self.timeout}
        for key, value in sizes.items():
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"simulator.{key} must be positive, not {value}.")

    @property
    def has_memory(self) -> bool:  # type: ignore[override]
        return bool(self._wiring and self._wiring.forcing and self._wiring.time is not None)

    @property
    def limits(self) -> str:  # type: ignore[override]
        return f"timeout={self.timeout}"

    def for_study(self, signature: Signature) -> "FmuSimulator":
        wired = replace(self)
        object.__setattr__(wired, "_wiring", self._wire(signature))
        return wired

    def _wire(self, signature: Signature) -> _Wiring:
        description, given = describe(self.path), dict(self.variables or {})
        require_binary(self.path)
        used = (*signature.inputs, *signature.parameters, *signature.responses)
        if stray := [name for name in given if name not in used]:
            raise InputError(
                f"simulator.variables has {stray[0]!r}, which the study does not name."
            )
        if self.time is not None and self.time not in signature.inputs:
            raise InputError(f"simulator.time is {self.time!r}, which is not among the inputs.")

        def variable(name: str, role: str) -> Any:
            return find(self.path, description.modelVariables, given.get(name, name), role)

        known = {v.name for v in description.modelVariables if v.causality != "independent"}
        others = [name for name in signature.inputs if given.get(name, name) not in known]
        others.sort(key=lambda name: name.lower() not in ("time", "t"))
        time = self.time or next((name for name in others if name not in given), None)
        inputs = {
            j: variable(name, "input") for j, name in enumerate(signature.inputs) if name != time
        }
        parameters = [variable(name, "parameter").name for name in signature.parameters]
        for name in self.values or ():
            find(self.path, description.modelVariables, name, "value")
            if name in (*parameters, *(v.name for v in inputs.values())):
                raise InputError(f"{name!r} is in simulator.values, and the study varies it too.")
        usual, stepped = description.defaultExperiment, description.coSimulation
        start = float((usual and usual.startTime) or 0)
        step = stepped and (stepped.fixedInternalStepSize or (usual and usual.stepSize))
        forcing = {v.name: j for j, v in inputs.items() if v.causality == "input" and time}
        return _Wiring(
            digest=contents_digest(self.path),
            home=signature.folder,
            time=None if time is None else signature.inputs.index(time),
            forcing=forcing,
            settings={v.name: j for j, v in inputs.items() if v.name not in forcing},
            parameters=parameters,
            outputs=[variable(name, "response").name for name in signature.responses],
            texts={given.get(name, name): own for name, own in signature.levels.items()},
            start=start if self.start_time is None else self.start_time,
            stop=float((usual and usual.stopTime) or start + 1),
            step=self.step or (float(step) if step else None),
        )

    def fingerprint(self) -> str | None:
        return json.dumps([repr(self._wiring), self.values, self.tolerance], sort_keys=True)

    def evaluate(self, x: Array, theta: Array) -> Array:
        if (wiring := self._wiring) is None:
            raise InputError("An FMU needs the study's names. Call for_study first.")
        times = np.full(len(x), wiring.stop) if wiring.time is None else x[:, wiring.time]
        if times.min() < wiring.start:
            raise InputError(
                f"The time {times.min():g} lies before the FMU's start, {wiring.start:g}. "
                "Set simulator.start_time."
            )
        found, settings = np.empty((len(x), len(wiring.outputs))), x[:, [*wiring.settings.values()]]
        for setting in np.unique(settings, axis=0):
            rows = (settings == setting).all(axis=1)
            pairs = zip([*wiring.parameters, *wiring.settings], [*theta, *setting], strict=True)
            values = {k: wiring.texts[k][round(v)] if k in wiring.texts else v for k, v in pairs}
            found[rows] = self._run(wiring, x[rows], times[rows], values)
        return found if len(wiring.outputs) > 1 else found[:, 0]

    def _run(self, wiring: _Wiring, x: Array, times: Array, values: dict[str, Any]) -> Array:
        # Slow to import, and every study loads this plugin.
        from scipy.interpolate import Akima1DInterpolator, CubicSpline

        span = times.max() - wiring.start
        step = wiring.step or _round_below((span or 1) / _LEAST_STEPS)
        signals = None
        if wiring.forcing:
            rows = np.argsort(times, kind="stable")
            columns = [times[rows], *x[rows][:, [*wiring.forcing.values()]].T]
            kinds = [(name, float) for name in ("time", *wiring.forcing)]
            signals = np.array(list(zip(*columns, strict=True)), kinds)
        arguments = {
            "start_time": wiring.start,
            "stop_time": wiring.start + step * max(math.ceil(span / step - 1e-9), 1),
            "output_interval": step,
            "relative_tolerance": self.tolerance,
            "start_values": {**(self.values or {}), **values},
            "input": signals,
            "output": wiring.outputs,
        }
        table = host_of(self.path, wiring.digest, wiring.home).run(arguments, self.timeout)
        steps, outputs = table["time"], np.column_stack([table[name] for name in wiring.outputs])
        if steps[-1] < times.max() - 1e-6 * step:
            raise RunFailed(f"The FMU stopped at the time {steps[-1]:g}, before {times.max():g}.")
        if not np.isfinite(outputs).all():
            raise RunFailed("The FMU gave NaN or infinity.")
        # An event has two rows, and a spline would ring around its jump.
        last = np.append(np.diff(steps) > 1e-9 * step, True)
        smooth = CubicSpline if last.all() else Akima1DInterpolator
        return np.asarray(smooth(steps[last], outputs[last])(np.minimum(times, steps[-1])))


def _round_below(value: float) -> float:
    """The nearest of 1, 2 and 5 times a power of ten, so that round times lie on the steps."""
    power = 10.0 ** math.floor(math.log10(value))
    return power * max(own for own in (1, 2, 5) if own == 1 or own * power <= value)
