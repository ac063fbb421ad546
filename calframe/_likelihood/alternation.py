"""The one loop that fits θ and a model's hyperparameters in turn.

For given hyperparameters, θ solves a least-squares problem. They in turn are fitted to the
simulator's linearisation at that θ, which costs no further calls.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from calframe._search.basin import Basin
from calframe._search.descent import Effort, descend
from calframe._search.objective import ONE_SIDED_OFFSET, Objective
from calframe._search.search import Search

H = TypeVar("H")
# Hyperparameters that are known to 1% are enough to choose between minima.
_ROUGH = 1e-2
# θ is found to a relative offset of this share of the hyperparameters' last change, and at worst
# to the offset below. Going further is wasted, as the next round moves it again.
_OFFSET_PER_CHANGE, _COARSEST_OFFSET = 1e-2, 1e-3
# Once steps of the hyperparameters this short still lose, the loop ends.
_LEAST_REACH = 1e-3


@dataclass(frozen=True, eq=False)
class Fit(Generic[H]):
    """The `basins` of the `objective` under some `hyperparameters`, to a relative `offset`."""

    hyperparameters: H
    objective: Objective
    basins: list[Basin]
    offset: float

    @property
    def best(self) -> Basin:
        return self.basins[0]


class Alternation(ABC, Generic[H]):
    """The two halves of a round."""

    most_rounds = 100

    @abstractmethod
    def fit_theta(self, hyperparameters: H, starts: list[Basin], offset: float) -> Fit[H]:
        """θ under these hyperparameters, from the minima of the last round."""

    @abstractmethod
    def refit(self, fit: Fit[H], reach: float) -> tuple[H, float]:
        """The hyperparameters that suit the fit's θ, and how far they have moved.

        Where a round can be refused, they move no further than `reach`.
        """

    def accepts(self, trial: Fit[H], fit: Fit[H]) -> bool:
        """Whether the round that led from `fit` to `trial` stands."""
        return True


def alternate(model: Alternation[H], fit: Fit[H], tolerance: float) -> Fit[H]:
    """Go on from `fit` until the hyperparameters move by no more than `tolerance`."""
    reach = math.inf
    for _ in range(model.most_rounds):
        proposed, change = model.refit(fit, reach)
        if max(change, fit.offset) <= tolerance:
            return replace(fit, hyperparameters=proposed)
        offset = min(_OFFSET_PER_CHANGE * max(change, tolerance), _COARSEST_OFFSET)
        trial = model.fit_theta(proposed, fit.basins, offset)
        if model.accepts(trial, fit):
            fit, reach = trial, 2 * reach
        elif (reach := change / 4) < _LEAST_REACH:
            break
    return fit


class Likelihood(Alternation[H]):
    """A likelihood in θ and hyperparameters.

    Attributes
    ----------
    tolerance : float
        That of the hyperparameters' logarithms at the maximum.
    rescans : bool
        Whether fitted hyperparameters can make another part of Θ the best, so that it is scanned
        again.
    """

    tolerance: float
    rescans = True

    @abstractmethod
    def objective(self, hyperparameters: H) -> Objective:
        """The least-squares problem of θ."""

    @abstractmethod
    def starts(self, basins: list[Basin]) -> list[tuple[H, Basin]]:
        """First hyperparameters, each with one of the `basins` that a scan has found."""

    @abstractmethod
    def deviance(self, fit: Fit[H]) -> float:
        """Minus twice the log-likelihood."""

    def fit_theta(self, hyperparameters: H, starts: list[Basin], offset: float) -> Fit[H]:
        objective = self.objective(hyperparameters)
        offset = max(offset, objective.offset)
        effort = Effort(rough=offset >= ONE_SIDED_OFFSET, offset=offset)
        basin = descend(objective, starts[0].restarted(), effort)
        return Fit(hyperparameters, objective, [basin], offset)

    def maximise(self, search: Search, basins: list[Basin]) -> tuple[H, list[Basin]]:
        """The likeliest hyperparameters, and rough minima of θ under them, the best first.

        The `basins` are those of a scan with guessed hyperparameters.
        """
        starts = self.starts(basins)
        fits = [self.fit_theta(guess, [basin], _COARSEST_OFFSET) for guess, basin in starts]
        fits = [alternate(self, fit, _ROUGH) for fit in fits]
        # The initial value wins a tie.
        fits.sort(key=lambda fit: self.deviance(fit) - (1e-6 if fit.best.from_initial else 0))
        untried = [basin for basin in basins if all(basin is not start for _, start in starts)]
        minima = [basin.restarted() for basin in (*(fit.best for fit in fits), *untried)]
        best = fits[0]
        if self.rescans:
            objective = self.objective(best.hyperparameters)
            minima = search.minima(objective, minima, rough=True)
            best = Fit(best.hyperparameters, objective, minima[:1], 1.0)
        best = alternate(self, best, self.tolerance)
        return best.hyperparameters, [best.best, *minima[1:]]
