"""How jagged a distance is, if the simulator rounds θ or its outputs."""

import math
from dataclasses import dataclass

# A jagged cost may be off by this many of its standard deviations. Chosen.
_MARGIN = 3.0


@dataclass(frozen=True)
class Roughness:
    """The length of the residuals' rounding error: its `total`, and the part `along` the slopes.

    `noise` is the size of one residual.
    """

    total: float = 0.0
    along: float = 0.0
    noise: float = 0.0

    def jitter(self, rise: float = 0.0) -> float:
        """How far off half the squared distance may be, where it has risen by so much."""
        crossed = self.total * self.noise + self.along * math.sqrt(2 * rise)
        return _MARGIN * (crossed + self.total**2)
