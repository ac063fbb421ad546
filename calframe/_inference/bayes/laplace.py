"""A normal approximation at a mode, which spares the warm-up many rounds of shrinking."""

from collections.abc import Callable

import numpy as np

from calframe._base.arrays import Array
from calframe._inference.bayes.mixture import Mixture

_STEPS = 8


def laplace(density: Callable[[Array], Array], point: Array, shape: Array) -> Mixture | None:
    """The approximation reached by Newton steps from `point`; None if they find no peak.

    Differences are taken along the axes of the last approximation, starting from `shape`, so that
    they span about half a standard deviation.
    """
    size = len(point)
    i, j = np.triu_indices(size, 1)
    eye = np.eye(size) / 2
    stencil = np.vstack([0 * eye[0], eye, -eye, eye[i] + eye[j], -eye[i] - eye[j]])
    axes = np.linalg.cholesky(shape + 1e-12 * np.diag(shape.diagonal())) / 4
    for _ in range(_STEPS):
        values = density(point + stencil @ axes.T)
        if not np.isfinite(values).all():
            return None
        up, down, both, neither = np.split(values[1:] - values[0], np.cumsum([size, size, len(i)]))
        hessian = np.diag(-4 * (up + down))
        hessian[i, j] = hessian[j, i] = 2 * ((up + down)[i] + (up + down)[j] - both - neither)
        curvature, turn = np.linalg.eigh(hessian)
        curvature = np.maximum(np.abs(curvature), 0.1)
        step = turn @ ((up - down) @ turn / curvature)
        trials = point + np.outer([1, 0.4, 0.1], axes @ step)
        gains = density(trials) - values[0]
        point = trials[gains.argmax()] if gains.max() > 0 else point
        # A symmetric root, unlike the eigenvectors themselves, has no signs for rounding to flip.
        axes = axes @ (turn / np.sqrt(curvature)) @ turn.T
        if gains.max() < 0.1 and curvature.max() < 9:
            break
    return Mixture(np.ones(1), point[None], 1.5 * (axes @ axes.T)[None])
