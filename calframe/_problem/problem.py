"""A calibration problem, and the two interfaces that take it: Norm and Estimator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from calframe._base.arrays import Array
from calframe._base.errors import InputError, Warn
from calframe._data.domain import Domain
from calframe._data.observations import Observations
from calframe._data.parameters import Parameters
from calframe._likelihood.kernel_likelihood import KernelFit
from calframe._likelihood.ko_model import KOParts
from calframe._likelihood.orthogonality import Orthogonality
from calframe._population.estimate import estimate_population
from calframe._posterior.sampling import sample
from calframe._problem.conclusion import Minimised
from calframe._problem.kennedy_ohagan import KOChoice, maximum_likelihood, posterior_of
from calframe._problem.minimiser import Minimiser
from calframe._reality.anchoring import is_anchored
from calframe._search.discrete_norm import DiscreteNorm
from calframe._search.estimate import Estimate
from calframe._search.search import SearchKeys
from calframe._simulation.setup import Setup
from calframe._surrogates.choice import unwrapped
from calframe._surrogates.kernels import Kernel
from calframe._surrogates.surrogate import FittedSurrogate


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """What an estimator works on. The core builds it, and nothing that it holds changes.

    Each member costs simulator calls only when it is asked for.

    Several responses appear as one: each is multiplied by the root of its weight, and the last
    column of every `x` numbers the response (see `Domain`). Under a noise model, the measurements
    are working ones with known normal noise, which tell as much of reality as the real ones.

    Attributes
    ----------
    domain : Domain
    norm : Norm
        The study's norm, L2 if it names none.
    seed : int

    Its other fields are the core's own, and may change.

    Examples
    --------
    >>> class Wary(calframe.Estimator):
    ...     def estimate(self, problem):
    ...         problem.warn("untried", "this estimator is new")
    ...         return problem.minimize(problem.norm)
    >>> x = np.linspace(0, 1, 11)
    >>> line, box = lambda x, *, slope: slope * x, {"slope": (0, 5)}
    >>> result = calframe.calibrate(line, x, 2 * x, parameters=box, estimator=Wary())
    >>> "untried" in [warning["code"] for warning in result.warnings]
    True
    """

    domain: Domain
    norm: Norm
    seed: int
    setup: Setup
    minimiser: Minimiser
    create: Callable[[str, Any], tuple[str, Any]]
    intervals: bool = True
    warnings: list[dict[str, str]] = field(default_factory=list)

    @property
    def x(self) -> Array:
        """The measurements' points (N, d), sorted so that their order in the file cannot matter."""
        return self.setup.responses.x

    @property
    def y(self) -> Array:
        """The measurements (N,)."""
        return self.minimiser.working.setup.responses.y

    @property
    def noise_sd(self) -> Array | None:
        """Their known noise (N,), zeros for exact data; None if it is to be estimated."""
        return self.minimiser.working.setup.responses.noise_sd

    @property
    def observations(self) -> Observations:
        """The measurements with replicates pooled."""
        return self.minimiser.working.setup.responses.pooled

    @property
    def weights(self) -> Array:
        """The weight (N,) of each measurement in a sum of squares; their mean is 1.

        They are inverse noise variances, unless the study weighs the responses itself.
        """
        return self.minimiser.working.fit.weights

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The entries of θ in order, ending in "rho" if the estimator has the multiplier."""
        return self.setup.parameters.names

    @property
    def parameter_bounds(self) -> Array:
        """The low and high end of each parameter, shape (q, 2)."""
        return np.column_stack([self.setup.parameters.lower, self.setup.parameters.upper])

    @cached_property
    def parameters(self) -> Parameters:
        """Those that are not fixed, with their levels, priors and unit coordinates."""
        return Parameters(self.setup.parameters)

    @property
    def reality(self) -> FittedSurrogate:
        """The field surrogate, fitted to the measurements when first asked for."""
        layout, reality = self.setup.responses.layout, self.minimiser.working.fit.reality
        plain = not layout.stacked and np.array_equal(layout.features(self.x), self.x)
        return unwrapped(reality.parts[0]) if plain else reality

    def simulate(self, x: Array, theta: Array) -> Array:
        """The simulator, or its surrogate, at the rows of `x` (n, d) for `theta` (q,)."""
        return self.setup.simulate(x, theta)

    def warn(self, code: str, message: str) -> None:
        """Add a warning to the result. The message should say what to do next."""
        if (warning := {"code": code, "message": message}) not in self.warnings:
            self.warnings.append(warning)

    def minimize(
        self,
        norm: Norm,
        values: Array | None = None,
        *,
        residual_sd: ArrayLike | None = None,
        anchored: Literal["auto"] | bool = False,
    ) -> Estimate:
        """Search Θ for the least distance between reality and the simulator.

        The estimate has intervals, which carry the errors of reality and of the emulator.

        Parameters
        ----------
        norm : Norm
        values : array, optional
            Reality at the norm's points, for a norm whose points are fixed. By default the
            field surrogate supplies it.
        residual_sd : float or array, optional
            With `values`, the norm's residuals count as independent noise of this size. By
            default it is estimated from them.
        anchored : "auto" or bool
            Without `values`, whether reality is the simulator's least-squares fit plus a
            discrepancy, rather than a fit to the measurements alone. See the estimator `l2`.
        """
        # A population's domain is its measured rows, where the closest fit is least squares'.
        if self.setup.responses.layout.has_random:
            return self.least_squares()
        minimise = self._minimisation(norm, values, residual_sd, anchored, self.warn)
        return self.minimiser.estimate(minimise, self.intervals, self.warn)

    def _minimisation(
        self,
        norm: Norm,
        values: Array | None,
        residual_sd: ArrayLike | None,
        anchored: Literal["auto"] | bool,
        warn: Warn,
    ) -> Callable[[], Minimised]:
        minimiser, adapt = self.minimiser, cache(lambda: norm.adapt(self))
        about_pilot = values is None and is_anchored(anchored, minimiser.noise.fit)

        def minimise() -> Minimised:
            adapted = adapt()
            discretize = partial(adapted.discretize, self.domain)
            kernel = adapted if isinstance(adapted, KernelFit) else None
            if values is not None:
                done = minimiser.of_values(discretize, values, residual_sd, kernel)
            elif about_pilot:
                done = minimiser.of_anchored(discretize, kernel, warn)
            else:
                done = minimiser.of_surrogate(discretize, kernel, warn)
            return replace(done, diagnostics={**done.diagnostics, "norm": adapted.describe()})

        return minimise

    def least_squares(self) -> Estimate:
        """Minimise the weighted sum of squares at the measurements, as the estimator `ols` does."""
        if self.setup.responses.layout.has_random:
            return estimate_population(self.minimiser.setup, self.seed, self.intervals, self.warn)
        return self.minimiser.estimate(self.minimiser.least_squares, self.intervals, self.warn)

    def sample_posterior(
        self,
        *,
        kernel: Kernel | None,
        trend: Literal["zero", "constant", "linear"],
        priors: Mapping[str, Any],
        chains: int,
        ess: float,
        max_draws: int,
        discrepancy: Any = None,
        sampler: Any = None,
    ) -> Estimate:
        """Sample Kennedy and O'Hagan's posterior. The arguments are those of `bayes_ko`.

        Without a `discrepancy`, a `kernel` gives the default one, and None gives none.
        """
        search = self.minimiser.search
        if search.keys != SearchKeys():
            raise InputError(
                "`search` is for estimators that minimise a distance, and a sampler would ignore "
                "it. Remove it; estimator.max_draws limits a sampler's calls."
            )
        choice = self._choose(
            discrepancy or (kernel and {"kernel": kernel}), trend, priors, self.setup
        )
        posterior, minima = posterior_of(self.setup, self.minimiser, choice)
        names = {"discrepancy": choice.name}
        names["sampler"], chosen = self.create("sampler", sampler)
        return sample(posterior, chosen, (chains, ess, max_draws), names, search, minima, self.warn)

    def maximize_likelihood(self, discrepancy: Any) -> Estimate:
        """Maximise Kennedy and O'Hagan's likelihood over θ and a `discrepancy`'s settings."""
        choice = self._choose(discrepancy, "zero", {}, self.minimiser.setup)
        if choice.parts.discrepancy is None:
            return self.least_squares()
        return maximum_likelihood(self.minimiser, choice, self.intervals, self.warn)

    def _choose(self, given: Any, trend: str, priors: Mapping[str, Any], setup: Setup) -> KOChoice:
        """The model with the `given` discrepancy. Constraints call the `setup`'s simulator."""
        name, discrepancy = self.create("discrepancy", given) if given else ("none", None)
        if discrepancy is None or discrepancy.vanishes:
            return KOChoice(name, KOParts(None, trend, priors))
        if not discrepancy.constrained:
            return KOChoice(name, KOParts(discrepancy, trend, priors))
        # L2 only says where to look, so neither its warnings nor its search are the result's.
        minimiser = self.minimiser
        minimise = self._minimisation(self.norm, None, None, "auto", _unheard)
        local = minimiser.estimate(minimise, True, _unheard).local
        assert minimiser.latest is not None
        steps, minimiser.latest = minimiser.latest.objective.steps, None
        setup = replace(setup, responses=minimiser.working.setup.responses)
        parts = KOParts(discrepancy, trend, priors, Orthogonality(setup, self.domain, steps))
        return KOChoice(name, parts, local.regions if local else ())


def _unheard(code: str, message: str) -> None:
    """Takes the place of `Problem.warn`."""


class Norm(ABC):
    """The distance between two functions of x. For `needs_dense_matrix`, see `Estimator`.

    Examples
    --------
    >>> class Plain(calframe.Norm):
    ...     def discretize(self, domain, level):
    ...         x, weights = domain.quadrature(level)
    ...         return calframe.DiscreteNorm(points=x, residuals=lambda f: np.sqrt(weights) * f)
    >>> calframe.testing.check_norm(Plain())
    """

    needs_dense_matrix = False

    @abstractmethod
    def discretize(self, domain: Domain, level: int) -> DiscreteNorm:
        """The norm on `domain`. The core raises `level` from 0 until θ̂ stops moving."""

    def adapt(self, problem: Problem) -> Norm:
        """This norm with whatever it learns from the data filled in."""
        return self

    def describe(self) -> Mapping[str, Any]:
        """Learnt settings for the result, as JSON values."""
        return {}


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
    exports_draws : bool
        Whether its estimate's independent `draws` are a posterior, for `to_arviz` and the report.
    allows_discrepancy : bool
        Whether it allows for a simulator that is wrong. If not, the result says when it is.
    takes_correlated_noise : bool
        Whether it leaves the noise to `minimize` or `sample_posterior`. If not, correlated noise
        is refused.
    takes_noisy_inputs, takes_random_parameters : bool
        Whether it leaves those to `least_squares`. If not, they are refused.
    chooses_noise : bool
        Whether a study that names no noise model gets `auto`, where the fit is anchored.
    interval_for : str
        What its intervals are intervals for, completing "The 95% intervals are for …".
    needs_dense_matrix : bool
        Whether it factorises a matrix of all distinct measurements. If so, data too large for
        that are refused before any run is spent.
    asymptotics : str
        What is known of its error on ever finer exact data, for `calframe convergence`.

    Examples
    --------
    >>> class Closest(calframe.Estimator):
    ...     def estimate(self, problem):
    ...         return problem.minimize(problem.norm)
    >>> calframe.testing.check_estimator(Closest())
    """

    takes_norm = False
    needs_dense_matrix = False
    asymptotics = ""
    takes_priors = False
    exports_draws = False
    allows_discrepancy = True
    takes_correlated_noise = False
    takes_noisy_inputs = False
    takes_random_parameters = False
    chooses_noise = False
    interval_for = "the θ that this estimator would give without noise or emulator error"
    rho: bool | tuple[float, float] = False

    @abstractmethod
    def estimate(self, problem: Problem) -> Estimate:
        """Estimate θ, most simply through `problem.minimize`."""

    def parts(self) -> Mapping[str, Any]:
        """Its choices of "discrepancy" and "sampler", to be checked before any run is spent."""
        return {}

    @classmethod
    def shared_options(cls, options: Mapping[str, Any]) -> Mapping[str, Any]:
        """What it takes of the `options` of a study's own estimator, when the two are compared."""
        return {key: options[key] for key in ("kernel", "rho") if key in options}
