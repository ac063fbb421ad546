"""A local minimum in unit coordinates."""

import math
from dataclasses import dataclass, replace

import numpy as np

from calframe._base.arrays import Array
from calframe._data.parameter_map import ParameterMap
from calframe._linearisation.walls import Edge

Levels = tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Basin:
    """A local minimum: unit coordinates of the continuous parameters, and levels of the rest.

    `hessian_correction` is what the last descent learnt of the curvature, which shortens the next.
    `edge` is where the simulator stops working, if that holds the minimum back.
    """

    u: Array
    levels: Levels
    distance: float = math.inf
    converged: bool = True
    from_initial: bool = False
    hessian_correction: Array | None = None
    edge: Edge | None = None

    def restarted(self) -> "Basin":
        """This point as a start on another distance, where the learnt curvature does not hold."""
        return replace(self, hessian_correction=None)


def basin_at(space: ParameterMap, theta: Array) -> Basin:
    """The point `theta`, moved inside the limits."""
    inside = np.clip(theta, space.lower, space.upper)
    return Basin(np.clip(space.to_unit(inside), 0, 1), space.levels_of(theta))
