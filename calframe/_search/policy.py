"""How a search trades calls against thoroughness."""

import math
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Policy:
    """Every choice that depends on what a new θ costs.

    Attributes
    ----------
    scans_in_stages : bool
        Whether the scan grows only while new minima are likely, and ends each descent that is
        heading for a known one. If not, it descends from every low point of the whole scan.
    one_sided : bool
        Whether one-sided differences serve wherever seven digits are enough.
    rough_step, rough_error : float
        A rough descent ends at steps of this length, or within this many standard errors.
    follows_edges : bool
        Whether the edge of a region of NaN is surveyed and followed. Emulators have none.
    polished_within, refined_within : float
        Minima within these factors of the best distance are polished, and descend again at the
        first finer quadrature.
    retests_ridges : bool
        Whether minima that have hardly moved are tested again for a ridge between them.
    always_curved : bool
        Whether intervals allow for the simulator's curvature even where it fits reality.
    profiles_on_grid : bool
        Whether the report's profiles are minimised all over a grid, or traced from a few points.
    """

    scans_in_stages: bool
    one_sided: bool
    rough_step: float
    rough_error: float
    follows_edges: bool
    polished_within: float
    refined_within: float
    retests_ridges: bool
    always_curved: bool
    profiles_on_grid: bool


# For a simulator that is called directly, whose calls are counted.
FRUGAL = Policy(
    scans_in_stages=True,
    one_sided=True,
    rough_step=0.0,
    rough_error=0.05,
    follows_edges=True,
    polished_within=1.001,
    refined_within=1.05,
    retests_ridges=False,
    always_curved=False,
    profiles_on_grid=False,
)
# For an emulator, and for work whose other calls far outnumber those of its search.
THOROUGH = Policy(
    scans_in_stages=False,
    one_sided=False,
    rough_step=1e-6,
    rough_error=0.0,
    follows_edges=False,
    polished_within=1.5,
    refined_within=math.inf,
    retests_ridges=True,
    always_curved=True,
    profiles_on_grid=True,
)
