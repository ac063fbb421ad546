"""The part of the inputs' box that a design covers, judged from its points alone."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError
from scipy.spatial.distance import cdist

from calframe._base.arrays import Array, Mask, spread
from calframe._base.text import in_words
from calframe._data import quadrature as rules
from calframe._data.observations import distinct_rows
from calframe._data.variable import Variable
from calframe._data.variables import Space

# The limits here are chosen, so that random designs of a dozen points nearly always fill their box.
# An input with no more values than this is taken at those alone.
FEW_VALUES = 5
# Values are spread by decades if their median lies within this share of the range from its start,
# and their logarithms depart from even spacing by less than this share of what they do themselves.
_LOW_MEDIAN, _MORE_EVEN = 0.1, 0.5
# Values leave a range empty if one gap spans this share of it, or those between five clusters do.
_WIDE_GAP, _CLUSTER_GAPS = 0.5, 0.9
# A design leaves a region empty if the space about each of its points is this many times what
# random points would leave. That many for each input are taken to fill any region.
_EMPTIER, _FILLING = 2.5, 30
# In many dimensions, distances must also be longer by this factor.
_FURTHER = 1.15
# Or if its hull is under this share of theirs.
_SMALL_HULL = 0.75
# Inputs move together if their correlations have an eigenvalue below this share of chance's least.
_TOGETHER = 0.25
# A design that stops within this share of a range from its ends reaches them.
_NEAR_END = 0.1
# Beyond this many dimensions a hull holds little but the points, and takes long to find.
_MOST_IN_HULL = 3
# A new point is unmeasured if no measurement is within this share of every range.
_FAR = 0.2
_MOST_POINTS, _PROBES, _RANDOM_DESIGNS = 1000, 256, 6


@dataclass(frozen=True)
class Footprint:
    """Where the measurements are.

    Attributes
    ----------
    kind : "box", "hull" or "points"
        What the design covers at each measured choice of levels.
    space : Space
        The inputs over their measured ranges, with levels for those of few values, and a log
        scale for those by decades.
    why : str
        How the design fails to fill the plain box; empty if it fills it.
    """

    kind: Literal["box", "hull", "points"]
    space: Space
    why: str = ""


def footprint(
    inputs: Space, points: Array, bounded: Collection[str] = (), scaled: Collection[str] = ()
) -> Footprint:
    """That of the `points`. The inputs that are `bounded` or `scaled` keep their range or scale."""
    variables, reasons, uneven = [], [], ""
    for declared, column in zip(inputs.variables, points.T, strict=True):
        if declared.levels or declared.name in bounded:
            variables.append(declared)
            continue
        values = np.unique(column)
        variable = replace(declared, low=float(values[0]), high=float(values[-1]))
        if len(values) <= FEW_VALUES:
            variables.append(replace(variable, levels=tuple(values.tolist()), log=False))
            count = f"{len(values)} settings" if len(values) > 1 else "one setting"
            reasons.append(f"{variable.name} has only {count}")
            continue
        knee = None if variable.name in scaled else knee_of(values)
        logarithmic = knee is not None and values[0] > knee[0] == 0
        variables.append(replace(variable, log=True) if logarithmic else variable)
        if logarithmic:
            reasons.append(f"{variable.name} is spread by decades")
        elif knee is not None:
            uneven = f"{variable.name} is spread by decades from {knee[0]:g}"
    space = Space(variables)
    if uneven or not space.free:
        return Footprint("points" if uneven or reasons else "box", space, uneven or _all(reasons))
    slices = _Slices(space, points, bounded)
    kind, why = slices.shape(own_ranges=len(space.free) < len(inputs.free))
    if not (why or reasons) and len(slices.units) < math.prod(map(_choices, variables)):
        why = "some combinations of levels were not measured"
    return Footprint(kind, space, _all([*reasons, why] if kind != "points" else [why]))


def _all(reasons: list[str]) -> str:
    return in_words(given) if (given := list(filter(None, reasons))) else ""


def _choices(variable: Variable) -> int:
    return len(variable.levels) or 1


def knee_of(values: Array) -> tuple[float, float] | None:
    """If distinct, rising `values` are spread by decades: their origin, and the least distance."""
    origins = [0.0, float(values[0]), float(values[-1])]
    for origin in origins if values[0] * values[-1] > 0 else origins[1:]:
        distances = np.unique(np.abs(values[values != origin] - origin))
        if len(distances) > 2 and _by_decades(distances):
            return origin, float(distances[0])
    return None


def _by_decades(distances: Array) -> bool:
    plain, logs = ((a - a[0]) / np.ptp(a) for a in (distances, np.log(distances)))
    even = np.linspace(0, 1, len(distances))
    more_even = np.abs(logs - even).max() < _MORE_EVEN * np.abs(plain - even).max()
    return bool(np.median(plain) < _LOW_MEDIAN and more_even)


def unmeasured(inputs: Space, measured: Array, points: Array) -> Mask:
    """Which `points` lie in a part of the box that the `measured` ones leave empty."""
    measured = distinct_rows(measured)[0]
    if not inputs.free or not footprint(inputs, measured).why:
        return np.zeros(len(points), dtype=bool)
    both = np.vstack([measured, points])
    for variable, column in zip(inputs.variables, both.T, strict=True):
        knee = (
            None if variable.levels or variable.log else knee_of(np.unique(column[: len(measured)]))
        )
        column[:] = column if knee is None else beyond_knee(column, *knee)
    features = inputs.features(both)
    seen, new = np.split(features, [len(measured)])
    span = np.where((span := np.ptp(seen, axis=0)) > 0, span, np.inf)
    distances = KDTree(seen / span).query(new / span, p=np.inf)[0]
    # The side of the cube that each point has to itself in a design that does fill its box.
    side = min(len(measured), _FILLING * len(inputs.free)) ** (-1 / len(inputs.free))
    return np.asarray(distances > max(_FAR, side))


def beyond_knee(values: Array, origin: float, width: float) -> Array:
    """A scale that is logarithmic from `width` on, and still holds the `origin`."""
    return np.arcsinh(2 * (values - origin) / width)


def widest_gap(unit: Array) -> float:
    """The largest gap between values, as a share of their range."""
    return float(np.diff(np.sort(unit)).max(initial=0) / (np.ptp(unit) or 1.0))


class _Slices:
    """The distinct points at each measured choice of levels, in unit coordinates."""

    def __init__(self, space: Space, points: Array, bounded: Collection[str]) -> None:
        self._judged = np.array([v.name not in bounded for v in space.free])
        self._names = [v.name for v in compress(space.free, self._judged)]
        choice = distinct_rows(points[:, ~space.continuous])[1]
        order = np.argsort(choice, kind="stable")
        parts = np.split(space.to_unit(points[order]), np.flatnonzero(np.diff(choice[order])) + 1)
        self.units = [distinct_rows(unit[:, self._judged])[0] for unit in parts]

    def shape(self, own_ranges: bool) -> tuple[Literal["box", "hull", "points"], str]:
        """What they cover, and why not the box. With `own_ranges`, hulls are preferred."""
        if not self._names:
            return "box", ""
        for unit in self.units:
            if fault := self._sparse(unit):
                return "points", fault
        fault = next(filter(None, map(self._unfilled, self.units)), "")
        if (fault or own_ranges) and self._judged.all() and all(map(_fills_hull, self.units)):
            return "hull", fault
        return "points" if fault else "box", fault

    def _sparse(self, unit: Array) -> str:
        """Why these points cover no region at all, if they do not."""
        if len(unit) <= max(2 * unit.shape[1] + 1, FEW_VALUES):
            at = " at some values of the others" if len(self.units) > 1 else ""
            count = f"are only {len(unit)} settings" if len(unit) > 1 else "is only one setting"
            return f"there {count} of {in_words(self._names)}{at}"
        for name, column in zip(self._names, unit.T, strict=True):
            gaps = np.sort(np.diff(np.sort(column))) / (np.ptp(column) or 1.0)
            if gaps[-1] > _WIDE_GAP:
                return f"a gap spans {gaps[-1]:.0%} of the range of {name}"
            if not gaps[-1] or gaps[1 - FEW_VALUES :].sum() > _CLUSTER_GAPS:
                return f"the values of {name} lie in a few clusters"
        return ""

    def _unfilled(self, unit: Array) -> str:
        """Why these points do not fill the unit box, if they do not."""
        (n, d), reach = unit.shape, max(_NEAR_END, 3 / len(unit))
        short = (unit.min(axis=0) > reach) | (unit.max(axis=0) < 1 - reach)
        if short.any():
            return f"the range of {self._names[short.argmax()]} depends on the other inputs"
        if d == 1:
            return ""
        values, vectors = np.linalg.eigh(np.corrcoef(unit.T))
        if values[0] < _TOGETHER * (1 - math.sqrt(d / n)) ** 2:
            weights = np.abs(vectors[:, 0])
            together = compress(self._names, weights > weights.max() / 2)
            return f"{in_words(list(together))} move together"
        sample = np.random.default_rng(0).random((_probes_needed(unit), d))
        if _leaves_empty(unit, sample) or _lacks_corners(unit, sample):
            return f"much of the box of {in_words(self._names)} is empty"
        return ""


def _random_size(unit: Array) -> int:
    return min(len(unit), _FILLING * unit.shape[1], _MOST_POINTS)


def _probes_needed(unit: Array) -> int:
    return _PROBES + _RANDOM_DESIGNS * _random_size(unit)


def _leaves_empty(unit: Array, sample: Array) -> bool:
    """Whether the points lie much further from a region's random `sample` than random ones do."""
    probes, designs = sample[:_PROBES], np.split(sample[_PROBES:], _RANDOM_DESIGNS)
    kept = unit[spread(len(unit), _MOST_POINTS)]
    actual, *random = (cdist(probes, design).min(axis=1).mean() for design in (kept, *designs))
    return bool(actual > max(_EMPTIER ** (1 / unit.shape[1]), _FURTHER) * np.mean(random))


def _lacks_corners(unit: Array, sample: Array) -> bool:
    """Whether the points' hull is much smaller than that of as many from the box's `sample`."""
    if unit.shape[1] > _MOST_IN_HULL:
        return False
    random = [ConvexHull(design).volume for design in np.split(sample[_PROBES:], _RANDOM_DESIGNS)]
    return bool(ConvexHull(unit).volume < _SMALL_HULL * np.mean(random))


def _fills_hull(unit: Array) -> bool:
    if not 1 < (d := unit.shape[1]) <= _MOST_IN_HULL:
        return d == 1
    if np.linalg.matrix_rank(unit - unit[0], tol=1e-6) < d:
        return False
    try:
        simplices = rules.triangulate(unit)
    except QhullError:
        return False
    shares = np.random.default_rng(0).random((_probes_needed(unit), d + 1))
    return not _leaves_empty(unit, rules.inside_hull(simplices, shares))
