"""Products of Legendre polynomials, and the choice of a few among many."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

Array = NDArray[np.float64]
Degrees = NDArray[np.int64]
# The most terms in an expansion. Chosen.
_MOST_TERMS = 250
# A term with under this share of its squared size left depends on those taken. Chosen.
_DEPENDENT = 1e-8
# Selection ends when a term gains under this share of the sum of squares, which is rounding, or
# this many terms after the best. Chosen.
_NO_GAIN, _PATIENCE = 1e-26, 20


def candidates(degree: int, limits: Degrees, most: int) -> Degrees | None:
    """The degrees (terms, d) up to a total; if those are too many, with fewer interactions."""
    for power in (1.0, 0.75, 0.5, 0.3):
        rows, room = np.zeros((1, 0), np.int64), np.array([degree**power + 1e-9])
        for limit in limits:
            costs = np.arange(min(limit, degree) + 1) ** power
            old, new = np.nonzero(room[:, None] >= costs)
            rows, room = np.column_stack([rows[old], new]), room[old] - costs[new]
            if len(rows) > most and degree > 1:
                break
        else:
            return rows
    return None


def evaluate(z: Array, degrees: Degrees, along: Sequence[int] = ()) -> Array:
    """The terms (m, terms), orthonormal on [−1, 1], differentiated once by each input `along`."""
    values = np.ones((len(z), len(degrees)))
    for j in {*np.flatnonzero(degrees.any(axis=0)).tolist(), *along}:
        sizes = np.sqrt(2 * np.arange(degrees[:, j].max() + 1) + 1)
        series = legendre.legder(np.diag(sizes), along.count(j))
        values *= (legendre.legvander(z[:, j], len(series) - 1) @ series)[:, degrees[:, j]]
    return values


def select(terms: Array, y: Array) -> tuple[float, list[int]]:
    """The least leave-one-out error along a forward selection, and the columns that give it.

    The error has the correction of Chapelle, Vapnik and Bengio (2002) for small samples, and
    the charge of Chen and Chen's (2008) extended BIC for choosing among many terms.
    """
    n, rest, residual = len(y), terms.copy(), y.copy()
    most = min(max(2 * n // 3, 1), terms.shape[1], _MOST_TERMS)
    sizes, loads, inverse = np.sum(terms**2, axis=0), np.zeros((most, terms.shape[1])), np.eye(most)
    left, leverage, chosen, best, column = sizes, np.zeros(n), [], (np.inf, 1), 0
    for k in range(most):
        chosen.append(column)
        unit = rest[:, column] / (length := np.sqrt(left[column]))
        loads[k] = unit @ rest
        inverse[:k, k], inverse[k, k] = -inverse[:k, :k] @ loads[:k, column] / length, 1 / length
        rest -= np.outer(unit, loads[k])
        residual -= unit * (unit @ residual)
        leverage += unit**2
        error = np.mean((residual / np.maximum(1 - leverage, 1e-12)) ** 2)
        error *= n / max(n - k - 1, 1) * (1 + np.sum(inverse[: k + 1, : k + 1] ** 2))
        error *= math.exp(2 * math.log(math.comb(len(sizes), k + 1)) / n)
        best = min(best, (float(error), k + 1))
        left = np.einsum("ij,ij->j", rest, rest)
        gains = np.where(
            left > _DEPENDENT * sizes, (residual @ rest) ** 2 / np.maximum(left, 1e-300), 0
        )
        column = int(gains.argmax())
        if gains[column] <= _NO_GAIN * (y @ y) or k > best[1] + _PATIENCE:
            break
    return best[0], chosen[: best[1]]
