"""Pictures of estimates: their distance profiles, their error budget, and several side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from calframe._report.sheet import Sheet, make_logarithmic, name_levels, name_rows
from calframe._report.style import BLUE, GREEN, INK, ORANGE, RED, SKY
from calframe._report.words import MOST_RIVALS, SOURCES, shares
from calframe._storage.fitted_model import FittedModel
from calframe._storage.record import Record

# A profile is cut off if it rises to this many times its typical height. Chosen.
_BLOWN_UP = 20
# The budget is not drawn if the measurements' share rounds to 100%.
_WHOLE_SHARE = 0.995
# A source below this percentage gets no bar. Chosen.
_LEAST_PERCENT = 0.05
# Estimates that differ by more than this factor get a logarithmic axis. Chosen.
_WIDE_RANGE = 100


def draw_profiles(result: Record, fitted: FittedModel) -> Sheet | None:
    curves = {k: curve for k, curve in fitted.profiles.items() if np.isfinite(curve[1]).any()}
    if not curves:
        return None
    refitted = ", with the others refitted" if len(curves) > 1 else ""
    caption = (
        f"The least distance from reality at each value of a parameter{refitted}. "
        "One sharp dip pins it down; a flat curve, or a second dip as deep, does not."
    )
    sheet, space = Sheet.of(len(curves), "Distance profiles", caption), fitted.space
    rivals = [other for other in result.alternatives[:MOST_RIVALS] if other["distance"] is not None]
    thetas = np.array([space.parse(t) for t in [result.theta, *(r["theta"] for r in rivals)]])
    distances = np.array([result.distance, *(other["distance"] for other in rivals)], dtype=float)
    key: dict[str, Any] = {}
    for name, (along, least, *errors) in curves.items():
        j = space.names.index(name)
        variable, ends = space.variables[j], result.interval.get(name)
        axes = sheet.panel(name, "distance", f"The least distance against {name}")
        axes.plot(along, least, "_" if variable.levels else "-", color=INK, markersize=16)
        for sd in errors:
            band = np.maximum(least - 2 * sd, 0), least + 2 * sd
            key["emulator's error"] = axes.fill_between(along, *band, color="0.85", linewidth=0)
        key["estimate"] = axes.plot(thetas[0, j], distances[0], "o", color=BLUE, zorder=4)[0]
        if rivals:
            style: dict[str, Any] = {"color": RED, "mfc": "white", "markersize": 5, "zorder": 3}
            key["other minima"] = axes.plot(thetas[1:, j], distances[1:], "D", **style)[0]
        if variable.levels:
            name_levels(axes.xaxis, variable.levels, variable.labels)
            continue
        for piece in result.ranges.get(name, [ends]) if ends and None not in ends else ():
            key["95% interval"] = axes.axvspan(
                *np.clip(piece, along[0], along[-1]), color=SKY, alpha=0.2, linewidth=0
            )
        if variable.log:
            make_logarithmic(axes.xaxis, along)
        # A simulator that blows up near a bound must not flatten the rest of the curve.
        typical = np.nanmax([np.nanmedian(least), *distances])
        if np.nanmax(least) > _BLOWN_UP * typical > 0:
            axes.set_ylim(-0.2 * typical, 5 * typical)
    sheet.key(key)
    return sheet


def draw_budget(result: Record) -> Sheet | None:
    parts = shares(result)
    if all(by_source["field"] > _WHOLE_SHARE for by_source in parts.values()):
        return None
    caption = (
        "Each source's share of a parameter's squared standard error. More measurements shrink "
        "their part, and more simulator runs the emulator's."
    )
    sheet = Sheet.of(1, "Error budget", caption, rows=list(parts))
    words = "; ".join(
        f"{name}: "
        + ", ".join(f"{SOURCES[source]} {share:.0%}" for source, share in by_source.items())
        for name, by_source in parts.items()
    )
    axes = sheet.panel("share of the variance (%)", "", f"Shares of the variance. {words}")
    start, key = np.zeros(len(parts)), {}
    for (source, label), colour in zip(SOURCES.items(), (BLUE, ORANGE, GREEN), strict=True):
        widths = np.array([100 * by_source[source] for by_source in parts.values()])
        if widths.max() >= _LEAST_PERCENT:
            key[label] = axes.barh(range(len(parts)), widths, 0.65, start, color=colour)
        start = start + widths
    name_rows(axes, list(parts))
    axes.set_xlim(0, 100)
    axes.grid(False, axis="y")
    sheet.key(key)
    return sheet


def draw_jobs(results: Mapping[str, Record]) -> Sheet:
    """A panel for each parameter, with a row for each of the named results."""
    names = list(dict.fromkeys(name for result in results.values() for name in result.theta))
    caption = (
        "Each job's estimate, with its 95% interval if it has one. Estimators aim at different "
        "values when the simulator is imperfect, so their intervals need not overlap."
    )
    sheet = Sheet.of(len(names), "Estimates", caption, rows=list(results), key=0)
    for name in names:
        axes = sheet.panel(name, "", f"The estimates of {name}, job by job")
        estimates = {
            row: (result.theta[name], result.interval.get(name) or [])
            for row, result in enumerate(results.values())
            if result.theta.get(name) is not None
        }
        values = [v for value, ends in estimates.values() for v in (value, *ends) if v is not None]
        values = [v for v in values if v not in (-np.inf, np.inf)]
        text = any(isinstance(value, str) for value in values)
        labels = list(dict.fromkeys(map(str, values))) if text else []
        for row, (value, ends) in estimates.items():
            if text:
                value, ends = labels.index(str(value)), [labels.index(str(end)) for end in ends]
                axes.plot(ends, [row] * len(ends), "o", color=BLUE, mfc="white")
            elif ends and None not in ends:
                axes.plot(ends, [row, row], color=BLUE, linewidth=2, alpha=0.6)
            axes.plot(value, row, "o", color=BLUE)
        if text:
            name_levels(axes.xaxis, range(len(labels)), labels)
        elif values and max(values) > _WIDE_RANGE * min(values):
            make_logarithmic(axes.xaxis, values)
        name_rows(axes, list(results))
    return sheet
