"""Points of the domain as the discrepancy's kernel sees them."""

from functools import cached_property

import numpy as np

from calframe._algebra.kriging import affine_terms, trend_basis
from calframe._base.arrays import Array
from calframe._data.variables import Space
from calframe._surrogates.kernels import Kernel, squared_distances

# A squared distance at which every kernel is zero; responses lie this far apart.
_APART = 1e12


class Geometry:
    """Maps points to features between 0 and 1, over the range of the observed points `x`."""

    def __init__(self, inputs: Space, x: Array) -> None:
        self.inputs, self.x = inputs, x
        features = inputs.features(x[:, : len(inputs.names)])
        span = np.ptp(features, axis=0)
        self.origin, self.span = features.min(axis=0), np.where(span > 0, span, 1.0)
        self.unit, self.response = self.locate(x)

    @cached_property
    def apart(self) -> Array | float:
        """What is added to the observed points' squared distances to make responses independent."""
        return _APART * (self.response[:, None] != self.response) if np.ptp(self.response) else 0.0

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The features (n, f) of any points, and the response that each is for."""
        d = len(self.inputs.names)
        unit = (self.inputs.features(x[:, :d]) - self.origin) / self.span
        return unit, (x[:, d] if x.shape[1] > d else np.zeros(len(x))).astype(np.intp)

    def scales(self, kernel: Kernel) -> Array:
        """The factor on each feature for a kernel whose φ is given, by input or by feature."""
        size = np.size(kernel.phi)
        if size == len(self.span) > len(self.inputs.names):
            return kernel.scales(size) * self.span
        width = self.x.shape[1] if size == self.x.shape[1] else len(self.inputs.names)
        return kernel.scales(width)[self.inputs.sources] * self.span

    def squared(self, scales: Array) -> Array:
        """The squared distances among the observed points."""
        return squared_distances(self.unit * scales, self.unit * scales) + self.apart

    def basis(self, x: Array, trend: str) -> Array:
        """Each response's own zero, constant or linear trend at `x`."""
        unit, response = self.locate(x)
        blocks = [np.empty((len(x), 0))]
        for j in np.unique(self.response) if trend != "zero" else ():
            origin, basis = trend_basis(self.unit[self.response == j], trend)
            blocks.append(affine_terms(unit - origin) @ basis * (response == j)[:, None])
        return np.hstack(blocks)
