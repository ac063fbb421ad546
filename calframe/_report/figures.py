"""The figures of a result."""

from matplotlib.figure import Figure

from calframe._base.errors import CalframeError, log
from calframe._report.emulator import draw_checks
from calframe._report.estimates import draw_budget, draw_profiles
from calframe._report.fit import draw_discrepancy, draw_fit
from calframe._report.groups import draw_groups
from calframe._report.posterior import draw_pairs, draw_posterior, draw_traces
from calframe._report.residuals import draw_residuals
from calframe._report.style import styled
from calframe._report.views import choose_views
from calframe._storage.fitted_model import FittedModel
from calframe._storage.record import Record


def figures(result: Record, fitted: FittedModel) -> dict[str, Figure]:
    """The figures that apply to `result`, by name, in the report's order."""
    try:
        views = choose_views(fitted, result.to_dict()["domain"])
    except CalframeError as error:
        # The simulator may refuse inputs that the calibration never gave it.
        log.warning("The fit and the discrepancy are not drawn. %s", error)
        views = None
    with styled():
        drawn = {
            "fit": draw_fit(views) if views else None,
            "discrepancy": draw_discrepancy(views) if views and not result.random else None,
            "residuals": draw_residuals(fitted.residuals),
            "groups": draw_groups(result),
            "profiles": draw_profiles(result, fitted),
            "emulator": draw_checks(fitted.checks),
            "posterior": draw_posterior(result, fitted),
            "pairs": draw_pairs(fitted),
            "traces": draw_traces(result, fitted),
            "budget": draw_budget(result),
        }
    return {name: figure for name, figure in drawn.items() if figure is not None}
