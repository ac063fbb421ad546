"""The posterior in the coordinates that the sampler moves in."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from calframe import LogDensity
from calframe_samplers._mixture import Array

# From coordinates (m, K, q) and settings (m, s), the log density (m, K) and the unit coordinates.
Cloud = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Target:
    """Points have `q` coordinates for θ, then the settings. The first `bounded` lie in [0, 1]."""

    cloud: Cloud
    q: int
    bounded: int

    def __call__(self, points: Array) -> Array:
        return self.cloud(points[:, None, : self.q], points[:, self.q :])[0][:, 0]


def target_of(density: LogDensity, warped: bool) -> Target:
    """In unit coordinates, or `warped` to their normal quantiles, where a flat prior is normal."""

    def cloud(coordinates: Array, h: Array) -> tuple[Array, Array]:
        if not warped:
            return density.shared(coordinates, h), coordinates
        units = ndtr(coordinates)
        return density.shared(units, h) - np.sum(coordinates**2, axis=2) / 2, units

    q = len(density.parameters.names)
    return Target(cloud, q, 0 if warped else q)


def straightened(density: LogDensity, points: Array) -> tuple[Target, Array, Array]:
    """With any valley made straight: the target, the `points` in it, and its bounds (2, ·)."""
    target, points = target_of(density, False), points.copy()
    ends = np.where(np.arange(density.dimension) < target.q, [[0], [1]], [[-np.inf], [np.inf]])
    if (valley := density.valley(points)) is None:
        return target, points, ends
    axes, floor = valley

    def cloud(coordinates: Array, h: Array) -> tuple[Array, Array]:
        units = coordinates.copy()
        units[:, 0, axes] += floor(units[:, 0])
        return density.shared(units, h), units

    points[:, axes] -= floor(points[:, : target.q])
    ends[:, axes] = [[-np.inf], [np.inf]]
    return Target(cloud, target.q, 0), points, ends
