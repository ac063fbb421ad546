"""Observations with their units taken out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from calframe import InputError, Observations, Process

Array = NDArray[np.float64]
Rows = NDArray[np.intp]
EPS = float(np.finfo(np.float64).eps)
# Singular values below this share of the largest count as zero. Chosen.
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True, kw_only=True, eq=False)
class ScaledData:
    """Inputs divided by their ranges, and responses by their spread.

    Attributes
    ----------
    x : (n, d) array
        The inputs that vary, centred.
    columns : (n, p + 1) array
        The terms of the mean, then the response.
    relative : (n,) array
        The noise variance of each response over that of one row.
    noise : float or None
        The noise variance of one row: 0 for exact data, None if it must be estimated.
    repeats, scatter : float
        The degrees of freedom and the sum of squares within replicates, if noise is estimated.
    """

    x: Array
    columns: Array
    relative: Array
    noise: float | None
    repeats: float
    scatter: float

    @classmethod
    def standardize(cls, data: Observations, mean: str) -> "ScaledData":
        """Rescale `data`, which must have enough points for the `mean`."""
        origin, basis = Process.trend_basis(data.x, mean)
        needed = max(basis.shape[1] + 2, 3)
        if len(data.y) < needed:
            raise InputError(
                f"{len(data.y)} distinct points are too few for the kernel surrogate with a {mean} "
                f"mean, which needs at least {needed}. Add points, or use estimator=ols."
            )
        shifted, span = data.x - origin, np.ptp(data.x, axis=0)
        shift = 0.0 if mean == "zero" else float(np.sort(data.y)[len(data.y) // 2])
        size = float(np.abs(data.y - shift).max()) or abs(shift) or 1.0
        noise = data.noise
        return cls(
            x=shifted[:, span > 0] / span[span > 0],
            columns=np.column_stack([basis[0] + shifted @ basis[1:], (data.y - shift) / size]),
            relative=noise.relative,
            noise=noise.level and noise.level / size**2,
            repeats=noise.repeats,
            scatter=noise.scatter / size**2,
        )

    def subset(self, rows: Rows) -> "ScaledData":
        """These rows, with their share of the replicates."""
        share = len(rows) / len(self.x)
        terms = self.columns[rows, :-1]
        if terms.shape[1] > 1:
            # A rare level may be missing from the rows, and its term with it.
            left, singular, _ = np.linalg.svd(terms, full_matrices=False)
            terms = left[:, singular > _RANK_TOLERANCE * singular[0]]
        return replace(
            self,
            x=self.x[rows],
            columns=np.column_stack([terms, self.columns[rows, -1]]),
            relative=self.relative[rows],
            repeats=share * self.repeats,
            scatter=share * self.scatter,
        )

    @cached_property
    def differences(self) -> Array:
        """The squared differences between points in each input, shape (d, n, n)."""
        inputs = np.ascontiguousarray(self.x.T)
        return np.square(inputs[:, :, None] - inputs[:, None, :])
