"""Calls the user's functions, turning their faults into clear errors."""

from collections.abc import Callable
from typing import Any

import numpy as np

from calframe._errors import CalframeError, InputError, describe_exception
from calframe._kernels import Array


def call_checked(
    function: Callable[..., Any], what: str, x: Array, *rest: Array, at: Callable[[], str] = str
) -> Array:
    """`function(x, *rest)` as float64 of shape (n,). `at` words the other arguments for errors."""
    try:
        with np.errstate(all="ignore"):
            # Copies, because a function may write into its arguments.
            returned = function(x.copy(), *(argument.copy() for argument in rest))
    except CalframeError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{what} raised {describe_exception(error)}{at()}, with x of shape {x.shape}. "
            "Mend it, or narrow the bounds to where it works."
        ) from error
    try:
        if returned is None or np.iscomplexobj(returned):
            raise TypeError
        values = np.array(returned, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} returned {returned!r:.60}{at()}. Return real numbers, one per row of x."
        ) from None
    if values.shape not in ((len(x),), (len(x), 1)):
        raise InputError(
            f"{what} returned shape {values.shape}{at()}; expected ({len(x)},), one value per "
            f"row. x has shape {x.shape}, so its first input is x[:, 0]."
        )
    return values.reshape(len(x))
