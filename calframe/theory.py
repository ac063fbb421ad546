"""The quantities of Tuo and Wu's theory, for problems whose truth is known.

`truth` is a function of x (n, d), and `simulator` a function of x and θ. `inputs` and
`parameters` are as in `calframe.calibrate`. A `kernel` is a `Kernel` with a number for phi.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigh, lapack, solve_triangular
from scipy.sparse.linalg import eigsh

from calframe._algebra.covariance import Dense
from calframe._algebra.factors import cholesky
from calframe._base.arrays import EPS, Array, as_points
from calframe._base.calls import call_checked
from calframe._base.errors import ComputationError, InputError
from calframe._base.options import build
from calframe._data.declarations import parse_parameters
from calframe._data.domain import Domain
from calframe._data.observations import Observations
from calframe._linearisation.lineariser import Lineariser
from calframe._linearisation.steps import StepSizes
from calframe._registry.registry import Registry
from calframe._search.discrete_norm import DiscreteNorm
from calframe._search.estimate import Estimate
from calframe._search.objective import Objective
from calframe._search.search import Search
from calframe._simulation.model import FunctionSection
from calframe._surrogates.kernels import Kernel

__all__ = [
    "Eigenfunctions",
    "eigenfunctions",
    "fill_distance",
    "l2_projection",
    "native_norm",
    "native_projection",
    "power_function",
    "profile_likelihood",
]

_Function = Callable[..., Any]
_Kind = Literal["box", "hull", "points"]
_MOST_POINTS = 4500  # for a dense kernel matrix


def _kernel(given: Kernel | Mapping[str, Any]) -> Kernel:
    return given if isinstance(given, Kernel) else build(Kernel, given, "kernel", Path())


def _project(
    truth: _Function,
    simulator: _Function,
    parameters: Mapping[str, Any],
    norm_at: Callable[[int], DiscreteNorm],
    seed: int,
) -> Estimate:
    space = parse_parameters(parameters)

    def model(x: Array, theta: Array) -> Array:
        return call_checked(
            simulator, "The simulator", x, theta, at=lambda: f" at {space.format(theta)}"
        )

    def objective_at(level: int, steps: StepSizes | None) -> Objective:
        norm = norm_at(level)
        target = call_checked(truth, "The truth", norm.points)
        return Objective(
            Lineariser(space, FunctionSection(model, norm.points), steps), norm, target
        )

    return Search(space, seed).run(objective_at).estimate()


def l2_projection(
    truth: _Function,
    simulator: _Function,
    *,
    parameters: Mapping[str, Any],
    inputs: Mapping[str, Any],
    norm: Any = "l2",
    domain: _Kind = "box",
    points: ArrayLike | None = None,
    seed: int = 0,
) -> Estimate:
    """θ*, which brings the simulator closest to the truth in L2, or in another `norm`.

    θ* = argmin ∫ (truth(x) − y_s(x, θ))² dx.

    `points` are the observed x, which the domains "hull" and "points" need.

    Examples
    --------
    >>> truth, line = lambda x: x[:, 0] ** 2, lambda x, theta: theta[0] * x[:, 0]
    >>> box = {"parameters": {"a": (0, 2)}, "inputs": {"x": (0, 1)}}
    >>> round(calframe.theory.l2_projection(truth, line, **box).theta["a"], 6)
    0.75
    """
    region = Domain(inputs, points, kind=domain, seed=seed)
    made = Registry().create("norm", norm)[1]
    return _project(truth, simulator, parameters, lambda k: made.discretize(region, k), seed)


def native_projection(
    truth: _Function,
    simulator: _Function,
    *,
    parameters: Mapping[str, Any],
    inputs: Mapping[str, Any],
    kernel: Kernel | Mapping[str, Any],
    seed: int = 0,
) -> Estimate:
    """θ′, the limit of KO: closest to the truth in the kernel's native norm on the box.

    θ′ = argmin ‖truth − y_s(·, θ)‖ in that norm.

    The native norm is the limit of those of interpolants on ever finer Chebyshev grids. Rounding
    ends the refinement early for very smooth kernels, and the norm is infinite for a function
    outside the native space; `last_movement` in the diagnostics tells how far θ′ still moved.

    Examples
    --------
    >>> truth, line = lambda x: 2 * x[:, 0], lambda x, theta: theta[0] * x[:, 0]
    >>> box = {"parameters": {"a": (0, 5)}, "inputs": {"x": (0, 1)}}
    >>> kernel = {"family": "matern", "phi": 1.0}
    >>> round(calframe.theory.native_projection(truth, line, kernel=kernel, **box).theta["a"], 4)
    2.0
    """
    region, phi = Domain(inputs, seed=seed), _kernel(kernel)
    count = max(int(region.continuous.sum()), 1)

    def norm_at(level: int) -> DiscreteNorm:
        size = 16 * count * 2**level
        sides = max(round(size ** (1 / count)), 1) + level
        axis = (1 - np.cos(np.linspace(0, np.pi, sides + 1))) / 2
        unit = np.array(np.meshgrid(*[axis] * count)).reshape(count, -1).T
        unit = unit[:, : int(region.continuous.sum())]
        space = region.space
        x = np.vstack([space.from_unit(unit, levels) for levels in space.combinations()])
        if len(x) > 3 * _MOST_POINTS:
            raise InputError("native_projection needs a grid, and so at most about five inputs.")
        # Pivoting leaves out the points that rounding makes redundant, where jitter would bias.
        factor, order, rank, _ = lapack.dpstrf(phi(x, x), lower=1, tol=1e-12)
        covariance = Dense.from_factor(np.asfortranarray(factor[:rank, :rank]))
        last = region.finite or len(x) > _MOST_POINTS / 5
        return DiscreteNorm(points=x[order[:rank] - 1], residuals=covariance.whiten, exact=last)

    return _project(truth, simulator, parameters, norm_at, seed)


def fill_distance(points: ArrayLike, inputs: Mapping[str, Any], *, domain: _Kind = "box") -> float:
    """h, the largest distance from the domain to the nearest point; see `Domain.fill_distance`.

    h = max over x in Ω of min over i of ‖x − xᵢ‖.

    Examples
    --------
    >>> round(calframe.theory.fill_distance([0, 0.5, 1], {"x": (0, 1)}), 6)
    0.25
    """
    return Domain(inputs, points, kind=domain).fill_distance()


@dataclass(frozen=True, eq=False)
class Eigenfunctions:
    """The leading eigenpairs of a kernel's integral operator. `values` holds λ₁ ≥ λ₂ ≥ ….

    Calling it at x (m, d) gives the eigenfunctions (m, count). Each has L2 norm 1 and is
    positive at the first quadrature node where it is not small.

    Examples
    --------
    >>> found = calframe.theory.eigenfunctions({"phi": 1.0}, {"x": (-1, 1)}, count=2)
    >>> found(np.zeros((3, 1))).shape
    (3, 2)
    """

    values: Array
    _kernel: Kernel = field(repr=False)
    _nodes: Array = field(repr=False)
    _coefficients: Array = field(repr=False)

    def __call__(self, x: ArrayLike) -> Array:
        blocks = np.array_split(points := as_points(x), len(points) // 4096 + 1)
        return np.vstack([self._kernel(b, self._nodes) @ self._coefficients for b in blocks])

    def draw(self, x: ArrayLike, size: int = 1, *, rng: np.random.Generator | int = 0) -> Array:
        """Karhunen-Loève draws Σ √λᵢ Zᵢ fᵢ(x) of the Gaussian process, shape (size, m)."""
        normal = np.random.default_rng(rng).standard_normal((size, len(self.values)))
        return normal * np.sqrt(self.values) @ self(x).T


def eigenfunctions(
    kernel: Kernel | Mapping[str, Any], inputs: Mapping[str, Any], count: int = 5
) -> Eigenfunctions:
    """The `count` leading eigenpairs of κ(f) = ∫ Φ(·, x) f(x) dx on the box, by Nyström's method.

    The quadrature is refined until the eigenvalues settle to 1e-10 of the first, or up to
    4,500 nodes.

    Examples
    --------
    >>> found = calframe.theory.eigenfunctions({"phi": 1.0}, {"x": (-1, 1)}, count=10)
    >>> round(float(found.values.sum()), 6)  # the trace is the length of the interval
    2.0
    """
    region, phi = Domain(inputs), _kernel(kernel)
    latest = None
    for level in range(5):
        x, weights = region.quadrature(level)
        if latest is not None and len(x) > _MOST_POINTS:
            break
        if not 1 <= count <= len(x):
            continue
        root = np.sqrt(weights)[:, None]
        matrix = root * phi(x, x) * root.T
        if len(x) > max(500, 10 * count):
            values, vectors = eigsh(matrix, count, v0=np.random.default_rng(0).random(len(x)))
        else:
            values, vectors = eigh(matrix, subset_by_index=[len(x) - count, len(x) - 1])
        values, vectors = values[::-1], vectors[:, ::-1]
        if (resolved := int((values > 100 * EPS * values[0]).sum())) < count:
            raise InputError(
                f"Only {resolved} eigenvalues of this kernel stand above rounding. Lower count."
            )
        first = (np.abs(vectors) > 0.1 * np.abs(vectors).max(axis=0)).argmax(axis=0)
        vectors = vectors * np.sign(vectors[first, np.arange(count)])
        before, latest = latest, Eigenfunctions(values, phi, x, root * vectors / values)
        if before is not None and np.abs(values - before.values).max() < 1e-10 * values[0]:
            break
    if latest is None:
        raise InputError(f"count must lie between 1 and the number of nodes, not {count}.")
    return latest


def _factor(kernel: Kernel | Mapping[str, Any], x: Array) -> Array:
    factor, jitter = cholesky(_kernel(kernel)(x, x))
    if jitter:
        raise ComputationError(
            "The kernel matrix is singular to rounding, and jitter would change this quantity. "
            "Use fewer points, a larger phi or a Matérn kernel."
        )
    return factor


def _whiten(kernel: Kernel | Mapping[str, Any], x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
    points, values = as_points(x), np.asarray(y, dtype=float)
    if values.shape != points.shape[:1] or not np.isfinite(values).all():
        raise InputError(f"y must hold {len(points)} finite values, one per row of x.")
    data = Observations.pool(points, values, 0.0)
    factor = _factor(kernel, data.x)
    return solve_triangular(factor, data.y, lower=True), factor


def native_norm(kernel: Kernel | Mapping[str, Any], x: ArrayLike, y: ArrayLike) -> float:
    """(yᵀΦ⁻¹y)^(1/2), the native norm of the interpolant of `y` (n,) at `x` (n, d).

    Examples
    --------
    >>> round(calframe.theory.native_norm({"phi": 1.0}, [0.0, 10.0], [3.0, 4.0]), 6)
    5.0
    """
    return float(np.linalg.norm(_whiten(kernel, x, y)[0]))


def power_function(kernel: Kernel | Mapping[str, Any], x: ArrayLike, at: ArrayLike) -> Array:
    """P(at), shape (m,): interpolation at `x` errs by at most P times the native norm.

    P(x)² = Φ(x, x) − Φ(x, X)·Φ(X, X)⁻¹·Φ(X, x).

    Examples
    --------
    >>> calframe.theory.power_function({"phi": 1.0}, [0.0], [0.0, 10.0]).round(6)
    array([0., 1.])
    """
    points = np.unique(as_points(x), axis=0)
    white = solve_triangular(_factor(kernel, points), _kernel(kernel)(points, at), lower=True)
    return np.sqrt(np.maximum(1 - (white**2).sum(axis=0), 0))


def profile_likelihood(
    simulator: _Function,
    x: ArrayLike,
    y: ArrayLike,
    *,
    theta: ArrayLike,
    kernel: Kernel | Mapping[str, Any],
) -> float:
    """KO's l(θ, φ) = −(n/2) log εᵀΦ⁻¹ε − ½ log |Φ| for exact data, with ε = y − y_s(x, θ).

    Examples
    --------
    >>> level = lambda x, theta: theta[0] + 0 * x[:, 0]
    >>> given = {"theta": [0], "kernel": {"phi": 1.0}}
    >>> value = calframe.theory.profile_likelihood(level, [0, 10], [3, 4], **given)
    >>> bool(np.isclose(value, -np.log(25)))
    True
    """
    points, values = as_points(x), np.atleast_1d(np.asarray(theta, dtype=float))
    model = call_checked(simulator, "The simulator", points, values, at=lambda: f" at {values}")
    if np.shape(y) != model.shape:
        raise InputError(f"y has shape {np.shape(y)}; expected {model.shape}, one per row of x.")
    white, factor = _whiten(kernel, points, np.asarray(y, dtype=float) - model)
    with np.errstate(divide="ignore"):
        return float(-len(white) / 2 * np.log(white @ white) - np.log(np.diag(factor)).sum())
