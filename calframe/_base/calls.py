"""Calls the user's functions, turning their faults into clear errors."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import CalframeError, InputError, describe_exception


def call_checked(
    function: Callable[..., Any], what: str, x: Array, *rest: Array, at: Callable[[], str] = str
) -> Array:
    """`function(x, *rest)` as float64 of shape (n,). `at` words the other arguments for errors."""
    with np.errstate(all="ignore"):
        return as_outputs(call_guarded(function, what, x, *rest, at=at), what, x, 1, at)[:, 0]


def call_guarded(
    function: Callable[..., Any], what: str, x: Array, *rest: Array, at: Callable[[], str] = str
) -> Any:
    """Whatever `function(x, *rest)` returns; its exceptions become an InputError."""
    try:
        # Copies, because a function may write into its arguments.
        return function(x.copy(), *[argument.copy() for argument in rest])
    except (Exception, SystemExit) as error:
        blame(error, what, x, at)


def blame(error: BaseException, what: str, x: Array, at: Callable[[], str]) -> NoReturn:
    """Raise a function's exception as an InputError that names its arguments."""
    if isinstance(error, CalframeError):
        raise error
    raise InputError(
        f"{what} raised {describe_exception(error)}{at()}, with x of shape {x.shape}. "
        "Mend it, or narrow the bounds to where it works."
    ) from error


def as_outputs(
    returned: Any, what: str, x: Array, responses: int, at: Callable[[], str] = str
) -> Array:
    """A copy of what a function `returned` for `x`, as float64 of shape (n, responses)."""
    try:
        if returned is None or np.iscomplexobj(returned):
            raise TypeError
        masked = isinstance(returned, np.ma.MaskedArray)
        values = returned.astype(float).filled(np.nan) if masked else np.array(returned, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} returned {returned!r:.60}{at()}. Return real numbers, one per row of x."
        ) from None
    n = len(x)
    flat = values.shape == (n * responses,) and 1 in (n, responses)
    if flat or values.shape == (n, responses) or (not x.shape[1] and values.size == responses):
        return values.reshape(n, responses)
    expected = f"({n},), one value per row"
    if responses > 1:
        expected = f"({n}, {responses}), a row for each row of x and a column for each response"
    raise InputError(
        f"{what} returned shape {values.shape}{at()}; expected {expected}. "
        f"x has shape {x.shape}, so its first input is x[:, 0]."
    )
