"""An FMU's variables: finding them by name, their shapes, and the values that they take."""

import difflib
import math
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from calframe import InputError
from calframe_fmu._experiment import Slot

_ENTRY = re.compile(r"(.+?)((?:\[\s*\d+\s*(?:,\s*\d+\s*)*\])+)")
_TRUTHS = {
    "true": True,
    "false": False,
    "on": True,
    "off": False,
    "yes": True,
    "no": False,
    "1": True,
    "0": False,
}
# How many of an FMU's names an error lists. Chosen.
_MOST_LISTED = 12


def is_real(variable: Any) -> bool:
    return variable.type in ("Real", "Float64", "Float32")


def is_whole(variable: Any) -> bool:
    return bool(variable.type.startswith(("Int", "UInt", "Enumeration", "Boolean")))


def is_continuous(variable: Any) -> bool:
    return is_real(variable) and variable.variability == "continuous"


def is_structural(variable: Any) -> bool:
    return bool(variable.causality == "structuralParameter")


def is_settable(variable: Any) -> bool:
    """Whether a value that is given before the start counts: a parameter's, or a state's."""
    given = variable.start is not None or variable.causality in ("parameter", "input")
    return given and variable.variability != "constant" and variable.initial != "calculated"


def split_entry(name: str) -> tuple[str, str]:
    """The name of an array, and the brackets after it; these are empty if there are none."""
    match = _ENTRY.fullmatch(name)
    return (match[1], match[2]) if match else (name, "")


def shape_of(variable: Any, values: Mapping[Slot, Any]) -> tuple[int, ...]:
    """Its shape once the structural parameters among the `values` are set."""
    return tuple(
        int(values.get(Slot(axis.variable.name), axis.variable.start))
        if axis.start is None
        else int(axis.start)
        for axis in variable.dimensions
    )


def position(slot: Slot, shape: tuple[int, ...]) -> int:
    """The place of a slot among the numbers of its variable. Raises InputError if it has none."""
    if not slot.index and math.prod(shape) == 1:
        return 0
    with suppress(ValueError):
        return int(np.ravel_multi_index(slot.index, shape))
    if not math.prod(shape):
        raise InputError(f"The array {slot.name!r} is empty. Raise the parameter that sizes it.")
    first, last = Slot(slot.name, (0,) * len(shape)), Slot(slot.name, tuple(n - 1 for n in shape))
    raise InputError(
        f"{str(slot)!r} is not one entry of the FMU's array {slot.name!r}, of shape {shape}. "
        f"Name one from {first} to {last}."
    )


def _meanings(variable: Any) -> Mapping[str, Any]:
    """The words that stand for its values."""
    if variable.type == "Boolean":
        return _TRUTHS
    items = variable.declaredType.items if variable.declaredType else ()
    # FMI 1 numbers the items by their places.
    return {item.name: int(item.value or place) for place, item in enumerate(items, 1)}


def converted(variable: Any, value: Any, where: str) -> Any:
    """A number or a text as the value of a scalar or an entry. `where` is its key in the study."""
    if not (is_real(variable) or is_whole(variable)):
        return str(value)
    meanings = _meanings(variable)
    word = str(value).strip().lower() if variable.type == "Boolean" else str(value)
    if word in meanings:
        return meanings[word]
    with suppress(TypeError, ValueError):
        number = float(value)
        if is_real(variable):
            return number
        if number.is_integer() and (not meanings or number in meanings.values()):
            return value if isinstance(value, int) else int(number)
    wanted = "a number" if is_real(variable) else "a whole number"
    raise InputError(
        f"{where} has {value!r}, which the FMU's {variable.type} {variable.name!r} cannot take. "
        f"Write {'one of ' + ', '.join(meanings) if meanings else wanted}."
    )


class Catalogue:
    """The variables of the FMU at `path`."""

    def __init__(self, path: Path, description: Any) -> None:
        self._path = path
        self._variables = {variable.name: variable for variable in description.modelVariables}

    def __getitem__(self, slot: Slot) -> Any:
        return self._variables[slot.name]

    def _parse(self, name: str) -> Slot | None:
        # Before FMI 3 there are no arrays, and x[1] is the whole name of a scalar.
        if name in self._variables:
            return Slot(name)
        array, brackets = split_entry(name)
        if array in self._variables and self._variables[array].dimensions:
            return Slot(array, tuple(map(int, re.findall(r"\d+", brackets))))
        return None

    def has(self, name: str) -> bool:
        """Whether it names a variable other than time, or an entry of one."""
        slot = self._parse(name)
        return slot is not None and self[slot].causality != "independent"

    def find(self, name: str, role: str) -> Slot:
        """The variable or entry that serves as a study's `role`."""
        if (slot := self._parse(name)) is None:
            near = difflib.get_close_matches(name, self._variables, 1)
            some = ", ".join([*self._variables][:_MOST_LISTED])
            hint = f"Did you mean {near[0]!r}?" if near else f"It has {some}."
            raise InputError(
                f"{self._path} has no variable {name!r} for that {role}. {hint} "
                "simulator.variables maps a study's names to the FMU's."
            )
        variable = self[slot]
        if role == "response" and not (is_real(variable) or is_whole(variable)):
            raise InputError(
                f"{name!r} in {self._path} is a {variable.type}, so it cannot be a response. "
                "Name a number, a Boolean or an enumeration."
            )
        if role != "response" and not is_settable(variable):
            raise InputError(
                f"{name!r} in {self._path} is computed or constant, so it cannot be that {role}. "
                "Name a parameter, an input or the start of a state."
            )
        return slot

    def start_values(self, given: Mapping[str, Any]) -> dict[Slot, Any]:
        """`simulator.values` in the FMU's types. A whole array becomes a flat list."""
        slots = {self.find(name, "value"): value for name, value in given.items()}
        return {slot: self._start_value(slot, value) for slot, value in slots.items()}

    def _start_value(self, slot: Slot, value: Any) -> Any:
        variable, where = self[slot], f"simulator.values.{slot}"
        if variable.dimensions and not slot.index:
            entries = value.split() if isinstance(value, str) else np.array(value, object).flat
            return [converted(variable, entry, where) for entry in entries]
        if isinstance(value, tuple) and not slot.index:
            return value  # a number and its unit, which FMPy converts
        return converted(variable, value, where)

    def check_shapes(self, values: Mapping[Slot, Any], slots: Collection[Slot]) -> None:
        """Refuse `values` and `slots` that do not fit, unless one of the slots sizes that array."""
        for slot in (*values, *slots):
            variable = self[slot]
            sizes = [Slot(axis.variable.name) for axis in variable.dimensions if axis.start is None]
            if not variable.dimensions or any(size in slots for size in sizes):
                continue
            shape = shape_of(variable, values)
            if slot.index or slot in slots:
                position(slot, shape)
            elif len(values[slot]) != math.prod(shape):
                raise InputError(
                    f"simulator.values.{slot} has {len(values[slot])} entries, but that array has "
                    f"the shape {shape}. Give all of them, or name single ones, as in "
                    f"{Slot(slot.name, (0,) * len(shape))}."
                )
