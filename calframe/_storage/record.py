"""The numbers of a result, as result.json holds them."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from calframe._data.variables import Space

FORMAT_VERSION = 1
_FIELDS: dict[str, Any] = {
    "estimator": str,
    "theta": dict,
    "distance": float | int | None,
    "alternatives": list,
    "warnings": list,
    "simulator_calls": int,
    "diagnostics": dict,
}
# Results without intervals lack these.
_OPTIONAL = (
    "interval",
    "ranges",
    "discrepancy_range",
    "standard_error",
    "error_budget",
    "derived",
    "random",
)


@dataclass(frozen=True, kw_only=True)
class Record:
    """The fields of a `Result`, which describes them."""

    estimator: str
    theta: dict[str, Any]
    interval: dict[str, list[Any]] = field(default_factory=dict)
    ranges: dict[str, list[list[float]]] = field(default_factory=dict, repr=False)
    discrepancy_range: dict[str, list[float]] = field(default_factory=dict, repr=False)
    standard_error: dict[str, float | None] = field(default_factory=dict)
    error_budget: dict[str, dict[str, float | None]] = field(default_factory=dict, repr=False)
    derived: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)
    random: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)
    distance: float
    alternatives: list[dict[str, Any]]
    warnings: list[dict[str, str]]
    simulator_calls: int
    diagnostics: dict[str, Any] = field(repr=False)
    folder: Path | None = field(default=None, compare=False)
    _contents: dict[str, Any] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The contents of result.json."""
        return copy.deepcopy(self._contents)


def record_fields(contents: Mapping[str, Any], folder: Path | None) -> dict[str, Any]:
    """The arguments of a Record. Raises KeyError or TypeError if the `contents` are not one."""
    fields = {name: contents[name] for name in _FIELDS}
    fields |= {name: contents.get(name, {}) for name in _OPTIONAL}
    for name, value in fields.items():
        if not isinstance(value, _FIELDS.get(name, dict)):
            raise TypeError(f"{name} is {value!r:.40}")
    fields = copy.deepcopy(fields)
    # JSON has no infinity, so an end without a limit is null there.
    sides = fields["diagnostics"].get("uncertainty", {}).get("open", {})
    for name in sides.keys() & fields["interval"].keys():
        for ends in (fields["interval"][name], *fields["ranges"].get(name, ())):
            ends[:] = [
                limit if end is None else end
                for end, limit in zip(ends, (-math.inf, math.inf), strict=True)
            ]
    return fields | {"folder": folder, "_contents": contents}


@dataclass(frozen=True)
class Job:
    """One job of a multirun: its record and parameters, or its error and exit code."""

    overrides: list[str]
    record: Record | None = None
    parameters: Space | None = None
    error: str = ""
    code: int = 0
