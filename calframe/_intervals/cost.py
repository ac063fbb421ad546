"""The cost whose minimum is θ̂, as a function of the residuals."""

import numpy as np

from calframe._base.arrays import Array
from calframe._search.discrete_norm import p_norms

# A maximum is approached by this power, whose minimum moves smoothly.
_STEEPEST = 64.0
# The kink of |r| is rounded over this share of the mean residual.
_ROUNDING = 0.03


class Cost:
    """Half the square of a p-norm, smoothed where it has kinks, near the residuals `r`."""

    def __init__(self, p: float, r: Array) -> None:
        self.p, self.residual_size = min(p, _STEEPEST), float(np.abs(r).mean())
        self.smoothing = _ROUNDING if p < 2 else 0.0
        self._kink = self.smoothing * self.residual_size

    def __call__(self, r: Array) -> Array:
        """The cost of each row."""
        with np.errstate(over="ignore"):
            return p_norms(np.hypot(r, self._kink) if self._kink else r, self.p) ** 2 / 2

    def derivatives(self, r: Array) -> tuple[Array, Array]:
        """For each row, the gradient by the residuals and the diagonal part of the Hessian."""
        if self.p == 2:
            return r, np.ones_like(r)
        size = np.maximum(np.hypot(r, self._kink), 1e-150)
        weight = (size / p_norms(size, self.p)[:, None]) ** (self.p - 2)
        return weight * r, weight * (1 + (self.p - 2) * (r / size) ** 2)
