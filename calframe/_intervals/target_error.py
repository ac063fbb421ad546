"""The error in what a search fitted the simulator to."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calframe._base.arrays import Array
from calframe._base.errors import Warn
from calframe._reality.anchored import AnchoredReality
from calframe._reality.field_fit import FieldFit
from calframe._search.discrete_norm import DiscreteNorm
from calframe._search.search import SearchResult
from calframe._surrogates.reality import Reality

# With fewer degrees of freedom left for the noise, a surrogate may have taken it for signal.
_FEW = 7
# Each response has noise of its own size if all have this many residuals to show it.
_ENOUGH_ALONE = 5


@dataclass(frozen=True, kw_only=True, eq=False)
class TargetError:
    """The error in the target.

    Attributes
    ----------
    reality : Reality, AnchoredReality or None
        The target is its mean.
    residual_sd : (R,) array or None
        Or the target is measured, and the residuals have independent noise of this size.
    degrees_of_freedom : float
        Those of the noise's estimate.
    profiled : bool
        Whether the residuals are a deviance's, whose slopes only roughly give its curvature.
    covariance : (q, q) array or None
        That of the best minimum in unit coordinates, if the likelihood has found it itself.
    """

    reality: Reality | AnchoredReality | None = None
    residual_sd: Array | None = None
    degrees_of_freedom: float = math.inf
    profiled: bool = False
    covariance: Array | None = None


def too_few_for_noise() -> tuple[str, str]:
    return (
        "poor_surrogate",
        "The measurements are too few to tell noise from the shape of reality, so the "
        "intervals may be far too narrow. Give noise_sd, or add measurements.",
    )


def surrogate_error(fit: FieldFit, norm: DiscreteNorm, warn: Warn) -> TargetError | None:
    """The error of the field surrogate; None if it cannot tell the size of the noise."""
    if fit.is_measured(norm):
        return TargetError()
    if not fit.reality.knows_noise:
        return None
    left = fit.reality.degrees_of_freedom(fit.responses)
    if left < _FEW and fit.responses.layout.inputs.names:
        warn(*too_few_for_noise())
    left = min(fit.responses.degrees_of_freedom, left)
    return TargetError(reality=fit.reality, degrees_of_freedom=left)


def residual_error(
    fit: FieldFit, search: SearchResult, sd: ArrayLike | None, ratio: float | None
) -> TargetError | None:
    """The error as independent noise on the residuals; None if nothing tells its size.

    Their `sd` is estimated unless it is given. `ratio` is that of the noise's variance to the
    residuals', in a norm that has fitted one.
    """
    objective, best, left = search.coarse, search.best, fit.responses.degrees_of_freedom
    r = objective.residuals(best.levels, best.u)
    spare = len(r) - len(best.u)
    if sd is None and ratio and fit.noise.level:
        sd = np.sqrt(fit.noise.level / ratio)
    elif sd is None and ratio and fit.noise.repeats + spare >= 1:
        left = fit.noise.repeats + spare
        sd = np.sqrt((r @ r + fit.noise.scatter / ratio) / left)
    elif sd is None:
        if (left := spare) < 1:
            return None
        squares: Any = np.mean(r**2)
        response = fit.responses.layout.split(objective.norm.points)[1]
        if len(response) == len(r) and np.bincount(response).min() >= _ENOUGH_ALONE:
            squares = (np.bincount(response, r**2) / np.bincount(response))[response]
        sd = np.sqrt(squares * len(r) / left)
    residual_sd = np.full(len(r), np.asarray(sd, dtype=float))
    return TargetError(residual_sd=residual_sd, degrees_of_freedom=left)
