"""Calls the simulator for each label by itself, and only for values that differ."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calframe._base.arrays import Array
from calframe._base.project import Project
from calframe._data.labelling import Labelling
from calframe._data.observations import distinct_rows
from calframe._data.variables import Space
from calframe._simulation.caller import Caller
from calframe._simulation.simulator import Signature, Simulator


class LabelledCaller(Caller):
    """Its x and θ are whole, and the simulator's are those of one label.

    A batch that moves each entry of θ in turn so costs each label as much as if it were alone.
    """

    def __init__(
        self,
        simulator: Simulator,
        project: Project,
        space: Space,
        responses: Sequence[str],
        labelling: Labelling,
    ) -> None:
        super().__init__(simulator, project, labelling.declared(space), responses)
        self.space, self._labelling = space, labelling

    def _values(self, x: Array, thetas: Array) -> Array:
        values = np.empty((len(thetas), len(x), len(self.responses)))
        for rows, entries in self._labelling.parts(x):
            distinct, places = distinct_rows(thetas[:, entries])
            values[:, rows] = super()._values(x[rows, : self._labelling.taken], distinct)[places]
        return values

    def _slopes(self, x: Array, thetas: Array) -> Array:
        slopes = np.zeros((len(thetas), len(x), len(self.responses), thetas.shape[1]))
        for rows, entries in self._labelling.parts(x):
            places = np.ix_(np.arange(len(thetas)), rows, np.arange(len(self.responses)), entries)
            slopes[places] = super()._slopes(x[rows, : self._labelling.taken], thetas[:, entries])
        return slopes

    def trial(self, x: Array, theta: Array) -> Array:
        values = np.empty((len(x), len(self.responses)))
        for rows, entries in self._labelling.parts(x):
            own = x[rows, : self._labelling.taken]
            values[rows] = self._tried(own, self.space.wrapped(theta)[entries])
        return values


def make_caller(
    simulator: Simulator,
    project: Project,
    space: Space,
    responses: Sequence[str],
    labelling: Labelling | None,
) -> Caller:
    if labelling is None:
        return Caller(simulator, project, space, responses)
    return LabelledCaller(simulator, project, space, responses, labelling)


def for_one_label(signature: Signature, labelling: Labelling | None) -> Signature:
    """Without the inputs that only label the rows."""
    if labelling is None:
        return signature
    inputs, hidden = signature.inputs[: labelling.taken], signature.inputs[labelling.taken :]
    levels = {name: texts for name, texts in signature.levels.items() if name not in hidden}
    return replace(signature, inputs=inputs, levels=levels)
