"""Quantities that are computed from θ, with their intervals."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from calframe._algebra.normal import root
from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._base.expressions import Formula, parse_formula
from calframe._data.labelling import Labelling
from calframe._data.variables import Space
from calframe._intervals.local_model import Region
from calframe._prediction.discrepancy import PosteriorEstimate
from calframe._search.estimate import Estimate

_POINTS, _CLIMBS = 2000, 4


def parse_derived(
    given: object, names: Sequence[str], labelling: Labelling | None
) -> dict[str, Formula]:
    """The study's `derived`."""
    if not isinstance(given, Mapping | None):
        raise InputError(f'derived must map names to formulas, as in half: "k / 2", not {given!r}.')
    if shared := set(given or {}) & set(names):
        raise InputError(f"derived.{min(shared)} has the name of a parameter. Rename it.")
    return {
        f"{name}{labels}": parse_formula(formula, names, f"derived.{name}")
        for name, text in (given or {}).items()
        for labels, formula in (labelling.formulas(text) if labelling else {"": text}).items()
    }


def derive(formula: Formula, space: Space, estimate: Estimate) -> dict[str, Any]:
    """The `value`, `interval` and `standard_error`; None for those that are not known."""

    def at(thetas: Array) -> Array:
        values = formula(dict(zip(space.names, thetas.T, strict=True)))
        return np.where(space.allows(thetas), values, np.nan)

    theta = space.rounded(space.vector(estimate.theta))
    value = float(formula(dict(zip(space.names, theta, strict=True))))
    local, draws = estimate.local, estimate.draws
    if isinstance(estimate, PosteriorEstimate):
        draws = np.column_stack([estimate.chains[name].ravel() for name in space.names])
    if local and local.regions and local.theta == estimate.theta:
        extremes = [_extremes(at, space, region) for region in local.regions]
        values = np.concatenate([part for part, _ in extremes])
        shares, error = [0.0, 1.0], extremes[0][1]
    elif draws is not None:
        values = at(draws)
        shares, error = [0.025, 0.975], float(np.std(values[np.isfinite(values)]))
    else:
        values = np.empty(0)
    if not len(values := values[~np.isnan(values)]):
        return {"value": value, "interval": None, "standard_error": None}
    interval = np.quantile(values, shares, method="inverted_cdf").tolist()
    if isinstance(estimate, PosteriorEstimate):
        value = float(np.median(values))
    elif local and local.regions:
        details = estimate.diagnostics["uncertainty"]
        error /= stdtrit(min(details["degrees_of_freedom"], 1e9), 0.975)
        error = math.nan if formula.names & set(details["open"]) else error
    return {"value": value, "interval": interval, "standard_error": error}


def _extremes(at: Callable[[Array], Array], space: Space, region: Region) -> tuple[Array, float]:
    """Values all over the region, with its least and greatest; and the linearised half-width.

    The ellipsoid is bent to reach the ends of the profiles, so one parameter's function gets that
    parameter's own interval.
    """
    u, levels, q = region.basin.u, region.basin.levels, len(region.basin.u)
    if not q:
        return at(space.from_unit(u[None], levels)), 0.0
    half = np.sqrt(np.maximum(region.shape.diagonal(), 0))
    # A parameter without slopes moves by itself.
    lengths = np.where(half > 0, half, 1.0)
    mixing = root(region.shape / np.outer(lengths, lengths) + np.diag(half == 0))
    reaches = np.abs(region.ends - u)

    def bent(z: Array) -> Array:
        shares = z @ mixing
        reach, size = np.where(shares < 0, *reaches), np.abs(shares)
        growth = np.maximum(reach / lengths, 1) ** np.minimum(size, 1)
        moves = np.where(half > 0, np.minimum(half * size * growth, reach), reach * size)
        return at(space.from_unit(np.clip(u + np.sign(shares) * moves, 0, 1), levels))

    def slopes(z: Array) -> Array:
        return np.nan_to_num(bent(z + 1e-4 * np.eye(q)) - bent(z - 1e-4 * np.eye(q))) / 2e-4

    rng = np.random.default_rng(0)
    z = rng.standard_normal((_POINTS, q))
    z *= np.minimum(2 * rng.random((_POINTS, 1)), 1) / np.linalg.norm(z, axis=1, keepdims=True)
    points = [z, mixing, -mixing, np.zeros((1, q))]
    for sign in (1, -1):
        point = np.zeros(q)
        for _ in range(_CLIMBS):
            point = sign * (gradient := slopes(point)) / (math.hypot(*gradient) + 1e-300)
            points.append(point[None])
    return bent(np.vstack(points)), math.hypot(*slopes(np.zeros(q)))
