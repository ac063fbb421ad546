"""Runs several estimators on one study and measures them all by the same L2 distance."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import CalframeError, InputError
from calframe._base.files import write_new
from calframe._calibration.result import FORMAT_VERSION, Result, _plain
from calframe._cli.terminal import format_theta, show_table
from calframe._problem.norms import L2Norm
from calframe._problem.problem import Problem
from calframe._report.analyses import Slice, draw_comparison
from calframe._studies.lineup import assemble_once, choose_estimators, estimate_all, variant
from calframe._studies.runner import choose_folder
from calframe._studies.study import open_study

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
    base = assemble_once(opened, data)
    problem, reality = base.problem, base.problem._reality
    outcomes = estimate_all(base, chosen)

    fits: dict[str, _Fit] = {}
    for name, outcome in outcomes.items():
        if isinstance(outcome, Result):
            own = variant(base, name, chosen[name]).problem
            theta = own._space.parse(outcome.theta)
            fits[name] = partial(own.simulate, theta=theta)
    distances = _distances(problem, fits)
    rows = [_row(name, outcome, distances.get(name)) for name, outcome in outcomes.items()]
    slices = [_slice(problem, column, fits) for column in range(len(problem.domain.names))]
    at_data = {name: fit(problem.x) for name, fit in fits.items()}
    record = _plain(
        {
            "format_version": FORMAT_VERSION,
            **{key: base.names[key] for key in ("simulator", "surrogate", "field_surrogate")},
            "domain": problem.domain.kind,
            "estimates": rows,
            "simulator_calls": base.cheap.calls,
            "diagnostics": {"field_surrogate": reality.describe()},
            "config": opened.config,
        }
    )
    write_new(folder / "comparison.json", json.dumps(record, indent=2) + "\n")
    draw_comparison(
        slices, problem.y, at_data, distances, data.responses[0], folder / "comparison.png"
    )
    return record, folder


def _row(name: str, outcome: Result | CalframeError, distance: float | None) -> dict[str, Any]:
    row = {"estimator": name, "l2_distance": distance}
    if isinstance(outcome, CalframeError):
        return {**row, "theta": None, "warnings": [], "failure": str(outcome)}
    whole = outcome.to_dict()
    kept = ("theta", "norm", "distance", "alternatives", "warnings", "diagnostics")
    return {**row, **{key: whole[key] for key in kept}, "failure": None}


def _distances(problem: Problem, fits: Mapping[str, _Fit]) -> dict[str, float]:
    """The unweighted L2 distance of each fit from the field surrogate, all by one rule."""
    found = np.full(len(fits), np.nan)
    for level in range(5):
        norm = L2Norm().discretize(problem.domain, level)
        target, before = problem._target(norm), found
        found = np.array([norm(target - fit(norm.points)) for fit in fits.values()])
        if norm.exact or len(norm.points) > _MOST_NODES or np.allclose(found, before, 1e-8, 0):
            break
    return dict(zip(fits, found.tolist(), strict=True))


def _slice(problem: Problem, column: int, fits: Mapping[str, _Fit]) -> Slice:
    """The curves along one input, the others held at their mean or their commonest level."""
    domain, x = problem.domain, problem.x
    centre = x.mean(axis=0)
    for j in np.flatnonzero(~domain.continuous):
        levels, counts = np.unique(x[:, j], return_counts=True)
        centre[j] = levels[counts.argmax()]
    variable = domain._space.variables[column]
    ends = (variable.low, variable.high) if domain.kind == "box" else x[:, column]
    along = np.array(variable.levels or np.linspace(np.min(ends), np.max(ends), 301))

    def on_slice(values: Array) -> Array:
        points = np.tile(np.clip(centre, domain.lower, domain.upper), (len(values), 1))
        points[:, column] = values
        return points

    # Each measurement keeps its residual from the field surrogate as it moves onto the slice.
    mean = problem._reality.mean
    return Slice(
        name=variable.name,
        discrete=bool(variable.levels),
        along=along,
        reality=mean(on_slice(along)),
        fits={name: fit(on_slice(along)) for name, fit in fits.items()},
        x=x[:, column],
        y=problem.y - mean(x) + mean(on_slice(x[:, column])),
    )


def show(record: dict[str, Any]) -> None:
    """Print a row for each estimator, then the warnings and failures."""
    parts = ("simulator", "surrogate", "field_surrogate", "domain")
    print(", ".join(f"{part} {record[part]}" for part in parts), end="\n\n")
    rows = []
    remarks: dict[tuple[str, str], list[str]] = {}
    for row in record["estimates"]:
        name, distance = row["estimator"], row["l2_distance"]
        if row["failure"]:
            rows.append([name, "failed", "", ""])
            remarks.setdefault(("Failed:", row["failure"]), []).append(name)
            continue
        codes = ", ".join(dict.fromkeys(warning["code"] for warning in row["warnings"]))
        label = name if row["norm"] in (None, "l2") else f"{name} (norm {row['norm']})"
        size = "not finite" if distance is None else f"{distance:.6g}"
        rows.append([label, format_theta(row["theta"]), size, codes])
        for warning in row["warnings"]:
            key = f"Warning [{warning['code']}]", warning["message"]
            remarks.setdefault(key, []).append(name)
    show_table(["estimator", "estimate", "L2 distance", "warnings"], rows)
    print("\nEach distance is from the same field surrogate, over the same domain.")
    for (kind, message), names in remarks.items():
        print(f"\n{kind} {', '.join(names)}: {message}")
