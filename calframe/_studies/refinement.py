"""Ever finer designs of the inputs, for studies of convergence."""

from collections.abc import Sequence

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._data import quadrature as rules
from calframe._data.curves import grid_points
from calframe._data.domain import Domain

_GRID_DIMENSIONS = 3
_MOST_POINTS = 5000  # every estimator but least squares factorises a dense kernel matrix
_USUAL_SIZES = {1: (11, 21, 41, 81, 161), 2: (25, 49, 100, 196, 400), 3: (27, 64, 125, 216, 343)}


def designs(domain: Domain, sizes: Sequence[int] | None, seed: int) -> list[Array]:
    """Designs (n, d) of about `sizes` points, coarsest first, shared evenly among the levels.

    A box gets an even grid, or a Halton sequence beyond three continuous inputs. A hull gets its
    own vertices, so that every design spans the same hull, and then the farthest points in turn.
    """
    if domain.finite:
        raise InputError(
            "This domain is a finite set, so no design can be made finer. "
            "Use domain: box or hull, with at least one input that has bounds."
        )
    space, dimension = domain.space, len(domain.space.free)
    choices = list(domain.hulls) or space.combinations()
    if sizes is None:
        shares = list(_USUAL_SIZES.get(dimension, (32, 64, 128, 256)))
        shares = shares[:2] + [share for share in shares[2:] if share * len(choices) <= 1000]
        sizes = [share * len(choices) for share in shares]
    if any(not 2 <= size <= _MOST_POINTS for size in sizes):
        raise InputError(f"--sizes must lie between 2 and {_MOST_POINTS}, not {list(sizes)}.")
    made = {}
    for size in sorted(sizes):
        share = max(round(size / len(choices)), 2)
        parts = [
            _in_hull(domain.hulls[levels], share, seed)
            if domain.hulls
            else _in_cube(dimension, share, seed)
            for levels in choices
        ]
        x = np.vstack([space.from_unit(*part) for part in zip(parts, choices, strict=True)])
        made[len(x)] = x
    if len(made) < 2:
        raise InputError(
            f"An order needs at least two different designs, but --sizes {list(sizes)} gives "
            f"{len(made)}. Give sizes further apart."
        )
    return list(made.values())


def _in_cube(dimension: int, count: int, seed: int) -> Array:
    if dimension <= _GRID_DIMENSIONS:
        side = max(round(count ** (1 / dimension)), 2)
        return grid_points([np.linspace(0, 1, side)] * dimension)
    from scipy.stats import qmc

    return qmc.Halton(dimension, rng=np.random.default_rng(seed)).random(count)


def _in_hull(simplices: Array, count: int, seed: int) -> Array:
    dimension = simplices.shape[2]
    if dimension == 1:
        return np.linspace(simplices.min(), simplices.max(), count)[:, None]
    # The first corner of every simplex is the hull's centre.
    chosen = list(np.unique(simplices[:, 1:].reshape(-1, dimension), axis=0))
    candidates = rules.hull_grid(simplices, 3, seed)
    gaps = np.full(len(candidates), np.inf)
    for index in range(count - 1):
        gaps = np.minimum(gaps, ((candidates - chosen[index]) ** 2).sum(axis=1))
        if index == len(chosen) - 1:
            chosen.append(candidates[gaps.argmax()])
    return np.array(chosen)
