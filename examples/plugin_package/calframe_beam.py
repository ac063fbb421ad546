"""An example plugin. Constructor arguments become the options that a study can set."""

from dataclasses import dataclass

import numpy as np

import calframe


@dataclass(frozen=True)
class Cantilever(calframe.Simulator):
    """The Euler-Bernoulli deflection along a beam under a unit load at its tip. θ is 1/EI."""

    length: float = 1.0

    def evaluate(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        position = x[:, 0]
        return theta[0] * position**2 * (3 * self.length - position) / 6


@dataclass(frozen=True)
class TipWeighted(calframe.Norm):
    """L2 with the weight s^power, where s runs from 0 to 1 along the first input."""

    power: float = 2.0

    def __post_init__(self) -> None:
        if self.power < 0:
            raise calframe.InputError(f"norm.power must not be negative, but is {self.power:g}.")

    def discretize(self, domain: calframe.Domain, level: int) -> calframe.DiscreteNorm:
        x, weights = domain.quadrature(level)
        along = (x[:, 0] - domain.lower[0]) / (domain.upper[0] - domain.lower[0])
        factor = np.sqrt(weights * along**self.power)
        # With `residuals`, whose sum of squares is minimised, the search takes Gauss-Newton steps.
        return calframe.DiscreteNorm(points=x, residuals=lambda difference: factor * difference)


@calframe.hookimpl
def calframe_simulators() -> dict[str, type[calframe.Simulator]]:
    return {"cantilever": Cantilever}


@calframe.hookimpl
def calframe_norms() -> dict[str, type[calframe.Norm]]:
    return {"tip_weighted": TipWeighted}
