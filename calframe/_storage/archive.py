"""model.npz: a result's fitted model as arrays and one JSON tree, with nothing pickled."""

import io
import json
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._base.expressions import parse_constraints
from calframe._base.files import require_version
from calframe._data.curves import Curves
from calframe._data.labelling import Labelling
from calframe._data.noise import Noise, known_sd, row_noise
from calframe._data.noise_model import NoiseData
from calframe._data.observations import Observations
from calframe._data.readings import Readings
from calframe._data.responses import ResponseLayout
from calframe._data.series import Series
from calframe._data.times import TimeAxis
from calframe._data.variable import Focus, Variable
from calframe._data.variables import Space
from calframe._intervals.local_model import Linearised
from calframe._likelihood.discrepancy_model import DiscrepancyData
from calframe._linearisation.stencil import Stencil
from calframe._prediction.discrepancy import FittedDiscrepancy
from calframe._prediction.discrepancy_shape import DiscrepancyShape
from calframe._prediction.new_measurement import FittedNoise
from calframe._reality.anchored import Anchor, AnchoredReality
from calframe._reality.averaging import Components
from calframe._reality.spectrum import Spectrum
from calframe._simulation.model import Multiplied
from calframe._storage.fitted_model import FittedModel
from calframe._storage.restoration import restore_predictor
from calframe._surrogates.choice import Origin, Refittable
from calframe._surrogates.emulator import Emulator, Patch, ResponseEmulator
from calframe._surrogates.kernels import Kernel, LostKernel
from calframe._surrogates.process import Process
from calframe._surrogates.tabulation import TabulatedModel, tabulate

FORMAT_VERSION = 3


def _noise_sd(readings: Readings) -> Array | str:
    return "estimate" if (sd := known_sd(readings.noise)) is None else sd


def _readings(
    name: str, x: Array, y: Array, noise_sd: Array | str, censored: Array | None = None
) -> Readings:
    noise = row_noise(None if isinstance(noise_sd, str) else noise_sd, len(y))
    return Readings(name, x, y, noise, np.arange(len(y)), censored)


def _discrepancy(
    relative: Array, counts: Array, correlation: Array | None = None, **rest: Any
) -> FittedDiscrepancy:
    noise = Noise(variance=relative, known=False, counts=counts, correlation=correlation)
    return FittedDiscrepancy(noise=noise, **rest)


def _anchored(**fields: Any) -> AnchoredReality:
    return AnchoredReality(surrogates=fields.pop("own"), **fields)


def _space(variables: Sequence[Variable], constraints: Sequence[str] = ()) -> Space:
    return Space(variables, parse_constraints(constraints, [v.name for v in variables]))


# The stored format: each kind of object, and its fields. Changing one needs a new version.
_KINDS: dict[str, tuple[Any, str]] = {
    "anchor": (Anchor, "layout stencil origin span linear mixing"),
    "anchored": (AnchoredReality, "anchor spectra components degrees_of_freedom extremes own"),
    "components": (Components, "weights spectrum ratios variances shifts roots"),
    "correction": (
        FittedDiscrepancy,
        "x y relative counts correlation kernel trend scales signal level emulated shape",
    ),
    "correction_data": (DiscrepancyData, "points counts names origin spans sources trend"),
    "correction_shape": (DiscrepancyShape, "name options kernel data values nodes sums"),
    "curves": (Curves, "axes values"),
    "experiments": (Series, "inputs axes x points group name labels clock along ordered"),
    "focus": (Focus, "centre spread"),
    "kernel": (Kernel, "family nu phi"),
    "labelling": (Labelling, "parameters per inputs taken random"),
    "lost_kernel": (LostKernel, "family nu phi"),
    "layout": (ResponseLayout, "inputs responses factors series knees offered labelling"),
    "linearised": (Linearised, "stencil moves extremes"),
    "noise": (FittedNoise, "name data points values degrees_of_freedom options"),
    "noise_data": (NoiseData, "y sd columns group row total source"),
    "observations": (Observations, "x y counts variance scatter"),
    "origin": (Origin, "name options data seed witness state"),
    "part": (ResponseEmulator, "along curves terms remainder"),
    "patch": (Patch, "parts centre metric core origin frame"),
    "process": (
        Process,
        "kernel origin scales points diagonal weights trend spread signal noise_sd",
    ),
    "series": (Readings, "name x y noise_sd censored"),
    "space": (Space, "variables constraints"),
    "spectrum": (Spectrum, "kernel scales points basis singular projections rest"),
    "stencil": (Stencil, "thetas steps"),
    "table": (TabulatedModel, "layout curves scores measured exact thetas"),
    "time": (TimeAxis, "unit origin format"),
    "variable": (Variable, "name low high levels log labels one_hot integer focus time period"),
}
# Stored fields that are not attributes of the same name, and how their objects are made again.
_GETTERS: dict[tuple[str, str], Callable[[Any], Any]] = {
    ("correction", "relative"): attrgetter("noise.variance"),
    ("correction", "correlation"): attrgetter("noise.correlation"),
    ("correction", "counts"): attrgetter("noise.counts"),
    ("anchored", "own"): attrgetter("surrogates"),
    ("series", "noise_sd"): _noise_sd,
    ("space", "constraints"): lambda space: [
        *dict.fromkeys(c.slack.text for c in space.constraints)
    ],
}
_MAKERS: dict[str, Any] = {
    "anchored": _anchored,
    "correction": _discrepancy,
    "series": _readings,
    "space": _space,
}
_SHARED = ("space", "rho", "readings", "chains", "checks", "residuals", "plugins")
_DAMAGE: Any = (BadZipFile, EOFError, OSError, ValueError, KeyError, TypeError, AttributeError)
_DAMAGE += (NotImplementedError,)  # an unknown compression


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name := f"a{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, Mapping):
        return {"items": {key: _encode(item, arrays) for key, item in value.items()}}
    return _encode_object(value.origin if isinstance(value, Refittable) else value, arrays)


def _encode_object(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, Kernel) and value.overridden:
        return {"lost_kernel": {"family": value.family, "nu": value.nu, "phi": value.phi}}
    for kind, (cls, fields) in _KINDS.items():
        if isinstance(value, cls):
            getters = {key: _GETTERS.get((kind, key), attrgetter(key)) for key in fields.split()}
            return {kind: {key: _encode(get(value), arrays) for key, get in getters.items()}}
    return value.item() if isinstance(value, np.generic) else value


def _decode(node: Any, arrays: Mapping[str, Any]) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    ((kind, body),) = node.items()
    if kind == "array":
        return arrays[body]
    fields = {key: _decode(item, arrays) for key, item in body.items()}
    return fields if kind == "items" else _MAKERS.get(kind, _KINDS[kind][0])(**fields)


def pack(fitted: FittedModel, owner: str, *, profiles: bool) -> bytes:
    """The contents of model.npz. Profiles cost simulator calls, so they can be left out.

    `owner` identifies the result that it belongs to.
    """
    predictor, layout = fitted.predictor, fitted.predictor.layout
    inner = predictor.model.model if isinstance(predictor.model, Multiplied) else predictor.model
    emulator = inner if isinstance(inner, Emulator) else None
    # A plugin may be gone when the folder is opened, and a table then stands in.
    whole = emulator and not any(isinstance(term, Refittable) for term in emulator.terms)
    measured = np.vstack([discrepancy.x for discrepancy in predictor.discrepancies])
    table = (
        None
        if whole
        else tabulate(predictor.model.remembering(), layout, predictor.evaluated, measured)
    )
    recipe = fitted.recipe()
    witness = None
    if recipe and table:
        witness = table.measured, table.exact
    elif recipe:
        witness = measured, predictor.model.at(measured).mean(predictor.evaluated[:1])[0]
    tree = {
        "witness": witness and (*witness, predictor.evaluated[:1]),
        "layout": layout,
        "thetas": predictor.thetas,
        "posterior": predictor.posterior,
        "corrections": predictor.discrepancies,
        "linearised": predictor.linearised,
        "reality": predictor.reality,
        "noises": predictor.noises,
        "emulator": emulator and emulator.parts,
        "patches": emulator.patches if emulator else (),
        "table": table,
        "profiles": fitted.profiles if profiles else {},
        **dict(zip(_SHARED, attrgetter(*_SHARED)(fitted), strict=True)),
    }
    arrays: dict[str, Any] = {}
    index = {"format_version": FORMAT_VERSION, "owner": owner, "tree": _encode(tree, arrays)}
    text = json.dumps(index | {"simulator": recipe}).encode()
    np.savez(file := io.BytesIO(), index=np.frombuffer(text, np.uint8), **arrays)
    return file.getvalue()


def _migrate_1(tree: dict[str, Any]) -> None:
    """Version 1 had draws of θ alone, and its table had a row for each."""
    tree |= {"linearised": None, "reality": None, "readings": tree.pop("series")}
    tree |= {"noises": [], "plugins": [], "residuals": {"items": {}}}
    tree["witness"] = None
    if tree["table"] is not None:
        table = tree["table"]["table"]
        table["thetas"] = tree["thetas"]
        tree["witness"] = [table["measured"], table["exact"], tree["thetas"]]


def unpack(
    path: Path, contents: bytes, owner: str, simulator: Callable[..., Any] | None
) -> FittedModel:
    """The fitted model in the `contents` of `path`. `simulator` replaces the one that it names."""
    try:
        with np.load(io.BytesIO(contents), allow_pickle=False) as arrays:
            index = json.loads(arrays["index"].tobytes())
            require_version(path, index["format_version"], FORMAT_VERSION)
            if index["owner"] != owner:
                raise InputError(
                    f"{path} belongs to another run than the result.json beside it. "
                    "Restore the one that was saved with it, or remove it."
                )
            if index["format_version"] == 1:
                _migrate_1(index["tree"]["items"])
            if index["format_version"] < 3:
                index["tree"]["items"]["patches"] = []
            tree = _decode(index["tree"], arrays)
        return FittedModel(
            **{key: tree[key] for key in _SHARED},
            make_predictor=lambda: restore_predictor(
                tree, index["simulator"], simulator, path.parent
            ),
            make_profiles=lambda: tree["profiles"],
        )
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged ({error!r:.80}). Restore it, or run again.") from None
