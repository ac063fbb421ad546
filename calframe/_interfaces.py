"""The four interfaces that plugins implement, and the values they exchange with the core.

A component's options are the keyword arguments of its constructor. The core checks them against
their annotations, resolves `Path` options against the study's folder, loads `Callable` options
from "file.py:name", and builds `Kernel` options from mappings. An argument named `study_folder`
is no option: it receives that folder.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from calframe._arrays import Array
from calframe._errors import InputError

if TYPE_CHECKING:
    from calframe._domain import Domain
    from calframe._observations import Observations
    from calframe._problem import Problem


@dataclass(frozen=True, kw_only=True, eq=False)
class Runs:
    """Past simulator runs: `x` (n, d), `theta` (n, q) and `y` (n,), NaN where a run failed.

    `noise_sd` is the scatter of `y` about a smooth function, such as a solver's mesh noise.

    If each run is a curve, `grid` maps the inputs along it, in the study's order, to their rising
    values. `x` then holds only the other inputs, and `y` is (n, points of the grid), the last
    input varying fastest.
    """

    x: Array
    theta: Array
    y: Array
    noise_sd: Literal["estimate"] | float = 0.0
    grid: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Signature:
    """What a study calls the simulator's arguments and outputs.

    Attributes
    ----------
    inputs, parameters, responses : tuple of str
        The names, in the order of the columns of x, of θ and of the output.
    levels : mapping
        The text levels of each variable that has them. Its value is a place in that list, from 0.
    folder : Path or None
        Where runs may keep files; it may not exist yet. None if the study keeps none.
    """

    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    responses: tuple[str, ...]
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    folder: Path | None = None


class Simulator(ABC):
    """The computer model y_s(x, θ).

    Attributes
    ----------
    expensive : bool
        Whether it gets a budget of runs and a surrogate even if the study has no `design`.
    by_name : bool
        Whether it reads its arguments by name, so that stored runs outlast a change of order.
    retry_failed : bool
        Whether runs that the store records as failed are made again.
    limits : str
        Settings such as a timeout. A recorded failure stands only while they are the same.
    """

    expensive = False
    by_name = False
    retry_failed = False
    limits = ""

    @abstractmethod
    def evaluate(self, x: Array, theta: Array) -> ArrayLike:
        """The output at the rows of `x` (n, d) for one `theta` (q,).

        The shape is (n,), or (n, k) for k responses. On failure, return NaN, or raise `RunFailed`
        to give the cause.
        """

    def evaluate_many(self, x: Array, thetas: Array) -> ArrayLike | None:
        """The output (m, n) or (m, n, k) for `thetas` (m, q); None if that is no faster."""
        return None

    def for_study(self, signature: Signature) -> Simulator:
        """This simulator, told the study's names. The core calls it before anything else."""
        return self

    def fingerprint(self) -> str | None:
        """Text that changes whenever the outputs may. By default, its code and state tell."""
        return None

    def stored_runs(
        self, inputs: Sequence[str], parameters: Sequence[str], response: str
    ) -> Runs | None:
        """Past runs, columns in the order named. If there are any, `evaluate` is never called."""
        return None


class FittedSurrogate(ABC):
    """A surrogate after fitting. Points and values are in the user's units."""

    @abstractmethod
    def mean(self, x: Array) -> Array:
        """The prediction at the rows of `x` (m, d), shape (m,)."""

    def covariance(self, x: Array) -> Array | None:
        """The covariance (m, m) of the noise-free function at `x`, or None if there is none."""
        return None

    def leave_one_out(self) -> Array | None:
        """Each pooled response minus its prediction from the others, shape (n,), or None."""
        return None

    def describe(self) -> Mapping[str, Any]:
        """Fitted settings for the result, as JSON values. A positive "jitter" is warned of."""
        return {}

    @property
    def smoothness(self) -> float:
        """The Matérn ν of the fit: derivatives of order below it exist."""
        return math.inf


class Surrogate(ABC):
    """Stands in for a function known at some points: reality, or an expensive simulator."""

    @abstractmethod
    def fit(self, data: Observations, rng: np.random.Generator) -> FittedSurrogate:
        """Fit to `data`, leaving `self` unchanged and taking all randomness from `rng`."""


@dataclass(frozen=True, kw_only=True, eq=False)
class DiscreteNorm:
    """A norm as a function of values at finitely many points. Give `residuals` or `value`.

    Attributes
    ----------
    points : (m, d) array
        Where the norm needs the difference between reality and the simulator.
    residuals : callable
        Maps those differences (m,) to a vector whose `p`-norm is the distance.
    p : float
        Between 1 and infinity.
    value : callable
        Maps the differences to the distance, for a norm with no residual form.
    exact : bool
        True if a higher level would change nothing.
    derivatives : int
        The highest order of derivative taken; rougher surrogates are refused.
    """

    points: Array
    residuals: Callable[[Array], Array] | None = None
    p: float = 2.0
    value: Callable[[Array], float] | None = None
    exact: bool = False
    derivatives: int = 0

    def __post_init__(self) -> None:
        if (self.residuals is None) == (self.value is None):
            raise InputError("A DiscreteNorm takes exactly one of `residuals` and `value`.")

    def __call__(self, difference: Array) -> float:
        """The distance for the differences (m,) at `points`."""
        return p_norm(self.vector(difference), self.p)

    def vector(self, difference: Array) -> Array:
        """The residuals, or the value as a vector of one."""
        function = self.residuals or self.value
        assert function is not None
        return np.asarray(function(difference), dtype=float).ravel()


def p_norm(vector: Array, p: float) -> float:
    """‖vector‖_p without overflow; infinity if an entry is not finite."""
    if p == 2 and 1e-200 < (squares := float(np.vdot(vector, vector))) < math.inf:
        return math.sqrt(squares)
    size = np.abs(vector)
    largest = float(size.max())
    if not math.isfinite(largest):
        return math.inf
    if largest == 0 or p == math.inf:
        return largest
    return largest * float(np.sum((size / largest) ** p)) ** (1 / p)


class Norm(ABC):
    """The distance between two functions of x."""

    @abstractmethod
    def discretize(self, domain: Domain, level: int) -> DiscreteNorm:
        """The norm on `domain`. The core raises `level` from 0 until θ̂ stops moving."""

    def adapt(self, problem: Problem) -> Norm:
        """This norm with whatever it learns from the data filled in."""
        return self

    def describe(self) -> Mapping[str, Any]:
        """Learnt settings for the result, as JSON values."""
        return {}


@dataclass(frozen=True, kw_only=True)
class Minimum:
    """A local minimum of the distance: `theta` by name, and the `distance` there."""

    theta: Mapping[str, float]
    distance: float


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """What an estimator found.

    Attributes
    ----------
    theta, distance, alternatives
        The best θ by name, its distance, and the other local minima.
    diagnostics : mapping
        JSON values.
    interval, standard_error : mappings
        By name, the 95% interval (low, high) and the standard error; empty if there are none.
    error_budget : mapping
        By name, the standard error that comes from each source.
    draws : (draws, q) array or None
        Values of θ that represent its uncertainty; predictions carry them along.
    """

    theta: Mapping[str, float]
    distance: float
    alternatives: tuple[Minimum, ...] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    interval: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    standard_error: Mapping[str, float] = field(default_factory=dict)
    error_budget: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    draws: Array | None = field(default=None, compare=False, repr=False)
    _chains: Any = field(default=None, compare=False, repr=False)


class Estimator(ABC):
    """Turns a problem into an estimate of θ.

    Attributes
    ----------
    takes_norm : bool
        Whether it uses the study's norm. If not, a study that names one is refused.
    rho : bool or (low, high)
        Whether to calibrate ρ·y_s, with the multiplier ρ as one more parameter, named "rho".
        True means bounds of 0 and 10.
    takes_priors : bool
        Whether it uses the parameters' priors. If not, the result says that they were left out.
    interval_for : str
        What its intervals are intervals for, completing "The 95% intervals are for …".
    """

    takes_norm = False
    takes_priors = False
    interval_for = "the θ that this estimator would give without noise or emulator error"
    rho: bool | tuple[float, float] = False

    @abstractmethod
    def estimate(self, problem: Problem) -> Estimate:
        """Estimate θ, most simply through `problem.minimize`."""
