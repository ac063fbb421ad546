"""Warnings about the minima that a search found."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from calframe._data.variables import Space
from calframe._search.estimate import Estimate
from calframe._search.objective import Basin, Objective
from calframe._search.search import SearchResult

# A minimum whose distance is within this factor of the best is a rival.
_RIVAL = 1.5
# An interval that covers this share of a parameter's range says that the data hardly bear on it.
_LOOSE = 0.7


def findings(found: SearchResult, flat: Sequence[str]) -> Iterator[tuple[str, str]]:
    """The code and message of each warning, given the `unidentified` parameters."""
    objective, (best, *others) = found.objective, found.basins
    space = objective.space
    places = [
        f"{v.name} lies at its "
        + (f"lower bound, {v.low:g}" if u < 0.5 else f"upper bound, {v.high:g}")
        for v, u in zip(space.free, best.u, strict=True)
        if min(u, 1 - u) < 1e-9
    ]
    if places:
        yield (
            "at_bound",
            f"{'; '.join(places)}. Widen the bounds if that is physically possible; if not, the "
            "simulator cannot come closer to the data.",
        )
    rivals = [b for b in others if b.distance <= _RIVAL * best.distance + objective.floor]
    if rivals:
        listed = "; ".join(
            f"{space.format(space.from_unit(b.u, b.levels))} (distance {b.distance:.4g})"
            for b in rivals[:3]
        )
        yield (
            "several_minima",
            f"Other minima come close to the best (distance {best.distance:.4g}): {listed}. "
            "Report them together, or narrow the bounds with outside knowledge.",
        )
    if flat:
        yield confounded(flat)
    if not best.converged:
        yield (
            "not_converged",
            "The search ran out of steps while θ was still moving. "
            "Give `initial` values, narrower bounds or `scale: log`.",
        )
    if found.movement > 1e-3 and not flat:
        yield (
            "not_converged",
            f"θ still moved by {found.movement:.1e} of its range at the finest quadrature. "
            "Trust no more digits than that, or use domain: points.",
        )


def interval_findings(
    estimate: Estimate, space: Space, flat: Sequence[str]
) -> Iterator[tuple[str, str]]:
    """The same for the intervals."""
    if not estimate.interval:
        yield (
            "no_interval",
            "There are no intervals: nothing is left over to show the size of the noise, or "
            "the norm has no linear residuals. Give noise_sd, or add measurements.",
        )
        return
    low, high = space.to_unit(np.array(list(estimate.interval.values())).T)
    if names := [v.name for v in compress(space.free, high - low > _LOOSE) if v.name not in flat]:
        yield loose(names, f"the interval spans over {_LOOSE:.0%} of the range")


def confounded(names: Sequence[str]) -> tuple[str, str]:
    return (
        "not_identifiable",
        f"The data do not determine {' and '.join(names)}: other values fit equally well. "
        "Fix one with `levels: [value]`, or calibrate the combination that matters.",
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
    slopes = objective.slopes(best.levels, best.u, objective.residuals(best.levels, best.u))
    lengths = np.linalg.norm(slopes, axis=0)
    slopes = slopes / np.where(lengths > 0, lengths, 1)
    padded = np.vstack([slopes, np.zeros((len(best.u), len(best.u)))])
    _, singular, directions = np.linalg.svd(padded, full_matrices=False)
    null = directions[singular < max(1e-7, 10 * objective.noise ** (2 / 3))]
    shares = np.linalg.norm(null, axis=0)
    return [v.name for v, share in zip(objective.space.free, shares, strict=True) if share > 0.05]
