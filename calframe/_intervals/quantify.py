"""Chooses how the errors of a search's target are carried onto θ.

A smooth cost gets its profiles, a cost with kinks gets draws, and the linearised intervals stand
in where neither can be afforded.
"""

from dataclasses import replace

import numpy as np

from calframe._intervals.boxes import Boxes, from_boxes
from calframe._intervals.drawn_projection import from_draws
from calframe._intervals.pilot_guidance import Guidance, guidance
from calframe._intervals.profile import Intervals
from calframe._intervals.propagation import Propagation
from calframe._intervals.target_error import TargetError
from calframe._intervals.uncertainty import Uncertainty, merged
from calframe._search.search import SearchResult

# Between these powers, a quadratic describes the cost over the width of an interval.
_SMOOTH_POWERS = 1.5, 8


def quantify(
    search: SearchResult,
    errors: TargetError,
    seed: int,
    *,
    pilot: tuple[SearchResult, TargetError] | None = None,
    watchful: bool = False,
    checked: bool = True,
) -> Uncertainty | None:
    """The uncertainty of the best minimum; None if the norm allows none to be found.

    `pilot` is the least-squares search that an anchored target rests on. For `watchful`, see
    `Profile`. Unless `checked`, the linearised intervals are taken as they are, at no call.
    """
    propagation, rng = Propagation(search, errors), np.random.default_rng([seed, 3])
    if not propagation.objective.linear:
        return from_draws(propagation, rng) if checked else None
    space, (least, most) = search.objective.space, _SMOOTH_POWERS
    smooth = least <= propagation.cost.p <= most or errors.residual_sd is not None
    guide = Guidance(Boxes(space), np.empty((0, len(space.names))))
    if pilot is not None and checked:
        # If the simulator fits, every norm has nearly the minimum and the errors of L2.
        as_l2 = propagation if smooth else Propagation(search, errors, 2)
        guide = guidance(as_l2, Propagation(*pilot), watchful)
        if guide.sufficient:
            return from_boxes(as_l2, guide.boxes, guide.extremes, rng)
    if checked and not smooth and (drawn := from_draws(propagation, rng)) is not None:
        return _widened(drawn, guide)
    boxes = _profiled(propagation, watchful) if checked and smooth else _linearised(propagation)
    return from_boxes(propagation, guide.boxes.plus(*boxes), guide.extremes, rng)


def _profiled(propagation: Propagation, watchful: bool) -> tuple[Intervals, list[Intervals]]:
    rises = propagation.rises(propagation.local, propagation.variances)
    main = propagation.intervals(propagation.local, rises, watchful)
    return main, propagation.rival_intervals(main)


def _linearised(propagation: Propagation) -> tuple[Intervals, list[Intervals]]:
    best, flat = propagation.search.best, propagation.local.flat
    reach = np.where(flat, 1.0, propagation.multiplier * np.sqrt(propagation.variances))
    ends, closed = np.clip([best.u - reach, best.u + reach], 0, 1), np.zeros((2, len(flat)), bool)
    rivals = [local.basin for local, _ in propagation.rivals]
    points = [Intervals(basin, np.tile(basin.u, (2, 1)), closed) for basin in rivals]
    return Intervals(best, ends, np.tile(flat, (2, 1))), points


def _widened(drawn: Uncertainty, guide: Guidance) -> Uncertainty:
    """The `drawn` intervals, stretched to hold those of the pilot, if there is one."""
    if not guide.boxes.main:
        return drawn
    ranges = [merged(a + b) for a, b in zip(drawn.ranges, guide.boxes.ranges, strict=True)]
    sides = replace(guide.boxes, rivals=[]).open_sides
    return replace(drawn, ranges=ranges, open=sides, pilot_extremes=guide.extremes)
