"""An instance of an FMU, with the same few methods for FMI 1, 2 and 3."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import fmi2Discard, fmi2LastSuccessfulTime, fmi2Terminated
from fmpy.simulation import apply_start_values, instantiate_fmu

from calframe_fmu._experiment import Experiment, Interface, Slot
from calframe_fmu._variables import is_structural, position, shape_of

_FMI_TYPES = {"model_exchange": "ModelExchange", "co_simulation": "CoSimulation"}
# An event whose iteration has not settled by then never will. Chosen.
_MOST_ITERATIONS = 10_000


@dataclass
class _Group:
    """Variables of one type, which one call gets or sets. `offsets` is by value reference."""

    offsets: dict[int, int] = field(default_factory=dict)
    values: list[Any] = field(default_factory=list)


class Port:
    """Reads or writes some slots, with one call for each type."""

    def __init__(self, instance: "Instance", slots: Iterable[Slot]) -> None:
        self._fmu, self._version = instance.fmu, instance.version
        self._groups: dict[str, _Group] = {}
        self._places: list[tuple[_Group, int]] = []
        for slot in slots:
            variable = instance.variables[slot.name]
            kind, shape = variable.type, variable.shape or ()
            if kind == "Enumeration":
                kind = "Int64" if self._version == 3 else "Integer"
            group = self._groups.setdefault(kind, _Group())
            if variable.valueReference not in group.offsets:
                group.offsets[variable.valueReference] = len(group.values)
                group.values += [None] * math.prod(shape)
            offset = group.offsets[variable.valueReference]
            self._places.append((group, offset + position(slot, shape)))

    def _fetch(self, kind: str, group: _Group) -> list[Any]:
        sizes = (len(group.values),) if self._version == 3 else ()
        return list(getattr(self._fmu, f"get{kind}")(list(group.offsets), *sizes))

    def read(self) -> list[Any]:
        for kind, group in self._groups.items():
            group.values = self._fetch(kind, group)
        return [group.values[place] for group, place in self._places]

    def write(self, values: Sequence[Any]) -> None:
        for (group, place), value in zip(self._places, values, strict=True):
            group.values[place] = value
        for kind, group in self._groups.items():
            if None in group.values:
                # An array is set as a whole, and its other entries keep what the FMU has.
                pairs = zip(group.values, self._fetch(kind, group), strict=True)
                group.values = [old if new is None else new for new, old in pairs]
            setter = getattr(self._fmu, f"set{kind}")
            if self._version == 1:  # FMPy cannot set several of its Booleans at once
                for reference, value in zip(group.offsets, group.values, strict=True):
                    setter([reference], [value])
            else:
                setter(list(group.offsets), group.values)


class Instance:
    """The FMU that is unpacked in `folder`.

    Attributes
    ----------
    next_event : float
        Under model exchange, the time of the next time event; infinite if none is due.
    ended : bool
        Whether the FMU has asked to end the simulation.
    linear, held, outputs : Port
        Those of the experiment that it was last initialised for.
    """

    def __init__(self, folder: str, description: Any, interface: Interface) -> None:
        self.description, self.version = description, int(description.fmiVersion[0])
        self.variables = {variable.name: variable for variable in description.modelVariables}
        self.fmu = instantiate_fmu(folder, description, _FMI_TYPES[interface])
        self._exchange = interface == "model_exchange"
        self.next_event, self.ended = math.inf, False

    def initialise(self, experiment: Experiment, stop: float) -> None:
        fmu, start = self.fmu, experiment.start
        tolerance = None if self._exchange else experiment.tolerance
        self.next_event, self.ended = math.inf, False
        if self.version == 1 and self._exchange:
            fmu.setTime(start)
        elif self.version == 2:
            fmu.setupExperiment(tolerance=tolerance, startTime=start, stopTime=stop)
        self._set_start_values(experiment.values)
        if self.version == 2:
            fmu.enterInitializationMode()
        elif self.version == 3:
            fmu.enterInitializationMode(tolerance=tolerance, startTime=start, stopTime=stop)
        self.outputs = Port(self, experiment.outputs)
        self.linear, self.held = Port(self, experiment.linear), Port(self, experiment.held)
        self.force(experiment, 0)
        if self.version > 1:
            fmu.exitInitializationMode()
            if self._exchange:
                self.settle()
        elif self._exchange:
            *_, self.ended, timed, time = fmu.initialize()
            self.next_event = time if timed else math.inf
        else:
            fmu.initialize(tStart=start, stopTime=stop)

    def _set_start_values(self, values: Mapping[Slot, Any]) -> None:
        structural = [slot for slot in values if is_structural(self.variables[slot.name])]
        for variable in self.variables.values():
            if variable.dimensions:
                variable.shape = shape_of(variable, values)
        # A size that stays is not set: that costs time, and some FMUs cannot be configured.
        changed = {
            s: values[s] for s in structural if str(values[s]) != self.variables[s.name].start
        }
        if changed:
            self.fmu.fmi3EnterConfigurationMode(self.fmu.component)
            self._set(changed)
            self.fmu.fmi3ExitConfigurationMode(self.fmu.component)
        self._set({slot: value for slot, value in values.items() if slot not in structural})

    def _set(self, values: Mapping[Slot, Any]) -> None:
        """Whole variables first, so that single entries overrule them."""
        entries = {
            slot: value
            for slot, value in values.items()
            if self.variables[slot.name].dimensions and not isinstance(value, list)
        }
        whole = {slot.name: value for slot, value in values.items() if slot not in entries}
        apply_start_values(self.fmu, self.description, whole)
        Port(self, entries).write(list(entries.values()))

    def force(self, experiment: Experiment, row: int) -> None:
        """Set the inputs to those of one row."""
        self.linear.write(experiment.linear_at(row))
        self.held.write(experiment.held_at(row))

    def sizes(self) -> tuple[int, int]:
        """The numbers of continuous states and of event indicators."""
        description = self.description
        if self.version < 3:
            return description.numberOfContinuousStates, description.numberOfEventIndicators
        states, indicators = (
            sum(math.prod(unknown.variable.shape) for unknown in unknowns)
            for unknowns in (description.derivatives, description.eventIndicators)
        )
        return states, indicators

    def complete_step(self) -> bool:
        """Tell it that the solver has accepted a step. Returns whether it asks for an event."""
        if self.version == 1:
            return bool(self.fmu.completedIntegratorStep())
        event, self.ended = self.fmu.completedIntegratorStep()
        return bool(event)

    def enter_event(self) -> None:
        if self.version > 1:
            self.fmu.enterEventMode()

    def settle(self) -> None:
        """Iterate the discrete states at an event, and return to continuous time."""
        for _ in range(_MOST_ITERATIONS):
            if self.version == 1:
                settled, _, _, self.ended, timed, time = self.fmu.eventUpdate()
            else:
                name = "newDiscreteStates" if self.version == 2 else "updateDiscreteStates"
                again, self.ended, _, _, timed, time = getattr(self.fmu, name)()
                settled = not again
            if settled or self.ended:
                break
        else:
            raise RuntimeError("its discrete states never settle at an event")
        self.next_event = time if timed else math.inf
        if self.version > 1 and not self.ended:
            self.fmu.enterContinuousTimeMode()

    def do_step(self, time: float, until: float) -> float:
        """One step of co-simulation. Returns the time reached: `until`, unless it has `ended`."""
        try:
            answer = self.fmu.doStep(time, until - time)
        except FMICallException as error:
            discarded = self.version == 2 and error.status == fmi2Discard
            if not (discarded and self.fmu.getBooleanStatus(fmi2Terminated)):
                raise
            self.ended = True
            return float(self.fmu.getRealStatus(fmi2LastSuccessfulTime))
        if self.version == 3:
            _, self.ended, _, reached = answer
        return float(reached) if self.ended else until
