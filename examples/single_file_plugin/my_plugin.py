"""An example plugin in one file, which a study loads with `plugins: [my_plugin.py]`."""

from dataclasses import dataclass

import numpy as np

import calframe


@dataclass(frozen=True)
class Spring(calframe.Simulator):
    """Hooke's law: the force at each extension. θ is the stiffness."""

    preload: float = 0.0

    def evaluate(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.preload + theta[0] * x[:, 0]


@dataclass(frozen=True)
class BiasPenalty(calframe.Norm):
    """(∫ f² + penalty (∫ f)²)^(1/2): L2, with a price on errors that do not cancel."""

    penalty: float = 1.0

    def __post_init__(self) -> None:
        if self.penalty < 0:
            raise calframe.InputError(f"norm.penalty must not be negative: {self.penalty:g}.")

    def discretize(self, domain: calframe.Domain, level: int) -> calframe.DiscreteNorm:
        x, weights = domain.quadrature(level)

        def value(difference: np.ndarray) -> float:
            return np.sqrt(weights @ difference**2 + self.penalty * (weights @ difference) ** 2)

        # `value` suits any norm. One that is a sum of squares is searched faster as `residuals`.
        return calframe.DiscreteNorm(points=x, value=value)


@calframe.hookimpl
def calframe_simulators() -> dict[str, type[calframe.Simulator]]:
    return {"spring": Spring}


@calframe.hookimpl
def calframe_norms() -> dict[str, type[calframe.Norm]]:
    return {"bias_penalty": BiasPenalty}
