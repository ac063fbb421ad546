"""What a minimisation leaves for predictions, which then take few calls of the simulator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from calframe._base.arrays import Array
from calframe._linearisation.stencil import Stencil
from calframe._reality.anchoring import AnchoredFit
from calframe._search.basin import Basin


@dataclass(frozen=True, eq=False)
class Linearised:
    """The simulator's uncertainty about θ̂.

    Attributes
    ----------
    moves : (draws, q) array
        Draws of θ's error in unit coordinates, to go through the slopes of the `stencil`.
    extremes : (·, all parameters) array
        θ at the ends of the intervals, which the bands are stretched to hold.
    """

    stencil: Stencil
    moves: Array
    extremes: Array


@dataclass(frozen=True, eq=False)
class Region:
    """The plausible θ about one minimum, in unit coordinates.

    `shape` (q, q) is that of the linearised 95% ellipsoid, and `ends` (2, q) those of the profiles.
    """

    basin: Basin
    ends: Array
    shape: Array


@dataclass(frozen=True, eq=False)
class LocalModel:
    """`Estimate.local`. It holds only while the estimate's θ is this `theta`."""

    theta: Mapping[str, float]
    linearised: Linearised | None
    anchored: AnchoredFit | None
    regions: Sequence[Region] = ()
