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
        self.size, self.has_slopes = len(x), self.caller.has_jacobian
        points, self.index = layout.split(x)
        self.factors = layout.factors[self.index]
        if layout.series is None:
            distinct, self.rows = distinct_rows(points)
            self.calls = [distinct]
            self.plain = not layout.stacked and np.array_equal(distinct, points)
        else:
            self.calls, self.rows = layout.series.covering(points)
            self.plain = False

    @property
    def batched(self) -> bool:
        return self.caller.takes_batches

    def mean(self, thetas: Array) -> Array:
        if self.plain:
            return self.caller.outputs(self.calls[0], thetas)[..., 0]
        outputs = [self.caller.outputs(x, thetas) for x in self.calls]
        return np.concatenate(outputs, axis=1)[:, self.rows, self.index] * self.factors

    def slopes(self, thetas: Array) -> Array | None:
        if not self.caller.has_jacobian:
            return None
        slopes = np.concatenate([self.caller.jacobians(x, thetas) for x in self.calls], axis=1)
        return slopes[:, self.rows, self.index] * self.factors[:, None]
