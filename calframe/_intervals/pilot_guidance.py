"""What the intervals of an anchored target's pilot say of θ̂.

Anchored reality is linear in θ, so only the likelihood of the measurements knows where the
simulator is not. If the simulator misfits, it speaks only for parameters that slopes miss.
"""

from dataclasses import dataclass

import numpy as np

from calframe._base.arrays import Array
from calframe._intervals.boxes import Boxes
from calframe._intervals.profile import Intervals
from calframe._intervals.propagation import Propagation

# Reality's slopes have missed a parameter if they give under this share of the pilot's variance.
_MISSED = 0.5


@dataclass(frozen=True, eq=False)
class Guidance:
    """The pilot's `boxes`, the first moved to θ̂, and whether they are `sufficient` for θ̂.

    `extremes` are the other pilots that fit as well, where slopes do not lead.
    """

    boxes: Boxes
    extremes: Array
    sufficient: bool = False


def guidance(estimate: Propagation, pilot: Propagation, watchful: bool) -> Guidance:
    """The `pilot`'s intervals, widened to the errors of the `estimate`."""
    best, start, local = estimate.search.best, pilot.search.best, pilot.local
    reach = estimate.multiplier * np.sqrt(np.maximum(estimate.variances, pilot.variances))
    near = best.levels == start.levels and bool(np.all(np.abs(best.u - start.u) <= reach + 1e-9))
    missed = local.flat | (estimate.parts[0].diagonal() < _MISSED * pilot.parts[0].diagonal())
    sufficient = near and not estimate.misfits
    used = missed | sufficient
    rises = pilot.rises(local, estimate.variances), pilot.rises(local, pilot.parts[0].diagonal())
    box = pilot.intervals(local, np.where(used, np.maximum(*rises), -1), watchful)
    moved = Intervals(best, np.where(missed, box.ends, best.u), box.open)
    if near:
        # An end that the profile took to a bound stays there.
        shift, stays = best.u - start.u, (np.abs(box.ends - 0.5) >= 0.5) & used
        points = [
            [np.clip(u + shift, 0, 1) for u in ends] for ends in (box.predicted, box.followed)
        ]
        moved = Intervals(
            best, np.clip(box.ends + np.where(stays, 0, shift), 0, 1), box.open, *points
        )
    space, rivals = pilot.objective.space, pilot.rival_intervals(box)
    extremes = Boxes(space, [box], rivals).extremes(every=False)
    return Guidance(Boxes(space, [moved], rivals), extremes, sufficient)
