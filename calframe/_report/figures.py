"""The figures of a result."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

from calframe._base.errors import CalframeError
from calframe._report.emulator import draw_checks
from calframe._report.estimates import draw_budget, draw_profiles
from calframe._report.fit import draw_discrepancy, draw_fit
from calframe._report.posterior import draw_pairs, draw_posterior, draw_traces
from calframe._report.style import styled
from calframe._report.views import choose_views

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from calframe._calibration.result import Result

_log = logging.getLogger("calframe")


def figures(result: Result) -> dict[str, Figure]:
    """The figures that apply to `result`, by name, in the report's order."""
    evidence = result._whole()
    try:
        views = choose_views(evidence, result.to_dict()["domain"])
    except CalframeError as error:
        # The simulator may refuse inputs that the calibration never gave it.
        _log.warning("The fit and the discrepancy are not drawn. %s", error)
        views = None
    with styled():
        drawn = {
            "fit": draw_fit(views) if views else None,
            "discrepancy": draw_discrepancy(views) if views else None,
            "profiles": draw_profiles(result),
            "emulator": draw_checks(evidence.checks),
            "posterior": draw_posterior(result),
            "pairs": draw_pairs(result),
            "traces": draw_traces(result),
            "budget": draw_budget(result),
        }
    return {name: figure for name, figure in drawn.items() if figure is not None}
