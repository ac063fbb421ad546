"""Correlation functions in Tuo and Wu's form."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from scipy.special import gammaln, kve

from calframe._base.arrays import Array, as_points
from calframe._base.errors import InputError, unknown
from calframe._base.options import Nested

_DEFAULT_NU = 2.5
# Gaussian correlations stop at 1e-100: exp and LAPACK are several times slower near underflow.
_FAR = 230.0


@dataclass(frozen=True, kw_only=True)
class Kernel(Nested):
    """A stationary correlation function.

    With r = ‖s − t‖, the Gaussian kernel is exp(−φr²) and the Matérn kernel is
    z^ν K_ν(z) / (Γ(ν) 2^(ν−1)) with z = 2√ν·φ·r.

    Parameters
    ----------
    family : "gaussian" or "matern"
    nu : float, optional
        Matérn smoothness, any ν > 0; 2.5 if not given.
    phi : "estimate", float or one float per input
        The paper's φ, in the units of the inputs.

    Examples
    --------
    >>> kernel = calframe.Kernel(family="gaussian", phi=2.0)
    >>> np.log(kernel(np.array([[0.0]]), np.array([[3.0]]))).round(9)
    array([[-18.]])
    """

    family: Literal["gaussian", "matern"] = "gaussian"
    nu: float | None = None
    phi: Literal["estimate"] | float | tuple[float, ...] = "estimate"

    def __post_init__(self) -> None:
        if self.family not in ("gaussian", "matern"):
            raise unknown("kernel family", self.family, ("gaussian", "matern"))
        if self.nu is not None and not 0 < self.nu < math.inf:
            raise InputError(f"kernel.nu must be a positive number, not {self.nu!r}.")
        if self.family == "gaussian" and self.nu not in (None, _DEFAULT_NU):
            raise InputError("The Gaussian kernel has no nu. Set nu to null, or family: matern.")
        if isinstance(self.phi, str):
            if self.phi != "estimate":
                raise InputError(f"kernel.phi must be a number or 'estimate', not {self.phi!r}.")
            return
        phi = np.asarray(self.phi, dtype=float)
        if phi.ndim > 1 or phi.size == 0 or not np.all((phi > 0) & np.isfinite(phi)):
            raise InputError(f"kernel.phi must be positive and finite, not {self.phi!r}.")
        object.__setattr__(self, "phi", tuple(phi.tolist()) if phi.ndim else float(phi))

    @property
    def fixed(self) -> bool:
        """Whether φ is given rather than left to estimate."""
        return not isinstance(self.phi, str)

    @property
    def smoothness(self) -> float:
        """ν, or infinity for the Gaussian kernel."""
        if self.family == "gaussian":
            return math.inf
        return _DEFAULT_NU if self.nu is None else self.nu

    @property
    def overridden(self) -> frozenset[str]:
        """Which of `__call__`, `correlation` and `slope` a subclass has replaced."""
        names = "__call__", "correlation", "slope"
        return frozenset(n for n in names if getattr(type(self), n) is not getattr(Kernel, n))

    def scales(self, dimension: int) -> Array:
        """The factor on each input, shape (dimension,): √φ (Gaussian) or φ (Matérn)."""
        if not self.fixed:
            raise InputError("This kernel's phi is 'estimate', but a number is needed. Set phi.")
        phi = np.asarray(self.phi, dtype=float)
        if phi.ndim and phi.size != dimension:
            raise InputError(
                f"kernel.phi has {phi.size} values for {dimension} inputs. "
                "Give one number, or one per input."
            )
        return np.full(dimension, np.sqrt(phi) if self.family == "gaussian" else phi)

    def with_scales(self, scales: ArrayLike) -> "Kernel":
        """The kernel of this family whose `scales` are these."""
        values = np.atleast_1d(np.asarray(scales, dtype=float))
        return replace(self, phi=tuple(values**2 if self.family == "gaussian" else values))

    def __call__(self, a: ArrayLike, b: ArrayLike) -> Array:
        """Correlations between the rows of `a` (n, d) and `b` (m, d), shape (n, m)."""
        left, right = as_points(a), as_points(b)
        scales = self.scales(left.shape[1])
        # Shifting first keeps the digits of inputs that lie far from zero.
        origin = right[:1]
        return correlate(self, (left - origin) * scales, (right - origin) * scales)

    def correlation(self, squared: Array) -> Array:
        """The correlation at squared distances between inputs multiplied by `scales`."""
        if self.family == "gaussian":
            return _gaussian(squared)
        return _matern(self.smoothness, np.sqrt(4 * self.smoothness * squared))

    def slope(self, squared: Array) -> Array:
        """Derivative of `correlation`; 0 at distance 0 where it is unbounded (ν ≤ 1)."""
        if "correlation" in self.overridden and "slope" not in self.overridden:
            rise = self.correlation(1.00001 * squared) - self.correlation(0.99999 * squared)
            return rise / np.maximum(2e-5 * squared, 1e-300)
        if self.family == "gaussian":
            return -_gaussian(squared)
        nu = self.smoothness
        z = np.sqrt(4 * nu * squared)
        if nu > 1:
            return -nu / (nu - 1) * _matern(nu - 1, z)
        safe = np.where(z > 0, z, 1.0)
        factor = 2 * nu * math.exp((1 - nu) * math.log(2) - gammaln(nu))
        return np.where(z > 0, -factor * safe ** (nu - 1) * kve(nu - 1, safe) * np.exp(-safe), 0.0)


def fixed_kernel(component: object) -> Kernel | None:
    """The `kernel` option of a surrogate or an estimator, if it has one whose φ is given."""
    kernel = kernel_of(component)
    return kernel if kernel and kernel.fixed else None


def kernel_of(component: object) -> Kernel | None:
    kernel = getattr(component, "kernel", None)
    return kernel if isinstance(kernel, Kernel) else None


@dataclass(frozen=True, kw_only=True)
class LostKernel(Kernel):
    """Stands for a subclass of the user's in a stored result, which holds no code."""

    def correlation(self, squared: Array) -> Array:
        raise InputError(
            "This result was made with a subclass of Kernel, which cannot be stored. Predict from "
            "the result that `calibrate` returns, or write the kernel as a Discrepancy plugin."
        )


def describe_kernel(kernel: Kernel, scales: Array) -> dict[str, Any]:
    """The kernel with its own φ, or else that of the fitted `scales`, as JSON values."""
    gaussian = kernel.family == "gaussian"
    phi = np.asarray(kernel.phi if kernel.fixed else scales**2 if gaussian else scales).tolist()
    return {"family": kernel.family, "nu": None if gaussian else kernel.smoothness, "phi": phi}


def correlate(kernel: Kernel, left: Array, right: Array) -> Array:
    """The correlations (n, m) between rows that are already multiplied by the scales."""
    return kernel.correlation(squared_distances(left, right))


def squared_distances(left: Array, right: Array) -> Array:
    if not left.shape[1]:
        return np.zeros((len(left), len(right)))
    return cdist(left, right, "sqeuclidean")


def _gaussian(squared: Array) -> Array:
    values = np.minimum(squared, _FAR)
    values *= -1.0
    return np.exp(values, out=values if values.ndim else None)


def _matern(nu: float, z: Array) -> Array:
    if nu == 0.5:
        return np.exp(-z)
    if nu == 1.5:
        return (1 + z) * np.exp(-z)
    if nu == 2.5:
        return (1 + z * (1 + z / 3)) * np.exp(-z)
    if nu > 3:
        # K_ν overflows at large ν. This recurrence adds positive terms only, so it is stable.
        steps = math.ceil(nu - 3)
        order = nu - steps
        previous, current = _matern(order - 1, z), _matern(order, z)
        quarter = z * z / 4
        for _ in range(steps):
            previous, current = current, current + quarter / (order * (order - 1)) * previous
            order += 1
        return current
    safe = np.clip(z, 1e-90, 1e4)
    value = safe**nu * kve(nu, safe) * np.exp((1 - nu) * math.log(2) - gammaln(nu) - safe)
    return np.where(z > 0, np.minimum(value, 1.0), 1.0)
