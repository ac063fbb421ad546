"""The surrogates' options, and the steps of a fit."""

import warnings
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Literal

import numpy as np

from calframe import InputError, Kernel, Observations, Process, Surrogate, require_memory
from calframe_gpytorch._data import TrainingData

# How many square matrices, of the size of the points or the inducing points, a fit holds at most.
_MATRICES, _SPARSE_MATRICES = 16, 24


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
        if self.kernel.overridden:
            raise InputError(
                f"GPyTorch has kernels of its own, and would ignore {type(self.kernel).__name__}. "
                "Use surrogate=kernel, which calls a subclass's `correlation`."
            )
        if self.kernel.family == "matern" and self.kernel.smoothness not in (0.5, 1.5, 2.5):
            raise InputError(
                f"GPyTorch's Matérn kernel takes nu of 0.5, 1.5 or 2.5, not {self.kernel.nu:g}. "
                "Use surrogate=kernel for any other nu."
            )

    @property
    def takes_any_coordinates(self) -> bool:  # type: ignore[override]
        """Unless φ is given, which is in the user's units."""
        return not (self.kernel.fixed or self.kernel.overridden)

    def fit(self, data: Observations, rng: np.random.Generator) -> Process:
        """Fit to `data`, drawing starting points from `rng`.

        Raises
        ------
        InputError
            If there are too few points or too many for the memory, or the device is unavailable.
        ComputationError
            If the likelihood cannot be computed at any starting point.
        """
        self._require_memory(len(data.y))
        sample = TrainingData.standardize(data, self.mean)
        needed = sample.basis.shape[1] + (1 if self.kernel.fixed and data.exact else 2)
        if len(data.y) < needed:
            raise InputError(
                f"The gpytorch surrogate with a {self.mean} mean needs at least {needed} "
                f"distinct points here, but has {len(data.y)}. Add points."
            )
        # Importing GPyTorch both warns and edits the warning filters.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            from calframe_gpytorch._model import exact_algebra, usable_device

            with exact_algebra():
                device = usable_device(self.device)
                return self._train(data, sample, device, rng).described(device=str(device))

    def _require_memory(self, n: int) -> None:
        require_memory(
            _MATRICES * 8.0 * n * n,
            f"The gpytorch surrogate on {n:,} distinct points",
            "Use gpytorch_sparse in its place, or auto, which chooses by size.",
        )

    def _train(
        self, data: Observations, sample: TrainingData, device: Any, rng: np.random.Generator
    ) -> Process:
        from calframe_gpytorch._training import condition, most_likely

        scales, ratio = most_likely(sample, self.kernel, device, rng, sample.varies)
        return condition(data, sample, self.kernel, scales, ratio)


@dataclass(frozen=True, kw_only=True)
class SparseSurrogate(GPyTorchSurrogate):
    """A Gaussian process on inducing points (SGPR; Titsias, 2009), for large data.

    It takes as many inducing points m as the noise lets the data resolve. A fit to n distinct
    points takes O(nm²) time and O(n + m²) memory. Exact data are met only as closely as m allows.

    Parameters
    ----------
    kernel, mean, device
        As for `GPyTorchSurrogate`.
    inducing : int
        The most inducing points.
    """

    inducing: int = 2000

    def __post_init__(self) -> None:
        super().__post_init__()
        whole = isinstance(self.inducing, Integral) and not isinstance(self.inducing, bool)
        if not whole or self.inducing < 1:
            raise InputError(f"inducing must be a positive whole number, not {self.inducing!r}.")

    def _require_memory(self, n: int) -> None:
        m = min(self.inducing, n)
        require_memory(
            _SPARSE_MATRICES * 8.0 * m * m,
            f"The gpytorch_sparse surrogate with up to {m:,} inducing points",
            "Set inducing lower.",
        )

    def _train(
        self, data: Observations, sample: TrainingData, device: Any, rng: np.random.Generator
    ) -> Process:
        from calframe_gpytorch._sparse_training import SparseTraining

        fitted = SparseTraining(
            sample=sample, kernel=self.kernel, most=self.inducing, device=device, rng=rng
        ).run(data)
        return fitted.described(model="SGPR", inducing=len(fitted.points))
