"""The surrogate's options, and the steps of a fit."""

import warnings
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from calframe import InputError, Kernel, Observations, Process, Surrogate


@dataclass(frozen=True, kw_only=True)
class GPyTorchSurrogate(Surrogate):
    """A Gaussian process fitted by GPyTorch's exact marginal likelihood, in float64.

    It interpolates exact data, uses known noise variances, and otherwise estimates the noise.
    Each step of a fit to n distinct points takes O(n³) time and O(n²) memory.

    Parameters
    ----------
    kernel : Kernel
        Gaussian, or Matérn with ν of 0.5, 1.5 or 2.5. An estimated φ has one value per input.
    mean : "zero", "constant" or "linear"
        The prior mean. Its coefficients come from generalised least squares.
    device : str
        The PyTorch device that trains the model, such as "cuda". Predictions use the CPU.
    """

    kernel: Kernel = field(default_factory=Kernel)
    mean: Literal["zero", "constant", "linear"] = "constant"
    device: str = "cpu"

    def __post_init__(self) -> None:
        if self.mean not in ("zero", "constant", "linear"):
            raise InputError(f"mean must be zero, constant or linear, not {self.mean!r}.")
        if self.kernel.family == "matern" and self.kernel.smoothness not in (0.5, 1.5, 2.5):
            raise InputError(
                f"GPyTorch's Matérn kernel takes nu of 0.5, 1.5 or 2.5, not {self.kernel.nu:g}. "
                "Use surrogate=kernel for any other nu."
            )

    def fit(self, data: Observations, rng: np.random.Generator) -> Process:
        """Fit to `data`, drawing starting points from `rng`.

        Raises
        ------
        InputError
            If there are too few points, or the device is unavailable.
        ComputationError
            If the likelihood cannot be computed at any starting point.
        """
        # Importing GPyTorch both warns and edits the warning filters.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            from calframe_gpytorch._model import exact_algebra, usable_device
            from calframe_gpytorch._sample import Sample
            from calframe_gpytorch._training import train

            sample = Sample.standardize(data, self.mean)
            needed = sample.basis.shape[1] + (1 if self.kernel.fixed and data.exact else 2)
            if len(data.y) < needed:
                raise InputError(
                    f"The gpytorch surrogate with a {self.mean} mean needs at least {needed} "
                    f"distinct points here, but has {len(data.y)}. Add points."
                )
            with exact_algebra():
                return train(data, sample, self.kernel, usable_device(self.device), rng)
