"""The discrepancy of a posterior, or of a maximum of its likelihood, as predictions need it."""

from dataclasses import replace

import numpy as np

from calframe._base.arrays import Array
from calframe._likelihood.ko_model import KOModel
from calframe._prediction.discrepancy import FittedDiscrepancy
from calframe._prediction.discrepancy_shape import DiscrepancyShape
from calframe._surrogates.kernels import Kernel


def fitted_discrepancies(
    model: KOModel, name: str, thetas: Array, logs: Array, sd: Array
) -> list[FittedDiscrepancy]:
    """For each response, with a row for each θ, its settings' `logs` and its `sd`."""
    geometry, (values, ratio, _) = model.geometry, model.unpack(logs)
    nodes, owner, sums = geometry.unit[:0], geometry.response[:0], np.empty((len(logs), 0, 0))
    if model.orthogonality and (slopes := model.orthogonality.evaluate(thetas)[1]).size:
        nodes, owner = geometry.locate(model.orthogonality.nodes)
        pairs = zip(logs, slopes[:, None], strict=True)
        sums = np.array([model.constraints(*pair)[0][0] for pair in pairs])
    discrepancies = []
    for data, rows in model.blocks:
        shape, its_nodes = None, owner == geometry.response[rows[0]]
        if model.discrepancy:
            constraints = nodes[its_nodes], sums[:, its_nodes]
            shape = DiscrepancyShape.of(name, model.discrepancy, data, values, *constraints)
        discrepancies.append(
            FittedDiscrepancy(
                x=geometry.x[rows],
                y=model.y[rows],
                noise=replace(model.noise, variance=model.relative).take(rows),
                kernel=Kernel(),
                trend=model.trend,
                scales=np.ones((len(logs), len(geometry.span))),
                signal=(ratio * sd) ** 2,
                level=sd**2,
                emulated=model.emulated,
                shape=shape,
            )
        )
    return discrepancies
