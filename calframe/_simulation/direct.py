"""The simulator itself as a model: asked for each point once, or for whole series."""

import numpy as np

from calframe._base.arrays import Array
from calframe._data.observations import distinct_rows
from calframe._data.responses import ResponseLayout
from calframe._simulation.cache import CachedModel
from calframe._simulation.caller import Caller
from calframe._simulation.model import Model, Section


class DirectModel(Model):
    """What the `caller` gives, on the stacked domain."""

    def __init__(self, caller: Caller, layout: ResponseLayout) -> None:
        self.caller, self.layout = caller, layout

    def at(self, x: Array) -> Section:
        return _DirectSection(self, x)

    def remembering(self) -> Model:
        return CachedModel(self, self.caller.meter)

    def on(self, layout: ResponseLayout) -> Model:
        return DirectModel(self.caller, layout)


class _DirectSection(Section):
    def __init__(self, model: DirectModel, x: Array) -> None:
        self.caller, layout = model.caller, model.layout
        own, self.index = layout.split(x)
        self.factors = layout.factors[self.index]
        if layout.series is None:
            distinct, self.rows = distinct_rows(own)
            self.calls = [distinct]
            self.plain = not layout.stacked and np.array_equal(distinct, own)
        else:
            self.calls, self.rows = layout.series.covering(own)
            self.plain = False

    def mean(self, thetas: Array) -> Array:
        outputs = [self.caller.outputs(x, thetas) for x in self.calls]
        if self.plain:
            return outputs[0][..., 0]
        return np.concatenate(outputs, axis=1)[:, self.rows, self.index] * self.factors
