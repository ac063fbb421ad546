"""The simulator `fmu`."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from calframe import InputError, Provenance, RunFailed, Signature, Simulator
from calframe_fmu import _notes, _released
from calframe_fmu._comparison import Choice, compare, once, trial_times
from calframe_fmu._description import contents_digest, describe, require_binary, stated_step
from calframe_fmu._experiment import Array, Experiment, Interface, communication_step
from calframe_fmu._host import host_of
from calframe_fmu._setup import FmuSetup
from calframe_fmu._variables import Catalogue
from calframe_fmu._wiring import fmu_names, wire

# By their letters alone, so that the standard's ModelExchange and Co-Simulation do as well.
_INTERFACES: dict[str, Interface | None] = {
    "auto": None,
    "modelexchange": "model_exchange",
    "me": "model_exchange",
    "cosimulation": "co_simulation",
    "cs": "co_simulation",
}
# Raise it whenever the same experiment comes to give other numbers.
_METHOD = 2


def _asked_interface(option: str) -> Interface | None:
    if (letters := re.sub("[-_ ]", "", str(option).lower())) not in _INTERFACES:
        raise InputError(
            f"simulator.interface must be auto, model_exchange or co_simulation, not {option!r}."
        )
    return _INTERFACES[letters]


@dataclass(frozen=True, kw_only=True)
class FmuSimulator(Simulator):
    """An FMU for co-simulation or model exchange, run from its start to the measured times.

    Parameters
    ----------
    path : Path
    variables : mapping, optional
        {study's name: FMU's name}, where they differ.
    values : mapping, optional
        Start values, by the FMU's names, for what is not calibrated. An array takes a list.
    time : str, optional
        The input that is time. By default, the only one that is no variable of the FMU.
    interface : {"auto", "model_exchange", "co_simulation"}
        If the FMU offers both, "auto" compares them once and takes the one that has converged.
    start_time : float, optional
        By default the FMU's own.
    step : float, optional
        The longest step. By default 1/200 of the run at most, or for co-simulation the FMU's own.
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
    interface: str = "auto"
    start_time: float | None = None
    step: float | None = None
    tolerance: float = 1e-10
    timeout: float | None = None
    retry_failed: bool = False
    _setup: FmuSetup | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        sizes = {"step": self.step, "tolerance": self.tolerance, "timeout": self.timeout}
        for key, value in sizes.items():
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"simulator.{key} must be positive, not {value}.")
        _asked_interface(self.interface)

    @property
    def has_memory(self) -> bool:  # type: ignore[override]
        return bool(self._setup and self._setup.wiring.forcing)

    @property
    def limits(self) -> str:  # type: ignore[override]
        return f"timeout={self.timeout}"

    def for_study(self, signature: Signature) -> "FmuSimulator":
        ready = replace(self)
        object.__setattr__(ready, "_setup", self._set_up(signature))
        return ready

    def _candidates(self, description: Any) -> list[Interface]:
        """The interfaces that the FMU offers and the option allows."""
        parts: dict[Interface, Any] = {
            "model_exchange": description.modelExchange,
            "co_simulation": description.coSimulation,
        }
        if not (offered := [interface for interface, part in parts.items() if part]):
            raise InputError(
                f"{self.path} offers neither model exchange nor co-simulation. Export it for one."
            )
        if (asked := _asked_interface(self.interface)) and asked not in offered:
            raise InputError(
                f"simulator.interface is {asked}, but {self.path} offers only {offered[0]}. "
                "Remove that option, or export the FMU again."
            )
        return [asked] if asked else offered

    def _set_up(self, signature: Signature) -> FmuSetup:
        description = describe(self.path)
        require_binary(self.path)
        candidates, names = (
            self._candidates(description),
            fmu_names(signature, self.variables or {}),
        )
        catalogue, usual = Catalogue(self.path, description), description.defaultExperiment
        start = float((usual and usual.startTime) or 0)
        setup = FmuSetup(
            wiring=wire(catalogue, signature, names, self.values or {}, self.time),
            digest=contents_digest(self.path),
            home=signature.folder,
            interface=candidates[0],
            start=start if self.start_time is None else self.start_time,
            stop=float((usual and usual.stopTime) or start + 1),
            step=self.step,
            tolerance=self.tolerance,
        )
        notes, step = [], self.step or stated_step(description)
        if len(candidates) > 1:
            choice = self._choose(setup, step, setup.stop - start)
            setup = replace(setup, interface=choice.interface, hint=_notes.on_failure(choice))
            notes.append(_notes.on_choice(choice))
        if setup.interface == "co_simulation":
            setup = replace(setup, step=step)
        notes += _notes.on_setup(setup, description, signature)

        texts = {names[name]: levels for name, levels in signature.levels.items() if name in names}
        fingerprint = released = _released.fingerprint(setup, step, texts, self.values)
        if not _released.was_right(setup, description, signature):
            fingerprint = json.dumps([_METHOD, setup.interface, setup.step, released])
        return replace(setup, notes=tuple(notes), fingerprint=fingerprint, released=released)

    def _choose(self, setup: FmuSetup, stated: float | None, usual_span: float) -> Choice:
        span = usual_span if usual_span > 0 else 1.0
        step = communication_step(stated, span)
        trial = Experiment(
            start=setup.start,
            times=trial_times(setup.start, setup.start + span, step),
            step=self.step,
            tolerance=self.tolerance,
            values=dict(sorted(setup.wiring.values.items(), key=str)),
            linear={},
            held={},
            outputs=sorted(setup.wiring.outputs, key=str),
        )
        options = trial.start, trial.step, trial.tolerance, trial.values, trial.outputs
        host_for = partial(host_of, self.path, setup.digest, setup.home)
        choose = partial(compare, host_for, trial, step, self.timeout)
        return once(repr((_METHOD, setup.digest, options)), setup.home, choose)

    def notes_for_result(self) -> Sequence[str]:
        return self._setup.notes if self._setup else ()

    def fingerprint(self) -> str | None:
        return self._setup.fingerprint if self._setup else None

    def provenance(self) -> Provenance | None:
        if (setup := self._setup) is None or setup.fingerprint == setup.released:
            return None
        # `released` lets that release's results predict, once the core has checked their values.
        return Provenance(
            fingerprint=setup.fingerprint,
            parts={"the FMU": setup.digest, "the FMU's interface": setup.interface},
            folder=Path(self.path).absolute().parent,
            in_process=False,
            released=setup.released,
            flaw=_released.FLAW,
        )

    def evaluate(self, x: Array, theta: Array) -> Array:
        if (setup := self._setup) is None:
            raise InputError("An FMU needs the study's names. Call for_study first.")
        times, wiring = setup.times(x), setup.wiring
        if times.min() < setup.start:
            raise InputError(
                f"The time {times.min():g} lies before the FMU's start, {setup.start:g}. "
                "Set simulator.start_time."
            )
        outputs = np.empty((len(x), len(wiring.outputs)))
        settings = x[:, [link.column for link in wiring.settings]]
        for setting in np.unique(settings, axis=0):
            rows = np.flatnonzero((settings == setting).all(axis=1))
            rows = rows[np.argsort(times[rows], kind="stable")]
            outputs[rows] = self._run(setup, setup.experiment(x[rows], times[rows], theta))
        return outputs if len(wiring.outputs) > 1 else outputs[:, 0]

    def _run(self, setup: FmuSetup, experiment: Experiment) -> Array:
        host = host_of(self.path, setup.digest, setup.home, setup.interface)
        try:
            return host.run(experiment, self.timeout)
        except RunFailed as error:
            raise RunFailed(f"{error}{setup.hint}") from None
