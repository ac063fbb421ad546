"""A model of the discrepancy with its fitted values, in a form that can be stored."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._base.options import options_of
from calframe._likelihood.discrepancy_model import Discrepancy, DiscrepancyData
from calframe._surrogates.kernels import Kernel, kernel_of


@dataclass(frozen=True, kw_only=True, eq=False)
class DiscrepancyShape:
    """One response's `model`, called `name`, with a row of `values` for each draw.

    Attributes
    ----------
    options : mapping or None
        With the `kernel`, what makes the model again, if that can be stored.
    nodes, sums : (k, f) and (draws, k, r) arrays
        The sums over nodes that it is conditioned on, which are independent and of variance 1.
    """

    name: str
    options: Mapping[str, Any] | None
    kernel: Kernel | None
    data: DiscrepancyData
    values: Mapping[str, Array]
    nodes: Array
    sums: Array
    model: Discrepancy | None = None

    @classmethod
    def of(
        cls,
        name: str,
        model: Discrepancy,
        data: DiscrepancyData,
        values: Mapping[str, Array],
        nodes: Array,
        sums: Array,
    ) -> "DiscrepancyShape":
        options, kernel = options_of(model, without=["kernel"]), kernel_of(model)
        fitted: dict[str, Any] = {"data": data, "values": values, "nodes": nodes}
        return cls(name=name, options=options, kernel=kernel, sums=sums, model=model, **fitted)

    def prior(self, row: int, features: Array, n: int) -> tuple[Array, Array]:
        """The covariance of the first `n` of the `features` with all, and the others' variances."""
        if self.model is None:
            raise InputError(
                f"The discrepancy {self.name!r} cannot be made again, so only target=simulator can "
                "be predicted. Restore its plugin, or select it by name and calibrate again."
            )
        points = (features - self.data.origin) / self.data.spans
        values = {name: float(column[row]) for name, column in self.values.items()}
        prior = self.model.covariance(self.data, points[:n], points, values)
        variance = self.model.variance(self.data, points[n:], values)
        if len(self.nodes):
            shared = self.model.covariance(self.data, points, self.nodes, values) @ self.sums[row]
            return prior - shared[:n] @ shared.T, variance - np.sum(shared[n:] ** 2, axis=1)
        return prior, variance
