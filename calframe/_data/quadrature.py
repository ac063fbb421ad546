"""Quadrature rules and even grids on the unit cube and on convex hulls inside it.

Each level has about four times the nodes of the last.
"""

import math
from functools import cache

import numpy as np
from scipy.spatial import ConvexHull

from calframe._base.arrays import Array
from calframe._data.curves import grid_points

# Chosen: beyond this many dimensions a product rule has too few nodes on each axis.
_GAUSS_DIMENSIONS = 4
# Chosen: the order of each panel of a composite rule.
_PANEL = 16


def sobol(dimension: int, count: int, rng: np.random.Generator) -> Array:
    """A scrambled Sobol sample; `count` is a power of two."""
    from scipy.stats import qmc

    return qmc.Sobol(dimension, rng=rng).random(count)


def scatter(dimension: int, count: int, rng: np.random.Generator) -> Array:
    """Evenly scattered points. In few dimensions a lattice spares the import of scipy.stats."""
    if dimension > 3:
        return sobol(dimension, count, rng)
    if dimension == 1:
        return (np.arange(count)[:, None] + rng.random()) / count
    # The real root of x^(d+1) = x + 1 generalises the golden ratio.
    root = 1.3247179572447460 if dimension == 2 else 1.2207440846057595
    steps = root ** -np.arange(1.0, dimension + 1)
    return (rng.random(dimension) + np.arange(count)[:, None] * steps) % 1


def _budget(dimension: int, level: int) -> int:
    return {1: 64, 2: 256, 3: 512}.get(dimension, 1024) * 4**level


@cache
def _legendre(order: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def _gauss(dimension: int, per_axis: int) -> tuple[Array, Array]:
    panels = max(per_axis // _PANEL, 1)
    nodes, weights = _legendre(per_axis // panels)
    axis = (np.arange(panels)[:, None] + nodes).ravel() / panels
    weights = np.tile(weights, panels) / panels
    return grid_points([axis] * dimension), grid_points([weights] * dimension).prod(axis=1)


def cube_rule(dimension: int, level: int, seed: int) -> tuple[Array, Array]:
    """Nodes and weights: composite Gauss-Legendre in few dimensions, Sobol in many."""
    if dimension == 0:
        return np.empty((1, 0)), np.ones(1)
    count = _budget(dimension, level)
    if dimension <= _GAUSS_DIMENSIONS:
        return _gauss(dimension, round(count ** (1 / dimension)))
    return sobol(dimension, count, np.random.default_rng(seed)), np.full(count, 1 / count)


def cube_grid(dimension: int, level: int, seed: int) -> Array:
    """Points that cover the cube, faces and corners included."""
    if dimension == 0:
        return np.empty((1, 0))
    count = _budget(dimension, level)
    if dimension <= _GAUSS_DIMENSIONS:
        return grid_points([np.linspace(0, 1, round(count ** (1 / dimension)) + 1)] * dimension)
    sample = sobol(dimension, count, np.random.default_rng(seed))
    corners = grid_points([np.arange(2.0)] * dimension) if 2**dimension <= count else sample.round()
    return np.vstack([np.clip(1.5 * sample - 0.25, 0, 1), corners])


def triangulate(points: Array) -> Array:
    """Simplices (count, d + 1, d) that tile the convex hull of `points`."""
    if points.shape[1] == 1:
        return np.array([[points.min(axis=0), points.max(axis=0)]])
    hull = ConvexHull(points)
    centre = np.broadcast_to(points[hull.vertices].mean(0), (len(hull.simplices), 1, hull.ndim))
    return np.concatenate([centre, points[hull.simplices]], axis=1)


def _collapse(simplices: Array, cube: Array) -> Array:
    # Duffy's map folds the cube onto each simplex.
    return simplices[:, :1] + np.cumprod(cube, axis=1) @ np.diff(simplices, axis=1)


def _per_axis(simplices: Array, level: int) -> int:
    count, _, dimension = simplices.shape
    return max(math.ceil((_budget(dimension, level) / count) ** (1 / dimension)), 3 + level)


def _volumes(simplices: Array) -> Array:
    return np.abs(np.linalg.det(np.diff(simplices, axis=1))) / math.factorial(simplices.shape[2])


def inside_hull(simplices: Array, sample: Array) -> Array:
    """Points that are even on the union of `simplices`, from a `sample` of the (d + 1)-cube."""
    volumes, powers = _volumes(simplices), np.arange(simplices.shape[2], 0, -1)
    chosen = simplices[np.searchsorted(np.cumsum(volumes), sample[:, 0] * volumes.sum())]
    shares = np.cumprod(sample[:, 1:] ** (1 / powers), axis=1)
    return np.asarray(chosen[:, 0] + np.einsum("nk,nkd->nd", shares, np.diff(chosen, axis=1)))


def hull_rule(simplices: Array, level: int, seed: int) -> tuple[Array, Array]:
    """Nodes and weights on the union of `simplices`."""
    dimension, volumes = simplices.shape[2], _volumes(simplices)
    if dimension < _GAUSS_DIMENSIONS:
        cube, weights = _gauss(dimension, _per_axis(simplices, level))
        powers = np.arange(dimension, 0, -1)
        weights = weights * (powers * cube ** (powers - 1)).prod(axis=1)
        return _collapse(simplices, cube).reshape(-1, dimension), np.outer(volumes, weights).ravel()
    count = _budget(dimension, level)
    sample = sobol(dimension + 1, count, np.random.default_rng(seed))
    return inside_hull(simplices, sample), np.full(count, volumes.sum() / count)


def hull_grid(simplices: Array, level: int, seed: int) -> Array:
    """Points that cover the union of `simplices`, vertices included."""
    dimension = simplices.shape[2]
    if dimension < _GAUSS_DIMENSIONS:
        cube = grid_points([np.linspace(0, 1, _per_axis(simplices, level) + 1)] * dimension)
        return np.unique(_collapse(simplices, cube).reshape(-1, dimension), axis=0)
    vertices = np.unique(simplices.reshape(-1, dimension), axis=0)
    return np.vstack([hull_rule(simplices, level, seed)[0], vertices])
