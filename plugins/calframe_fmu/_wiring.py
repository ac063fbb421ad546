"""Matches a study's names with an FMU's variables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from calframe import InputError, Signature
from calframe_fmu._experiment import Slot
from calframe_fmu._variables import (
    Catalogue,
    converted,
    is_continuous,
    is_real,
    is_whole,
    split_entry,
)


@dataclass(frozen=True, kw_only=True)
class Link:
    """Carries one column of x, or one entry of θ, to a slot.

    Attributes
    ----------
    levels : tuple
        If the study's levels are text, the FMU's value for each.
    whole : bool
        Whether the FMU takes whole numbers only.
    linear : bool
        Whether, as forcing, it is linear between rows rather than held.
    """

    slot: Slot
    column: int
    levels: tuple[Any, ...]
    whole: bool
    linear: bool

    def value(self, number: float) -> Any:
        if self.levels:
            return self.levels[round(number)]
        return round(number) if self.whole else float(number)


@dataclass(frozen=True, kw_only=True)
class Wiring:
    """Where a study's numbers go. `time` is a column of x, and `values` are the fixed ones."""

    time: int | None
    forcing: tuple[Link, ...]
    settings: tuple[Link, ...]
    parameters: tuple[Link, ...]
    outputs: tuple[Slot, ...]
    values: Mapping[Slot, Any]

    @property
    def links(self) -> tuple[Link, ...]:
        return (*self.parameters, *self.settings, *self.forcing)


def fmu_names(signature: Signature, renamed: Mapping[str, str]) -> dict[str, str]:
    """The FMU's name for each of the study's. A vector's name renames all its entries."""
    used = (*signature.inputs, *signature.parameters, *signature.responses)
    vectors = {split_entry(name)[0] for name in used}
    if stray := [name for name in renamed if name not in used and name not in vectors]:
        raise InputError(f"simulator.variables has {stray[0]!r}, which the study does not name.")
    names = {}
    for name in used:
        vector, brackets = split_entry(name)
        if name in renamed or vector in used:
            names[name] = renamed.get(name, name)
        else:
            names[name] = renamed.get(vector, vector) + brackets
    return names


def _time_input(catalogue: Catalogue, signature: Signature, names: Mapping[str, str]) -> str | None:
    """The input that is no variable of the FMU; of several, one that is called time."""
    others = [name for name in signature.inputs if names[name] == name and not catalogue.has(name)]
    return min(others, key=lambda name: name.lower() not in ("time", "t"), default=None)


def wire(
    catalogue: Catalogue,
    signature: Signature,
    names: Mapping[str, str],
    values: Mapping[str, Any],
    time: str | None,
) -> Wiring:
    """The wiring for the FMU's `names`, and the options `values` and `time`."""
    if time is not None and time not in signature.inputs:
        raise InputError(f"simulator.time is {time!r}, which is not among the inputs.")
    time = time or _time_input(catalogue, signature, names)

    def link(name: str, column: int, role: str) -> Link:
        slot = catalogue.find(names[name], role)
        variable, texts = catalogue[slot], signature.levels.get(name, ())
        if not (texts or is_real(variable) or is_whole(variable)):
            raise InputError(
                f"The FMU's {slot.name!r} is a {variable.type}. Give {role}s.{name} its texts, "
                "as in levels: ['a', 'b']."
            )
        return Link(
            slot=slot,
            column=column,
            levels=tuple(converted(variable, text, f"{role}s.{name}.levels") for text in texts),
            whole=is_whole(variable),
            linear=is_continuous(variable) and not texts,
        )

    inputs = [link(name, j, "input") for j, name in enumerate(signature.inputs) if name != time]
    forcing = tuple(each for each in inputs if time and catalogue[each.slot].causality == "input")
    wiring = Wiring(
        time=None if time is None else signature.inputs.index(time),
        forcing=forcing,
        settings=tuple(each for each in inputs if each not in forcing),
        parameters=tuple(link(name, j, "parameter") for j, name in enumerate(signature.parameters)),
        values=catalogue.start_values(values),
        outputs=tuple(catalogue.find(names[name], "response") for name in signature.responses),
    )
    varied: set[Slot] = set()
    for slot in (each.slot for each in wiring.links):
        if slot in wiring.values:
            raise InputError(f"'{slot}' is in simulator.values, and the study varies it too.")
        if slot in varied:
            raise InputError(
                f"Two of the study's names set the FMU's '{slot}'. Correct simulator.variables."
            )
        varied.add(slot)
    catalogue.check_shapes(wiring.values, varied | set(wiring.outputs))
    return wiring
