"""What a simulator's `jacobian` returns, as one array."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError, unknown
from calframe._base.outputs import as_outputs, plain_array
from calframe._simulation.simulator import Simulator


def has_jacobian(simulator: Simulator, *, surely: bool) -> bool:
    """Whether it has a `jacobian` that can be called with x and θ.

    A simulator written for an earlier release may use that name for its own solver's Jacobian. It
    `surely` does not if an argument is called `theta`.
    """
    method: Any = simulator.jacobian
    if not callable(method) or getattr(method, "__func__", None) is Simulator.jacobian:
        return False
    try:
        arguments = inspect.signature(method).bind(None, None).arguments
    except (TypeError, ValueError):
        return False
    return not surely or "theta" in arguments


def as_slopes(
    returned: Any,
    x: Array,
    responses: Sequence[str],
    parameters: Sequence[str],
    at: Callable[[], str],
) -> Array:
    """The slopes (n, responses, parameters); NaN for the parameters that a mapping leaves out."""
    shape = len(x), len(responses), len(parameters)
    if hasattr(returned, "columns") and hasattr(returned, "items"):
        returned = dict(returned.items())
    if isinstance(returned, Mapping):
        slopes = np.full(shape, np.nan)
        for name, column in returned.items():
            if name not in parameters:
                raise unknown("parameter in the simulator's Jacobian:", name, parameters)
            slopes[..., parameters.index(name)] = _one_parameter(column, name, x, responses, at)
        return slopes
    try:
        slopes = np.array(plain_array(returned), dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"The simulator's Jacobian returned {returned!r:.60}{at()}. Return real numbers, as "
            "one array or as a mapping by parameter."
        ) from None
    if _sizes(slopes.shape) != _sizes(shape):
        expected = shape if len(responses) > 1 else (shape[0], shape[2])
        raise InputError(
            f"The simulator's Jacobian returned shape {slopes.shape}{at()}; expected {expected}, "
            f"with the last axis for {', '.join(parameters):.200}. "
            + (
                "Transpose it."
                if slopes.shape == expected[::-1]
                else "Or return a mapping by name."
            )
        )
    return slopes.reshape(shape)


def _sizes(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]


def _one_parameter(
    column: Any, name: str, x: Array, responses: Sequence[str], at: Callable[[], str]
) -> Array:
    if not isinstance(column, Mapping):
        column = np.asarray(plain_array(column))
        if column.size == 1:  # the same slope in every row, as an offset has
            return np.full((len(x), len(responses)), float(column.item()))
        if column.ndim > 1 and len(column) == 1 < len(x):  # from a vectorized function
            column = column[0]
    return as_outputs(column, f"The simulator's Jacobian for {name}", x, responses, at)
