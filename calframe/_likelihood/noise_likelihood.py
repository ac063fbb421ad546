"""The likelihood of the measurements under their noise models, if the simulator is right."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from calframe._base.arrays import Array
from calframe._data.response_noise import Values, Working
from calframe._likelihood.alternation import Fit, Likelihood
from calframe._linearisation.lineariser import Lineariser
from calframe._search.basin import Basin
from calframe._search.objective import Objective
from calframe._search.search import Search, SearchResult
from calframe._simulation.setup import Setup

# Minima within this factor of the best distance may be the best under their own hyperparameters.
_CONTENDER = 1.5


@dataclass(frozen=True, eq=False)
class NoiseState:
    """Each response's hyperparameters' `values`, and the `means` that they were fitted to.

    `deviance` is minus twice the log-likelihood there; the restricted one, if that was maximised.
    """

    means: list[Array]
    values: list[Values]
    deviance: float = 0.0


@dataclass(frozen=True, kw_only=True, eq=False)
class ResidualNoise:
    """What is known of the noise in the residuals at a maximum.

    Attributes
    ----------
    sd : (N,) array or None
        None if no residual is left to show it.
    profiled : bool
        Whether the residuals are a deviance's, whose slopes only roughly give its curvature.
    covariance : (q, q) array or None
        That of θ in unit coordinates, if the residuals' slopes do not give it.
    widened : tuple of int
        The responses whose errors are White's, as their spread is unequal.
    """

    sd: Array | None
    degrees_of_freedom: float
    profiled: bool = False
    covariance: Array | None = None
    widened: tuple[int, ...] = ()


class NoiseLikelihood(Likelihood[NoiseState]):
    """That of a `setup`. It `learns` unless θ̂ is the same under any hyperparameters."""

    learns = True
    most_contenders: int

    def __init__(self, setup: Setup) -> None:
        self.responses, self.noises = setup.responses, setup.responses.noises
        self.lineariser = Lineariser(setup.parameters, setup.model.at(self.responses.x))

    @abstractmethod
    def first_objective(self) -> Objective:
        """The distance to scan, before any fit has shown the noise."""

    @abstractmethod
    def state_at(self, basin: Basin, values: list[Values] | None = None) -> NoiseState:
        """The likeliest hyperparameters at `basin`, from these `values` or from first guesses."""

    @abstractmethod
    def change(self, before: NoiseState, after: NoiseState) -> float:
        """The largest relative change in a hyperparameter."""

    @abstractmethod
    def residual_noise(self, state: NoiseState, result: SearchResult) -> ResidualNoise:
        """The noise in the residuals of the `result`."""

    def means_at(self, basin: Basin) -> list[Array]:
        return self.responses.split(self.lineariser.values(basin.levels, basin.u[None])[0])

    def working(self, means: Sequence[Array], values: Sequence[Values]) -> list[Working]:
        each = zip(self.noises, means, values, strict=True)
        return [noise.working(mean, at) for noise, mean, at in each]

    def starts(self, basins: list[Basin]) -> list[tuple[NoiseState, Basin]]:
        near = [basin for basin in basins if basin.distance <= _CONTENDER * basins[0].distance]
        return [(self.state_at(basin), basin) for basin in near[: self.most_contenders]]

    def refit(self, fit: Fit[NoiseState], reach: float) -> tuple[NoiseState, float]:
        state = self.state_at(fit.best, fit.hyperparameters.values)
        return state, self.change(fit.hyperparameters, state)

    def deviance(self, fit: Fit[NoiseState]) -> float:
        return fit.hyperparameters.deviance

    def maximum(self, search: Search) -> tuple[NoiseState, SearchResult]:
        """The global maximum."""
        objective = self.first_objective()
        basins = search.minima(objective, rough=self.learns)
        if not self.learns:
            return self.state_at(basins[0]), SearchResult.unrefined(objective, basins)
        state, basins = self.maximise(search, basins)
        objective = self.objective(state)
        return state, SearchResult.unrefined(objective, search.follow(objective, basins))
