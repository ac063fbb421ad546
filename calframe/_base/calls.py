"""Calls the user's functions, turning their faults into clear errors."""

import re
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import CalframeError, InputError, describe_exception
from calframe._base.outputs import as_outputs


def call_checked(
    function: Callable[..., Any], what: str, x: Array, *rest: Array, at: Callable[[], str] = str
) -> Array:
    """`function(x, *rest)` as float64 of shape (n,). `at` words the other arguments for errors."""
    with np.errstate(all="ignore"):
        return as_outputs(call_guarded(function, what, x, *rest, at=at), what, x, [what], at)[:, 0]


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
    advice = "Mend it, or narrow the bounds to where it works."
    of_form = isinstance(error, TypeError | LookupError | NameError | AttributeError)
    if of_form or re.search("unpack|shape|dimension", str(error)):
        advice = "Mend it."
        if what == "The simulator":
            advice += (
                " A function f(x, theta) gets x as (n, inputs) and theta as an array; any other, "
                "such as f(t, a, k) or f(t, *p), gets (n,) arrays and numbers. If it "
                "takes only the measured rows, set rows: series."
            )
    raise InputError(
        f"{what} raised {describe_exception(error)}{at()}, with x of shape {x.shape}. {advice}"
    ) from error
