"""The marginal likelihood as a function of the settings that have no closed form."""

import math
from abc import ABC, abstractmethod

import gpytorch
import numpy as np
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from numpy.typing import NDArray

from calframe import Kernel
from calframe_gpytorch._data import EPS, Array, TrainingData
from calframe_gpytorch._model import ExactUnitGP, UnitGP


class Loss(ABC):
    """A function of a vector that `model` computes, to be minimised inside `bounds` (k, 2)."""

    model: UnitGP
    bounds: Array

    def value(self, point: Array) -> float:
        """The value at `point`; infinity where it cannot be computed."""
        loss = self._attempt(self.model.tensor(point))
        return math.inf if loss is None else loss.item()

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        """The value and gradient at `point`; infinity where either cannot be computed."""
        leaf = self.model.tensor(point).requires_grad_()
        loss = self._attempt(leaf)
        if loss is not None:
            gradient = torch.autograd.grad(loss, leaf)[0].cpu().numpy()
            if np.isfinite(gradient).all():
                return loss.item(), gradient
        return math.inf, np.zeros_like(point)

    def _attempt(self, point: torch.Tensor) -> torch.Tensor | None:
        try:
            loss = self._loss(point)
        except (torch.linalg.LinAlgError, NanError, NotPSDError):
            return None
        return loss if loss.isfinite() else None

    @abstractmethod
    def _loss(self, point: torch.Tensor) -> torch.Tensor: ...


class MarginalLikelihood(Loss):
    """Minus the log-likelihood per row, over a vector of logarithms.

    The vector holds the scale of each input that varies, if φ is estimated. For noisy data it
    ends with the ratio of the noise variance to the process variance, or, if the noise is known,
    with the reciprocal of the process variance.
    """

    model: ExactUnitGP

    def __init__(
        self, sample: TrainingData, kernel: Kernel, device: torch.device, varies: NDArray[np.bool_]
    ) -> None:
        self.sample = sample
        self.model = model = ExactUnitGP(sample, kernel, device)
        size, dimension = sample.x.shape
        free = varies & (not kernel.fixed)
        self.free = int(free.sum())
        self._placement = model.tensor(np.eye(dimension)[:, free])
        self._fixed = model.tensor(
            kernel.scales(dimension) * sample.span if kernel.fixed else np.zeros(dimension)
        )
        self._noise = model.tensor(sample.noise.variance)
        self._basis = model.tensor(sample.basis)
        self._marginal = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        # Eigenvalues below this are rounding error, and a search that saw them would chase it.
        self.resolution = 10 * size * EPS
        bounds = [(1e-3, 100.0 * size)] * self.free
        if not sample.noise.exact:
            bounds.append((1e-12 if sample.noise.known else self.resolution, 1e6))
        self.bounds = np.log(bounds).reshape(-1, 2)

    def settings(self, point: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The scales (d,), and the noise (n,) as a multiple of the process variance."""
        scales = self._fixed + self._placement @ point[: self.free].exp()
        return scales, self._noise if self.sample.noise.exact else self._noise * point[-1].exp()

    def _loss(self, point: torch.Tensor) -> torch.Tensor:
        sample, y = self.sample, self.model.train_targets
        scales, noise = self.settings(point)
        prior, matrix = self.model.prior(scales, noise + self.resolution)

        # The coefficients and the variance sit at their optimum, so they need no gradient.
        white = torch.linalg.solve_triangular(
            torch.linalg.cholesky(matrix), torch.column_stack([self._basis, y]), upper=False
        )
        coefficients = torch.linalg.pinv(white[:, :-1]) @ white[:, -1]
        squares = (white[:, -1] - white[:, :-1] @ coefficients).square().sum()

        size = rows = len(y)
        replicates = 0.0
        if not sample.noise.known:
            rows = int(sample.noise.counts.sum())
            ratio = point[-1].exp()
            variance = (squares + sample.noise.scatter / ratio.detach()) / rows
            noise_variance = variance * ratio
            replicates = (rows - size) * noise_variance.log()
            replicates += sample.noise.scatter / noise_variance
        else:
            variance = squares / size if sample.noise.exact else (-point[-1]).exp()
        targets = (y - self._basis @ coefficients) / variance.sqrt()
        marginal = size * self._marginal(prior, targets)
        return ((size * variance.log() + replicates) / 2 - marginal) / rows
