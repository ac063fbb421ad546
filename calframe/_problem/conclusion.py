"""Turns a finished search into an estimate, with its intervals and its warnings."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

from calframe._base.errors import InputError, Warn
from calframe._intervals.discrepancy_range import discrepancy_range
from calframe._intervals.local_model import Linearised, LocalModel
from calframe._intervals.quantify import quantify
from calframe._intervals.target_error import TargetError
from calframe._intervals.uncertainty import Uncertainty
from calframe._linearisation.stencil import Stencil
from calframe._reality.anchoring import AnchoredFit
from calframe._search.estimate import Estimate
from calframe._search.findings import findings, of_rounding, of_search, unidentified
from calframe._search.search import Search, SearchResult
from calframe._simulation.meter import CallsSpent


@dataclass(frozen=True, eq=False)
class Minimised:
    """A `search`, the `error` of its target, and what else the result reports."""

    search: SearchResult
    error: Callable[[], TargetError | None]
    anchored: AnchoredFit | None = None
    diagnostics: Mapping[str, Any] = field(default_factory=dict)


def pilot_error(anchored: AnchoredFit) -> TargetError | None:
    """That of the pilot's residuals, if the discrepancy is known."""
    if anchored.pilot_sd is None:
        return None
    left = anchored.reality.degrees_of_freedom
    return TargetError(residual_sd=anchored.pilot_sd, degrees_of_freedom=left)


def conclude(
    minimised: Minimised, search: Search, intervals: bool, watchful: bool, warn: Warn
) -> Estimate:
    """If `watchful`, an interval that finds a lower point raises LowerPoint."""
    result, flat = minimised.search, list[str]()
    uncertainty = _uncertainty(minimised, search.seed, watchful) if intervals else None
    with suppress(CallsSpent):
        flat = unidentified(result.objective, result.best)
    more = dict(minimised.diagnostics)
    estimate = result.estimate(**more.pop("norm", {}))
    estimate = replace(estimate, diagnostics={**estimate.diagnostics, **more})
    if uncertainty is not None:
        estimate = uncertainty.applied(estimate, search.space)
    estimate = replace(estimate, local=_local_model(estimate, minimised, uncertainty))
    sides, likelihood = (uncertainty.open, uncertainty.likelihood) if uncertainty else ({}, False)
    measured = minimised.anchored.pilot if minimised.anchored else result
    for warning in chain(
        findings(result, estimate, flat, sides, likelihood),
        of_search(search, estimate),
        of_rounding(measured.objective, len(result.best.u)),
    ):
        warn(*warning)
    if result.objective.meter.reached:
        warn(
            *_limit(search, "A better θ may exist, and the intervals may be missing or unchecked.")
        )
    elif intervals and uncertainty is None:
        warn(
            "no_interval",
            "There are no intervals: nothing is left over to show the size of the noise, or "
            "the norm has no linear residuals. Give noise_sd, or add measurements.",
        )
    return estimate


def cut_short(search: Search, warn: Warn) -> SearchResult:
    """The lowest point that the `search` met before its calls were spent."""
    if (result := search.so_far()) is None:
        raise InputError(
            f"search.max_calls = {search.keys.max_calls} is spent, and no θ tried has "
            "given a distance. Raise it, or give `initial` values and search.method=local."
        )
    warn(*_limit(search, "This is the best θ so far, and it has no intervals."))
    return result


def _limit(search: Search, consequence: str) -> tuple[str, str]:
    return (
        "not_converged",
        f"The search stopped at search.max_calls = {search.keys.max_calls}. "
        f"{consequence} Raise the limit, or give `initial` values and search.method=local.",
    )


def _uncertainty(minimised: Minimised, seed: int, watchful: bool) -> Uncertainty | None:
    """With checked intervals, or failing the calls for that, with linearised ones."""
    anchored, pilot = minimised.anchored, None
    if anchored is not None and (of_pilot := pilot_error(anchored)) is not None:
        pilot = anchored.pilot, of_pilot
    for checked in (True, False):
        with suppress(CallsSpent):
            if (error := minimised.error()) is None:
                return None
            result = minimised.search
            errors = quantify(result, error, seed, pilot=pilot, watchful=watchful, checked=checked)
            return errors and replace(errors, discrepancy_range=discrepancy_range(result, error))
    return None


def _local_model(
    estimate: Estimate, minimised: Minimised, uncertainty: Uncertainty | None
) -> LocalModel:
    theta, anchored, linearised = dict(estimate.theta), minimised.anchored, None
    if uncertainty is None:
        return LocalModel(theta, None, anchored)
    if uncertainty.moves is not None:
        lineariser, best = minimised.search.objective.lineariser, minimised.search.best
        stencil = Stencil.around(lineariser, best.levels, best.u, best.edge, long=True)
        linearised = Linearised(stencil, uncertainty.moves, uncertainty.extremes)
    if anchored is not None:
        reality = replace(anchored.reality, extremes=uncertainty.pilot_extremes)
        anchored = replace(anchored, reality=reality)
    return LocalModel(theta, linearised, anchored, uncertainty.regions)
