"""The interface of models of the discrepancy between the simulator and reality."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from calframe._base.arrays import Array, Indices, Mask
from calframe._data.variables import Space
from calframe._surrogates.geometry import Geometry
from calframe._surrogates.kernels import Kernel

_BLOCK = 64


@dataclass(frozen=True)
class Hyperparameter:
    """A positive setting, by default lognormal with this `median` and the log-sd `spread`.

    Examples
    --------
    >>> settings = {"length": calframe.Hyperparameter(median=0.3, spread=1.0)}
    """

    median: float
    spread: float = 1.0


@dataclass(frozen=True, kw_only=True, eq=False)
class DiscrepancyData:
    """Where one response was measured. Points are features: each input between 0 and 1.

    Attributes
    ----------
    points : (n, f) array
        The distinct points. An input with `scale: log` is its logarithm, and each text level has a
        feature of its own.
    counts : (n,) array
        The measurements at each.
    names : tuple of str
        One for each feature.
    origin, spans : (f,) arrays
        The least measured value of each feature, and its range, in the user's units.
    sources : (f,) array
        The number of the input that each feature comes from.
    trend : str
        What lies beside the discrepancy: "zero", "constant" or "linear".

    Examples
    --------
    >>> class Yearly(calframe.Discrepancy):
    ...     def covariance(self, data, a, b, values):
    ...         days = data.in_units(a)[:, :1] - data.in_units(b)[:, 0]
    ...         return np.cos(2 * np.pi * days / 365.25)
    """

    points: Array
    counts: Array
    names: tuple[str, ...]
    origin: Array
    spans: Array
    sources: Indices
    trend: str

    def in_units(self, points: Array) -> Array:
        """`points` (m, f) in the user's units."""
        return self.origin + points * self.spans

    def scales(self, kernel: Kernel) -> Array:
        """The factor (f,) on each feature for a `kernel` whose φ is given, by input or feature."""
        if np.size(kernel.phi) == len(self.spans):
            return kernel.scales(len(self.spans)) * self.spans
        return kernel.scales(int(self.sources.max(initial=-1)) + 1)[self.sources] * self.spans


class Discrepancy(ABC):
    """A zero-mean Gaussian process for reality less the simulator, one for each response.

    The model is y = ρ·y_s(x, θ) + δ(x) + e, and Cov(δ(a), δ(b)) = σ²·covariance(a, b).

    The core supplies its size: `values` holds the hyperparameters by name, and for noisy data also
    "ratio", the discrepancy's standard deviation over the noise's.

    Attributes
    ----------
    vanishes : bool
        Whether it is zero everywhere, so that no matrix is needed.
    constrained : bool
        Whether it writes `constraints`. The posterior then keeps to L2's best basins.

    Examples
    --------
    >>> class Offset(calframe.Discrepancy):
    ...     def covariance(self, data, a, b, values):
    ...         return np.ones((len(a), len(b)))
    >>> calframe.testing.check_discrepancy(Offset())
    """

    vanishes = False
    constrained = False

    def hyperparameters(self, data: DiscrepancyData) -> Mapping[str, Hyperparameter]:
        """Its settings. `estimator.priors` names each in full, or without a part in brackets."""
        return {}

    @abstractmethod
    def covariance(
        self, data: DiscrepancyData, a: Array, b: Array, values: Mapping[str, float]
    ) -> Array:
        """Between the points `a` (m, f) and `b` (k, f), in units of its variance: (m, k)."""

    def covariances(self, data: DiscrepancyData, values: Mapping[str, Array]) -> Array:
        """The same (m, n, n) among the data's points, for m values of each hyperparameter.

        Write it if that is faster. Only the upper triangles are read.
        """
        rows = [dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)]
        return np.array([self.covariance(data, data.points, data.points, r) for r in rows or [{}]])

    def variance(self, data: DiscrepancyData, a: Array, values: Mapping[str, float]) -> Array:
        """The diagonal (m,) of the `covariance` among the points `a`."""
        blocks = np.split(a, range(_BLOCK, len(a), _BLOCK))
        return np.concatenate(
            [self.covariance(data, block, block, values).diagonal() for block in blocks]
        )

    def log_prior(self, data: DiscrepancyData, values: Mapping[str, Array]) -> Array | None:
        """A joint log density (m,) of the logarithms of all the `values`, in place of the defaults.

        It is used unless `estimator.priors` names one of them.
        """
        return None

    def constraints(self, weights: Array, slopes: Array) -> Array:
        """Weights (m, nodes, r) of sums over the domain's nodes that are conditioned to be zero.

        `weights` (nodes,) are those of the quadrature, and `slopes` (m, nodes, q) the simulator's
        by the unit coordinates, at m values of θ. The nodes of all responses come together.
        """
        raise NotImplementedError


def feature_names(inputs: Space) -> list[str]:
    """An input's name for each feature, with the level that a feature stands for."""
    return [
        v.name if label is None else f"{v.name}={label}"
        for v in inputs.variables
        for label in (v.labels if v.one_hot else [None])
    ]


def discrepancy_data(geometry: Geometry, rows: Mask, counts: Array, trend: str) -> DiscrepancyData:
    """That of these `rows` of the geometry's points."""
    return DiscrepancyData(
        points=geometry.unit[rows],
        counts=counts[rows],
        names=tuple(feature_names(geometry.inputs)),
        origin=geometry.origin,
        spans=geometry.span,
        sources=geometry.inputs.sources,
        trend=trend,
    )
