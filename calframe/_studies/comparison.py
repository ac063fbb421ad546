"""Runs several estimators on one study and measures them all by the same L2 distance."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from calframe._base.arrays import Array, line_through
from calframe._base.errors import CalframeError, InputError
from calframe._base.files import write_new
from calframe._base.text import json_text, plain_json
from calframe._calibration.revision import settled
from calframe._problem.norms import L2Norm
from calframe._problem.problem import Problem
from calframe._reality.anchoring import is_anchored
from calframe._storage.record import FORMAT_VERSION, Record
from calframe._studies.lineup import assemble_once, choose_estimators, estimate_all
from calframe._studies.runner import choose_folder
from calframe._studies.study import open_study
from calframe._surrogates.surrogate import FittedSurrogate

_Fit = Callable[[Array], Array]
_MOST_NODES = 15_000  # no finer rule is begun from one with more


def compare(
    study: str, overrides: list[str], estimators: list[str] | None
) -> tuple[dict[str, Any], Path]:
    """The record of each estimator's θ̂ and L2 distance, and the new folder that holds it."""
    opened, config = open_study(study, overrides)
    chosen, data = choose_estimators(opened, estimators), opened.read_data()
    if len(data.responses) > 1 or data.x is None:
        raise InputError(
            "calframe compare draws one response along its inputs. For this study, use "
            "`calframe run -m estimator=l2,ko,ols`."
        )
    folder = choose_folder(config, "run", opened.folder)
    base = settled(assemble_once(opened, data))
    problem, outcomes = base.problem(), estimate_all(base, chosen)
    # Distances are from the reality that l2 fits the simulator to.
    used = [o.diagnostics.get("anchored") for o in outcomes.values() if isinstance(o, Record)]
    reality: FittedSurrogate
    if False not in used and is_anchored(True in used or "auto", base.field_fit):
        anchored = problem.minimiser.anchor()
        reality, settings = anchored.reality, anchored.checks[0][0]
    else:
        reality, settings = base.field_fit.reality, base.field_fit.reality.describe()

    fits: dict[str, _Fit] = {}
    for name, outcome in outcomes.items():
        if isinstance(outcome, Record):
            setup = base.setup.with_multiplier(chosen[name].rho)
            fits[name] = partial(setup.simulate, theta=setup.parameters.parse(outcome.theta))
    distances = _distances(problem, reality, fits)
    rows = [_row(name, outcome, distances.get(name)) for name, outcome in outcomes.items()]
    picture = _draw(problem, reality, fits, distances, data.responses[0])
    record = plain_json(
        {
            "format_version": FORMAT_VERSION,
            **{key: base.names[key] for key in ("simulator", "surrogate", "field_surrogate")},
            "domain": problem.domain.kind,
            "estimates": rows,
            "simulator_calls": base.caller.meter.calls,
            "diagnostics": {"field_surrogate": settings},
            "config": opened.config,
        }
    )
    write_new(folder / "comparison.json", json_text(record))
    write_new(folder / "comparison.png", picture)
    return record, folder


def _row(name: str, outcome: Record | CalframeError, distance: float | None) -> dict[str, Any]:
    row = {"estimator": name, "l2_distance": distance}
    if isinstance(outcome, CalframeError):
        return {**row, "theta": None, "warnings": [], "failure": str(outcome)}
    whole = outcome.to_dict()
    kept = ("theta", "norm", "distance", "alternatives", "warnings", "diagnostics")
    return {**row, **{key: whole[key] for key in kept}, "failure": None}


def _distances(
    problem: Problem, reality: FittedSurrogate, fits: Mapping[str, _Fit]
) -> dict[str, float]:
    """The unweighted L2 distance of each fit from `reality`, all by one rule."""
    distances = np.full(len(fits), np.nan)
    for level in range(5):
        norm = L2Norm().discretize(problem.domain, level)
        target, before = reality.mean(norm.points), distances
        distances = np.array([norm(target - fit(norm.points)) for fit in fits.values()])
        if norm.exact or len(norm.points) > _MOST_NODES or np.allclose(distances, before, 1e-8, 0):
            break
    return dict(zip(fits, distances.tolist(), strict=True))


def _draw(
    problem: Problem,
    reality: FittedSurrogate,
    fits: Mapping[str, _Fit],
    distances: Mapping[str, float],
    response: str,
) -> bytes:
    """The picture of the fits along each input, with the other inputs held central."""
    from calframe._report.analyses import Transect, draw_comparison

    space, x, mean, transects = problem.domain.space, problem.x, reality.mean, []
    if (series := problem.setup.responses.layout.series) is not None:
        # Only the rows have values, so the first curve is drawn along them.
        line, first = series.points[series.curves == 0], series.curves[series.rows(x)] == 0
        curves, j = {name: fit(line) for name, fit in fits.items()}, series.along
        drawn = line[:, j], mean(line), curves, x[first, j], problem.setup.responses.y[first]
        transects.append(Transect(space.variables[j], *drawn))
    for column, variable in enumerate(() if series else space.variables):
        ends = (variable.low, variable.high) if problem.domain.kind == "box" else x[:, column]
        along = np.array(variable.levels or variable.spaced(301, ends))
        line, moved = (
            line_through(space.centre(x), column, places) for places in (along, x[:, column])
        )
        curves = {name: fit(line) for name, fit in fits.items()}
        # Each measurement keeps its residual from the field surrogate as it moves onto the line.
        y = problem.setup.responses.y - mean(x) + mean(moved)
        transects.append(Transect(variable, along, mean(line), curves, x[:, column], y))
    at_data = {name: fit(x) for name, fit in fits.items()}
    return draw_comparison(transects, problem.setup.responses.y, at_data, distances, response).png()
