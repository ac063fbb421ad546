"""The discrepancy of a posterior, or of a maximum of its likelihood, as predictions need it."""

from dataclasses import replace

import numpy as np

from calframe._base.arrays import Array
from calframe._posterior.posterior import Posterior
from calframe._prediction.discrepancy import FittedDiscrepancy
from calframe._prediction.discrepancy_shape import DiscrepancyShape
from calframe._surrogates.kernels import Kernel


def fitted_discrepancies(
    posterior: Posterior, name: str, thetas: Array, h: Array, sd: Array
) -> list[FittedDiscrepancy]:
    """For each response, with a row for each θ, its settings `h` and its `sd`."""
    geometry, model, orthogonality = (
        posterior.geometry,
        posterior.discrepancy,
        posterior.model.orthogonality,
    )
    values, ratio, _ = posterior.unpack(h)
    nodes, owner, sums = geometry.unit[:0], geometry.response[:0], np.empty((len(h), 0, 0))
    if orthogonality and posterior.space.free:
        nodes, owner = geometry.locate(orthogonality.nodes)
        pairs = zip(h, orthogonality.evaluate(thetas)[1], strict=True)
        sums = np.array([posterior.constraints(own, slopes[None])[0][0] for own, slopes in pairs])
    found = []
    for data, rows in posterior.blocks:
        own = owner == geometry.response[rows[0]]
        shape = (
            DiscrepancyShape.of(name, model, data, values, nodes[own], sums[:, own])
            if model
            else None
        )
        found.append(
            FittedDiscrepancy(
                x=geometry.x[rows],
                y=posterior.y[rows],
                noise=replace(posterior.noise, variance=posterior.relative).take(rows),
                kernel=Kernel(),
                trend=posterior.model.trend,
                scales=np.ones((len(h), len(geometry.span))),
                signal=(ratio * sd) ** 2,
                level=sd**2,
                emulated=posterior.uncertain,
                shape=shape,
            )
        )
    return found
