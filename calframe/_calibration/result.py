"""The result of a calibration, and its stored form."""

from __future__ import annotations

import copy
import hashlib
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from calframe._base.errors import InputError
from calframe._base.files import write_new

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from calframe._inference.prediction import Prediction
    from calframe._storage.fitted_model import Evidence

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
_OPTIONAL = ("interval", "standard_error", "error_budget")


@dataclass(frozen=True, kw_only=True)
class Result:
    """What `calibrate`, `run` and `load` return.

    Attributes
    ----------
    estimator : str
    theta : dict
        The estimate, by name. A text level is given as its text.
    interval : dict
        The 95% interval [low, high], by name; for text levels, those that remain plausible.
    standard_error : dict
        By name; None for a parameter that the data do not determine.
    error_budget : dict
        By name, the standard errors from "field", "emulator" and "quadrature".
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
    theta: dict[str, Any]
    interval: dict[str, list[Any]] = field(default_factory=dict)
    standard_error: dict[str, float | None] = field(default_factory=dict)
    error_budget: dict[str, dict[str, float | None]] = field(default_factory=dict, repr=False)
    distance: float
    alternatives: list[dict[str, Any]]
    warnings: list[dict[str, str]]
    simulator_calls: int
    diagnostics: dict[str, Any] = field(repr=False)
    folder: Path | None = field(default=None, compare=False)
    _record: dict[str, Any] = field(repr=False)
    _evidence: Evidence | None = field(default=None, repr=False, compare=False)
    _packed: bytes | None = field(default=None, repr=False, compare=False)

    @classmethod
    def _from_record(cls, record: Mapping[str, Any], **private: Any) -> Result:
        plain = _plain({"format_version": FORMAT_VERSION, **record})
        fields = {name: plain[name] for name in _FIELDS}
        fields |= {name: plain.get(name, {}) for name in _OPTIONAL}
        for name, value in fields.items():
            if not isinstance(value, _FIELDS.get(name, dict)):
                raise TypeError(f"{name} is {value!r:.40}")
        return cls(**copy.deepcopy(fields), _record=plain, **private)

    def to_dict(self) -> dict[str, Any]:
        """The contents of result.json."""
        return copy.deepcopy(self._record)

    def predict(
        self,
        x: Any = None,
        target: Literal["reality", "simulator", "observation"] = "reality",
        *,
        level: float = 0.95,
    ) -> Prediction:
        """Predict at new points, with bands. Extrapolation raises a Python warning too.

        Parameters
        ----------
        x : (m, d) array, (m,) array, data frame or mapping of columns
            Omit it for a study with no inputs.
        target : "reality", "simulator" or "observation"
            The calibrated simulator plus its discrepancy, the simulator alone, or a new
            measurement with its noise.
        level : float
            The probability of each band.
        """
        return self._whole().predictor.predict(x, target, level, aloud=True)

    def to_arviz(self) -> Any:
        """A sampler's draws as ArviZ's inference data. Needs the extra `calframe[arviz]`."""
        chains = self._whole().chains
        if not chains:
            raise InputError(
                f"The estimator {self.estimator} has no draws. Use estimator=bayes_ko."
            )
        try:
            import arviz
        except ImportError:
            raise InputError("ArviZ is not installed. Install calframe[arviz].") from None
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=chains)
        return arviz.from_dict({"posterior": chains})

    def figures(self) -> dict[str, Figure]:
        """The report's figures by name, as matplotlib objects."""
        from calframe._report.figures import figures

        return figures(self)

    def write_report(self, path: str | Path) -> Path:
        """Write the report, one HTML page, to a file that must not exist yet. Returns its path."""
        from calframe._report.page import report_page

        write_new(Path(path), report_page(self))
        return Path(path)

    def save(self, folder: str | Path) -> Path:
        """Write result.json and model.npz into `folder`, which must hold neither. Returns it."""
        record = Path(folder, "result.json")
        # result.json comes last: a folder that has it is whole.
        if not record.exists() and (packed := self._pack()) is not None:
            write_new(Path(folder, "model.npz"), packed)
        write_new(record, json.dumps(self._record, indent=2) + "\n")
        return Path(folder)

    def _pack(self, profiles: bool = True) -> bytes | None:
        if self._packed is not None or self._evidence is None:
            return self._packed
        from calframe._storage.archive import pack

        return pack(self._evidence, _owner(self._record), profiles=profiles)

    def _whole(self) -> Evidence:
        if self._evidence is None:
            raise InputError(
                f"{self.folder or 'This result'} has no model.npz, which predictions and figures "
                "need. Restore it, or run the study again."
            )
        return self._evidence

    def _repr_html_(self) -> str:
        from calframe._report.page import summary_html

        return summary_html(self)

    def __reduce__(self) -> tuple[Any, ...]:
        # The evidence holds the user's functions, which may not pickle; its stored form does.
        return _restore, (self._record, self._pack(), self.folder)


def _owner(record: Mapping[str, Any]) -> str:
    """What ties a model.npz to its result.json."""
    marks = json.dumps([record["estimator"], record["theta"], record["checksums"]], sort_keys=True)
    return hashlib.sha256(marks.encode()).hexdigest()


def _restore(
    record: Mapping[str, Any], packed: bytes | None, folder: Path | None, simulator: Any = None
) -> Result:
    evidence = None
    if packed is not None:
        from calframe._storage.archive import unpack

        evidence = unpack(Path(folder or "", "model.npz"), packed, _owner(record), simulator)
    return Result._from_record(record, folder=folder, _evidence=evidence, _packed=packed)


def load(folder: str | Path, *, simulator: Callable[..., Any] | None = None) -> Result:
    """Read the result in a run folder.

    Predictions call the study's simulator if it is still there and unchanged, and otherwise use
    a stored table of it. `simulator` gives the function to call instead.
    """
    path, model = Path(folder, "result.json"), Path(folder, "model.npz")
    try:
        record = json.loads(path.read_bytes())
        version = record["format_version"]
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this calframe reads up to "
                f"{FORMAT_VERSION}. Upgrade calframe."
            )
        return _restore(
            record, model.read_bytes() if model.exists() else None, Path(folder), simulator
        )
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename}: {error.strerror}. Give a run folder."
        ) from None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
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
