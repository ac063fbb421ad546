"""The result of a calibration, and its stored form."""

import copy
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from calframe._errors import InputError
from calframe._files import write_new

FORMAT_VERSION = 1
_FIELDS = (
    "estimator",
    "theta",
    "distance",
    "alternatives",
    "warnings",
    "simulator_calls",
    "diagnostics",
)


@dataclass(frozen=True, kw_only=True)
class Result:
    """What `calibrate`, `run` and `load` return.

    Attributes
    ----------
    estimator : str
    theta : dict
        The estimate, by name.
    distance : float
        The norm of the difference between reality and the simulator there, in the user's units.
    alternatives : list of dict
        The other local minima, best first, each with "theta" and "distance".
    warnings : list of dict
        Each has a "code" and a "message".
    simulator_calls : int
    diagnostics : dict
    folder : Path or None
        The run folder it was written to by `run`, or read from by `load`.
    """

    estimator: str
    theta: dict[str, float]
    distance: float
    alternatives: list[dict[str, Any]]
    warnings: list[dict[str, str]]
    simulator_calls: int
    diagnostics: dict[str, Any] = field(repr=False)
    folder: Path | None = field(default=None, compare=False)
    _record: dict[str, Any] = field(repr=False)

    @classmethod
    def _from_record(cls, record: Mapping[str, Any], folder: Path | None = None) -> "Result":
        plain = _plain({"format_version": FORMAT_VERSION, **record})
        fields = {name: copy.deepcopy(plain[name]) for name in _FIELDS}
        return cls(**fields, folder=folder, _record=plain)

    def to_dict(self) -> dict[str, Any]:
        """The contents of result.json."""
        return copy.deepcopy(self._record)

    def save(self, folder: str | Path) -> Path:
        """Write result.json into `folder`, which must not hold one yet. Returns the folder."""
        write_new(Path(folder, "result.json"), json.dumps(self._record, indent=2) + "\n")
        return Path(folder)


def load(folder: str | Path) -> Result:
    """Read the result in a run folder."""
    path = Path(folder, "result.json")
    try:
        record = json.loads(path.read_bytes())
        version = record["format_version"]
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this calframe reads up to "
                f"{FORMAT_VERSION}. Upgrade calframe."
            )
        return Result._from_record(record, Path(folder))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give a run folder.") from None
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore it, or run again.") from None


def _plain(value: Any) -> Any:
    """`value` in JSON's types, which have no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
