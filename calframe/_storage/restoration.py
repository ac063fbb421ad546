"""Makes a stored result's predictor again, from its emulator, its simulator or a table of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calframe._base.errors import InputError
from calframe._base.project import Project, collecting_folders
from calframe._data.variables import Space
from calframe._prediction.predictor import Predictor
from calframe._registry.registry import Registry
from calframe._simulation.direct import DirectModel
from calframe._simulation.integers import between_integers
from calframe._simulation.labelled_caller import for_one_label, make_caller
from calframe._simulation.model import Model, Multiplied, signature_of
from calframe._simulation.simulator import Simulator
from calframe._storage.recipe import read_recipe, relocate, with_model, with_shape, with_surrogates
from calframe._surrogates.emulator import Emulator, ResponseEmulator
from calframe._surrogates.surrogate import FittedSurrogate

# A table that misses the simulator by more than this share of its spread is warned of.
_TABLE_ERROR = 1e-4
# Another machine's rounding may move a solver's values by this share of their size.
_DRIFT = 1e-7


def restore_predictor(tree: Mapping[str, Any], recipe: Any, given: Any, folder: Path) -> Predictor:
    """From the decoded `tree` of a run `folder`. A `given` simulator replaces the `recipe`'s."""
    return _Restoration(tree, recipe).predictor(given, folder)


class _Restoration:
    def __init__(self, tree: Mapping[str, Any], recipe: Any) -> None:
        self._tree, self._recipe, self._layout = tree, recipe, tree["layout"]
        searched, self._plugins = tree["space"], (recipe or tree)["plugins"]
        variables = searched.variables[:-1] if tree["rho"] else searched.variables
        self._space = Space(variables, searched.constraints)
        layout, labelling = self._layout, self._layout.labelling
        declared = labelling.declared(self._space) if labelling else self._space
        whole = signature_of(layout.own_inputs, declared, layout.responses)
        self._signature = for_one_label(whole, labelling)
        # Sentences on the plugins that are gone, and what has become of the simulator.
        self._losses: list[str] = []
        self._fate = ""

    def predictor(self, given: Any, folder: Path) -> Predictor:
        tree, model = self._tree, self._model(given, folder)
        parts = {key: tree[key] for key in ("layout", "thetas", "posterior", "linearised")}
        parts["reality"] = self._reality()
        parts["noises"] = [each and with_model(each, self._plugins) for each in tree["noises"]]
        discrepancies = [with_shape(each, self._plugins) for each in tree["corrections"]]
        lost = (
            " ".join([*self._losses, "Restore the plugin, or import it first."])
            if self._losses
            else ""
        )
        if model is not None:
            return Predictor(
                model=model, discrepancies=discrepancies, caveat=lost, doubtful=bool(lost), **parts
            )
        said = f"The simulator {self._fate or 'has no file of its own'}"
        way_out = "To call it, pass it as calframe.load(folder, simulator=f)."
        if (table := tree["table"]) is None:
            raise InputError(f"{said}, and could not be stored as a table. {way_out}")
        note = (
            f"{said}, so this comes from a table of the calibrated simulator, which misses it by "
            f"up to {table.error:.0e} of its spread inside the bounds, and by any amount beyond. "
            f"{way_out}"
        )
        return Predictor(
            model=table,
            discrepancies=[replace(each, emulated=False) for each in discrepancies],
            caveat=lost if tree["emulator"] else f"{note} {lost}".strip(),
            doubtful=bool(self._fate or lost) or table.error > _TABLE_ERROR,
            **parts,
        )

    def _refitted(self, stored: Sequence[Any]) -> list[FittedSurrogate]:
        folder = Path(self._recipe["folder"] if self._recipe else "")
        return with_surrogates(stored, self._plugins, folder)

    def _parts(self, stored: Sequence[ResponseEmulator]) -> list[ResponseEmulator]:
        return [replace(part, terms=self._refitted(part.terms)) for part in stored]

    def _reality(self) -> Any:
        if (reality := self._tree["reality"]) is None:
            return None
        try:
            return replace(reality, surrogates=self._refitted(reality.surrogates))
        except InputError as error:
            self._losses.insert(
                0, f"The field surrogate {error}, so reality has the default's mean."
            )
            return replace(reality, surrogates=())

    def _model(self, given: Any, folder: Path) -> Model | None:
        try:
            if parts := self._parts(self._tree["emulator"] or ()):
                patches = [replace(p, parts=self._parts(p.parts)) for p in self._tree["patches"]]
                return self._whole(Emulator(parts, self._space, self._layout, patches=patches))
        except InputError as error:
            self._losses.append(f"The surrogate {error}, so the bands leave out its error.")
        if given is not None:
            with collecting_folders() as folders:
                simulator = Registry().create("simulator", given)[1]
            return self._direct(simulator.for_study(self._signature), Project(tuple(folders)))
        if self._recipe and not self._losses:
            try:
                recipe = relocate(self._recipe, folder)
                return self._vouched(self._direct(*read_recipe(recipe, self._signature)), recipe)
            except InputError as error:
                self._fate = str(error)
        return None

    def _whole(self, model: Model) -> Model:
        return Multiplied(model) if self._tree["rho"] else model

    def _direct(self, simulator: Simulator, project: Project) -> Model:
        layout = self._layout
        caller = make_caller(simulator, project, self._space, layout.responses, layout.labelling)
        return self._whole(between_integers(DirectModel(caller, layout), self._space))

    def _vouched(self, model: Model, recipe: Mapping[str, Any]) -> Model:
        """The `model`, if it gives the values that it gave then. That covers whatever it reads."""
        if (witness := self._tree["witness"]) is None:
            if recipe["fingerprint"] is None:
                raise InputError("cannot be shown to be unchanged")
            return model
        x, then, thetas = witness
        now, allowed = model.at(x).mean(thetas[:1])[0], _DRIFT * np.nanmax(np.abs(then))
        if not np.allclose(now, then, rtol=0, atol=allowed, equal_nan=True):
            raise InputError("has changed since the calibration, as its values show")
        return model
