"""`calframe match`: history matching, which rules out the θ that cannot give the measurements."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._base.options import build
from calframe._base.text import format_theta
from calframe._calibration.assembly import Assembly
from calframe._calibration.budget import spend, with_runs
from calframe._calibration.diagnosis import data_warnings
from calframe._data.variables import Variable
from calframe._simulation.design import Design, Plan
from calframe._simulation.meter import CallsSpent
from calframe._simulation.simulator import Runs
from calframe._studies.implausibility import Implausibility, Tolerance
from calframe._studies.plausible import extremes, spread_out
from calframe._studies.screening import keep, prepared, run_warnings
from calframe._studies.study import open_study

_MOST_KEPT = 500
Waves = list[dict[str, Any]]


@dataclass(frozen=True, kw_only=True)
class MatchKeys:
    """The study's `match`."""

    discrepancy: float | str | Mapping[str, Any] = 0.0
    waves: int = 1

    def __post_init__(self) -> None:
        if self.waves < 1:
            raise InputError(f"match.waves must be at least 1, not {self.waves}.")


def match(study: str | Path, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """The θ that the measurements do not rule out, as it is written to match.json.

    The implausibility of an output is |z − E f| / √(emulator + noise + discrepancy variances).
    A θ is ruled out if the largest exceeds a cut: 3 for one output, and more for several.

    Returns
    -------
    dict
        "fraction" is the share of Θ that is left, and "ranges" has each parameter's in it.

    Examples
    --------
    >>> _ = Path("model.py").write_text("def f(*, a): return a")
    >>> np.savetxt("field.csv", [0], header="y")
    >>> _ = Path("study.yaml").write_text(
    ...     "{data: {path: field.csv, response: y, noise_sd: 0.1}, parameters: {a: [-1, 1]},"
    ...     " simulator: {function: 'model.py:f'}}"
    ... )
    >>> np.round(calframe.match("study.yaml")["ranges"]["a"], 2)
    array([-0.3,  0.3])
    """
    opened = open_study(study, overrides)
    keys = build(MatchKeys, opened[0].keys.match or {}, "match", opened[0].folder)
    base, waves = replace(prepared(opened[0], opened[0].read_data()), everywhere=True), Waves()
    try:
        with base.computing():
            allowed = Tolerance.of(base, keys.discrepancy)
            assembly = with_runs(base) if keys.waves == 1 else _in_waves(base, keys, allowed, waves)
            with assembly.calling():
                findings, warnings = _conclude(Implausibility(assembly, allowed), waves)
    except CallsSpent:
        raise InputError(
            "History matching reached search.max_calls. Raise it, or set design.runs to use an "
            "emulator."
        ) from None
    findings["discrepancy"] = keys.discrepancy
    warnings = [*data_warnings(base.setup.responses.given), *warnings, *run_warnings(assembly)]
    return keep("match", findings, warnings, assembly, opened)


def _in_waves(base: Assembly, keys: MatchKeys, tolerance: Tolerance, waves: Waves) -> Assembly:
    """With the budget spent in waves, each among the θ that those before it have left."""
    if (surrogate := base.surrogate) is None or base.tabled is not None:
        raise InputError(
            "match.waves divides a budget of new runs, and this study has none. Remove it, or set "
            "design.runs for a simulator that can be run."
        )
    design = replace(base.design or Design(), sequential=False)
    plan = Plan.of(design, base.layout, base.space)
    budget = plan.budget(design)

    def choose(runs: list[Runs]) -> Array:
        score = Implausibility(base.with_emulator(runs, surrogate), tolerance)
        region, done = score.region(), len(runs[0].y)
        # More runs would change nothing once the emulator's error is a small part.
        if len(region.points) and score.emulator_share(region.points) < 0.02:
            return np.empty((0, plan.size))
        waves.append({"runs": done * plan.cost, "fraction": region.share})
        if not region.share and [wave["fraction"] for wave in waves].count(0) > 1:
            return np.empty((0, plan.size))
        count = math.ceil((budget - done) / max(keys.waves - len(waves), 1))
        # If nothing is left, runs at the closest θ show whether the emulator was right there.
        thetas = score.thetas(
            spread_out(region.points, count) if region.share else region.best[None]
        )
        x = plan.start(done + count, base.settings.seed)[-count:, : len(plan.across.names)]
        points = np.hstack([x, np.resize(thetas, (len(x), thetas.shape[1]))])
        made = {row.tobytes() for row in np.hstack([runs[0].x, runs[0].theta])}
        return np.unique(points[[row.tobytes() not in made for row in points]], axis=0)

    first = max(math.ceil(budget / keys.waves), plan.least_start)
    return spend(base, design, surrogate, first, choose)


def _range(variable: Variable, values: Array) -> list[Any]:
    kept = np.unique(values) if variable.labels else [values.min(), values.max()]
    return [variable.show(float(value)) for value in kept]


def _conclude(score: Implausibility, waves: Waves) -> tuple[dict[str, Any], list[tuple[str, str]]]:
    assembly, space, region, warnings = score.assembly, score.space, score.region(), []
    best, layout = score.thetas(region.best[None]), assembly.layout
    point, response = layout.split(score.x[[score.each(best)[0].argmax()]])
    place = layout.inputs.format(point[0])
    worst = layout.responses[response[0]] + f" at {place}" * bool(place)
    theta, ranges, points = space.show(space.label(best[0])), {}, {}
    if len(region.points):
        ends = extremes(score, region.points, score.cut, score.rng)
        thetas = score.thetas(np.vstack([region.points, ends]))
        shown = thetas[: min(len(region.points), _MOST_KEPT)]
        for j, variable in enumerate(space.variables):
            ranges[variable.name] = _range(variable, thetas[:, j])
            points[variable.name] = [*map(variable.show, shown[:, j].tolist())]
        if (share := score.emulator_share(region.points)) > 0.5:
            message = (
                f"The emulator's error is up to {share:.0%} of the variance that is allowed, so "
                "more runs would rule out more, and perhaps all. Add runs where θ is left."
            )
            warnings.append(("poor_surrogate", message))
    else:
        message = (
            f"No θ in the bounds can match the measurements. The closest, {format_theta(theta, 4)}"
            f", misses {worst} by {region.least:.3g} standard deviations, "
            f"where {score.cut:.3g} are "
            "allowed. Check that measurement, widen the bounds, mend the simulator, or raise "
            "match.discrepancy."
        )
        warnings.append(("no_match", message))
    for training in assembly.training[:1]:
        runs = (len(training.runs.y) + len(training.failed)) * assembly.caller.meter.cost
        waves = [*(w for w in waves if w["runs"] < runs), {"runs": runs, "fraction": region.share}]
    findings = {
        "fraction": region.share,
        "ranges": ranges,
        "cut": score.cut,
        "outputs": len(score.y),
        "measured_outputs": len(assembly.setup.responses.pooled.y),
        "best": {"theta": theta, "implausibility": region.least, "output": worst},
        "waves": waves,
        "points": points,
    }
    return findings, warnings
