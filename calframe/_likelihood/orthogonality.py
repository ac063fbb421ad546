"""A discrepancy that is conditioned on sums over the domain, which change with θ."""

from collections.abc import Mapping, Sequence

import numpy as np

from calframe._base.arrays import Array, Indices
from calframe._data.domain import Domain
from calframe._likelihood.discrepancy_model import Discrepancy, DiscrepancyData
from calframe._linearisation.lineariser import Lineariser
from calframe._linearisation.steps import StepSizes
from calframe._simulation.setup import Setup

# The sums need several nodes for each parameter to tell the slopes apart.
_NODES_PER_PARAMETER = 4


class Orthogonality:
    """The `domain`'s nodes, and the simulator's slopes there, differenced with these `steps`."""

    def __init__(self, setup: Setup, domain: Domain, steps: StepSizes) -> None:
        level, fewest = 0, _NODES_PER_PARAMETER * len(setup.parameters.free)
        while not domain.finite and len(domain.quadrature(level)[0]) < fewest:
            level += 1
        self.nodes, weights = domain.quadrature(level)
        self.weights, measured = weights / weights.sum(), setup.responses.pooled.x
        section = setup.model.at(np.vstack([measured, self.nodes]))
        self._lineariser, self._size = Lineariser(setup.parameters, section, steps), len(measured)

    def evaluate(self, thetas: Array) -> tuple[Array, Array]:
        """The simulator (m, n) at the measurements, and its slopes (m, nodes, q)."""
        space = self._lineariser.space
        units = np.clip(space.to_unit(thetas), 0, 1)
        values, slopes = self._lineariser.linearise(thetas[:, ~space.continuous], units)
        return values[:, : self._size], slopes[:, self._size :]

    def slopes_at(self, levels: tuple[float, ...], u: Array) -> Array:
        """The slopes (nodes, q) at one point, which is often asked for again."""
        return self._lineariser.slopes_at(levels, u, central=True)[self._size :]


def node_covariances(
    model: Discrepancy,
    blocks: Sequence[tuple[DiscrepancyData, Indices]],
    nodes: Sequence[tuple[Array, Indices]],
    values: Mapping[str, float],
) -> tuple[Array, Array]:
    """The covariances among the nodes, and between the measured points and the nodes."""
    n, size = (sum(len(rows) for _, rows in parts) for parts in (blocks, nodes))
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
    return np.asarray(sums @ (turn * np.where(kept, np.where(kept, sizes, 1) ** -0.5, 0)[:, None]))
