"""A discrepancy that is conditioned on sums over the domain, which change with θ."""

from collections.abc import Mapping, Sequence

import numpy as np

from calframe._base.arrays import Array, Indices, Mask
from calframe._data.domain import Domain
from calframe._intervals.local_model import Region
from calframe._likelihood.discrepancy_model import Discrepancy, DiscrepancyData
from calframe._simulation.setup import Setup

_STEP = 1e-6
# The posterior keeps within this many half-widths of L2's intervals, about their middles.
_REACH = 3.0


class Orthogonality:
    """The `domain`'s nodes, the simulator there, and the `regions` of θ that L2 finds plausible."""

    def __init__(self, setup: Setup, domain: Domain, regions: Sequence[Region]) -> None:
        level = 0
        while not domain.finite and len(domain.quadrature(level)[0]) < 4 * len(
            setup.parameters.free
        ):
            level += 1
        self.nodes, weights = domain.quadrature(level)
        self.weights, self.regions = weights / weights.sum(), regions
        self.space, self._size = setup.parameters, len(setup.responses.pooled.x)
        self._section = setup.model.at(np.vstack([setup.responses.pooled.x, self.nodes]))

    def allows(self, thetas: Array) -> Mask:
        """Whether each θ lies in one of the regions. Every other stationary point is a mode too."""
        unit, levels = self.space.to_unit(thetas), thetas[:, ~self.space.continuous]
        inside = np.full(len(thetas), not self.regions)
        for region in self.regions:
            reach = _REACH * np.ptp(region.ends, axis=0) / 2 + 1e-9
            near = np.abs(unit - region.ends.mean(axis=0)) <= reach
            inside |= near.all(axis=1) & (levels == region.basin.levels).all(axis=1)
        return inside

    def evaluate(self, thetas: Array) -> tuple[Array, Array]:
        """The simulator (m, n) at the measurements, and its slopes (m, nodes, q)."""
        values, space = self._section.mean(thetas), self.space
        if (slopes := self._section.slopes(thetas)) is None:
            unit, levels = space.to_unit(thetas), thetas[:, ~space.continuous]
            slopes = np.zeros((*values.shape, unit.shape[1]))
            for j, shift in enumerate(_STEP * np.eye(unit.shape[1])):
                moved = [space.from_unit(unit + sign * shift, levels) for sign in (1, -1)]
                up = (unit[:, j] + _STEP <= 1) & space.allows(moved[0])
                change = self._section.mean(np.where(up[:, None], *moved)) - values
                slopes[..., j] = change / np.where(up, _STEP, -_STEP)[:, None]
        return values[:, : self._size], np.nan_to_num(slopes[:, self._size :], posinf=0, neginf=0)


def node_covariances(
    model: Discrepancy,
    blocks: Sequence[tuple[DiscrepancyData, Indices]],
    nodes: Sequence[tuple[Array, Indices]],
    values: Mapping[str, float],
) -> tuple[Array, Array]:
    """The covariances among the nodes, and between the measured points and the nodes."""
    n, size = (sum(len(rows) for _, rows in own) for own in (blocks, nodes))
    among, cross = np.zeros((size, size)), np.zeros((n, size))
    for (data, rows), (points, places) in zip(blocks, nodes, strict=True):
        both = model.covariance(data, np.vstack([points, data.points]), points, values)
        among[np.ix_(places, places)], cross[np.ix_(rows, places)] = np.split(both, [len(points)])
    return among, cross


def normalised(sums: Array, among: Array) -> Array:
    """Weights (m, nodes, r) on the same constraints, whose sums are independent, of variance 1."""
    sums = sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-300)
    sizes, turn = np.linalg.eigh(sums.mT @ (among @ sums))
    kept = sizes > 1e-12 * sizes[:, -1:]
    return np.asarray(sums @ (turn * (kept / np.sqrt(np.where(kept, sizes, 1)))[:, None]))
