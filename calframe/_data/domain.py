"""The region Ω of the inputs over which norms are taken."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree, QhullError

from calframe._base.arrays import Array, Indices, as_points
from calframe._base.errors import InputError, unknown
from calframe._base.text import in_words
from calframe._data import quadrature as rules
from calframe._data.declarations import named, parse_variable
from calframe._data.footprint import Footprint
from calframe._data.observations import distinct_rows
from calframe._data.series import Series
from calframe._data.variables import Space, Variable

RESPONSE = "(response)"
# A description lists the ranges of up to this many inputs. Chosen.
_MOST_DESCRIBED = 6


class Domain:
    """The region Ω. Integrals run over the continuous inputs and sum over `levels`.

    In a study with several responses, or with no inputs, the last input is named "(response)".
    Its levels number the responses from 0, so that together they are one function on Ω.

    Parameters
    ----------
    inputs : mapping
        As in a study: each name maps to (low, high), or to a mapping with `bounds` or `levels`.
        With `scale: log`, integrals and distances are over the input's logarithm.
    points : (n, d) array, optional
        The observed x. Bounds that are not given default to their range.
    kind : "box", "hull" or "points"
        The box of the bounds; the convex hull of `points`, taken at each choice of levels;
        or `points` themselves, each of weight 1.
    seed : int
        Scrambles the Sobol rules.

    Attributes
    ----------
    kind : str
        As given; or "rows" for series, whose coordinates then take the place of the inputs.
    names : tuple of str
    lower, upper : (d,) arrays
    continuous : (d,) boolean array
    points : (n, d) array
    finite : bool
        Whether Ω is a finite set, so that no quadrature needs refining.

    Other attributes are the core's own, and may change.

    Examples
    --------
    >>> x, weights = calframe.Domain({"x": (0, 3)}).quadrature(0)
    >>> round(float(weights @ x[:, 0] ** 2), 9)
    9.0
    """

    # How the measurements fail to fill the box, if that is what chose Ω.
    why = ""

    def __init__(
        self,
        inputs: Mapping[str, Any],
        points: ArrayLike | None = None,
        *,
        kind: Literal["box", "hull", "points"] = "box",
        seed: int = 0,
    ) -> None:
        if kind not in ("box", "hull", "points"):
            raise unknown("domain", kind, ("box", "hull", "points"))
        entries = named("inputs", inputs)
        self.points = np.empty((0, len(entries))) if points is None else as_points(points)
        if self.points.shape[1] != len(entries):
            raise InputError(
                f"The points have {self.points.shape[1]} columns for {len(entries)} inputs. "
                "Give one row per point and one column per input."
            )
        if kind != "box" and not len(self.points):
            raise InputError(f"The domain {kind!r} needs the observed points.")
        seen = zip(entries, self.points.T, strict=True)
        self.space = Space([parse_variable("inputs", *e, c if len(c) else None) for e, c in seen])
        self.kind: str = kind
        self._seed = seed
        self._stacked = self.space.names[-1] == RESPONSE
        self.inputs = Space(self.space.variables[: len(entries) - self._stacked])
        self.names, self.continuous = self.space.names, self.space.continuous
        self.lower, self.upper = self.space.lower, self.space.upper
        self.finite = kind == "points" or not self.continuous.any()
        self.hulls = self._triangulate() if kind == "hull" and not self.finite else {}

    def _triangulate(self) -> dict[tuple[float, ...], Array]:
        hulls = {}
        choices = self.points[:, ~self.continuous]
        for levels in np.unique(choices, axis=0):
            unit = self.space.to_unit(self.points[(choices == levels).all(axis=1)])
            try:
                if np.linalg.matrix_rank(unit - unit[0], tol=1e-9) < unit.shape[1]:
                    raise QhullError
                hulls[tuple(levels)] = rules.triangulate(unit)
            except QhullError:
                names = np.compress(~self.continuous, self.names)
                at = "".join(f" at {n}={v:g}" for n, v in zip(names, levels, strict=True))
                raise InputError(
                    f"The hull of the observed inputs is flat{at}: its {len(unit)} points span "
                    f"fewer than {unit.shape[1]} dimensions. Use domain: points or domain: box."
                ) from None
        return hulls

    def _choices(self) -> list[tuple[float, ...]]:
        """The choices of levels that a box is taken at."""
        return self.space.combinations()

    def describe(self) -> str:
        """Ω in plain words."""
        if self.kind == "points":
            return f"the {len(distinct_rows(self.own_inputs(self.points))[0]):,} measured points"
        variables = self.space.variables[: len(self.inputs.names)]
        if not self.hulls:
            return _in_words(variables)
        free = [v.name if not v.log else f"log {v.name}" for v in self.space.free]
        region = f"the {'range' if len(free) == 1 else 'convex hull'} of {in_words(free)}"
        if len(self.hulls) == 1:
            return f"{region} that was measured"
        discrete = [v for v in variables if len(v.levels) > 1]
        each = f"{_in_words(discrete)}, and at each" if discrete else "for each response,"
        return f"{each} {region} that was measured there"

    @property
    def spans(self) -> Array:
        """Each input's range (d,) on its own scale, as kernels see it."""
        return np.ptp(self.space.warp(np.array([self.lower, self.upper])), axis=0)

    def quadrature(self, level: int) -> tuple[Array, Array]:
        """Nodes (m, d) and weights (m,) in the user's units; m grows about fourfold a level."""
        if self.finite and self.kind != "box":
            return self.points, np.ones(len(self.points))
        if self.hulls:
            parts = {k: rules.hull_rule(s, level, self._seed) for k, s in self.hulls.items()}
        else:
            rule = rules.cube_rule(len(self.space.free), level, self._seed)
            parts = dict.fromkeys(self._choices(), rule)
        volume = np.prod(self.space.span)
        nodes = [self.space.from_unit(unit, levels) for levels, (unit, _) in parts.items()]
        return np.vstack(nodes), volume * np.concatenate([w for _, w in parts.values()])

    def own_inputs(self, x: Array) -> Array:
        """The user's inputs at the points `x`."""
        return x[:, : len(self.inputs.names)]

    def grid(self, level: int) -> Array:
        """Points (m, d) that cover Ω and reach its boundary, for taking a maximum."""
        if self.finite:
            return self.quadrature(level)[0]
        if self.hulls:
            parts = {k: rules.hull_grid(s, level, self._seed) for k, s in self.hulls.items()}
        else:
            grid = rules.cube_grid(len(self.space.free), level, self._seed)
            parts = dict.fromkeys(self._choices(), grid)
        return np.vstack([self.space.from_unit(unit, levels) for levels, unit in parts.items()])

    def fill_distance(self, *, relative: bool = False) -> float:
        """The largest distance from Ω to the nearest of `points`.

        Exact for one input; otherwise the largest over a grid of about 65,000 points, which
        can only fall short. With `relative`, each input is measured in its own range.
        """
        if not len(self.points):
            raise InputError("A fill distance needs at least one point.")
        span, warp = self.spans, self.space.warp
        unit = np.where(relative & (span > 0), span, 1.0)
        if len(span) == 1 and not self.finite:
            ends, line = warp(self.grid(0)), np.sort(warp(self.points), axis=0)
            probes = np.clip(np.vstack([ends, (line[1:] + line[:-1]) / 2]), ends.min(), ends.max())
        else:
            probes = warp(self.grid({1: 5, 2: 4}.get(len(self.space.free), 3)))
        return float(KDTree(warp(self.points) / unit).query(probes / unit)[0].max())


class MeasuredDomain(Domain):
    """The `footprint` of the measurements within the `box`.

    Kernels keep the inputs as they were declared, so `inputs`, `spans` and the fill distance are
    those of the box.
    """

    def __init__(self, box: Domain, footprint: Footprint, seed: int) -> None:
        super().__init__(footprint.space.extents(), box.points, kind=footprint.kind, seed=seed)
        self._box, self.why, self.inputs = box, footprint.why, box.inputs
        fewer_ranges = len(self.space.free) < len(box.space.free)
        fewer_choices = len(self._choices()) < len(box.space.combinations())
        if self.kind == "box" and (fewer_ranges or fewer_choices):
            self.kind = "points" if self.finite else "hull"

    def _choices(self) -> list[tuple[float, ...]]:
        return list(map(tuple, distinct_rows(self.points[:, ~self.continuous])[0].tolist()))

    @property
    def spans(self) -> Array:
        return self._box.spans

    def fill_distance(self, *, relative: bool = False) -> float:
        return self._box.fill_distance(relative=relative)


class RowDomain(Domain):
    """The measured rows of a `series`, weighted by their spacing along `axes`, if there are any."""

    def __init__(self, box: Domain, series: Series, axes: Space | None) -> None:
        super().__init__(box.space.extents(), box.points, kind="points")
        self.kind, self._series = "rows", series
        self._spaced = None if axes is None else replace(series, axes=axes)

    def describe(self) -> str:
        if self._spaced is not None:
            along = self._spaced.axes.variables[self._series.along]
            if along.name in self._series.inputs.names:
                scale = "log " if along.log else ""
                return f"the measured rows, weighted by their spacing in {scale}{along.name}"
        return "the measured rows, all of one weight"

    def _rows(self, x: Array) -> Indices:
        return self._series.rows(super().own_inputs(x))

    def own_inputs(self, x: Array) -> Array:
        return self._series.x[self._rows(x)]

    def quadrature(self, level: int) -> tuple[Array, Array]:
        if self._spaced is None:
            return self.points, np.ones(len(self.points))
        return self.points, self._spaced.spacing[self._rows(self.points)]

    def fill_distance(self, *, relative: bool = False) -> float:
        """Half of the largest gap between measurements along a series."""
        series, j = self._series, self._series.along
        rows = np.unique(self._rows(self.points))
        rows = rows[np.argsort(series.curves[rows], kind="stable")]
        gaps = np.diff(self.space.variables[j].warp(series.points[rows, j]))
        largest = gaps[np.diff(series.curves[rows]) == 0].max(initial=0) or self.spans[j]
        return float(largest / 2 / (self.spans[j] if relative else 1))


def _in_words(variables: Sequence[Variable]) -> str:
    said = []
    for v in variables[:_MOST_DESCRIBED]:
        if v.levels and len(v.levels) <= _MOST_DESCRIBED:
            said.append(f"{v.name} at {in_words(v.labels or [f'{x:g}' for x in v.levels])}")
        elif v.levels:
            said.append(f"{v.name} at its {len(v.levels)} levels")
        else:
            scale = " on a log scale" if v.log else ""
            said.append(f"{v.name} from {v.low:.10g} to {v.high:.10g}{scale}")
    more = len(variables) - len(said)
    return "; ".join([*said, f"and {more} more inputs"] if more else said)
