"""Walls inside the unit cube: declared constraints, and the edge of a region that gives NaN."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, solve_triangular
from scipy.optimize import nnls

from calframe._base.arrays import Array, Mask

_STEP = 1e-7
# The distance between the points at which an edge is located.
_SPACING = 1e-3
Works = Callable[[Array], bool]


class Planes(NamedTuple):
    """Linearised walls, which allow the steps with `normals` · step ≤ `room`."""

    normals: Array
    room: Array


def step_within(hessian: Array, gradient: Array, u: Array, planes: Planes, most: float) -> Array:
    """The step that minimises a quadratic inside the `planes`, the cube, and ±`most`.

    It is a least-distance programme (Lawson and Hanson, 1974). Zero if nothing is allowed.
    """
    eye, size = np.eye(len(u)), float(hessian.trace())
    factor = np.linalg.cholesky(
        hessian + np.diag(1e-10 * hessian.diagonal() + 1e-15 * size + 1e-150)
    )
    normals = np.vstack([planes.normals, eye, -eye])
    room = np.concatenate([planes.room, np.minimum(1 - u, most), np.minimum(u, most)])
    pull, *rows = solve_triangular(factor, np.vstack([gradient, normals]).T, lower=True).T
    lengths = np.linalg.norm(rows, axis=1)
    unit = np.array(rows) / lengths[:, None]
    gaps = room / lengths + unit @ pull
    if (scale := -float(gaps.min())) > 0:
        system, wanted = -np.vstack([unit.T, gaps / scale]), np.eye(len(u) + 1)[-1]
        miss = system @ nnls(system, wanted, maxiter=100 * len(room))[0] - wanted
        if abs(miss[-1]) < 1e-12:
            return np.zeros(len(u))
        pull = pull + scale * miss[:-1] / miss[-1]
    return np.asarray(-solve_triangular(factor, pull, lower=True, trans="T"))


@dataclass(frozen=True)
class Walls:
    """`slack` maps points (m, q) to how far they lie inside each wall (m, walls), at no call."""

    slack: Callable[[Array], Array]

    def allow(self, units: Array) -> Mask:
        inside = (self.slack(units) > 0).all(axis=1)
        return np.asarray(inside & (np.abs(units - 0.5) <= 0.5).all(axis=1))

    def holding(self, j: int | None, u: Array) -> "Walls":
        """The walls of the other coordinates, while coordinate `j` stays that of `u`."""
        return self if j is None else Walls(lambda v: self.slack(np.insert(v, j, u[j], axis=1)))

    def planes(self, u: Array) -> Planes:
        steps = np.where(u < 0.5, _STEP, -_STEP)
        values = self.slack(np.vstack([u, u + np.diag(steps)]))
        with np.errstate(all="ignore"):
            normals = (values[0] - values[1:]).T / steps
            lengths = np.linalg.norm(normals, axis=1)
        kept = np.isfinite(lengths) & (lengths > 0)
        return Planes(normals[kept] / lengths[kept, None], values[0, kept] / lengths[kept])

    def touch(self, u: Array) -> bool:
        return bool(np.any(self.planes(u).room < 1e-6))

    def restore(self, u: Array, margin: float = 1e-12) -> Array:
        """The nearest point that is `margin` inside the walls, if Newton's method finds one."""
        for _ in range(20 if len(u) else 0):
            normals, room = self.planes(u)
            if np.all(room >= margin / 2):
                break
            step = step_within(np.eye(len(u)), 0 * u, u, Planes(normals, room - margin), 1)
            if not step.any():
                break
            u = np.clip(u + step, 0, 1)
        return u


@dataclass(frozen=True, eq=False)
class Edge:
    """Where the simulator stops working, near `centre`.

    The edge's height along `normal` is quadratic in the coordinates along the `tangents`.
    """

    centre: Array
    normal: Array
    tangents: Array
    slopes: Array
    curvatures: Array

    def slack(self, units: Array) -> Array:
        along = (units - self.centre) @ self.tangents
        heights = along @ self.slopes + along**2 @ self.curvatures / 2
        return np.asarray(heights - (units - self.centre) @ self.normal)

    def inset(self, margin: float) -> "Edge":
        return replace(self, centre=self.centre - margin * self.normal)

    def outward(self, u: Array) -> Array:
        along = (u - self.centre) @ self.tangents
        return np.asarray(self.normal - self.tangents @ (self.slopes + self.curvatures * along))


def _crossing(works: Works, u: Array, normal: Array, reach: float, precision: float) -> float:
    """How far along `normal` the edge lies, looking from `reach` on; NaN if it is not near."""
    inside, near = works(u), 0.0
    far = reach if inside else -reach
    while works(np.clip(u + far * normal, 0, 1)) == inside:
        if abs(far) > 1:
            return math.nan
        near, far = far, 4 * far
    while abs(far - near) > precision:
        middle = (near + far) / 2
        same = works(np.clip(u + middle * normal, 0, 1)) == inside
        near, far = (middle, far) if same else (near, middle)
    return near if inside else far


def survey(works: Works, u: Array, outward: Array, precision: float) -> Edge | None:
    """The edge near `u` that the direction `outward` crosses, found by bisection."""
    normal = outward / np.linalg.norm(outward)
    if math.isnan(height := _crossing(works, u, normal, _SPACING / 10, precision)):
        return None
    u, tangents = u + height * normal, null_space(normal[None])
    slopes, curvatures = np.zeros((2, len(u) - 1))
    for j, tangent in enumerate(_SPACING * tangents.T):
        # Beside a bound, one side has to serve.
        sides = [s for s in (1, -1) if np.abs(u + s * tangent - 0.5).max() <= 0.5] or [1]
        starts = [np.clip(u + s * tangent, 0, 1) for s in sides]
        heights = [_crossing(works, start, normal, _SPACING / 100, precision) for start in starts]
        if np.isnan(heights).any():
            return None
        slopes[j] = np.mean(np.multiply(heights, sides)) / _SPACING
        if len(sides) == 2 and abs(sum(heights)) > 4 * precision:
            curvatures[j] = sum(heights) / _SPACING**2
    return Edge(u, normal, tangents, slopes, curvatures)
