"""A local minimum in unit coordinates."""

import math
from dataclasses import dataclass

from calframe._base.arrays import Array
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
