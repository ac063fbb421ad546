"""Measures how fast each estimator nears its limit, for a study whose truth is known."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from calframe import theory
from calframe._base.arrays import Array
from calframe._base.calls import call_checked
from calframe._base.errors import CalframeError, InputError, log
from calframe._base.files import write_new
from calframe._base.options import build
from calframe._base.project import Project
from calframe._base.text import json_text, plain_json
from calframe._calibration.assembly import Assembly
from calframe._data.declarations import named, parse_parameters, text_levels
from calframe._data.domain import Domain
from calframe._data.given import Data
from calframe._data.measurements import measurements
from calframe._problem.native import NativeNorm
from calframe._problem.problem import Estimator
from calframe._registry.registry import Registry
from calframe._search.estimate import Estimate
from calframe._simulation.design import Design, Plan
from calframe._storage.record import FORMAT_VERSION, Record
from calframe._studies.lineup import assemble_once, choose_estimators, estimate_all
from calframe._studies.refinement import designs
from calframe._studies.runner import choose_folder
from calframe._studies.study import Study, open_study
from calframe._surrogates.kernels import Kernel, fixed_kernel

# Errors below this share of a parameter's range are rounding, and tell nothing of the order.
_FLOOR = 1e-9
# Once a kernel matrix has needed jitter, errors that stall below this share are rounding too.
_JITTER_FLOOR = 1e-6


@dataclass(frozen=True, eq=False)
class _Step:
    """One design: its row of the table, and what each estimator made of it."""

    design: dict[str, Any]
    outcomes: dict[str, Record | CalframeError]
    smoothness: dict[str, float]


def convergence(
    study: str, overrides: list[str], estimators: list[str] | None, sizes: list[int] | None
) -> tuple[dict[str, Any], Path]:
    """The record of errors on ever finer designs, and the new folder that holds it."""
    opened, config = open_study(study, overrides)
    keys = opened.keys
    if keys.truth is None:
        raise InputError(
            "A study of convergence needs the true response. Add `truth: model.py:truth`, a "
            "function of x alone, to the study; with measurements only, use `calframe compare`."
        )
    chosen, domain = choose_estimators(opened, estimators), _domain(opened)
    _check_components(opened, domain)
    points = designs(domain, sizes, keys.seed)
    with Project((str(opened.folder.resolve()),)):
        exact = [_exact_data(keys.truth, x) for x in points]
    budget = None if keys.design is None else build(Design, keys.design, "design", opened.folder)
    folder = choose_folder(config, "run", opened.folder)

    steps = []
    for data in exact:
        growth = math.sqrt(len(data.x) / len(points[0]))
        # The theorems are for runs that fill Θ.
        runs = budget and round((budget.runs or 30) * growth)
        design = budget and {**keys.design, "runs": runs, "sequential": budget.sequential is True}
        base = assemble_once(opened, data, inputs=domain.space.extents(), design=design)
        if base.behaviour.series or base.space.constraints:
            raise InputError(
                "A study of convergence needs a simulator whose rows are independent, and no "
                "constraints. Use `calframe compare`."
            )
        steps.append(_step(base, chosen))

    limits = _Limits(opened, keys.truth, domain, base)
    with base.caller.project:
        series = [
            _series(name, target, limit, steps, limits.spans(estimator))
            for name, estimator in chosen.items()
            for target, limit in limits.of(name, estimator).items()
        ]
    for line in series:
        line["theorem"] = _theorem(chosen[line["estimator"]], line["target"], steps[-1].smoothness)
    record = plain_json(
        {
            "format_version": FORMAT_VERSION,
            "norm": base.names["norm"],
            "domain": domain.kind,
            "designs": [step.design for step in steps],
            "series": series,
            "notes": limits.notes,
            "config": opened.config,
        }
    )
    write_new(folder / "convergence.json", json_text(record))
    from calframe._report.analyses import draw_convergence

    write_new(folder / "convergence.png", draw_convergence(record).png())
    return record, folder


def _domain(study: Study) -> Domain:
    """Ω. The measurements are read only if bounds or the hull must come from them."""
    keys = study.keys
    bounded = isinstance(keys.inputs, Mapping) and all(keys.inputs.values())
    # The designs are made here, and fill whatever they are given.
    kind: Any = "box" if keys.domain in ("auto", "measured") else keys.domain
    if kind != "hull" and bounded:
        # Any one point will do to make the domain "points", which is then refused.
        box = Domain(keys.inputs)
        return Domain(keys.inputs, box.lower[None], kind=kind, seed=keys.seed)
    if keys.data is None:
        raise InputError(
            "The study has no data to take the domain from. Give every input its bounds and "
            "use domain: box, or add data."
        )
    data = study.read_data()
    given = measurements(data, keys.inputs)
    return Domain(given.inputs.extents(), given.readings[0].x, kind=kind, seed=keys.seed)


def _check_components(study: Study, domain: Domain) -> None:
    keys = study.keys
    registry = Registry(keys.plugins, study.folder)
    name, simulator = registry.create("simulator", keys.simulator)
    labels = [label for label, _ in named("parameters", keys.parameters)]
    response = keys.data.get("response", "y") if isinstance(keys.data, Mapping) else "y"
    texts = text_levels("parameters", named("parameters", keys.parameters))
    if texts or (isinstance(response, list) and len(response) > 1):
        raise InputError("A study of convergence takes one response, and no text parameters.")
    if (
        name == registry.default("simulator", {"path": ""})
        or simulator.stored_runs(domain.names, labels, response) is not None
    ):
        raise InputError(
            "A study of convergence calls the simulator at new points, which a table of runs "
            "cannot answer. Give simulator.function, or use `calframe compare`."
        )
    if isinstance(registry.create("norm", keys.norm)[1], NativeNorm):
        raise InputError(
            "norm=native changes with the design, so it defines no θ*. For errors from θ′, "
            "remove the norm and use estimator=ko with a number for estimator.kernel.phi."
        )


def _exact_data(truth: Callable[..., Any], x: Array) -> Data:
    y = call_checked(truth, "The truth", x)
    if (bad := ~np.isfinite(y)).any():
        raise InputError(
            f"The truth is {y[bad][0]} at x = {x[bad][0].tolist()}. "
            "Mend it, or narrow the inputs' bounds."
        )
    return Data(x=x, y=y, noise_sd=0.0, source=f"The design of {len(x)} points")


def _step(base: Assembly, estimators: Mapping[str, Estimator]) -> _Step:
    problem, emulator = base.problem(), base.emulator
    design = {"points": len(problem.x), "fill_distance": problem.domain.fill_distance()}
    smoothness = {}
    if any(estimator.takes_norm for estimator in estimators.values()):
        smoothness["field_surrogate"] = base.field_fit.reality.smoothness
    if emulator:
        smoothness["surrogate"] = emulator.smoothness
        # Inputs and parameters have no common unit, so each is measured in its range.
        made = base.training[0].runs
        joint = Plan(problem.domain.space, emulator.space, made.grid).joint
        runs = np.hstack([made.x, made.theta])
        runs[:, joint.continuous] = joint.to_unit(runs)
        cube = Domain(joint.extents() | {v.name: (0, 1) for v in joint.free}, runs)
        design |= {"runs": len(runs), "runs_fill_distance": cube.fill_distance(relative=True)}
    return _Step(design, estimate_all(base, estimators), smoothness)


class _Limits:
    """θ* and θ′, from the truth and the simulator itself, never from a surrogate."""

    def __init__(
        self, study: Study, truth: Callable[..., Any], domain: Domain, base: Assembly
    ) -> None:
        self.keys, self.truth, self.domain, self.base = study.keys, truth, domain, base
        self.notes: list[str] = []
        self._stars: dict[object, Estimate] = {}

    def _parameters(self, estimator: Estimator) -> dict[str, Any]:
        extents = self.base.setup.with_multiplier(estimator.rho).parameters.extents()
        return extents | dict(self.keys.parameters)

    def spans(self, estimator: Estimator) -> Array:
        """The range of each parameter."""
        space = parse_parameters(self._parameters(estimator))
        return space.upper - space.lower

    def of(self, name: str, estimator: Estimator) -> dict[str, Estimate]:
        """The points that this estimator's errors are measured from."""
        direct = replace(self.base.setup, simulator=self.base.direct)
        simulator = direct.with_multiplier(estimator.rho).simulate
        setting: dict[str, Any] = {
            "parameters": self._parameters(estimator),
            "inputs": self.domain.space.extents(),
            "seed": self.keys.seed,
        }
        if estimator.rho not in self._stars:
            log.info("Finding θ*")
            self._stars[estimator.rho] = star = theory.l2_projection(
                self.truth,
                simulator,
                norm=self.base.norm,
                domain=self.domain.kind,  # type: ignore[arg-type]
                points=self.domain.points,
                **setting,
            )
            if any(m.distance <= star.distance * (1 + 1e-6) for m in star.alternatives):
                self.notes.append("θ* is not unique, so an estimate may tend to its twin.")
        limits = {"theta_star": self._stars[estimator.rho]}
        kernel = _native_kernel(estimator)
        if kernel and self.domain.kind != "box":
            self.notes.append(f"{name}: θ′ is computed only for domain: box.")
        elif kernel:
            log.info("Finding θ′")
            try:
                limits["theta_prime"] = theory.native_projection(
                    self.truth, simulator, kernel=kernel, **setting
                )
            except CalframeError as error:
                self.notes.append(f"{name}: θ′ was not found. {error}")
        return limits


def _native_kernel(estimator: Estimator) -> Kernel | None:
    """The fixed kernel whose native projection θ′ the estimator tends to, if there is one."""
    return fixed_kernel(estimator) if estimator.asymptotics else None


def _series(
    name: str, target: str, limit: Estimate, steps: list[_Step], spans: Array
) -> dict[str, Any]:
    """One estimator's errors from one limit, and their order."""
    # An error is known no better than the limit that it is measured from.
    floor = max(_FLOOR, limit.diagnostics["norm"]["last_movement"])
    rows: list[dict[str, Any]] = []
    least = math.inf
    for step in steps:
        outcome = step.outcomes[name]
        if isinstance(outcome, CalframeError):
            blank = {"theta": None, "error": None, "at_floor": False}
            rows.append({**blank, "warnings": [], "failure": str(outcome)})
            continue
        gap = np.array([outcome.theta[key] - value for key, value in limit.theta.items()])
        share = float(np.max(np.abs(gap) / np.where(spans > 0, spans, 1.0)))
        jitter = any(warning["code"] == "jitter" for warning in outcome.warnings)
        stalled = jitter and least / 2 < share < _JITTER_FLOOR
        least = min(least, share)
        rows.append(
            {
                "theta": outcome.theta,
                "error": float(np.linalg.norm(gap)),
                "at_floor": share <= floor or stalled,
                "warnings": outcome.warnings,
                "failure": None,
            }
        )
    line: dict[str, Any] = {"estimator": name, "target": target, "limit": limit.theta, "rows": rows}
    line["order"] = _order(rows, [step.design["fill_distance"] for step in steps])
    if "runs" in steps[0].design:
        line["runs_order"] = _order(rows, [step.design["runs_fill_distance"] for step in steps])
    return line


def _order(rows: list[dict[str, Any]], fill: list[float]) -> float | None:
    """The slope of log error on log h, or None without two errors above the floor."""
    pairs = zip(fill, rows, strict=True)
    logs = np.log([(h, row["error"]) for h, row in pairs if row["error"] and not row["at_floor"]])
    if len(logs) < 2 or np.ptp(logs[:, 0]) < 1e-6:
        return None
    return float(np.polyfit(logs[:, 0], logs[:, 1], 1)[0])


def _half_derivatives(smoothness: float) -> float:
    """The largest k for which a kernel has 2k continuous derivatives: k < ν."""
    return math.ceil(smoothness) - 1 if math.isfinite(smoothness) else math.inf


def _theorem(estimator: Estimator, target: str, smoothness: Mapping[str, float]) -> dict[str, Any]:
    """What the paper promises: a least `order` in h where it gives one, and its `statement`."""
    faster = "faster than any power"
    order, kernel = None, _native_kernel(estimator)
    if estimator.asymptotics and estimator.takes_norm:
        k = _half_derivatives(smoothness["field_surrogate"])
        order = k if 0 < k < math.inf else None
        statement = f"at least {k}; {2 * k} if y_p = κv" if order else faster if k else "none"
        if "surrogate" in smoothness:
            k = _half_derivatives(smoothness["surrogate"])
            runs = faster if k == math.inf else f"at least {k - 1}" if k >= 3 else "none (ν ≤ 3)"
            order, statement = None, f"the slower of: in h, {statement}; in h of runs, {runs}"
    elif "surrogate" in smoothness:
        statement = "none for expensive code"
    elif kernel and target == "theta_prime":
        k = _half_derivatives(kernel.smoothness)
        order = 2 * k if 0 < k < math.inf else None
        statement = f"{order or faster} if ε = κv" if k else "none"
    elif kernel:
        statement = "tends to θ′, not θ*"
    else:
        statement = estimator.asymptotics or "none"
    return {"order": order, "statement": statement}
