"""Minimises a criterion over one response's positive hyperparameters."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize

from calframe._base.arrays import Array
from calframe._data.response_noise import ResponseNoise, Values

Criterion = Callable[[Values], float]
# A hyperparameter's logarithm stays within this of its first guess: a factor of about 20,000.
_REACH = 10.0


def moved(values: Values, logs: Array) -> Values:
    """The `values`, with `logs` added to their logarithms."""
    return {
        key: size * math.exp(log) for (key, size), log in zip(values.items(), logs, strict=True)
    }


def minimised(criterion: Criterion, start: Values, guess: Values) -> tuple[Values, float]:
    """The hyperparameters near `start`, and within reach of their `guess`; and the least value."""
    first = criterion(start)
    if not start:
        return start, first
    middle = np.log([guess[key] / start[key] for key in start])
    least = minimize(
        lambda logs: criterion(moved(start, logs)) - first,
        np.clip(0, middle - _REACH, middle + _REACH),
        method="SLSQP",
        jac="3-point",
        bounds=np.column_stack([middle - _REACH, middle + _REACH]),
        options={"ftol": 1e-10},
    )
    return (moved(start, least.x), first + least.fun) if least.fun < 0 else (start, first)


def likeliest(
    noise: ResponseNoise, *means: Array, start: Values | None = None, held: Sequence[str] = ()
) -> Values:
    """The hyperparameters that are likeliest on average over these `means`, some of them `held`."""
    guess = noise.guess(np.mean(means, axis=0))
    first = start or guess

    def criterion(free: Values) -> float:
        values = {**first, **free}
        average = sum(noise.log_likelihood(mean, values) for mean in means) / len(means)
        total = -2 * (average + noise.log_prior(values))
        return total if math.isfinite(total) else 1e100

    free = {key: size for key, size in first.items() if key not in held}
    return {**first, **minimised(criterion, free, guess)[0]}
