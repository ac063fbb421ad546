"""The contracts of the interfaces, as checks that a plugin's own tests can call.

Each takes an instance, and raises AssertionError naming the rule it breaks.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calframe._base.arrays import Array, as_points
from calframe._base.errors import InputError
from calframe._base.project import Project
from calframe._calibration.budget import assemble
from calframe._calibration.calibrate import calibrate
from calframe._data.declarations import parse_parameters
from calframe._data.domain import Domain
from calframe._data.given import Data
from calframe._data.measurements import measurements
from calframe._data.noise_model import NoiseModel
from calframe._data.observations import Observations
from calframe._data.response_noise import ResponseNoise
from calframe._data.responses import ResponseLayout
from calframe._likelihood.discrepancy_model import Discrepancy, DiscrepancyData, discrepancy_data
from calframe._linearisation.lineariser import Lineariser
from calframe._linearisation.verification import verify_slopes
from calframe._posterior.density import Sampler
from calframe._problem.problem import Estimator, Norm
from calframe._registry.registry import Registry
from calframe._registry.settings import Settings
from calframe._search.basin import basin_at
from calframe._simulation.caller import Caller
from calframe._simulation.direct import DirectModel
from calframe._simulation.jacobians import has_jacobian
from calframe._simulation.model import signature_of
from calframe._simulation.simulator import Simulator
from calframe._surrogates.geometry import Geometry
from calframe._surrogates.surrogate import Surrogate

__all__ = [
    "check_discrepancy",
    "check_estimator",
    "check_noise_model",
    "check_norm",
    "check_sampler",
    "check_simulator",
    "check_surrogate",
]


def _require(holds: object, component: object, rule: str) -> None:
    if not holds:
        raise AssertionError(f"{type(component).__name__} {rule}.")


def _close(a: ArrayLike, b: ArrayLike, tolerance: float) -> bool:
    return np.shape(a) == np.shape(b) and np.allclose(
        a, b, rtol=0, atol=tolerance * np.abs(np.asarray(b)).max()
    )


def check_simulator(
    simulator: Simulator,
    *,
    inputs: Mapping[str, Any],
    parameters: Mapping[str, Any],
    response: str = "y",
) -> None:
    """Check shapes, repeatability, independence of rows and any `jacobian`, inside the bounds.

    Examples
    --------
    >>> class Line(calframe.Simulator):
    ...     def evaluate(self, x, theta):
    ...         return theta[0] * x[:, 0]
    >>> calframe.testing.check_simulator(Line(), inputs={"x": (0, 1)}, parameters={"a": (0, 5)})
    """
    domain, space = Domain(inputs), parse_parameters(parameters)
    simulator = simulator.for_study(signature_of(domain.space, space, (response,)))
    runs = simulator.stored_runs(domain.names, space.names, response)
    if runs is not None:
        n = len(runs.y)
        curve = (math.prod(map(len, runs.grid.values())),) if runs.grid else ()
        width = len(domain.names) - len(runs.grid)
        shapes: Sequence[tuple[int, ...]] = [(n, width), (n, len(space.names)), (n, *curve)]
        actual = [runs.x.shape, runs.theta.shape, runs.y.shape]
        _require(actual == shapes, simulator, f"must store runs of shapes {shapes}, not {actual}")
        _require(np.isfinite(runs.y).any(), simulator, "must store a finished run")
        return
    rng = np.random.default_rng(0)
    x = domain.space.from_cube(rng.random((7, len(domain.names))))
    theta = space.from_cube(rng.random((1, len(space.names))))[0]

    def at(rows: Array) -> Array:
        return np.array(simulator.evaluate(rows.copy(), theta.copy()), dtype=float)

    values = at(x)
    _require(values.shape in ((7,), (7, 1)), simulator, "must return one value per row of x")
    _require(np.isfinite(values).all(), simulator, "must return finite values")
    _require(np.array_equal(at(x), values), simulator, "must repeat its values")
    _require(_close(at(x[::-1]), values[::-1], 1e-6), simulator, "must ignore the order of rows")
    _require(_close(at(x[2:3]), values[2:3], 1e-6), simulator, "must take a single row")
    if has_jacobian(simulator, surely=True):
        caller = Caller(simulator, Project(()), space, (response,))
        layout, start = (
            ResponseLayout(domain.space, (response,), np.ones(1)),
            basin_at(space, theta),
        )
        try:
            section = DirectModel(caller, layout).at(layout.join(x, 0))
            verify_slopes(Lineariser(space, section), start.levels, start.u)
        except InputError as error:
            _require(False, simulator, f"must give its slopes. {error}")


def check_surrogate(surrogate: Surrogate) -> None:
    """Check shapes, accuracy on a smooth function, smoothing, covariance and repeatability.

    Examples
    --------
    >>> from calframe_kernel import KernelSurrogate
    >>> calframe.testing.check_surrogate(KernelSurrogate())
    """
    x, new = as_points(np.linspace(0, 1, 30)), as_points(np.linspace(0.05, 0.95, 8))
    truth = np.sin(3 * x[:, 0])
    exact = Observations.pool(x, truth, 0.0)
    fitted = surrogate.fit(exact, np.random.default_rng(0))
    mean = fitted.mean(new)
    _require(mean.shape == (8,) and mean.dtype == float, surrogate, "must predict (m,) float64")
    _require(_close(mean, np.sin(3 * new[:, 0]), 0.02), surrogate, "must follow a smooth function")
    again = surrogate.fit(exact, np.random.default_rng(0)).mean(new)
    _require(np.array_equal(again, mean), surrogate, "must repeat its fit for the same rng")

    if (slopes := fitted.mean_derivatives(new, 1)) is not None:
        _require(_close(slopes, 3 * np.cos(3 * new), 0.3), surrogate, "must give its gradients")
    if (state := fitted.stored_state()) is not None:
        restored = surrogate.from_stored_state(state)
        same = restored is not None and _close(restored.mean(new), mean, 1e-9)
        _require(same, surrogate, "must restore a fit from its state")

    rows = np.repeat(x, 2, axis=0)
    noisy = np.repeat(truth, 2) + np.random.default_rng(1).normal(0, 0.05, 60)
    smooth = surrogate.fit(Observations.pool(rows, noisy), np.random.default_rng(0))
    _require(_close(smooth.mean(x), truth, 0.15), surrogate, "must fit noisy replicates")
    _require(np.array_equal(fitted.mean(new), mean), surrogate, "must leave earlier fits alone")
    if (covariance := smooth.covariance(new)) is not None:
        symmetric = covariance.shape == (8, 8) and _close(covariance, covariance.T, 1e-8)
        _require(symmetric, surrogate, "must give a symmetric (m, m) covariance")
        spectrum = np.linalg.eigvalsh(covariance)
        _require(spectrum[0] >= -1e-6 * spectrum[-1], surrogate, "must give no negative variance")
    if (residuals := smooth.leave_one_out()) is not None:
        _require(residuals.shape == (30,), surrogate, "must give one residual per distinct point")


def _line(x: Array, theta: Array) -> Array:
    return theta[0] * x[:, 0]


def _recovers(tolerance: float, rows: slice = slice(None), **settings: Any) -> tuple[bool, float]:
    x = np.linspace(0, 1, 15)[rows]
    y = 3 * x + 1e-3 * np.sin(7 * x)
    result = calibrate(_line, x, y, parameters={"slope": (1, 6)}, noise_sd=0, **settings)
    slope = result.theta["slope"] * result.theta.get("rho", 1)
    return abs(slope - 3) < tolerance, slope


def check_norm(norm: Norm) -> None:
    """Check the axioms of a norm on [0, 1], and that it calibrates a nearly exact model.

    Examples
    --------
    >>> calframe.testing.check_norm(calframe.NativeNorm(kernel=calframe.Kernel(phi=30.0)))
    """
    x = np.linspace(0, 1, 9)
    settings = Settings(simulator=_line, parameters={"slope": (1, 6)})
    problem = assemble(settings, Data(x=x, y=3 * x + np.sin(9 * x), noise_sd=0), Path()).problem()
    adapted = norm.adapt(problem)
    for level in (0, 1):
        discrete = adapted.discretize(problem.domain, level)
        x = discrete.points
        inside = x.ndim == 2 and x.shape[1] == 1 and x.min() >= 0 and x.max() <= 1
        _require(inside, norm, "must ask for points of shape (m, d) inside the bounds")
        f, g = np.sin(3 * x[:, 0]), x[:, 0] ** 2 - 0.5
        _require(discrete(0 * f) == 0, norm, "must be zero for zero")
        _require(0 < discrete(f) < np.inf, norm, "must be positive and finite")
        _require(_close(discrete(-3 * f), 3 * discrete(f), 1e-6), norm, "must scale with |c|")
        for a, b in ((f, g), (f * (x[:, 0] < 0.5), f * (x[:, 0] >= 0.5))):
            triangle = discrete(a + b) <= (discrete(a) + discrete(b)) * (1 + 1e-9)
            _require(triangle, norm, "must keep the triangle inequality")
    _require(_recovers(0.05, norm=norm)[0], norm, "must recover a nearly exact model's parameter")


def check_estimator(estimator: Estimator) -> None:
    """Check that it recovers a nearly exact model's parameter, repeatably and in any row order.

    Examples
    --------
    >>> from calframe_estimators import LeastDistance
    >>> calframe.testing.check_estimator(LeastDistance())
    """
    near, slope = _recovers(0.05, estimator=estimator)
    _require(near, estimator, f"must find a slope near 3, not {slope:g}")
    again = _recovers(0.05, slice(None, None, -1), estimator=estimator)[1]
    _require(again == slope, estimator, "must repeat its estimate for the same seed")


def check_noise_model(model: NoiseModel, y: ArrayLike | None = None) -> None:
    """Check shapes, that the quantiles are the density's, and that it calibrates a level.

    `y` are at least ten measurements about one level; by default, positive whole numbers.

    Examples
    --------
    >>> from calframe_noise import StudentNoise
    >>> calframe.testing.check_noise_model(StudentNoise(), [1.1, 0.9, 1.3, 0.8, 1.0, 1.2])
    """
    y = np.array([17.0, 23, 20, 14, 26, 19, 21, 18, 22, 25, 16, 19] if y is None else y, float)
    x = np.arange(float(len(y)))
    given = measurements(Data(x=x, y=y, noise_sd="estimate"), None)
    noise = ResponseNoise(type(model).__name__, model, given.noise_data(given.readings[0]))
    mean, data = np.full(len(y), y.mean()), noise.data
    guesses = noise.model.hyperparameters(data, mean)
    _require(all(0 < v < math.inf for v in guesses.values()), model, "must guess positive values")
    working = noise.working(mean, guesses)
    sound = working.variance.shape == y.shape and np.isfinite(working.variance).all()
    _require(sound, model, "must give each row a finite variance, or a positive information")
    if not noise.normal:
        logs = noise.log_density(mean, guesses)
        _require(
            logs.shape == y.shape and np.isfinite(logs).all(),
            model,
            "must give (n,) finite log densities",
        )
        whole = noise.model.quantile(data, mean, guesses, np.array([[1e-6], [0.1], [0.5], [0.9]]))
        first, *points = whole[:, 0]
        counts = not np.any(whole % 1)
        grid = (
            np.arange(first, points[-1] + 1) if counts else np.linspace(points[0], points[-1], 400)
        )
        density = np.exp(
            [noise.model.log_density(replace(data, y=0 * y + v), mean, guesses)[0] for v in grid]
        )
        total = density.sum() if counts else np.trapezoid(density, grid) + 0.1
        _require(
            0.88 < total < (1 if counts else 0.92),
            model,
            "must have a density that sums to one, and its quantiles",
        )
    parameters = {"level": (y.min(), y.max())}
    for estimator in ("ols", "l2"):
        result = calibrate(
            lambda x, t: t[0] + 0 * x[:, 0],
            x,
            y,
            parameters=parameters,
            noise=model,
            estimator=estimator,
        )
        low, high = result.interval["level"]
        _require(low < y.mean() < high, model, f"must find the level, not {low:g} to {high:g}")


def _posterior(**options: Any) -> Any:
    """That of a slope of 3, whose least-squares estimate has the standard error 0.044."""
    x = np.linspace(0, 1, 15)
    noise = np.sin(40 * x)
    y = 3 * x + 0.1 * (noise - x * (x @ noise) / (x @ x))
    estimator = {"name": Registry().default("estimator", options), "ess": 400, **options}
    return calibrate(_line, x, y, parameters={"slope": (1, 6)}, noise_sd=0.1, estimator=estimator)


def check_discrepancy(discrepancy: Discrepancy) -> None:
    """Check that its covariance is one, that its faster forms agree, and that it calibrates.

    Examples
    --------
    >>> from calframe_discrepancies import GaussianProcess
    >>> calframe.testing.check_discrepancy(GaussianProcess())
    """
    x = as_points(np.linspace(0, 2, 9))
    data = discrepancy_data(
        Geometry(Domain({"x": (0, 2)}).space, x), x[:, 0] >= 0, np.ones(9), "zero"
    )
    settings = discrepancy.hyperparameters(data).items()
    sound = all(0 < h.median < math.inf and 0 < h.spread < math.inf for _, h in settings)
    _require(sound, discrepancy, "must give its hyperparameters positive medians and spreads")
    values = {**{name: h.median for name, h in settings}, "ratio": 2.0}
    points = np.vstack([data.points, data.points[:4] + 0.03])
    whole = np.asarray(discrepancy.covariance(data, points, points, values))
    _require(
        whole.shape == (13, 13) and _close(whole, whole.T, 1e-9), discrepancy, "must be symmetric"
    )
    spectrum = np.linalg.eigvalsh(whole)
    _require(spectrum[0] >= -1e-9 * spectrum[-1], discrepancy, "must give no negative variance")
    part = discrepancy.covariance(data, points[:9], points[9:], values)
    _require(_close(part, whole[:9, 9:], 1e-9), discrepancy, "must not depend on the other points")
    batch = discrepancy.covariances(
        data, {name: np.full(2, value) for name, value in values.items()}
    )
    same = _close(np.triu(batch[-1]), np.triu(whole[:9, :9]), 1e-9)
    same &= _close(discrepancy.variance(data, points, values), whole.diagonal(), 1e-9)
    _require(same, discrepancy, "must give the same numbers from `covariances` and `variance`")
    low, high = _posterior(discrepancy=discrepancy).interval["slope"]
    _require(low < 3 < high, discrepancy, f"must find a slope of 3, not {low:g} to {high:g}")


def check_sampler(sampler: Sampler) -> None:
    """Check that it converges to a normal posterior, and repeats its draws for the same seed.

    Examples
    --------
    >>> from calframe_samplers import AdaptiveSampler
    >>> calframe.testing.check_sampler(AdaptiveSampler())
    """
    result, again = (_posterior(sampler=sampler, discrepancy=_Absent()) for _ in range(2))
    _require(result.theta == again.theta, sampler, "must take all its randomness from `rng`")
    codes = [warning["code"] for warning in result.warnings]
    _require("not_converged" not in codes, sampler, "must converge for one parameter")
    near = (
        abs(result.theta["slope"] - 3) < 0.011
        and abs(result.standard_error["slope"] - 0.044) < 0.007
    )
    _require(near, sampler, "must find the posterior's median and standard deviation")


class _Absent(Discrepancy):
    vanishes = True

    def covariance(self, data: DiscrepancyData, a: Array, b: Array, values: Any) -> Array:
        return np.zeros((len(a), len(b)))
