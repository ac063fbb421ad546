"""Checks a simulator's own Jacobian against differences of its values."""

import numpy as np

from calframe._base.arrays import EPS, Array
from calframe._base.errors import InputError
from calframe._base.text import in_words
from calframe._linearisation.lineariser import Lineariser

# Slopes may be off by this share. An ODE's sensitivities at SciPy's default tolerance are good to
# about 1%, and a slip in a formula seldom gives less than 10%.
_TOLERANCE = 0.03
# Multiples of the usual step. A slope is wrong only if no step bears it out.
_STEP_FACTORS = 1.0, 1e2, 1e-2, 1e-4
_LONGEST = 0.02


def verify_slopes(lineariser: Lineariser, levels: tuple[float, ...], u: Array) -> None:
    """Raise an InputError that names each parameter whose exact slope at `u` is wrong.

    Two directions that mix all parameters clear a right Jacobian in four calls. Only if they fail
    is each parameter differenced.
    """
    if not len(u) or (exact := lineariser.exact_slopes(levels, u[None])) is None:
        return
    given = np.isfinite(exact[0]).all(axis=0)
    slopes = np.where(given, exact[0], 0.0)
    lineariser.steps.measure(lambda units: lineariser.values(levels, units), u)
    steps = lineariser.steps.central(u) * given
    if given.sum() > 2 and _mixed_moves_agree(lineariser, levels, u, slopes, steps):
        return
    misses = {
        j: _least_miss(lineariser, levels, u, slopes, np.where(np.arange(len(u)) == j, steps, 0))
        for j in np.flatnonzero(given).tolist()
    }
    if wrong := [j for j, miss in misses.items() if miss > _TOLERANCE]:
        raise InputError(_message(lineariser, levels, u, slopes, wrong))


def _mixed_moves_agree(
    lineariser: Lineariser, levels: tuple[float, ...], u: Array, slopes: Array, steps: Array
) -> bool:
    # Moves that change the values equally keep a strong parameter from hiding a weak one.
    changes = np.linalg.norm(slopes, axis=0) * steps
    typical = np.median(changes[changes > 0]) if changes.any() else 0.0
    moves = steps * np.divide(typical, changes, out=np.ones(len(u)), where=changes > 0)
    moves = np.minimum(moves, _LONGEST)
    for weights in np.random.default_rng(0).uniform(0.5, 1, (2, len(u))):
        # The miss of one parameter is diluted by the others, so it is judged against its own move.
        move = moves * weights * np.where(u < 0.5, 1, -1)
        change, bending = _differences(lineariser, levels, u, move)
        least = np.min(np.linalg.norm(slopes * move, axis=0), where=changes > 0, initial=np.inf)
        miss = np.linalg.norm(change - slopes @ move) + np.linalg.norm(bending)
        if not miss <= _TOLERANCE * least < np.inf:
            return False
    return True


def _differences(
    lineariser: Lineariser, levels: tuple[float, ...], u: Array, move: Array
) -> tuple[Array, Array]:
    """The change in the values over `move`, to second order; and their second difference."""
    points = u + np.outer([0, 1, 2], move)
    if np.abs(points - 0.5).max() > 0.5:
        return np.full(1, np.nan), np.full(1, np.nan)
    here, near, far = lineariser.values(levels, points)
    bending = far - 2 * near + here
    return near - here - bending / 2, bending


def _least_miss(
    lineariser: Lineariser, levels: tuple[float, ...], u: Array, slopes: Array, step: Array
) -> float:
    """The share by which the slopes miss along one `step`, beyond the differences' own error."""
    least = np.inf
    for factor in _STEP_FACTORS:
        move = np.minimum(factor * step, _LONGEST) * np.where(u < 0.5, 1, -1)
        change, bending = _differences(lineariser, levels, u, move)
        if not np.isfinite(change).all():
            continue
        claimed, here = slopes @ move, lineariser.values(levels, u[None])[0]
        size = max(np.linalg.norm(claimed), np.linalg.norm(change))
        error = 3 * np.linalg.norm(bending) + 100 * EPS * np.linalg.norm(here)
        miss = np.linalg.norm(change - claimed)
        if miss <= _TOLERANCE * size and size > 0:
            return 0.0
        # Differences that are mostly rounding or curvature refute nothing, nor does a step that
        # is too short to change the output, unless it is the longest.
        if error < miss / 3 and (change.any() or factor == max(_STEP_FACTORS)):
            least = min(least, float(miss / size))
    return least if least < np.inf else 0.0


def _message(
    lineariser: Lineariser, levels: tuple[float, ...], u: Array, slopes: Array, wrong: list[int]
) -> str:
    space, first = lineariser.space, wrong[0]
    theta = space.from_unit(u, levels)
    seen = lineariser.differenced(levels, u[None], True, np.array([first]))[1][0, :, 0]
    row, stretch = np.abs(seen - slopes[:, first]).argmax(), space.stretch(theta)[first]
    names = [space.free[j].name for j in wrong]
    return (
        f"The simulator's Jacobian disagrees with differences of its values for "
        f"{in_words(names[:10])}{' and others' if len(names) > 10 else ''}. At "
        f"{space.format(theta)}, it gives a slope of {slopes[row, first] / stretch:.4g} by "
        f"{names[0]} where differences give {seen[row] / stretch:.4g}. Correct it, or remove it. "
        "Slopes are by the parameter itself, even on a log scale, and in the study's order."
    )
