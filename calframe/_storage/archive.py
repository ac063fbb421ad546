"""model.npz: a result's fitted model as arrays and one JSON tree, with nothing pickled."""

import io
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._base.expressions import parse_constraints
from calframe._base.files import require_version
from calframe._base.project import Project, collecting_folders
from calframe._data.curves import Curves
from calframe._data.noise import Noise, known_sd, row_noise
from calframe._data.noise_model import NoiseData
from calframe._data.observations import Observations
from calframe._data.readings import Readings
from calframe._data.responses import ResponseLayout
from calframe._data.series import Series
from calframe._data.times import TimeAxis
from calframe._data.variables import Focus, Space, Variable
from calframe._intervals.local_model import Linearised
from calframe._likelihood.discrepancy_model import DiscrepancyData
from calframe._linearisation.stencil import Stencil
from calframe._prediction.discrepancy import FittedDiscrepancy
from calframe._prediction.discrepancy_shape import DiscrepancyShape
from calframe._prediction.new_measurement import FittedNoise
from calframe._prediction.predictor import Predictor
from calframe._reality.anchored import Anchor, AnchoredReality
from calframe._reality.averaging import Components
from calframe._reality.spectrum import Spectrum
from calframe._registry.registry import Registry
from calframe._simulation.caller import Caller
from calframe._simulation.direct import DirectModel
from calframe._simulation.integers import between_integers
from calframe._simulation.model import Model, Multiplied, signature_of
from calframe._simulation.simulator import Simulator
from calframe._storage.fitted_model import FittedModel
from calframe._storage.recipe import read_recipe, relocate, with_model, with_shape, with_surrogates
from calframe._surrogates.choice import Origin, Refittable
from calframe._surrogates.emulator import Emulator, ResponseEmulator
from calframe._surrogates.kernels import Kernel, LostKernel
from calframe._surrogates.process import Process
from calframe._surrogates.tabulation import TabulatedModel, tabulate

FORMAT_VERSION = 2


def _noise_sd(readings: Readings) -> Array | str:
    return "estimate" if (sd := known_sd(readings.noise)) is None else sd


def _readings(name: str, x: Array, y: Array, noise_sd: Array | str) -> Readings:
    noise = row_noise(None if isinstance(noise_sd, str) else noise_sd, len(y))
    return Readings(name, x, y, noise, np.arange(len(y)))


def _discrepancy(
    relative: Array, counts: Array, correlation: Array | None = None, **rest: Any
) -> FittedDiscrepancy:
    noise = Noise(variance=relative, known=False, counts=counts, correlation=correlation)
    return FittedDiscrepancy(noise=noise, **rest)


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
    "lost_kernel": (LostKernel, "family nu phi"),
    "layout": (ResponseLayout, "inputs responses factors series"),
    "linearised": (Linearised, "stencil moves extremes"),
    "noise": (FittedNoise, "name data points values degrees_of_freedom options"),
    "noise_data": (NoiseData, "y sd columns group row total source"),
    "observations": (Observations, "x y counts variance scatter"),
    "origin": (Origin, "name options data seed witness state"),
    "part": (ResponseEmulator, "along curves terms remainder"),
    "process": (
        Process,
        "kernel origin scales points diagonal weights trend spread signal noise_sd",
    ),
    "series": (Readings, "name x y noise_sd"),
    "space": (Space, "variables constraints"),
    "spectrum": (Spectrum, "kernel scales points basis singular projections rest"),
    "stencil": (Stencil, "thetas steps"),
    "table": (TabulatedModel, "layout curves scores measured exact thetas"),
    "time": (TimeAxis, "unit origin format"),
    "variable": (Variable, "name low high levels log labels one_hot integer focus time"),
}
# Stored fields that are not attributes of the same name, and how their objects are made again.
_GETTERS: dict[tuple[str, str], Callable[[Any], Any]] = {
    ("correction", "relative"): attrgetter("noise.variance"),
    ("correction", "correlation"): attrgetter("noise.correlation"),
    ("correction", "counts"): attrgetter("noise.counts"),
    ("series", "noise_sd"): _noise_sd,
    ("space", "constraints"): lambda own: [*dict.fromkeys(c.slack.text for c in own.constraints)],
}
_MAKERS: dict[str, Any] = {"correction": _discrepancy, "series": _readings, "space": _space}
_SHARED = ("space", "rho", "readings", "chains", "checks", "residuals", "plugins")
# A table that misses the simulator by more than this share of its spread is warned of.
_TABLE_ERROR = 1e-4
# Another machine's rounding may move a solver's values by this share of their size.
_DRIFT = 1e-7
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
    if isinstance(value, Refittable):
        return _encode(value.origin, arrays)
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
    parts = inner.parts if isinstance(inner, Emulator) else None
    # A plugin may be gone when the folder is opened, and a table then stands in.
    whole = parts and not any(isinstance(t, Refittable) for part in parts for t in part.terms)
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
        "emulator": parts,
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
            tree = _decode(index["tree"], arrays)
        return FittedModel(
            **{key: tree[key] for key in _SHARED},
            make_predictor=lambda: _predictor(tree, index["simulator"], simulator, path.parent),
            make_profiles=lambda: tree["profiles"],
        )
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged ({error!r:.80}). Restore it, or run again.") from None


def _vouched(model: Model, witness: Any, recipe: Mapping[str, Any]) -> Model:
    """The `model`, if it gives the values that it gave then. That covers whatever it reads."""
    if witness is None:
        if recipe["fingerprint"] is None:
            raise InputError("cannot be shown to be unchanged")
        return model
    x, then, thetas = witness
    now = model.at(x).mean(thetas[:1])[0]
    if not np.allclose(now, then, rtol=0, atol=_DRIFT * np.nanmax(np.abs(then)), equal_nan=True):
        raise InputError("has changed since the calibration, as its values show")
    return model


def _predictor(tree: Mapping[str, Any], recipe: Any, given: Any, folder: Path) -> Predictor:
    layout, searched, rho = tree["layout"], tree["space"], tree["rho"]
    space = Space(searched.variables[: len(searched.names) - rho], searched.constraints)
    signature = signature_of(layout.own_inputs, space, layout.responses)
    model: Model | None = None
    fate = ""

    def whole(model: Model) -> Model:
        return Multiplied(model, searched) if rho else model

    def direct(simulator: Simulator, project: Project) -> Model:
        caller = Caller(simulator, project, space, layout.responses)
        return whole(between_integers(DirectModel(caller, layout), space))

    plugins, parts, lost = (recipe or tree)["plugins"], tree["emulator"], ""
    again = partial(
        with_surrogates, plugins=plugins, folder=Path(recipe["folder"] if recipe else "")
    )
    try:
        parts = [replace(part, terms=again(part.terms)) for part in parts or ()]
    except InputError as error:
        parts, lost = None, f"The surrogate {error}, so the bands leave out its error."
    if parts:
        model = whole(Emulator(parts, space, layout))
    elif given is not None:
        with collecting_folders() as folders:
            simulator = Registry().create("simulator", given)[1]
        model = direct(simulator.for_study(signature), Project(tuple(folders)))
    elif recipe and not lost:
        try:
            recipe = relocate(recipe, folder)
            model = _vouched(direct(*read_recipe(recipe, signature)), tree["witness"], recipe)
        except InputError as error:
            fate = str(error)
    own = {key: tree[key] for key in ("layout", "thetas", "posterior", "linearised", "reality")}
    if (reality := own["reality"]) is not None:
        try:
            own["reality"] = replace(reality, own=again(reality.own))
        except InputError as error:
            own["reality"] = replace(reality, own=())
            lost = f"The field surrogate {error}, so reality has the default's mean. {lost}".strip()
    discrepancies = [with_shape(each, plugins) for each in tree["corrections"]]
    own["noises"] = [each and with_model(each, plugins) for each in tree["noises"]]
    lost += " Restore the plugin, or import it first." * bool(lost)
    if model is not None:
        doubts: dict[str, Any] = {"caveat": lost, "doubtful": bool(lost)}
        return Predictor(model=model, discrepancies=discrepancies, **own, **doubts)
    said = f"The simulator {fate or 'has no file of its own'}"
    way_out = "To call it, pass it as calframe.load(folder, simulator=f)."
    if (table := tree["table"]) is None:
        raise InputError(f"{said}, and could not be stored as a table. {way_out}")
    note = (
        f"{said}, so this comes from a table of the calibrated simulator, which misses it by up "
        f"to {table.error:.0e} of its spread inside the bounds, and by any amount beyond. "
        f"{way_out}"
    )
    own["discrepancies"] = [replace(each, emulated=False) for each in discrepancies]
    note = lost if tree["emulator"] else f"{note} {lost}".strip()
    doubtful = bool(fate or lost) or table.error > _TABLE_ERROR
    return Predictor(model=table, caveat=note, doubtful=doubtful, **own)
