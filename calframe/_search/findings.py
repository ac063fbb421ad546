"""Warnings about the minima that a search has found."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress

import numpy as np

from calframe._algebra.gaussian import undetermined
from calframe._base.arrays import Array, Mask
from calframe._base.text import format_ranges, format_theta, in_words
from calframe._data.variables import Space, Variable
from calframe._search.basin import Basin
from calframe._search.estimate import Estimate
from calframe._search.objective import Objective
from calframe._search.search import Search, SearchResult

# A minimum whose distance is within this factor of the best is a rival.
RIVAL = 1.5
# An interval that covers this share of a parameter's range says that the data hardly bear on it.
_LOOSE = 0.7
# The data do determine a parameter whose standard error is under this share of its value. Chosen.
_PRECISE = 0.25
# A shift of this share of an interval's length changes no conclusion.
_NEGLIGIBLE = 0.02


def findings(
    result: SearchResult,
    estimate: Estimate,
    flat: Sequence[str],
    sides: Mapping[str, list[str]],
    likelihood: bool,
) -> Iterator[tuple[str, str]]:
    """The code and message of each warning.

    `flat` are the `unidentified` parameters, and `sides` those on which intervals are open.
    `likelihood` says that the intervals come from the ratio of likelihoods.
    """
    objective, (best, *others) = result.objective, result.basins
    space = objective.space
    places = [
        f"{v.name} lies at its "
        + (f"lower bound, {v.limits[0]:g}" if u < 0.5 else f"upper bound, {v.limits[1]:g}")
        for v, u in zip(space.free, best.u, strict=True)
        if min(u, 1 - u) < 1e-9 and ("below" if u < 0.5 else "above") not in sides.get(v.name, ())
    ]
    if places:
        yield (
            "at_bound",
            f"{'; '.join(places)}. Widen the bounds if that is physically possible; if not, the "
            "simulator cannot come closer to the data.",
        )
    if (walls := objective.lineariser.walls(best.levels)) and walls.touch(best.u):
        steps = np.diag(np.where(best.u < 0.5, 1e-6, -1e-6))
        slack = walls.slack(np.vstack([best.u, best.u + steps]))
        yield at_constraint(space, slack[0] < np.linalg.norm(slack[1:] - slack[0], axis=0))
    if best.edge is not None:
        yield (
            "at_constraint",
            "The estimate lies on the edge of a region where the simulator gives no number, and "
            "the data pull further. If that edge is a limit of the physics, state it under "
            "`constraints`, which takes fewer calls; if not, mend the simulator there.",
        )
    # An emulator's rounding can split one minimum in two, which lie far closer than their error.
    lengths = _lengths(space, estimate)
    close = _NEGLIGIBLE * lengths
    rivals = [
        b
        for b in others
        if b.distance <= RIVAL * best.distance + objective.floor
        and (b.levels != best.levels or np.any(np.abs(b.u - best.u) > 5 * close))
    ]
    # A likelihood has ruled out what its intervals leave out, and an open valley is no rival.
    if estimate.ranges or (rivals and not (likelihood or sides)):
        yield _several(result, estimate, rivals)
    if sides:
        yield _open(space, estimate, flat, sides)
    elif flat and not estimate.interval:
        yield confounded(flat)
    else:
        yield from _wide(list(compress(space.free, lengths > _LOOSE)), estimate)
    if not best.converged and not objective.meter.reached:
        yield (
            "not_converged",
            "The search ran out of steps while θ was still moving. "
            + (
                "State the `constraints`."
                if best.edge
                else "Give `initial` values, narrower bounds or `scale: log`."
            ),
        )
    if np.any(result.shift > 1e-3 + close) and not flat:
        yield (
            "not_converged",
            f"θ still moved by {result.movement:.1e} of its range at the finest quadrature. "
            "Trust no more digits than that, or use domain: points.",
        )


def of_rounding(objective: Objective, parameters: int) -> Iterator[tuple[str, str]]:
    """The warning, if the `objective` of least squares or its like is jagged."""
    if not (roughness := objective.roughness).total:
        return
    cause = "its outputs are rounded, as when they are printed with few digits"
    if roughness.along**2 > roughness.total**2 / 2 and objective.size > 4 * parameters:
        cause = "θ is rounded, as when it is written to a file with few digits"
    yield (
        "coarse_rounding",
        f"The simulator moves in steps, which shift the fit by about "
        f"{roughness.total / (roughness.noise or roughness.total):.1g} standard errors: {cause}, "
        "or a solver's tolerance is loose. The estimate and the intervals allow for that. More "
        "digits or a tighter tolerance would make them surer, and take fewer calls.",
    )


def _wide(variables: list[Variable], estimate: Estimate) -> Iterator[tuple[str, str]]:
    """For those whose intervals span most of their range, which may merely be a narrow one."""
    errors = {v.name: estimate.standard_error.get(v.name, math.nan) for v in variables}
    precise = [v for v in variables if errors[v.name] < _PRECISE * abs(estimate.theta[v.name])]
    if names := [v.name for v in variables if v not in precise or v.name in estimate.ranges]:
        yield loose(names, f"the interval spans over {_LOOSE:.0%} of the range")
    if names := [v.name for v in precise if estimate.interval[v.name] == (v.low, v.high)]:
        yield (
            "at_bound",
            f"The bounds of {in_words(names)} are narrower than what the data can tell apart, so "
            "the interval is merely the bounds. Widen them, unless they are limits of the physics.",
        )


def of_search(search: Search, estimate: Estimate) -> Iterator[tuple[str, str]]:
    """The warnings about what the `search` could not settle."""
    if (rugged := search.unfinished) is not None:
        along = f" along {in_words(rugged)}" if rugged else ""
        yield (
            "not_converged",
            f"The search was still finding new minima{along} when it ended, so a better fit may "
            "exist, far outside the intervals. Narrow the bounds or give `initial` values, and "
            "see whether another `seed` finds the same.",
        )
    for v in search.space.free:
        ends = estimate.interval.get(v.name, [estimate.theta[v.name]])
        if v.name in search.wrapping and not v.period and {v.low, v.high} & {*ends}:
            yield (
                "at_bound",
                f"The simulator gives the same at both bounds of {v.name}, and the data reach "
                f"across them. If it is an angle or a phase, give it `periodic: true`.",
            )


def at_constraint(space: Space, binding: Mask) -> tuple[str, str]:
    texts = dict.fromkeys(c.slack.text for c in compress(space.constraints, binding))
    return (
        "at_constraint",
        f"The estimate is held back by {' and '.join(texts)}: the data pull beyond it. Check that "
        "constraint; if it is right, the simulator cannot come closer to the data.",
    )


def _lengths(space: Space, estimate: Estimate) -> Array:
    """The share of each continuous parameter's range that its interval holds."""
    if not (estimate.interval and space.free):
        return np.zeros(len(space.free))
    pieces = [estimate.ranges.get(v.name) or [estimate.interval[v.name]] for v in space.free]
    # Intervals with fewer pieces are filled up with empty ones.
    most = max(map(len, pieces))
    ends = [[*each, *[[each[0][0]] * 2] * (most - len(each))] for each in pieces]
    lows, highs = space.units_of(np.array(ends, dtype=float).T)
    return np.asarray((highs - lows).sum(axis=0))


def _holds(space: Space, basin: Basin, estimate: Estimate) -> bool:
    theta = space.label(space.from_unit(basin.u, basin.levels))
    return all(low <= theta[name] <= high for name, (low, high) in estimate.interval.items())


def _several(result: SearchResult, estimate: Estimate, rivals: list[Basin]) -> tuple[str, str]:
    space, said = result.objective.space, []
    if rivals := [b for b in rivals if not estimate.ranges or _holds(space, b, estimate)]:
        thetas = [space.label(space.from_unit(b.u, b.levels)) for b in rivals[:3]]
        listed = "; ".join(
            f"{format_theta(theta, 4)} (distance {b.distance:.4g})"
            for theta, b in zip(thetas, rivals, strict=False)
        )
        if len(thetas[0]) > 3:
            listed = f"{len(rivals)} of the result's alternatives, from {rivals[0].distance:.4g}"
        least = result.basins[0].distance
        said.append(f"Other minima come close to the best (distance {least:.4g}): {listed}.")
    for v in space.free:
        if pieces := estimate.ranges.get(v.name):
            said.append(f"The data allow {v.name} in {format_ranges(pieces)}.")
    said = said or ["The data allow more than one level."]
    return (
        "several_minima",
        f"{' '.join(said)} Report them together, or narrow the bounds with outside knowledge.",
    )


def _open(
    space: Space, estimate: Estimate, flat: Sequence[str], sides: Mapping[str, list[str]]
) -> tuple[str, str]:
    together = set(flat) if set(flat) & set(sides) else set()
    names, said = [name for name in space.names if name in sides or name in together], []
    for name, open_sides in sides.items():
        low, high = estimate.interval[name]
        limit = {"below": f" (it is at most {high:.3g})", "above": f" (it is at least {low:.3g})"}
        other_end = limit[open_sides[0]] if len(open_sides) == 1 else ""
        said.append(f"{name} is open {' and '.join(open_sides)}{other_end}")
    return confounded(names, f"{'; '.join(said)}, so only the bounds limit the interval there")


def confounded(names: Sequence[str], how: str = "other values fit equally well") -> tuple[str, str]:
    return (
        "not_identifiable",
        f"The data do not determine {in_words(names)}: {how}. "
        "Fix one with `value`, calibrate the combination that matters, or add "
        "measurements that depend on it.",
    )


def loose(names: Sequence[str], how: str) -> tuple[str, str]:
    return (
        "not_identifiable",
        f"The data do not pin down {', '.join(names)}: {how}. Add measurements that depend on "
        f"{'it' if len(names) == 1 else 'them'}, or bring in outside knowledge.",
    )


def unidentified(objective: Objective, best: Basin) -> list[str]:
    """The parameters that can change together at `best` without changing the residuals."""
    if objective.norm.residuals is None or not len(best.u):
        return []
    flat = undetermined(objective.slopes(best), objective.resolution)
    return [v.name for v in compress(objective.space.free, flat)]
