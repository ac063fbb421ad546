"""GPyTorch's variational bound on the likelihood, with the inducing points held still."""

import math

import numpy as np
import torch

from calframe import Kernel
from calframe_gpytorch._data import Array, TrainingData
from calframe_gpytorch._inducing import Inducing
from calframe_gpytorch._likelihood import Loss
from calframe_gpytorch._model import InducingUnitGP

# The least noise ratio. Chosen, because GPyTorch's low-rank solve subtracts terms of the order of
# one over it.
LEAST_RATIO = 1e-9


class Bound(Loss):
    """Minus the bound, over the log scales of the inputs that vary and the log noise ratio.

    It is counted from its first value, in multiples of `unit`. The level of the noise is free
    even where it is known, as it must also take up what the inducing points miss.
    """

    def __init__(
        self, sample: TrainingData, kernel: Kernel, inducing: Inducing, device: torch.device
    ) -> None:
        self.sample, self._varies = sample, inducing.scales > 0
        self.model = model = InducingUnitGP(sample, kernel, device, inducing.rows)
        self._placement = model.tensor(np.eye(len(self._varies))[:, self._varies])
        self._relative = model.tensor(sample.relative_with(inducing.gap / inducing.ratio))
        self._columns = model.tensor(np.column_stack([sample.basis, sample.y]))
        # The curvature grows with the inducing points; L-BFGS-B's first step expects one.
        self.unit = 2.0 * len(inducing.rows)
        self._first: float | None = None
        self.bounds = np.log([*[(1e-3, 1e6)] * int(self._varies.sum()), (LEAST_RATIO, 1e6)])

    def pack(self, scales: Array, ratio: float) -> Array:
        """The point inside the bounds that is nearest to these settings."""
        return np.clip(np.log([*scales[self._varies], ratio]), *self.bounds.T)

    def unpack(self, point: Array) -> tuple[Array, float]:
        """The scales (d,) and the noise ratio."""
        scales = np.zeros(len(self._varies))
        scales[self._varies] = np.exp(point[:-1])
        return scales, math.exp(point[-1])

    def _loss(self, point: torch.Tensor) -> torch.Tensor:
        sample, columns, ratio = self.sample, self._columns, point[-1].exp()
        covariance, penalty = self.model.approximate(
            self._placement @ point[:-1].exp(), ratio * self._relative
        )
        # The coefficients sit at their optimum, so they need no gradient.
        products = columns[:, :-1].T @ covariance.solve(columns).detach()
        coefficients = torch.linalg.pinv(products[:, :-1]) @ products[:, -1:]
        squares, determinant = covariance.inv_quad_logdet(
            columns[:, -1:] - columns[:, :-1] @ coefficients, logdet=True
        )
        rows = len(sample.y) + sample.noise.repeats
        if sample.noise.repeats:
            squares = squares + sample.noise.scatter / ratio
            determinant = determinant + sample.noise.repeats * point[-1]
        value = (rows * squares.log() + determinant) / 2 + penalty
        if self._first is None:
            self._first = value.item()
        return (value - self._first) / self.unit
