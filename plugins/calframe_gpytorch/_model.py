"""The GPyTorch model, without the shortcuts that spoil a deterministic emulator."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gpytorch
import torch
from gpytorch import settings
from linear_operator import LinearOperator
from threadpoolctl import threadpool_info

from calframe import InputError, Kernel
from calframe_gpytorch._data import EPS, Array, Rows, TrainingData


@contextmanager
def _threads_of_blas() -> Iterator[None]:
    """Give PyTorch no more threads than NumPy has, which the study's `threads` sets."""
    original = torch.get_num_threads()
    pools = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
    torch.set_num_threads(min(original, *pools) if pools else original)
    try:
        yield
    finally:
        torch.set_num_threads(original)


@contextmanager
def exact_algebra() -> Iterator[None]:
    """Use Cholesky factors at every size, with no noise floor and no hidden jitter."""
    with (
        _threads_of_blas(),
        settings.fast_computations(False, False, False),
        settings.max_cholesky_size(2**62),
        settings.cholesky_jitter(double_value=0.0),
        settings.cholesky_max_tries(1),
        settings.min_fixed_noise(double_value=0.0),
        settings.lazily_evaluate_kernels(False),
        # The caller may have switched gradients off.
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        yield


def usable_device(name: str) -> torch.device:
    """The device called `name`, once it has been seen to compute in float64."""
    try:
        device = torch.device(name)
        torch.ones(1, dtype=torch.float64, device=device).sum().item()
    # The type of the exception depends on the backend and on how PyTorch was built.
    except Exception as error:
        reason = str(error).partition("\n")[0].partition(". ")[0]
        raise InputError(
            f"The device {name!r} is not available for float64 work ({reason}). Set device to cpu."
        ) from error
    return device


class _DirectDistance:
    """Distances from differences: GPyTorch's ‖s‖² − 2s·t + ‖t‖² cancels at nearby points."""

    def covar_dist(
        self,
        x1: torch.Tensor,
        x2: torch.Tensor,
        diag: bool = False,
        square_dist: bool = False,
        **_: Any,
    ) -> torch.Tensor:
        if diag:
            # Only variances are asked for this way, so the points are the same.
            return x1.new_zeros(x1.shape[:-1])
        distance = torch.cdist(x1, x2, compute_mode="donot_use_mm_for_euclid_dist")
        return distance.square() if square_dist else distance


class _Gaussian(_DirectDistance, gpytorch.kernels.RBFKernel):
    pass


class _Matern(_DirectDistance, gpytorch.kernels.MaternKernel):
    pass


class UnitGP(gpytorch.models.ExactGP):
    """A process of zero mean and unit variance at the points of a sample.

    The mean's coefficients and the variance have closed forms, so they are applied to the
    targets instead of being searched for.
    """

    def __init__(self, sample: TrainingData, kernel: Kernel, device: torch.device) -> None:
        x, y = (torch.tensor(a, dtype=torch.float64, device=device) for a in (sample.x, sample.y))
        super().__init__(x, y, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(0 * y))
        self.mean_module = gpytorch.means.ZeroMean()
        gaussian = kernel.family == "gaussian"
        self.covar_module = _Gaussian() if gaussian else _Matern(nu=kernel.smoothness)
        self.to(device=device, dtype=torch.float64)
        # In both families GPyTorch's length scale is 1/(√2·scale). Holding it there and scaling
        # the inputs lets a scale be 0, which is how a constant input is ignored.
        self.covar_module.lengthscale = self.tensor(math.sqrt(0.5))
        self.requires_grad_(False)
        self.scales = self.tensor(1.0)

    def tensor(self, values: Array | float) -> torch.Tensor:
        """A float64 copy of `values` on the model's device."""
        return torch.tensor(values, dtype=torch.float64, device=self.train_targets.device)

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        """The prior at the rows of `x`."""
        return gpytorch.distributions.MultivariateNormal(
            self.mean_module(x), self.covar_module(x * self.scales)
        )


class ExactUnitGP(UnitGP):
    """The process with its whole covariance."""

    def prior(
        self, scales: torch.Tensor, noise: torch.Tensor
    ) -> tuple[gpytorch.distributions.MultivariateNormal, torch.Tensor]:
        """Set `scales` (d,) and `noise` (n,); return the prior and the data's covariance."""
        self.scales = scales
        self.likelihood.noise_covar.noise = noise
        prior = self(*self.train_inputs)
        return prior, self.likelihood(prior).covariance_matrix.detach()


class _InducingKernel(gpytorch.kernels.InducingPointKernel):
    """Keeps the bound smooth where a descent lengthens the scales until the points are too many."""

    @property
    def _inducing_mat(self) -> torch.Tensor:
        matrix = super()._inducing_mat
        ridge = 10 * len(matrix) * EPS
        return matrix + ridge * torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)


class InducingUnitGP(UnitGP):
    """The process seen through its values at some `rows` of the sample (SGPR)."""

    def __init__(
        self, sample: TrainingData, kernel: Kernel, device: torch.device, rows: Rows
    ) -> None:
        super().__init__(sample, kernel, device)
        self._points = self.tensor(sample.x[rows])
        self.covar_module = _InducingKernel(self.covar_module, self._points, self.likelihood)
        # The points move with the scales, so they are an input of the kernel and no parameter.
        del self.covar_module.inducing_points

    def approximate(
        self, scales: torch.Tensor, noise: torch.Tensor
    ) -> tuple[LinearOperator, torch.Tensor]:
        """The data's low-rank covariance, and the bound's penalty for what that leaves out."""
        self.scales = scales
        self.covar_module.inducing_points = self._points * scales
        self.likelihood.noise_covar.noise = noise
        covariance = self.likelihood(self(*self.train_inputs)).lazy_covariance_matrix
        return covariance, -sum(term.loss() for term in self.added_loss_terms())
