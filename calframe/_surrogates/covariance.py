"""The covariance of a surrogate's values, and of weighted sums of many of them."""

from typing import Protocol, runtime_checkable

import numpy as np

from calframe._algebra.kriging import affine_terms
from calframe._base.arrays import Array
from calframe._surrogates.kernels import correlate
from calframe._surrogates.surrogate import FittedSurrogate

# The points in a block. Chosen.
_BLOCK = 512
# Beyond this many points, what the process leaves unexplained counts as uncorrelated. Chosen.
_MOST_PAIRED = 12_000


@runtime_checkable
class _Projecting(Protocol):
    def project(self, x: Array, weights: Array) -> Array | None: ...


def covariance(fitted: FittedSurrogate, x: Array) -> Array:
    """The covariance of a surrogate that `SurrogateChoice.fit` made, which always has one."""
    matrix = fitted.covariance(x)
    assert matrix is not None
    return matrix


def project(fitted: FittedSurrogate, x: Array, weights: Array) -> Array:
    """The covariance (l, l) of `weights` (l, m) times the values at `x`, in blocks."""
    if isinstance(fitted, _Projecting) and (projected := fitted.project(x, weights)) is not None:
        return projected
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(x), _BLOCK)]
    total = np.zeros((len(weights), len(weights)))
    if len(blocks) == 1:
        return weights @ covariance(fitted, x) @ weights.T
    if (process := fitted.kernel_form()) is None:
        for i, s in enumerate(blocks):
            total += weights[:, s] @ covariance(fitted, x[s]) @ weights[:, s].T
            for t in blocks[:i]:
                cross = covariance(fitted, np.vstack([x[t], x[s]]))[_BLOCK:, :_BLOCK]
                part = weights[:, s] @ cross @ weights[:, t].T
                total += part + part.T
        return total
    shifted, kernel = x - process.origin, process.kernel
    scaled, points = shifted * process.scales, (process.points - process.origin) * process.scales
    sums = sum(weights[:, s] @ correlate(kernel, scaled[s], points) for s in blocks)
    a, b = process.kriging.explain(np.asarray(sums), weights @ affine_terms(shifted))
    if len(x) <= _MOST_PAIRED:
        for s in blocks:
            total += weights[:, s] @ correlate(kernel, scaled[s], scaled) @ weights.T
        total -= a @ a.T
    else:
        sample = correlate(kernel, points, scaled[:: len(x) // _BLOCK])
        explained = process.kriging.covariance.whiten(sample)
        total = max(1 - np.mean(np.sum(explained**2, axis=0)), 0) * weights @ weights.T
    return np.asarray(process.signal * (total + b @ b.T))
